"""Identify a system from standardised signals: search, then certify what has won.

The search works on complex modes in steps. What leaves this module is a certified
continuous-time system about its operating point, with the map from a past to its state.
"""

from contextlib import suppress
from dataclasses import replace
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
from .candidates import HistoryCandidate, SearchSettings
from .modal_model import ModalModel
from .search import HistorySearch


class StateBasis(NamedTuple):
    """What a state means: ``s = encoder @ [past, 1]`` and ``y = C s + D u + level``.

    All is in standardised units. The state is that at the past's last row.

    Attributes:
        encoder: Shape (r, n_past * width + 1).
        C, D, level: Shapes (n, r), (n, m) and (n,).
        past_mean, past_covariance: Those of a past, to estimate any that is missing.
    """

    encoder: Array
    C: Array
    D: Array
    level: Array
    past_mean: Array
    past_covariance: Array


class Realisation(NamedTuple):
    """A certified system, and the meaning of its state.

    Attributes:
        system: In the user's time, for centred inputs in the user's units.
        trials: The same candidate's fit to each fold, with the rows that it has not
            seen. Their errors give the intervals.
    """

    system: LinearSystem
    basis: StateBasis
    trials: "tuple[tuple[Realisation, list[Stretch]], ...]" = ()


class Identification(NamedTuple):
    """The result of ``identify``.

    Attributes:
        main: The model for a whole past.
        short_pasts: By the least length of a short past, a model that suits it better,
            and its error over that of the main one.
        radius: The spectral radius of the one-step map without the constraint.
        is_firm: Whether the folds agree on the response to the inputs.
        error: The typical relative error of held-out forecasts.
    """

    main: Realisation
    report: FitReport
    short_pasts: dict[int, tuple[Realisation, float]]
    radius: float
    is_firm: bool
    error: float


def _least_damping(options: Options, dt: float) -> float:
    """The bound on each mode's damping per step, with a margin for the certificate."""
    if not options.stable:
        return -np.inf
    decay = float(options.decay_rate) * dt
    return decay + MARGIN * max(1.0, decay)


def _build_report(
    search: HistorySearch,
    best: HistoryCandidate,
    settings: SearchSettings,
    signals: Signals,
) -> FitReport:
    """Describe the winner's fit, and list the candidates that it was compared with."""
    options, horizon = settings.options, best.horizon
    modes, ending = search.final_fit(best)
    # The losses of a model with drift are those of the changes, so they do not serve.
    if ending.losses and not best.drift:
        loss = ending.losses[-1]
    else:
        loss = search.fitter.one_step_loss(modes)
    unconstrained_loss = loss
    if horizon == 1 and not best.drift:
        arx_loss = search.fitter.predictor(best.n_past, None, None).loss
        unconstrained_loss = min(loss, arx_loss)
    tried, horizons = [], []
    for other, score in search.scores.items():
        order = other.order + (signals.n_outputs if other.drift else 0)
        tried.append((other.n_past, order, other.horizon, other.damped, score.error))
        if options.horizon == "auto" and other._replace(horizon=horizon) == best:
            horizons.append((other.horizon, score.error))
    if horizon != "full":
        horizon = min(int(horizon), max(map(len, signals.runs)) - best.n_past)
    limit = options.growth_limit
    return make_report(
        ending,
        loss,
        unconstrained_loss,
        horizon,
        peak_growth=1.0 if modes.rates.real.max() < 0 else np.inf,
        growth_limit=LEAST_AUTO_LIMIT if np.isnan(limit) else limit,
        horizon_candidates=tuple(horizons),
        n_past=best.n_past,
        order=modes.order,
        history_candidates=tuple(sorted(tried, key=lambda row: row[-1])),
        drift="slow modes" if best.detached else best.drift,
        feedback=settings.feedback,
    )


def _normalise(modes: ModalModel) -> ModalModel:
    """Scale the shapes to unit norm, and fold the frequencies to below Nyquist's."""
    sizes = column_norms(modes.shapes)
    folded = modes.rates.real + 1j * np.angle(np.exp(1j * modes.rates.imag))
    return replace(
        modes,
        rates=np.where(modes.paired, folded, modes.rates),
        drive=modes.drive * sizes[:, None],
        shapes=modes.shapes / sizes,
        encoder=modes.encoder * sizes[:, None],
    )


