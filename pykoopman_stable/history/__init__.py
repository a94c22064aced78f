"""Models whose state is estimated from past outputs and inputs.

The method is predictor-based subspace identification. A regularised ARX model predicts
the outputs from a past, and the SVD of its free response gives a few combinations of
that past as the state. Regressing the next state on this one gives a model in modal
form, whose dampings are bounded, and which may then be refined on its output error.
Cross-validation chooses the length of the past, the order and the horizon.

A fit passes through the modules in this order.

- ``kind``: runs the fit, after ``logs`` has repaired the data. Start here.
- ``channels``: standardises the outputs and inputs, and encodes a past as a state.
- ``closed_loop``: decides how to fit a log that shows feedback.
- ``realise``: runs a search, and turns its winners into certified systems.
- ``search``: cross-validates the candidates, for whole pasts and for short ones.
- ``drift``: decides whether slow modes are the plant's, or levels that drift.
- ``candidates``: which sizes are tried, and how one candidate is fitted and scored.
- ``predictor``: the ARX model, and the subspace step.
- ``output_error``: the refinement over many steps.
- ``modal_model``: the sum of modes that those two produce.
- ``findings``: what the log cannot show.

``observable`` holds the public ``History``, ``estimator`` starts a forecast from a raw
past, and ``saving`` declares what is saved.

Shapes follow ``core/interfaces.py``, but from ``channels`` on, n counts the real
signals that are modelled, and ``width = n + m``. A *past* is ``n_past`` standardised
rows of those, laid end to end with the newest first.
"""
