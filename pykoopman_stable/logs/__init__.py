"""Make a raw log fit for a ``History``: screen it, put it on a grid, and fill it.

Cells that are no readings are blanked first. A vector autoregression of the outputs and
the inputs is then fitted by stochastic EM, and fills every hole from the cells around
it. The model keeps both as a ``Repair``, and treats later data in the same way.

- ``repair``: those steps for the log of a fit, in ``prepare_log``. Start here.
- ``pasts``: the same steps for the past of a forecast.
- ``sensors``: the screen for wild, frozen, forward-filled and clipped readings.
- ``autoregression``: the model that fills the holes, and its fit.
- ``feedback``: tests of whether the inputs answer the outputs, as under a controller.
- ``arx``: lagged moments and ARX regression, which ``history`` uses too.

Shapes follow ``core/interfaces.py``. Most functions here take one real table of
``width`` columns: the outputs, then any imaginary parts of them, and then the inputs.
"""
