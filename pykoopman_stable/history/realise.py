"""From standardised outputs and inputs to a certified system and its state."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, column_norms
from ..core.report import FitReport
from ..core.runs import Stretch
from ..core.system import LinearSystem
from ..logs.arx import Signals
from ..optim.solving import FAILURES, solving
from ..slsi.options import Options
from ..slsi.reporting import make_report
from ..slsi.stability.factorization import certify_modal
from ..slsi.stability.projection import LEAST_AUTO_LIMIT
from ..slsi.stability.regions import MARGIN
from .candidates import Request
from .modal_model import ModalModel
from .search import Chosen, Selected, select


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
    with solving(small=True, verbose=options.verbose) as progress:
        return select(signals, replace(request, decay=decay), progress)


def _report(found: Selected, request: Request, signals: Signals) -> FitReport:
    (n_past, _, horizon, _, drift, detached), options = found.candidate, request.options
    fit, limit, p = found.chosen.fit, options.growth_limit, signals.n_outputs
    is_refined = fit.ending.losses and not drift
    loss = fit.ending.losses[-1] if is_refined else found.one_step_loss
    tried = [
        (key.n_past, key.order + p * bool(key.drift), *key[2:4], score.error)
        for key, score in found.scores.items()
    ]
    longest = max(map(len, signals.runs))
    siblings = [
        (other.horizon, score.error)
        for other, score in found.scores.items()
        if other._replace(horizon=horizon) == found.candidate
    ]
    stable = fit.modes.rates.real.max() < 0
    return make_report(
        fit.ending,
        loss,
        min(loss, found.predictor.loss if horizon == 1 and not drift else np.inf),
        horizon if horizon == "full" else min(int(horizon), longest - n_past),
        peak_growth=1.0 if stable else np.inf,
        growth_limit=LEAST_AUTO_LIMIT if np.isnan(limit) else limit,
        horizon_candidates=tuple(siblings) if options.horizon == "auto" else (),
        n_past=n_past,
        order=fit.modes.order,
        history_candidates=tuple(sorted(tried, key=lambda row: row[-1])),
        drift="slow modes" if detached else drift,
        feedback=request.feedback,
    )


def _normalised(modes: ModalModel) -> ModalModel:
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


def _generator(modes: ModalModel) -> tuple[Array, Array]:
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
    modes: ModalModel,
    past_moments: tuple[Array, Array],
    options: Options,
    step: float,
    input_scale: Array,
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
        *past_moments,
    )


SystemAndState = tuple[LinearSystem, Realisation]


class Validated(NamedTuple):
    """A model, and each fold's fit of it with the rows that were left out."""

    model: SystemAndState
    trials: list[tuple[SystemAndState, list[Stretch]]]


class Realised(NamedTuple):
    """The result of ``realise``.

    Attributes:
        shorter: By the least length of a short past, a model that suits it better, and
            its error over that of the main one.
        radius: The spectral radius of the one-step map without the constraint.
        is_firm: Whether the folds agree on the answer to the inputs.
        error: The typical relative error of held-out forecasts.
    """

    main: Validated
    report: FitReport
    shorter: dict[int, tuple[Validated, float]]
    radius: float
    is_firm: bool
    error: float


def realise(
    signals: Signals, request: Request, step: float, input_scale: Array
) -> Realised:
    """Models are about their operating points, and ``B`` is for unscaled inputs."""

    def certified(chosen: Chosen) -> Validated:
        trials, settings = [], (chosen.past_moments, request.options, step, input_scale)
        for modes, stretches in chosen.trials:
            with suppress(*FAILURES):
                trials.append((_realised(modes, *settings), stretches))
        return Validated(_realised(chosen.fit.modes, *settings), trials)

    found, shorter = _select(signals, request, step), {}
    for length, (chosen, gain) in found.shorter.items():
        with suppress(*FAILURES):
            shorter[length] = certified(chosen), gain
    free = found.predictor.modes(found.candidate.order, -np.inf)
    return Realised(
        certified(found.chosen),
        _report(found, request, signals),
        shorter,
        float(np.exp(free.rates.real.max())),
        found.is_firm,
        found.error,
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
