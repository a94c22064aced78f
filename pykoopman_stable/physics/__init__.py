"""Models that obey stated physical laws exactly.

There are three laws. ``invariants`` are linear *amounts* ``c @ x`` that only the inputs
change. ``energy`` fixes the ``Q`` of ``A = (J - R) Q``. ``lossless`` puts every
eigenvalue on the boundary of the stable region, to within the margin.

``laws`` reads them, and ``fit.solve_with_laws`` fits under them, through
``invariants``, ``energy`` and ``dissipative``. ``violations`` checks whether the data
itself obeys them. ``slsi/__init__.py`` explains the terms and the shapes.
"""
