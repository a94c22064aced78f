"""One declaration for each fitted part, from which files and pickles both follow.

A *part* is a frozen dataclass whose annotations say how it is stored and checked.

Modules:
    declarations: The marks that go into those annotations. Start here.
    codec: From a part to a tree of JSON values and arrays, and back with checks.
    pickling: From a part to a plain dictionary in a pickle, and back.
    system: The saved form of a ``LinearSystem``.

``persistence/`` writes the trees to files.
"""
