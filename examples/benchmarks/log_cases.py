"""Ragged records, a ring-down, and seeded logs of open and closed loops."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import cases
import numpy as np
from league_sets import LeagueSet, windows
from scipy.signal import lfilter

N_STEPS = 100


def ragged_catalogue() -> dict[str, dict]:
    return json.loads((cases.folder() / "ragged" / "cases.json").read_text())["sets"]


@dataclass(frozen=True)
class Ragged:
    """Times, outputs and inputs to train on and to test on, with NaN for holes."""

    training: list[np.ndarray]
    test: list[np.ndarray]
    info: dict

    @classmethod
    def named(cls, name: str) -> "Ragged":
        stored, info, parts = (
            cases.arrays(f"ragged/{name}"),
            ragged_catalogue()[name],
            [],
        )
        for part in ("train", "test"):
            t, x = (stored[f"{part}_{key}_0"].astype(float) for key in "tx")
            parts.append([t, x, stored.get(f"{part}_u_0", x[:, :0]).astype(float)])
        if info["stride"] is None:
            parts[1] = [np.concatenate(both) for both in zip(*parts, strict=True)]
        return cls(*parts, info)

    def origins(self) -> Iterator[tuple[int, int]]:
        """The numbers of rows in each past, and in that and its forecast."""
        t, info = self.test[0] - self.test[0][0], self.info
        for at in np.arange(info["first"], t[-1] + 1, info["stride"] or t[-1]):
            known, stop = np.searchsorted(t, [at, at + info["span"]], "right")
            if at + info["span"] <= t[-1] and stop > known:
                yield int(known), int(stop)

    def errors(self, model: object) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Standardised errors and truths, and which lay in their 90% intervals."""
        (t, x, u), found = self.test, []
        for known, stop in self.origins():
            inputs = u[:stop].copy()
            # Future inputs must be filled, and the peer's are joined by lines too.
            for column, whole in zip(inputs.T, u.T, strict=True):
                is_read = ~np.isnan(whole)
                column[known:] = np.interp(t[known:stop], t[is_read], whole[is_read])
            forecast = model.forecast(x[:known], inputs if u.size else None, t=t[:stop])
            found.append([forecast.values, x[known:stop], *forecast.interval(0.9)])
        values, truth, lower, upper = np.concatenate(found, axis=1)
        mean, deviation = (f(self.training[1], axis=0) for f in (np.nanmean, np.nanstd))
        inside = np.where(np.isnan(truth), np.nan, (lower <= truth) & (truth <= upper))
        return (values - truth) / deviation, (truth - mean) / deviation, inside


def blanked(data: LeagueSet, share: float) -> LeagueSet:
    """With a share of the training's and the pasts' cells missing, inputs too."""
    rng = np.random.default_rng(0)

    def blank(rows: np.ndarray) -> np.ndarray:
        return np.where(rng.random(rows.shape) < share, np.nan, rows)

    tests = [
        (blank(x), np.vstack([blank(u[: len(x)]), u[len(x) :]]), truth)
        for x, u, truth in data.tests
    ]
    return LeagueSet(blank(data.x), blank(data.u), tests)


def ring_down(past: int) -> tuple[list[np.ndarray], LeagueSet]:
    """The training runs, and windows that forecast 300 rows from ``past`` rows."""
    stored = cases.arrays("beam_ringdown")
    runs = [stored[f"train_x_{k}"].astype(float) for k in range(4)]
    held = [stored[f"test_x_{k}"].astype(float) for k in range(3)]
    tests = [part for x in held for part in windows(x, x[:, :0], past, 300, 200)]
    return runs, LeagueSet(rows := np.vstack(runs), rows[:, :0], tests)


@dataclass(frozen=True)
class LoopLog:
    """A log of the plant ``b / a`` under a PI controller."""

    y: np.ndarray
    u: np.ndarray
    b: np.ndarray
    a: np.ndarray

    def step_error(self, response: np.ndarray) -> float:
        truth = lfilter(self.b, self.a, np.ones(N_STEPS))
        return float(np.linalg.norm(response - truth) / np.linalg.norm(truth))

    def arx_response(self) -> np.ndarray:
        """The step response of an ARX model of the true order, with no direct term."""
        order, y = len(self.a) - 1, self.y
        lags = [s[order - k : -k] for s in (y, self.u) for k in range(1, order + 1)]
        terms = np.column_stack([*lags, np.ones(len(y) - order)])
        weights = np.linalg.lstsq(terms, y[order:], None)[0]
        b, a = np.r_[0, weights[order:-1]], np.r_[1, -weights[:order]]
        return lfilter(b, a, np.ones(N_STEPS))


def loop_log(seed: int, n_rows: int = 2000) -> LoopLog:
    """One to three lags, with upsets. Odd seeds have a test signal, even ones moves."""
    rng = np.random.default_rng(seed)
    lags = 10 ** rng.uniform(0.3, 1.3, rng.integers(1, 4))
    a, gain = np.poly(np.exp(-1 / lags)), rng.uniform(0.5, 3)
    b = np.r_[0, gain * a.sum(), np.zeros(len(lags) - 1)]
    kp = rng.uniform(0.7, 2) / gain
    ki = kp / (1.5 * lags.sum())
    moves = rng.normal(size=n_rows // 50).repeat(50) * (seed % 2 == 0) * 0.5
    signal = rng.normal(size=n_rows // 5).repeat(5) * (seed % 2) * 0.5 / gain
    upsets = lfilter([1], [1, -np.exp(-1 / lags.max())], rng.normal(size=n_rows))
    noise = 0.1 * upsets / upsets.std() + 0.01 * rng.normal(size=n_rows)
    (y, u), state, total = np.zeros((2, n_rows)), np.zeros(len(lags)), 0.0
    for k in range(n_rows):
        y[k] = state[0] + noise[k]
        total += moves[k] - y[k]
        u[k] = kp * (moves[k] - y[k]) + ki * total + signal[k]
        state = np.r_[b[1] * u[k] - a[1:] @ state, state[:-1]]
    return LoopLog(y + 50, u + 30, b, a)


def sound_log(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """An open loop with working sensors, of which a third are coarse."""
    rng = np.random.default_rng(seed)
    n, (p, m) = int(10 ** rng.uniform(2.4, 3.3)), rng.integers(1, 3, 2)
    u = rng.normal(size=(n + 200, m))
    for column, kind in zip(u.T, rng.integers(0, 4, m), strict=True):
        held = column.repeat(rng.integers(1, n // 20))[: len(u)]
        smooth = lfilter([0.3], [1, -0.95], column)
        column[:] = (column, held, np.sign(held), smooth)[kind]
    y = np.zeros((len(u), p))
    for output in y.T:
        for column in u.T:
            pole = np.exp(-(10 ** rng.uniform(-1.5, 0)) + 1j * rng.uniform(0, 1))
            a = np.poly([pole, pole.conj()] if rng.random() < 0.5 else [abs(pole)])
            output += lfilter(np.r_[np.zeros(rng.integers(0, 5)), 1], a, column)
        noise = lfilter([1], [1, -rng.choice([0, 0.8])], rng.normal(size=len(u)))
        output /= output.std()
        output += 10 ** rng.uniform(-2.5, -0.7) * noise / noise.std()
    if rng.random() < 1 / 3:
        y = (y / (quantum := 10 ** rng.uniform(-1.7, -0.4))).round() * quantum
    return 20 + 3 * y[200:], 50 + 10 * u[200:]
