"""The record of how a fit went."""

from dataclasses import dataclass
from math import isfinite
from typing import Annotated, Any, Literal

from .messages import Rows, format_names, html_table, text_table
from .saving.declarations import NON_NEGATIVE

# The kind of a diagnosis, and the text of its warning.
Finding = tuple[str, str]


@dataclass(frozen=True, repr=False)
class FitReport:
    """How a fit went. Read it from a fitted model's ``report_``.

    Attributes:
        loss: The squared norm of the residual, averaged over the predicted samples,
            in the coordinates ``ur.T @ z``. It includes the ridge term. With
            ``History`` it is that of the standardised outputs, and with ``energy``
            it is in that norm.
        unconstrained_loss: The same without the constraint. For a one-step loss it
            is the least-squares floor; over several steps it is the lowest loss of
            any model met on the way, stable or not.
        peak_growth: The largest factor by which the free response of the training
            states grows, at any time.
        growth_limit: The bound on ``peak_growth``; ``inf`` when there is none.
        horizon: The horizon that was fitted: a number of steps, or ``"full"``.
        n_iter: Iterations made in the solver's last stage.
        converged: Whether the solver stopped for a reason other than ``max_iter``.
        stop_reason: That reason, in words.
        loss_history: The loss at that stage's start and after each iteration,
            then that of the certified model.
        horizon_candidates: With ``horizon="auto"``, pairs of a horizon and its
            typical relative error on the validation data.
        n_past: With ``History``, the length of the past; otherwise None.
        order: With ``History``, the order of the state; otherwise None.
        history_candidates: With ``History``, all that were validated, least error
            first, as ``(n_past, order, horizon, damped, error)``. In a ``damped`` one,
            no mode outlasts a third of the longest run.
        findings: What the data shows and the model lacks, as pairs of a kind and the
            text of the warning. The kinds are ``"offset"``, ``"inputs"``, ``"delays"``,
            ``"growth"``, ``"constraint"``, ``"axes"``, ``"rows"``, ``"mean"``,
            ``"law"``, ``"gaps"``, ``"closure"``, ``"weak"``, ``"sensors"``,
            ``"feedback"``, ``"drift"``, ``"excitation"``, ``"angle"``,
            ``"escape"`` and ``"relift"``.
        alpha: The weight of the ridge, as given or as ``alpha="auto"`` chose it.
        relifted: Whether forecasts lift their state again at each step. The other
            figures are always those of the linear model.
        relift_candidates: Where relifting was tried, pairs of a candidate's name and
            its typical relative error on the validation data. The name of one that
            dropped out ends with the reason, as in ``"flow (dropped: ...)"``, and the
            error is ``inf`` if it could not be fitted.
        dynamics: What makes the forecasts: the ``"linear"`` model, a nonlinear step
            ``"map"``, or the ``"flow"`` of a vector field.
        filled: With ``History``, the share of the cells of ``x`` and ``u`` that were
            missing or faulty, and were estimated from the others.
        drift: With ``History``, how outputs that drift, or whose level differs between
            runs, are modelled: by ``"slow modes"`` that no input reaches, by a
            ``"level"`` for each, or by a ``"trend"``, which also has a slope; or None.
        feedback: With ``History``, whether it was fitted as the plant within a loop.
    """

    # The name under which every release has pickled and documented it.
    __module__ = "pykoopman_stable.model.report"

    loss: float
    unconstrained_loss: float
    peak_growth: float
    growth_limit: float
    horizon: int | str
    n_iter: int
    converged: bool
    stop_reason: str
    loss_history: tuple[float, ...]
    horizon_candidates: tuple[tuple[int | str, float], ...] = ()
    n_past: int | None = None
    order: int | None = None
    history_candidates: tuple[tuple[int, int, int | str, bool, float], ...] = ()
    findings: tuple[Finding, ...] = ()
    alpha: Annotated[float, NON_NEGATIVE] = 0.0
    relifted: bool = False
    relift_candidates: tuple[tuple[str, float], ...] = ()
    filled: Annotated[float, NON_NEGATIVE] = 0.0
    drift: Literal["slow modes", "level", "trend"] | None = None
    feedback: bool = False
    dynamics: Literal["linear", "map", "flow"] = "linear"

    def __post_init__(self) -> None:
        # Before there were flows, a report said only whether it was relifted.
        if self.relifted and self.dynamics == "linear":
            object.__setattr__(self, "dynamics", "map")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return text_table("FitReport", report_rows(self))

    def _repr_html_(self) -> str:
        return html_table("FitReport", report_rows(self))


def report_rows(report: FitReport) -> Rows:
    """List the labels and texts that a report shows, without the fields it lacks."""
    figures = "loss", "unconstrained_loss", "peak_growth", "growth_limit"
    rows = [(name, f"{getattr(report, name):.4g}") for name in figures]
    rows.append(("horizon", str(report.horizon)))
    if report.horizon_candidates:
        errors = (f"{name}: {error:.3g}" for name, error in report.horizon_candidates)
        rows.append(("horizon_candidates", ", ".join(errors)))
    if report.n_past is not None:
        rows += [("n_past", str(report.n_past)), ("order", str(report.order))]
    if report.history_candidates:
        tried = [
            f"({n_past}, {order}, {horizon}{', damped' if damped else ''}): {error:.3g}"
            for n_past, order, horizon, damped, error in report.history_candidates
        ]
        rows.append(("history_candidates", format_names(tried, 4)))
    if report.filled > 0:
        rows.append(("filled", f"{report.filled:.1%} of the cells"))
    if report.drift:
        rows.append(("drift", str(report.drift)))
    if report.feedback:
        rows.append(("feedback", "True"))
    if report.alpha > 0:
        rows.append(("alpha", f"{report.alpha:.4g}"))
    if report.relift_candidates or report.relifted:
        rows += [("relifted", str(report.relifted)), ("dynamics", report.dynamics)]
        for place, (name, error) in enumerate(report.relift_candidates):
            text = f"{name}: {error:.3g}" if isfinite(error) else name
            rows.append(("" if place else "relift_candidates", text))
    rows += [(f"finding: {kind}", text) for kind, text in report.findings]
    ending = "n_iter", "converged", "stop_reason"
    return rows + [(name, str(getattr(report, name))) for name in ending]
