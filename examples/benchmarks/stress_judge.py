"""Check a fitted model with numpy, scipy and mpmath, and none of the package."""

from typing import Any

import numpy as np
from scipy import linalg
from stress_cases import Case


def _doubles(runs: list[np.ndarray]) -> np.ndarray:
    return np.vstack(runs, dtype=np.result_type(runs[0], float))


def sampled_growth(A: np.ndarray, x: np.ndarray, step: float) -> float:
    """The peak over fractions of a step, 100 whole steps, and on to about 10^6."""
    balanced, (scale, _) = linalg.matrix_balance(A * step, permute=False, separate=True)
    start, peak = (x / scale).T, np.linalg.norm(x)
    if len(x) > len(A):
        start = np.linalg.qr(start.T, mode="r").T
    for first, count in (
        (0.013, 40),
        (1.0, 100),
        (37.3, 60),
        (997.7, 40),
        (24571.0, 40),
    ):
        # Padded, since scipy 1.11's formula for two states overflows.
        flow, state = linalg.expm(np.pad(balanced * first, (0, 2)))[:-2, :-2], start
        for _ in range(count):
            state = flow @ state
            peak = np.maximum(peak, np.linalg.norm(scale[:, None] * state))
    return float(peak / np.linalg.norm(x)) if x.any() else 1.0


def exact_growth(A: np.ndarray, x: np.ndarray, step: float) -> float:
    """The same in 60 digits, for an ``A`` whose float64 exponential is unreliable."""
    import mpmath

    with mpmath.workdps(60):
        start = mpmath.matrix(np.linalg.qr(x, mode="r").T.tolist())
        size, peak = mpmath.mnorm(start, "f"), 1.0
        flow = mpmath.expm(mpmath.matrix(A.tolist()) * step / 64)
        for _ in range(27):
            state = flow * start
            for moved in (state, flow * (flow * state)):
                peak = max(peak, float(mpmath.mnorm(moved, "f") / size))
            flow = flow * flow
    return peak


def exact_abscissa(A: np.ndarray) -> float:
    """The largest real part in 60 digits, leaving out constants."""
    import mpmath

    moving = A[np.ix_(A.any(axis=1), A.any(axis=1))]
    if len(moving) < 2:
        return float(moving.real.max(initial=-np.inf))
    with mpmath.workdps(60):
        values = mpmath.eig(mpmath.matrix(moving.tolist()), right=False)
        return float(max(value.real for value in values))


def _is_plain(case: Case) -> bool:
    """Whether the fit has the default solver and loss, and runs to convergence."""
    defaults = set(case.options) <= {"decay_rate", "max_growth", "svd_rank"}
    other_loss = {"t", "x_dot"} & set(case.data) or case.route == "differentiator"
    return defaults and not other_loss