def _continuous_matrices(modes: ModalModel) -> tuple[Array, Array]:
    """Invert the zero-order hold: ``A`` and ``B`` per step, over the real states.

    A negative real pole has no real logarithm, and makes both matrices complex.
    """
    rates, paired = modes.rates, modes.paired
    drive = modes.drive[:, :-1] * (rates / np.expm1(rates))[:, None]
    A = np.diag(np.r_[rates.real, rates.real[paired]])
    real, imaginary = np.flatnonzero(paired), np.arange(len(rates), modes.order)
    A[real, imaginary], A[imaginary, real] = -rates.imag[paired], rates.imag[paired]
    B = modes.to_real(drive)
    negative = np.flatnonzero(~paired & (rates.imag != 0))
    if len(negative):
        A, B = A.astype(complex), B.astype(complex)
        A[negative, negative], B[negative] = rates[negative], drive[negative]
    return A, B


def _state_basis(modes: ModalModel, mean: Array, covariance: Array) -> StateBasis:
    """Describe the real states about their rest, given the moments of a past."""
    n, m = modes.direct[:, :-1].shape
    rest = -modes.drive[:, -1] / np.expm1(modes.rates)
    # A past gives the next state, so one step is taken back.
    encoder = modes.encoder.copy()
    encoder[:, n : n + m] -= modes.drive[:, :-1]
    encoder[:, -1] -= rest
    return StateBasis(
        encoder=modes.to_real(encoder * np.exp(-modes.rates)[:, None]),
        C=modes.to_real(modes.shapes.conj().T).T,
        D=modes.direct[:, :-1],
        level=(modes.shapes @ rest).real + modes.direct[:, -1],
        past_mean=mean,
        past_covariance=covariance,
    )


def identify(
    signals: Signals, settings: SearchSettings, dt: float, input_scale: Array
) -> Identification:
    """Choose, fit and certify a model of the signals, and those for short pasts.

    A fold's model, or one for short pasts, is left out if it cannot be certified.

    Args:
        settings: What to search. Their ``decay`` is set here, from their options.
        dt: The time between rows.
        input_scale: What the inputs were divided by, shape (m,).
    """
    options = settings.options
    settings = replace(settings, decay=_least_damping(options, dt))
    with solving(small=True, verbose=options.verbose) as progress:
        search = HistorySearch(signals, settings, progress)
        best = search.choose()
        report = _build_report(search, best, settings, signals)
        winners = search.choose_for_short_pasts(best)
        is_firm, error = search.has_firm_response(best), search.forecast_error(best)
        moments = {
            candidate: search.fitter.past_moments(candidate, None)
            for candidate in [best, *(winner for winner, _ in winners.values())]
        }

    def certify(modes: ModalModel, candidate: HistoryCandidate) -> Realisation:
        modes = _normalise(modes)
        A, B = _continuous_matrices(modes)
        system = certify_modal(A / dt, B / (dt * input_scale), dt, options)
        return Realisation(system, _state_basis(modes, *moments[candidate]))

    def realise(candidate: HistoryCandidate, length: int | None = None) -> Realisation:
        trials = []
        for modes, held_out in search.trials(candidate, length):
            with suppress(*FAILURES):
                trials.append((certify(modes, candidate), held_out))
        whole = certify(search.final_fit(candidate).modes, candidate)
        return whole._replace(trials=tuple(trials))

    short_pasts = {}
    for length, (candidate, error_ratio) in winners.items():
        with suppress(*FAILURES):
            short_pasts[length] = realise(candidate, length), error_ratio
    predictor = search.fitter.predictor(best.n_past, None, best.drift)
    free_rates = predictor.fit_modes(best.order, decay=-np.inf).rates
    radius = float(np.exp(free_rates.real.max()))
    return Identification(realise(best), report, short_pasts, radius, is_firm, error)


def identify_state(
    signals: Signals, n_past: int | None, order: int | None
) -> StateBasis:
    """Find a state of outputs alone, whose dynamics another regressor is to fit.

    The state is the predictor's leading features, followed by a constant 1 that carries
    the mean. None leaves a size to be chosen.
    """
    options = Options()
    decay = _least_damping(options, dt=1.0)
    settings = SearchSettings(n_past, order, options, decay, with_present=True)
    with solving(small=True, verbose=options.verbose) as progress:
        search = HistorySearch(signals, settings, progress)
        best = search.choose()
        predictor = search.fitter.predictor(best.n_past, None, None)
        features = predictor.features[: best.order]
    (mean, covariance), n = predictor.past_moments, signals.n_outputs
    constant = np.eye(1, len(mean) + 1, len(mean))
    return StateBasis(
        encoder=np.vstack([np.c_[features, -features @ mean], constant]),
        C=np.c_[predictor.fit_last_outputs(best.order), mean[:n]],
        D=np.zeros((n, 0)),
        level=np.zeros(n),
        past_mean=mean,
        past_covariance=covariance,
    )
