"""Models that lift the measured states by a dictionary, as EDMD does.

This is the plain kind of model, and the one to read first when adding another.

Modules:
    kind: ``DictionaryKind``, which runs the steps of a fit in order.
    lifting: Apply the observables to runs for a fit, and to a past for a forecast.
    regression: Fit and diagnose the linear system, with or without an intercept.
    derivatives: Estimate derivatives, and carry them through the observables.
"""
