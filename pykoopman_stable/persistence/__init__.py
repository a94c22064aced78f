"""The file format of ``save`` and ``load``; see docs/file_format.md.

A model becomes a tree of JSON values and arrays, and the tree becomes a zip file.
Loading checks every entry and the stability certificate, and runs no code from the
file. ``core/saving/`` declares how the parts of a model are encoded.

Modules:
    files: The public ``save`` and ``load``.
    models: ``StableKoopman`` and ``ParametricKoopman``, to a tree and back.
    regressor: The same for ``StableLSI`` and ``LSI``, alone or within those.
    archive: From a tree to a zip file and back, with its checksum and size limits.
"""
