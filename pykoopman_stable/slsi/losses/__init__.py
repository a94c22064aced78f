"""The losses of a generator, with their gradients and Gauss-Newton matrices.

``steps`` has the base class and the losses over one step. ``windows`` has the
simulation error over many steps, which ``window_setup`` builds for a problem and
``recursions`` computes. ``integrators`` turns a generator into maps over steps, and
``curvature`` forms the normal equations whole where they are small.

In this package ``r`` is a loss's residual and ``J`` its Jacobian, not the factor of
``A``. "The gradient" is ``J^H r`` and "the curvature" is ``J^H J``, those of half the
loss. A map acts on rows: ``features @ map`` is the next state.
"""
