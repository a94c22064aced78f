"""The league's peers, each tuned on the last quarter of its training rows."""

from itertools import product

import numpy as np
from league_sets import Forecaster, LeagueSet
from scipy.linalg import solve_discrete_are


class Arx:
    """Ridge regression on past outputs, past inputs and an intercept."""

    def __init__(self, data: LeagueSet, order: int, direct: int, ridge: float) -> None:
        self.order, self.direct = order, direct
        rows = np.array(
            [self._row(data.x, data.u, k) for k in range(order, len(data.x))]
        )
        gram = rows.T @ rows + ridge * len(rows) * np.eye(rows.shape[1])
        self.weights = np.linalg.solve(gram, rows.T @ data.x[order:])
        residual = data.x[order:] - rows @ self.weights
        self.noise = residual.T @ residual / len(residual)

    def _row(self, x: np.ndarray, u: np.ndarray, k: int) -> np.ndarray:
        first = k - self.order
        return np.r_[x[first:k].ravel(), u[first : k + self.direct].ravel(), 1]

    def __call__(self, past: np.ndarray, u: np.ndarray, steps: int) -> np.ndarray:
        x = np.pad(past, ((0, steps), (0, 0)))
        for k in range(len(past), len(x)):
            x[k] = self._row(x, u, k) @ self.weights
        return x[len(past) :]


def _settings(data: LeagueSet) -> list[tuple[int, int, float]]:
    directs = range(1 + bool(data.u.size))
    return [*product((1, 2, 4, 8, 16, 30), directs, (1e-9, 1e-6, 1e-4, 1e-2))]


def validated_arx(data: LeagueSet) -> Arx:
    trial = data.validation()
    return Arx(data, *min(_settings(data), key=lambda s: trial.error(Arx(trial, *s))))


def baseline_arx(data: LeagueSet, stored_error: float) -> Arx:
    """The better of ``validated_arx`` and the model whose error the league stores."""
    own = validated_arx(data)
    if data.error(own) <= stored_error:
        return own
    models = (Arx(data, *setting) for setting in _settings(data))
    return min(models, key=lambda arx: abs(np.log(data.error(arx) / stored_error)))


def _subspace(data: LeagueSet, block_rows: int) -> object:
    import pandas
    from nfoursid.nfoursid import NFourSID

    table, p = pandas.DataFrame(np.hstack([data.x, data.u])), data.x.shape[1]
    columns = list(table.columns[:p]), list(table.columns[p:]) or None
    method = NFourSID(table, *columns, num_block_rows=block_rows)
    method.subspace_identification()
    return method


def _filtered(method: object, order: int) -> Forecaster:
    """A steady Kalman filter over the past, then the open loop."""
    model, noise = method.system_identification(rank=order)
    A, B, C, D, p = model.a, model.b, model.c, model.d, len(model.c)
    noise = (noise + noise.T) / 2 + 1e-12 * np.eye(len(noise))
    R, S, Q = noise[:p, :p], noise[p:, :p], noise[p:, p:]
    spread = solve_discrete_are(A.T, C.T, Q, R, s=S)
    gain = (A @ spread @ C.T + S) @ np.linalg.inv(C @ spread @ C.T + R)

    def forecast(past: np.ndarray, u: np.ndarray, steps: int) -> np.ndarray:
        state, outputs = np.zeros(len(A)), []
        for k, row in enumerate(u):
            outputs.append(C @ state + D @ row)
            state = A @ state + B @ row
            state += gain @ (past[k] - outputs[-1]) if k < len(past) else 0
        return np.array(outputs[len(past) :])

    return forecast


def validated_n4sid(data: LeagueSet) -> Forecaster:
    """nfoursid's N4SID, with a search over its block rows and its order."""
    trial, errors = data.validation(), {}
    width, p = data.x.shape[1] + data.u.shape[1], data.x.shape[1]
    for rows in (r for r in (2, 5, 10, 20) if 2 * r * (width + 1) < len(trial.x)):
        method = _subspace(trial, rows)
        for order in (n for n in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32) if n <= rows * p):
            try:
                errors[rows, order] = trial.error(_filtered(method, order))
            except (ValueError, np.linalg.LinAlgError):
                continue
    for rows, order in sorted(errors, key=errors.get):
        forecast = _filtered(_subspace(data, rows), order)
        if trial.error(forecast) <= 2 * errors[rows, order]:
            break
    return forecast
