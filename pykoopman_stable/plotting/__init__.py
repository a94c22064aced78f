"""Plots of fitted models. Each returns its axes, and none calls ``show``.

The public plots:
    spectrum: ``plot_spectrum``.
    modes: ``plot_modes``.
    eigenfunctions: ``plot_eigenfunctions``.
    forecasts: ``plot_forecast``.
    fits: ``plot_energy``, ``plot_loss`` and ``plot_residuals``.

What they share:
    view: ``ModelView``, one interface to this package's models and pykoopman's.
    canvas: Axes, panels, legends and labels.
"""
