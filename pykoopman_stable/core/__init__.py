"""The fitted model, its interfaces, and the data types that all rooms share.

Start with ``interfaces`` and ``model``. This room imports no other.

The model:
    interfaces: ``StateEstimator`` and ``Dynamics``, and the notation of shapes.
    model: ``Model``, the one frozen object that a fit stores.
    linear: A regressor's ``LinearFit``, and the ``LinearDynamics`` made from it.
    system: The public ``LinearSystem``, ``dx/dt = (J - R) Q x + B u``.
    certificate: The Lyapunov checks that prove such a system stable.
    report: The public ``FitReport``.
    calibration: Quantiles of forecast errors, which give the intervals.

The data:
    runs: ``Run`` and ``Record`` for fitting, and ``Series`` for forecasting.
    schema: The names, layout and clock of the user's data.
    storage: Lazy views of memory maps and Dask arrays.
    summary: The sufficient statistics that ``partial_fit`` continues from.
    checks: Validation of arrays, times and arguments.

Numerical tools:
    propagation: Exact discretisation and simulation of linear systems.
    probes: Multi-step forecast errors from many origins at once.
    lowrank: Square-root factors of Gram matrices, and the choice of an SVD rank.
    arrays, scaling, threads: Array helpers, standardisation, and thread limits.

Support:
    saving: Declarations of fitted parts, from which files and pickles follow.
    messages: Warnings, optional imports, and tables for ``repr``.
    defaults: Argument values that remember that the user did not choose them.
"""
