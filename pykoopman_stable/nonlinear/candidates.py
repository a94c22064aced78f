"""Fit the nonlinear candidates for a model of measured states, and keep the best."""

from collections.abc import Iterable

from ..core.messages import silenced, warn
from ..core.model import Model
from ..core.report import Finding
from ..core.runs import Record
from ..diagnosis.influence import input_finding
from ..kind import Recipe, Refit
from ..optim.solving import Progress, solving
from ..physics.laws import read_laws
from .findings import (
    FINDINGS_OF_LINEARITY,
    angle_finding,
    escape_finding,
    explains_all_rows,
    flow_obstacle,
    map_obstacle,
    rows_finding,
    without_stale_remedy,
    worse_finding,
)
from .flow.candidate import fit_flow, within_region
from .maps.state_maps import StateMaps
from .selection import FLOW, MAP, Contest, Verdict, choose_dynamics, dropped
from .training import TrainingData


def find_obstacles(recipe: Recipe, record: Record, lag: int) -> dict[str, str | None]:
    """For each sort of law that the recipe allows, what stands in its way, or None."""
    found = {
        FLOW: flow_obstacle(record, recipe.options, lag),
        MAP: map_obstacle(record, recipe.options),
    }
    if isinstance(recipe.relift, str):
        return {recipe.relift: found[recipe.relift]}
    return found


def refuse_or_warn(recipe: Recipe, causes: Iterable[str | None]) -> None:
    """Say that no nonlinear law can be fitted: an error, if one was asked for."""
    cause = "; nor with ".join(dict.fromkeys(filter(None, causes)))
    if recipe.relift:
        asked = f'"{recipe.relift}"' if isinstance(recipe.relift, str) else "True"
        raise ValueError(f"relift={asked} cannot work with {cause}.")
    warn(f"Relifting cannot work with {cause}. The forecasts are linear.")


def report_verdict(
    linear: Model, verdict: Verdict, findings: Iterable[Finding | None] = ()
) -> Model:
    """The winner, with the candidates and the findings that hold for it in its report.

    Args:
        findings: Those about the data, which come before the linear model's.
    """
    model, own = verdict.model, linear.report.findings
    if model.report.relifted:
        own = tuple(f for f in own if f[0] not in FINDINGS_OF_LINEARITY)
    worse = worse_finding(model.report.dynamics, verdict.over_linear)
    found = [*findings, worse, *map(without_stale_remedy, own)]
    return model.with_report(
        relift_candidates=verdict.candidates, findings=tuple(filter(None, found))
    )


def _try_flow(
    model: Model, recipe: Recipe, data: TrainingData, progress: Progress
) -> tuple[Model | None, str | None]:
    """Fit a vector field, or give the reason why the data allows none."""
    laws = read_laws(recipe.options, model.schema, model.sizes.n_outputs)
    try:
        return fit_flow(model, data.readings, laws.invariants, progress.record), None
    except ValueError as error:
        reason = str(error).removesuffix(".")
        return None, f"this data: {reason[0].lower()}{reason[1:]}"


def _without_explained_rows(model: Model, data: TrainingData) -> Model:
    """Withdraw a finding of wild states, if the nonlinear law predicts those rows."""
    findings = dict(model.report.findings)
    has_all_rows = data.is_ragged or data.rows.n_pairs == data.cut.n_pairs
    is_in_doubt = "rows" in findings and model.report.relifted and has_all_rows
    if is_in_doubt and explains_all_rows(model, data.rows):
        del findings["rows"]
        findings.update(filter(None, [input_finding(data.rows)]))
    return model.with_report(findings=tuple(findings.items()))


def add_dynamics(
    model: Model, recipe: Recipe, data: TrainingData, refit: Refit | None
) -> Model:
    """Give a linear model the dynamics that forecast best, which may be its own.

    Args:
        refit: Fits the linear model to a fold of ``data.rows``. Without it, that model
            is judged on rows that it has seen.

    Raises:
        ValueError: If the recipe asks for a nonlinear law, and none can be fitted.
    """
    obstacles = find_obstacles(recipe, data.cut, model.lag)
    rows, options = data.rows, recipe.options
    findings = [angle_finding(rows)]
    if data.is_ragged:  # what an interpolation shows need not hold for the readings
        model = model.with_report(findings=())
        findings.append(rows_finding(data.readings))
        if MAP in obstacles:
            obstacles[MAP] = "uneven times, or so many missing cells"
    flow = maps = kept = None
    verdict = Verdict(model)
    with solving(small=True, verbose=options.verbose) as progress, silenced():
        if FLOW in obstacles and not obstacles[FLOW]:
            flow, obstacles[FLOW] = _try_flow(model, recipe, data, progress)
        if flow is not None:
            kept = within_region(flow, data.readings)
            findings.append(escape_finding(data.readings, kept))
            rows, verdict = within_region(flow, rows), Verdict(flow)
        if MAP in obstacles and not obstacles[MAP] and rows.n_pairs:
            maps = StateMaps(model, rows, options, progress.record)
        if rows.n_pairs and (flow or maps):
            # From a measured state, single steps cannot tell linear from nonlinear.
            has_single_steps = rows.n_pairs < (model.lag + 2) * len(rows.runs)
            is_forced = bool(recipe.relift) or has_single_steps
            contest = Contest(model, refit, flow, maps, is_forced, kept)
            verdict = choose_dynamics(contest, rows, progress)
    if all(obstacles.values()):
        refuse_or_warn(recipe, obstacles.values())
    failures = [dropped(k, f"cannot work with {v}") for k, v in obstacles.items() if v]
    verdict = verdict._replace(candidates=(*verdict.candidates, *failures))
    return _without_explained_rows(report_verdict(model, verdict, findings), data)
