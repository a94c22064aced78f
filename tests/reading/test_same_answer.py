"""The container and the kind of clock change no answer of any public call."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pykoopman.observables import TimeDelay
from scipy.signal import lfilter

from pykoopman_stable import (
    History,
    StableKoopman,
    plot_energy,
    plot_forecast,
    plot_residuals,
)

pytestmark = pytest.mark.filterwarnings("ignore")
N, HOUR, DAY = 150, 3600, 86400
# Each clock's stamps, and its step in the model's unit.
CLOCKS = {
    "numbers": (3 + np.arange(N) / 8, 1 / 8),
    "durations": (pd.timedelta_range("0s", periods=N, freq="h"), HOUR),
    "hours": (pd.date_range("2024-03-28", periods=N, freq="h", tz="CET"), HOUR),
    "days": (pd.date_range("2024-01-01", periods=N, tz="Europe/Berlin"), DAY),
    "business days": (pd.bdate_range("2024-01-03", periods=N), DAY),
    "months": (pd.date_range("2001-01-01", periods=N, freq="MS"), 365.2425 * DAY / 12),
}
OBSERVABLES = {"none": None, "delays": TimeDelay(1, 1), "history": History(2, 2)}


@dataclass
class Log:
    """One data set, which gives any of its rows in one container."""

    values: np.ndarray
    stamps: object
    container: str

    def table(self, rows, names):
        stamps, values = self.stamps[rows], self.values[rows]
        columns = {name: values[:, "abu".index(name)] for name in names}
        if self.container == "arrays":
            return np.column_stack([*columns.values()])
        if self.container == "xarray":
            fields = {name: ("time", column) for name, column in columns.items()}
            return xr.Dataset(fields, {"time": stamps})
        table = pd.DataFrame(columns, pd.Index(stamps, name="when"))
        if self.container == "pandas":
            return table
        return pl.from_pandas(table.reset_index(drop=self.stamps.dtype == float))

    def t(self, rows):
        is_carried = self.container == "xarray" or self.stamps.dtype != float
        return None if is_carried and self.container != "arrays" else self.stamps[rows]


def drawn(plot, *arguments, **options):
    axes = plot(*arguments, **options, ax=Figure().subplots())
    return np.ravel(axes)[0].lines[0 if plot is plot_residuals else 1].get_ydata()


def answers(log, observables, rows, step):
    def x(part):
        return log.table(part, "ab")

    def u(part):
        return log.table(part, "u")

    past, later, t = rows[rows < 100], rows[rows >= 110], log.t(rows)
    model = StableKoopman(observables).fit(x(rows), u=u(rows), t=t)
    model.calibrate(x(rows), u(rows), t=t)
    forecast = model.forecast(x(past), u(rows), t=t)
    start = later[: 2 if observables else 1]
    drive = later if isinstance(observables, History) else later[len(start) - 1 :]
    found = {
        "A": model.A,
        "dt": model.time["dt"] / step,
        "forecast": forecast.values,
        "interval": forecast.interval(),
        "score": model.score(x(rows), u=u(rows), t=t),
        "long score": model.score(x(rows), u=u(rows), t=t, n_steps=5),
        "simulate": model.simulate(x(start), u(drive), 20),
        "residuals": drawn(plot_residuals, model, x(rows), u(rows), t=t),
        "drawn": drawn(plot_forecast, model, x(later), u(later), t=log.t(later)),
    }
    # These calls take no t, so they see a gap only as NaN or in an index.
    if t is None or len(rows) == N:
        predicted = model.predict(x(rows), u(rows))
        found["predict"] = predicted[~np.isnan(predicted).any(axis=1)][:20]
        found["gaps"] = (~np.isnan(model.predict(x(rows), u(rows)))).sum()
        found["modes"] = model.mode_table(x(past), u(past)).amplitude
        energy = plot_energy(model, x(rows), u=u(rows), t=t, ax=Figure().subplots())
        found["energy"] = np.nansum(energy.lines[0].get_ydata())
    return found


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("container", ["arrays", "pandas", "polars", "xarray"])
@settings(max_examples=2, deadline=None, derandomize=True, phases=[Phase.generate])
@given(seed=st.integers(0, 999))
def test_every_call_agrees_with_plain_arrays(container, clock, seed):
    rng = np.random.default_rng([seed, *map(ord, container + clock)])
    kind, dropped = rng.choice([*OBSERVABLES]), rng.random() < 0.7
    gaps = rng.integers(25, 97, rng.integers(1, 5))
    u = rng.normal(size=N)
    states = [lfilter([0, 1], [1, -pole], u) for pole in (0.9, 0.6)]
    values = np.c_[np.transpose(states) + 0.05 * rng.normal(size=(N, 2)), u]
    values[gaps] = np.nan
    rows, observables = np.arange(N), OBSERVABLES[kind]
    plain = Log(values, np.arange(N) / 1, "arrays")
    wanted = answers(plain, observables, rows, 1)
    # A state without a past has no use for even steps: it flows across a skipped one.
    rows = np.delete(rows, gaps) if dropped and observables else rows
    stamps, step = CLOCKS[clock]
    found = answers(Log(values, stamps, container), observables, rows, step)
    for name, answer in found.items():
        assert_allclose(answer, wanted[name], 1e-5, 1e-7, err_msg=name)
