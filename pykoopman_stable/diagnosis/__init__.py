"""What the data shows of any fitted model: findings, scores, residuals and modes.

A *finding* is a pair of a kind, such as ``"offset"``, and a text that names the cause
and a remedy. A fit keeps its findings in ``report_.findings``, and warns of them. Most
tests read only a ``Glimpse`` of the rows, so that they cost little beside the fit.

- ``findings``: runs the tests on a fit, and tests for growth. Start here.
- ``wild_values``: the detector of markers and spikes, which ``logs`` uses too.
- ``influence``: whether the wild values that a fit has kept dominate its loss.
- ``omissions``: instrumental-variable tests for a missing offset, delay or input lag.
- ``closure``: whether the observables are too poor, or a dictionary is ill-conditioned.
- ``shape``: swapped axes, and a mean that takes up the whole rank.
- ``scoring``: predictions beside the truth, for ``score`` and the plot of residuals.
- ``mode_table``: the frequency, damping and amplitude of each mode.

Shapes follow ``core/interfaces.py``. No module here imports a kind of model.
"""
