"""Forecast intervals and standard errors, for a fitted model of any kind.

Modules:
    bands: Quantiles of forecast errors on held-out rows, which give the intervals.
    modes: The amplitudes, residuals and standard errors of a model's modes.
    curvature: The output-error likelihood behind those standard errors.

The results are kept in a model's ``Calibration``; see ``core/calibration.py``.
"""