def _least_squares(features: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Accurate at any scale of the columns; the smallest, where there are many."""
    scale = np.linalg.norm(features, axis=0) + 1e-300
    n = y.shape[1]
    solution, _, rank, _ = np.linalg.lstsq(features / scale, y, rcond=None)
    # The inputs are the last columns, and only they can make the spectrum ambiguous.
    if rank < np.linalg.matrix_rank(features[:, :n] / scale[:n]) + len(scale) - n:
        return np.linalg.lstsq(features, y, rcond=None)[0].T
    return (solution / scale[:, None]).T


def _clipped(
    best: np.ndarray, moving: np.ndarray, scale: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The map with its eigenvalues clipped, and its generator per step, if any."""
    order, block = len(best), np.ix_(moving, moving)
    values, vectors = np.linalg.eig(best[:, :order][block])
    if not moving.any() or np.linalg.cond(vectors / scale[moving, None]) > 1e10:
        return None
    clipped = values * np.minimum(1, radius / np.maximum(abs(values), 1e-300))
    negative = np.isrealobj(best) & (values.imag == 0) & (values.real < 0)
    clipped = np.where(negative | (abs(values) < 1e-13), min(1e-3, radius), clipped)
    best, inverse = best.astype(complex), np.linalg.inv(vectors)
    best[:, :order][block] = (vectors * clipped) @ inverse
    best[~moving] = np.eye(*best.shape)[~moving]
    rates = np.log(clipped + 0j)
    gains = np.where(rates == 0, 1, rates / np.expm1(rates))
    A = np.zeros((order, order), complex)
    A[moving] = (vectors * gains) @ inverse @ (best[:, :order] - np.eye(order))[moving]
    return best, A


def _has_clear_span(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether the rank of ``x`` is beyond doubt, and ``y`` adds nothing to it.

    The fit is then compared in the data's own columns, so that dropping a direction
    has its price. Otherwise it is compared within its basis, as EDMD works.
    """
    rank = np.linalg.matrix_rank
    return bool(rank(x, 1e-10) == rank(np.vstack([x, y]), 1e-13))


def _clipping_wins(case: Case, model: Any) -> bool:
    """Whether least squares, clipped so as to be a stable flow, has a lower loss."""
    runs, u, paired = case.data["x"], case.data["u"], "y" in case.data
    x = _doubles(runs if paired else [run[:-1] for run in runs])
    y = _doubles(case.data["y"] if paired else [run[1:] for run in runs])
    drive = np.vstack([run[: len(x) // len(u)] for run in u]) if u else x[:, :0]
    states = _doubles(runs)
    ur = model.ur
    predicted = model.predict(x, drive if u else None)
    scale = np.linalg.norm(x, axis=0) + 1e-300
    # Constants must stay constant in any model, so their rows are not compared.
    moving = (x != y).any(axis=0)
    if "svd_rank" in case.options or not _has_clear_span(x / scale, y / scale):
        x, y, states, predicted = (a @ ur.conj() for a in (x, y, states, predicted))
        scale, moving = np.linalg.norm(x, axis=0) + 1e-300, model.system_.A.any(axis=1)
    features = np.hstack([x, drive])
    radius = np.exp(-model.system_.decay_rate * case.step)
    with np.errstate(all="ignore"):
        rival = _clipped(_least_squares(features, y), moving, scale, radius)
        if rival is None:
            return False
        theirs, ours = (
            np.linalg.norm((rows - y)[:, moving]) ** 2
            for rows in (features @ rival[0].T, predicted)
        )
        if ours <= theirs * (1 + 1e-4) + 1e-14 * np.linalg.norm(x) ** 2:
            return False
        growth = max(sampled_growth(rival[1], rows, 1.0) for rows in (x, states))
    return growth <= model.report_.growth_limit


def faults(case: Case, model: Any) -> list[str]:
    """Every way in which a regressor breaks its promises."""
    found = system_faults(case, model, _doubles(case.data["x"]) @ model.ur.conj())
    is_worse = (
        "not finite" not in found and _is_plain(case) and _clipping_wins(case, model)
    )
    return found + ["worse than clipping"] * is_worse


def system_faults(case: Case, model: Any, x: np.ndarray | None) -> list[str]:
    """Those that any model makes. ``x`` holds the states whose growth is bounded."""
    system, report = model.system_, model.report_
    A, J, R, Q = system.A, system.J, system.R, system.Q
    numbers = [A, system.B, J, R, Q, model.coef_, report.loss, report.peak_growth]
    if not all(np.isfinite(values).all() for values in numbers):
        return ["not finite"]
    rates = np.sort(linalg.eigvals(A).real)
    n_constant = int((~A.any(axis=1)).sum())
    stated = case.options.get("max_growth", "auto")
    limit = report.growth_limit if stated == "auto" else stated or np.inf
    has_energy = getattr(model, "energy", None) is not None or getattr(
        model, "lossless", 0
    )
    limit = report.growth_limit if has_energy else limit
    with np.errstate(all="ignore"):
        is_bounded = limit < np.inf and x is not None
        growth = sampled_growth(A, x, case.step) if is_bounded else 1.0
    if not growth <= limit * (1 + 1e-6):
        growth = exact_growth(A, x, case.step)
    size = np.sqrt(abs(R.diagonal()).clip(1e-300))
    checks = {
        "unstable": rates[-1] > 0 or abs(linalg.eigvals(model.state_matrix_)).max() > 1,
        "too slow": (rates[: len(A) - n_constant] > -system.decay_rate).any(),
        "J not skew": (-J.conj().T != J).any(),
        "R indefinite": np.linalg.eigvalsh(R / size / size[:, None])[0] < -1e-13,
        "Q indefinite": linalg.lapack.get_lapack_funcs("potrf", [Q])(Q)[1] != 0,
        "ur not orthonormal": not np.allclose(
            model.ur.conj().T @ model.ur, np.eye(len(A)), atol=1e-9
        ),
        "past max_growth": not max(growth, report.peak_growth) <= limit * (1 + 1e-6),
        "fails verify": not system.verify(),
    }
    return [name for name, failed in checks.items() if failed]
