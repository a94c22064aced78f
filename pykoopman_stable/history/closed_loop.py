"""Fit the plant within a control loop, or say why the log cannot show it."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.report import Finding
from ..logs.feedback import find_loop
from .candidates import Request
from .channels import Channels
from .findings import named_inputs
from .realise import Realised, realise

# An integrator's pole is found to within a few e-folds over the length of its log.
_GROWS = 10
_SMALL_UPSETS = 0.1
_EXCITE = "Log larger moves of the set point, or a test signal."
_LAWFUL = (
    "The outputs give {} exactly, as a feedback controller without excitation "
    f"would. The model is then that controller's inverse, and not the plant. {_EXCITE} "
    "If there is no controller, pass History(feedthrough=True)."
)
_FOUND = "The log shows feedback: the outputs predict {}, as under a controller. "
_UNSTABLE = (
    "The plant alone is unstable, which a stable model cannot show. Use LSI() as the "
    "regressor, or model the whole loop with the set point as its input."
)
_UNEXCITED = (
    "It does nothing else, or is logged later than it acts, so this log cannot show "
    f"the plant. {_EXCITE}"
)
_BIASED = "That biases a direct term, and a fit over several steps."
_UNSHOWN = (
    "It shows the plant alone too poorly, so the model forecasts this loop, and its "
    f"answer to other inputs may be biased. {_EXCITE} History(feedthrough=False) fits "
    "the plant even so."
)
_SHOWN = (
    "The plant was fitted over single steps and without a direct term, which would "
    "learn the controller. History(feedthrough=False) confirms that."
)


def fit_plant(
    channels: Channels, request: Request, feedthrough: bool | None, share: float
) -> tuple[Realised, Finding | None]:
    """Fit the plant within a loop if the log shows it, and else the log as it is.

    ``share`` of the cells were measured, and not filled.
    """
    loop, is_forced = find_loop(channels.signals, share), feedthrough is False

    def attempt(*, feedback: bool) -> Realised:
        signals = replace(channels.signals, direct=not (feedback or is_forced))
        asked = replace(request, feedback=feedback)
        return realise(signals, asked, channels.record.dt, channels.input_scale)

    def finding(text: str, mask: Array = loop.closed) -> Finding | None:
        names = named_inputs(channels.record.schema, mask)
        return ("feedback", text.format(names)) if mask.any() else None

    if feedthrough:
        return attempt(feedback=False), finding(_FOUND + _BIASED)
    if loop.lawful.any():
        return attempt(feedback=False), finding(_LAWFUL, loop.lawful)
    if loop.unexcited.any() or not loop.predicted.any():
        found = attempt(feedback=is_forced and bool(loop.closed.any()))
        return found, finding(_FOUND + _UNEXCITED, loop.unexcited)
    plant = attempt(feedback=True)
    growth = max(map(len, channels.signals.runs)) * np.log(plant.radius)
    grows = plant.is_firm and growth > _GROWS
    if grows and request.options.stable:
        found = plant if is_forced else attempt(feedback=False)
        return found, finding(_FOUND + _UNSTABLE, loop.predicted)
    if not (grows or (is_forced and loop.closed.any())):
        whole = attempt(feedback=False)
        # Where the inputs explain nearly all, a loop biases little. A far better
        # forecast then comes from a better model, and not from the controller.
        is_beaten = whole.error < min(_SMALL_UPSETS, plant.error / 1.5)
        if is_beaten or not (plant.is_firm and loop.closed.any()):
            return whole, finding(_FOUND + _UNSHOWN)
    if plant.report.horizon != 1:
        return plant, finding(_FOUND + _BIASED, loop.predicted)
    return plant, None if is_forced else finding(_FOUND + _SHOWN, loop.predicted)
