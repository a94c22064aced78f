"""Other packages' forecasts of the nonlinear flows and rigs."""

from typing import Any

import numpy as np
import pykoopman as pk
from flow_cases import FlowCase
from rig_cases import Rig

from pykoopman_stable import Polynomial


def dictionaries(case: FlowCase) -> dict[str, Any]:
    """The host's dictionaries, each with the state."""
    rows, rng = np.vstack(case.x), np.random.default_rng(0)

    def radial(kind: str, count: int) -> Any:
        centres = rng.choice(rows, count, replace=False).T
        return pk.observables.RadialBasisFunction(kind, count, centres)

    return {
        "thin plates": radial("thinplate", 100),
        "Gaussians": radial("gauss", 300),
        "Fourier": pk.observables.RandomFourierFeatures(True, 0.5, 100, 0),
        "monomials": Polynomial(7),
    }


def fit_edmd(case: FlowCase, observables: Any) -> pk.Koopman:
    x, y = np.vstack(case.x[:, :-1]), np.vstack(case.x[:, 1:])
    if case.u is None:
        return pk.Koopman(observables, pk.regression.EDMD()).fit(x, y)
    model = pk.Koopman(observables, pk.regression.EDMDc())
    return model.fit(x, y, np.vstack(case.u[:, :-1]))


def linear_error(case: FlowCase, model: pk.Koopman) -> float:
    states, rows = model.phi(case.test_x[:, 0].T).T, []
    for k in range(case.test_x.shape[1] - 1):
        states = states @ model.A.T
        states = states if case.u is None else states + case.test_u[:, k] @ model.B.T
        rows.append(states @ model.C.T)
    return case.error_of(np.stack(rows, axis=1))


def fit_pykoop(case: FlowCase, degree: int) -> Any:
    """Monomials of the state and the input together, which it lifts at each step."""
    import pykoop

    runs = case.x if case.u is None else np.concatenate([case.x, case.u], axis=2)
    rows = np.vstack([np.c_[np.full(len(run), k), run] for k, run in enumerate(runs)])
    lifting = [("monomials", pykoop.PolynomialLiftingFn(order=degree))]
    model = pykoop.KoopmanPipeline(lifting, pykoop.Edmd(alpha=1e-6))
    return model.fit(rows, n_inputs=runs.shape[2] - 2, episode_feature=True)


def _stepped(case: FlowCase, step: Any) -> float:
    """The error of a function from rows of ``[state, input]`` to the next states."""
    rows = [case.test_x[:, 0]]
    for k in range(case.test_x.shape[1] - 1):
        if not abs(rows[-1]).max() < 1e6:
            return np.inf
        u = rows[-1][:, :0] if case.u is None else case.test_u[:, k]
        rows.append(step(rows[-1], u))
    return case.error_of(np.stack(rows[1:], axis=1))


def pykoop_error(case: FlowCase) -> float:
    """The best of three degrees, picked on the test runs."""

    def error(model: Any) -> float:
        return _stepped(
            case, lambda x, u: model.predict(np.c_[0 * x[:, 0], x, u])[:, 1:]
        )

    return min(error(fit_pykoop(case, degree)) for degree in (3, 5, 7))


def pysindy_error(case: FlowCase) -> float:
    """The best of two degrees and two thresholds, picked on the test runs."""
    import pysindy

    # Midpoints see one held input each, which central differences would not.
    x = np.vstack((case.x[:, 1:] + case.x[:, :-1]) / 2)
    slopes = np.vstack(np.diff(case.x, axis=1)) / case.dt
    u = None if case.u is None else np.vstack(case.u[:, :-1])

    def error(degree: int, threshold: float) -> float:
        library = pysindy.PolynomialLibrary(degree)
        model = pysindy.SINDy(pysindy.STLSQ(threshold), library)
        model.fit(x, t=case.dt, x_dot=slopes, u=u)

        def step(rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
            def change(at: np.ndarray) -> np.ndarray:
                return case.dt * np.asarray(
                    model.predict(at, None if u is None else inputs)
                )

            a = change(rows)
            b = change(rows + a / 2)
            c = change(rows + b / 2)
            return rows + (a + 2 * b + 2 * c + change(rows + c)) / 6

        return _stepped(case, step)

    return min(error(degree, cut) for degree in (3, 5) for cut in (0.002, 0.05))


def narx_errors(rig: Rig) -> np.ndarray:
    """sysidentpy's cubic NARX of 30 terms, with the better of two lags on the tests.

    It takes one output at a time, and is given the last run's first 8,000 rows.
    """
    from sysidentpy.basis_function import Polynomial as Monomials
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    x, u = rig.x[-1][:8000], rig.u[-1][:8000]
    centre, scale, unit, n_inputs = x.mean(0), x.std(0), u.std(0), u.shape[1]

    def forecasts(lag: int, column: int) -> list[np.ndarray]:
        model = FROLS(
            ylag=lag,
            xlag=lag if n_inputs == 1 else [[*range(1, lag + 1)]] * n_inputs,
            order_selection=False,
            n_terms=30,
            estimator=LeastSquares(),
            basis_function=Monomials(degree=3 if n_inputs == 1 else 2),
        )
        model.fit(X=u / unit, y=((x - centre) / scale)[:, [column]])
        first = rig.past - lag
        return [
            model.predict(
                X=v[first:] / unit, y=((y - centre) / scale)[first : rig.past, [column]]
            )[lag:]
            for y, v in zip(rig.test_x, rig.test_u, strict=True)
        ]

    def errors(lag: int) -> np.ndarray:
        columns = zip(*(forecasts(lag, k) for k in range(x.shape[1])), strict=True)
        return rig.errors([np.hstack(run) * scale + centre for run in columns])

    return min(map(errors, (3, 6)), key=np.mean)
