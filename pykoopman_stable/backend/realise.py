"""From standardised outputs and inputs to a certified system and its state."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data.runs import Stretch
from ..model.arrays import Array, column_norms
from ..model.report import FitReport
from ..model.system import LinearSystem
from .driver import solving
from .problem.options import Options
from .realisation.modes import Modes
from .realisation.signals import Signals
from .reporting import make_report
from .selection.history import Request, Selected, select
from .stability.admission import FAILURES
from .stability.factorization import certify_modal
from .stability.projection import LEAST_AUTO_LIMIT
from .stability.regions import MARGIN


@dataclass(frozen=True)
class Realisation:
    """The state is ``entry @ [past, 1]``, and the outputs ``C s + D u + level``.

    All is in standardised units. The state is that at the past's last row.
    """

    entry: Array
    C: Array
    D: Array
    level: Array
    past_mean: Array
    past_covariance: Array


def _select(signals: Signals, request: Request, step: float) -> Selected:
    options = request.options
    decay = float(options.decay_rate) * step
    decay = decay + MARGIN * max(1.0, decay) if options.stable else -np.inf
    with solving(options, small=True) as progress:
        return select(signals, replace(request, decay=decay), progress)


def _report(found: Selected, options: Options, longest: int) -> FitReport:
    n_past, _, horizon, _ = found.candidate
    fit, limit = found.fit, options.growth_limit
    loss = fit.ending.losses[-1] if fit.ending.losses else found.one_step_loss
    tried = [(*candidate, score.error) for candidate, score in found.scores.items()]
    siblings = [
        (other.horizon, score.error)
        for other, score in found.scores.items()
        if other._replace(horizon=horizon) == found.candidate
    ]
    stable = fit.modes.rates.real.max() < 0
    return make_report(
        fit.ending,
        loss,
        min(loss, found.predictor.loss if horizon == 1 else np.inf),
        horizon if horizon == "full" else min(int(horizon), longest - n_past),
        peak_growth=1.0 if stable else np.inf,
        growth_limit=LEAST_AUTO_LIMIT if np.isnan(limit) else limit,
        horizon_candidates=tuple(siblings) if options.horizon == "auto" else (),
        n_past=n_past,
        order=fit.modes.order,
        history_candidates=tuple(sorted(tried, key=lambda row: row[-1])),
    )


def _normalised(modes: Modes) -> Modes:
    """With shapes of unit norm, and frequencies up to Nyquist's."""
    sizes = column_norms(modes.shapes)
    turns = np.exp(1j * modes.rates.imag)
    return replace(
        modes,
        rates=np.where(
            modes.paired, modes.rates.real + 1j * np.angle(turns), modes.rates
        ),
        drive=modes.drive * sizes[:, None],
        shapes=modes.shapes / sizes,
        entry=modes.entry * sizes[:, None],
    )


def _generator(modes: Modes) -> tuple[Array, Array]:
    """``A`` and ``B`` per step, over the real states."""
    rates, paired = modes.rates, modes.paired
    drive = modes.drive[:, :-1] * (rates / np.expm1(rates))[:, None]
    A = np.diag(np.r_[rates.real, rates.real[paired]])
    first = np.flatnonzero(paired)
    second = np.arange(len(rates), modes.order)
    A[first, second], A[second, first] = -rates.imag[paired], rates.imag[paired]
    B = modes.real_rows(drive)
    flips = np.flatnonzero(~paired & (rates.imag != 0))
    if len(flips):
        A, B = A.astype(complex), B.astype(complex)
        A[flips, flips], B[flips] = rates[flips], drive[flips]
    return A, B


def _realised(
    found: Selected, modes: Modes, options: Options, step: float, input_scale: Array
) -> tuple[LinearSystem, Realisation]:
    modes = _normalised(modes)
    A, B = _generator(modes)
    system = certify_modal(A / step, B / (step * input_scale), step, options)
    rest = -modes.drive[:, -1] / np.expm1(modes.rates)
    p = len(modes.shapes)
    # A past gives the next state, so one step is taken back.
    entry = modes.entry.copy()
    entry[:, p : p + len(input_scale)] -= modes.drive[:, :-1]
    entry[:, -1] -= rest
    return system, Realisation(
        modes.real_rows(entry * np.exp(-modes.rates)[:, None]),
        modes.real_rows(modes.shapes.conj().T).T,
        modes.direct[:, :-1],
        (modes.shapes @ rest).real + modes.direct[:, -1],
        *found.predictor.past_moments,
    )


class Realised(NamedTuple):
    """The best model; each fold's, with the rows it left out; and the spectral radius
    of the one-step map without the constraint."""

    model: tuple[LinearSystem, Realisation]
    report: FitReport
    trials: list[tuple[tuple[LinearSystem, Realisation], list[Stretch]]]
    radius: float


def realise(
    signals: Signals,
    n_past: int | None,
    order: int | None,
    options: Options,
    step: float,
    input_scale: Array,
    *,
    validated: bool = True,
) -> Realised:
    """Models are about their operating points, and ``B`` is for unscaled inputs."""
    found = _select(signals, Request(n_past, order, options, validated=validated), step)
    trials, settings = [], (options, step, input_scale)
    for modes, stretches in found.trials:
        with suppress(*FAILURES):
            trials.append((_realised(found, modes, *settings), stretches))
    free = found.predictor.modes(found.candidate.order, -np.inf)
    return Realised(
        _realised(found, found.fit.modes, *settings),
        _report(found, options, max(map(len, signals.runs))),
        trials,
        float(np.exp(free.rates.real.max())),
    )


def reduce_past(signals: Signals, n_past: int | None, order: int | None) -> Realisation:
    """The best state alone, followed by a constant, for a regressor to fit."""
    found = _select(signals, Request(n_past, order, Options(), present=True), 1.0)
    predictor, order = found.predictor, found.candidate.order
    mean, covariance = predictor.past_moments
    features, p = predictor.features[:order], signals.n_outputs
    entry = np.vstack(
        [np.c_[features, -features @ mean], np.eye(1, len(mean) + 1, len(mean))]
    )
    C = np.c_[predictor.last_outputs(order), mean[:p]]
    return Realisation(entry, C, np.zeros((p, 0)), np.zeros(p), mean, covariance)
