"""The public estimators. They read arguments and shape results; other rooms fit.

Modules:
    koopman: ``StableKoopman``, with its fitting and forecasting methods.
    attributes: Its fitted attributes, exports and pickling.
    calls: The argument handling of its ``predict``, ``simulate`` and ``phi``.
    kinds: The table that picks a kind of model for the observables.
    forecast: ``Forecast``, the result of ``StableKoopman.forecast``.
    regressors: ``StableLSI`` and ``LSI``, with their parameters.
    base_regressor: The methods and attributes that those two share.
    sindy_optimizer: ``StableOptimizer``, the stable fit for pysindy.
"""
