"""Fit the plant within a control loop, or say why the log cannot show it.

Under feedback, the plant is fitted by the direct approach to closed-loop
identification: over single steps, and without a direct term. That fit is kept only if
the log supports it. Otherwise the log is fitted as if it were open loop, which still
forecasts this loop, and a finding says that its answer to other inputs may be wrong.
"""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.report import Finding
from ..logs.feedback import detect_feedback
from .candidates import SearchSettings
from .channels import Channels
from .findings import name_inputs
from .realise import Identification, identify

# An integrator's pole is found to within a few e-folds over the length of its log, so
# only a plant that grows by more than this many is unstable.
_UNSTABLE_E_FOLDS = 10
# The open-loop fit wins if its relative error is below the first of these, and that of
# the closed-loop fit is the second times as large.
_SMALL_ERROR, _CLEAR_MARGIN = 0.1, 1.5

_ADVICE = "Log larger moves of the set point, or a test signal."
_INVERSE_CONTROLLER = (
    "The outputs give {} exactly, as a feedback controller without excitation "
    f"would. The model is then that controller's inverse, and not the plant. {_ADVICE} "
    "If there is no controller, pass History(feedthrough=True)."
)
_FEEDBACK = "The log shows feedback: the outputs predict {}, as under a controller. "
_UNSTABLE = (
    "The plant alone is unstable, which a stable model cannot show. Use LSI() as the "
    "regressor, or model the whole loop with the set point as its input."
)
_UNEXCITED = (
    "It does nothing else, or is logged later than it acts, so this log cannot show "
    f"the plant. {_ADVICE}"
)
_BIASED = "That biases a direct term, and a fit over several steps."
_LOOP_FITTED = (
    "It shows the plant alone too poorly, so the model forecasts this loop, and its "
    f"answer to other inputs may be biased. {_ADVICE} History(feedthrough=False) fits "
    "the plant even so."
)
_PLANT_FITTED = (
    "The plant was fitted over single steps and without a direct term, which would "
    "learn the controller. History(feedthrough=False) confirms that."
)


def identify_plant(
    channels: Channels,
    settings: SearchSettings,
    feedthrough: bool | None,
    observed_share: float,
) -> tuple[Identification, Finding | None]:
    """Fit the plant within a loop if the log shows it, and else the log as it is.

    Args:
        feedthrough: The user's choice, with None for ``"auto"``. True always gives the
            open-loop fit. False forbids a direct term, and keeps the closed-loop fit
            even if the folds disagree on it.
        observed_share: The share of the cells that were measured, and not filled.

    Returns:
        The fit, and what the user should know about feedback, if anything.
    """
    loop = detect_feedback(channels.signals, observed_share)
    is_forced, is_closed = feedthrough is False, bool(loop.closed.any())

    def fit(*, feedback: bool) -> Identification:
        signals = replace(channels.signals, feedthrough=not (feedback or is_forced))
        asked = replace(settings, feedback=feedback)
        return identify(signals, asked, channels.record.dt, channels.input_scale)

    def finding(text: str, inputs: Array) -> Finding | None:
        names = name_inputs(channels.record.schema, inputs)
        return ("feedback", text.format(names)) if inputs.any() else None

    if feedthrough:
        return fit(feedback=False), finding(_FEEDBACK + _BIASED, loop.closed)
    if loop.follows_pi_law.any():
        return fit(feedback=False), finding(_INVERSE_CONTROLLER, loop.follows_pi_law)
    if loop.unexcited.any() or not loop.predicted.any():
        found = fit(feedback=is_forced and is_closed)
        return found, finding(_FEEDBACK + _UNEXCITED, loop.unexcited)

    plant = fit(feedback=True)
    e_folds = max(map(len, channels.signals.runs)) * np.log(plant.radius)
    is_unstable = plant.is_firm and e_folds > _UNSTABLE_E_FOLDS
    if is_unstable and settings.options.stable:
        found = plant if is_forced else fit(feedback=False)
        return found, finding(_FEEDBACK + _UNSTABLE, loop.predicted)
    if not (is_unstable or (is_forced and is_closed)):
        open_loop = fit(feedback=False)
        # Where the inputs explain nearly all, a loop biases little. A far better
        # forecast then comes from a better model, and not from the controller.
        is_beaten = open_loop.error < min(_SMALL_ERROR, plant.error / _CLEAR_MARGIN)
        if is_beaten or not (plant.is_firm and is_closed):
            return open_loop, finding(_FEEDBACK + _LOOP_FITTED, loop.closed)
    if plant.report.horizon != 1:
        return plant, finding(_FEEDBACK + _BIASED, loop.predicted)
    return plant, None if is_forced else finding(
        _FEEDBACK + _PLANT_FITTED, loop.predicted
    )
