"""pandas objects: names, times, indexes and text."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pykoopman.observables import TimeDelay
from truth import known_run, known_system

from pykoopman_stable import DiagnosisWarning, Polynomial, StableKoopman, StableLSI

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

T = np.arange(40) * 0.5
A, B = known_system(2, 2)
X, U = known_run(A, B, T)
STATES, INPUTS = ["p", "q"], ["f", "g"]
TABLE = pd.DataFrame(np.c_[X, U], columns=STATES + INPUTS)
DURATIONS = pd.to_timedelta(T, unit="s")
# Clocks in Berlin go forward ten seconds after this moment.
DATES = pd.Timestamp("2024-03-31 00:59:50") + DURATIONS
ZONED = DATES.tz_localize("UTC").tz_convert("Europe/Berlin")


def fit(table, model=None, **timing):
    return (model or StableKoopman()).fit(table[STATES], u=table[INPUTS], **timing)


def assert_true_system(model):
    assert_allclose(np.c_[model.system_.A, model.system_.B], np.c_[A, B], atol=1e-7)


CLOCKS = {
    "numbers": pd.Series(T),
    "float index": pd.Index(T),
    "one column": pd.DataFrame({"t": DATES}),
    "durations": DURATIONS,
    "dates": DATES,
    "series of dates": pd.Series(DATES),
    "milliseconds": DATES.as_unit("ms").to_numpy(),
    "column of dates": DATES.to_numpy()[:, None],
    "zoned": ZONED,
    "series of zoned": pd.Series(ZONED),
    "periods": DATES.to_period("ms"),
    "timestamps": list(ZONED),
    "datetimes": list(ZONED.to_pydatetime()),
    "timedeltas": [datetime.timedelta(seconds=t) for t in T],
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_each_kind_of_time(clock):
    model = fit(TABLE, t=CLOCKS[clock])
    assert_true_system(model)
    assert_allclose(model.simulate(X[0], U, t=CLOCKS[clock]), X, atol=1e-7)


@pytest.mark.parametrize("index", [DURATIONS, DATES, ZONED, DATES.to_period("ms")])
def test_a_time_index_serves_as_t(index):
    table = TABLE.set_axis(index)
    runs = [table.iloc[25:], table.iloc[:20]]
    model = StableKoopman().fit([r[STATES] for r in runs], u=[r[INPUTS] for r in runs])
    assert_true_system(model)
    assert_allclose(model.simulate(table.iloc[0], table), X, atol=1e-7)


def test_calendar_days_count_in_seconds():
    days = [datetime.date(2024, 2, 20) + datetime.timedelta(n) for n in range(40)]
    assert fit(TABLE.set_axis(days)).system_.dt == 86400


@pytest.mark.parametrize(
    "dt", [pd.Timedelta("500ms"), np.timedelta64(500, "ms"), datetime.timedelta(0, 0.5)]
)
def test_the_step_may_be_a_duration(dt):
    assert_true_system(fit(TABLE, dt=dt))


def test_nanoseconds_are_kept():
    assert fit(TABLE, dt=pd.Timedelta(1500, "ns")).system_.dt == 1.5e-6


def test_pairs_take_their_step_from_the_index():
    table = TABLE.set_axis(DATES)
    x, u = table[STATES].iloc[:-1], table[INPUTS].iloc[:-1]
    for y in (table[["q", "p"]].iloc[1:], table[STATES].shift(-1).iloc[:-1]):
        assert_true_system(StableKoopman().fit(x, y, u))
    uneven = table[STATES].drop(DATES[7])
    with pytest.raises(ValueError, match=r"from 0\.5 to 1 s"):
        StableKoopman().fit(uneven.iloc[:-1], uneven.iloc[1:])


@pytest.mark.parametrize("kind", [StableLSI, StableKoopman])
def test_dated_chunks_continue_each_other(kind):
    noise = 0.1 * np.random.default_rng(0).normal(size=TABLE.shape)
    table, model = (TABLE + noise).set_axis(DATES), kind()
    for chunk in (table.iloc[:20], table.iloc[20:21], table.iloc[21:]):
        model.partial_fit(chunk[STATES], u=chunk[INPUTS])
    assert_allclose(model.system_.A, fit(table, kind()).system_.A, atol=1e-10)


def test_names_reach_the_features():
    x = pd.DataFrame(known_run(*known_system(2), T)[0], columns=STATES)
    model = StableKoopman(Polynomial(2)).fit(x)
    assert model.get_feature_names() == ["1", "p", "q", "p^2", "p q", "q^2"]
    model = StableKoopman(TimeDelay(1, 1)).fit(x["q"])
    assert model.get_feature_names() == ["q(t)", "q(t-1dt)"]
    assert_allclose(model.simulate(x["q"][:2], n_steps=38)[:, 0], x["q"][2:], atol=1e-7)
    with pytest.raises(ValueError, match=r"lacks the column.*'q'"):
        model.predict(x["p"])
    assert model.fit(x["q"].to_numpy()).state_names_ is None


@pytest.mark.parametrize("kind", [StableLSI, StableKoopman])
def test_columns_are_matched_by_name(kind):
    model = fit(TABLE, kind())
    assert (model.state_names_, model.input_names_) == (STATES, INPUTS)
    other = TABLE[["g", "q", "f", "p"]].assign(note="text")
    assert_allclose(model.predict(other, other)[:-1], X[1:], atol=1e-8)
    assert_allclose(model.predict(other.iloc[3], other.iloc[3]), X[4:5], atol=1e-8)
    assert model.score([other, other], u=[other, other]) == pytest.approx(1)
    with pytest.raises(ValueError, match=r"lacks the column.*'q'.* has 'p', ' q'"):
        model.predict(TABLE.rename(columns={"q": " q"}), TABLE)


def test_numbered_columns_are_matched_too():
    x = pd.DataFrame(X)
    model = StableKoopman().fit(x, u=U)
    assert_allclose(model.simulate(x[[1, 0]].iloc[0], U, 39), X[1:], atol=1e-7)


def test_runs_and_derivatives_are_matched_by_name():
    x, x_dot = TABLE[STATES], pd.DataFrame(X @ A.T + U @ B.T, columns=STATES)
    assert_true_system(StableKoopman().fit([x, x[["q", "p"]]], u=[U, U], dt=0.5))
    assert_true_system(StableKoopman().fit(x, u=U, x_dot=x_dot[["q", "p"]]))
    with pytest.raises(ValueError, match=r"x\[1\] has 4 columns"):
        StableKoopman().fit([x, TABLE])


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table.astype("Float64"),
        lambda table: table.astype(object),
        lambda table: table.astype("category"),
        lambda table: table.apply(lambda column: column.map(Decimal)),
    ],
)
def test_numbers_of_any_dtype(convert):
    assert_true_system(fit(convert(TABLE), dt=0.5))


@pytest.mark.parametrize("cell", ["1,5", "3 kg", "#DIV/0!", "1.234"])
def test_text_is_refused_by_column(cell):
    table = TABLE.astype({"g": object})
    table.loc[7, "g"] = cell
    with pytest.raises(ValueError, match=f"'g' of u holds text.*{cell}.*row 7"):
        fit(table)


@pytest.mark.parametrize(
    ("x", "timing", "message"),
    [
        (TABLE.assign(when=DATES), {}, "'when' of x holds dates.*t="),
        (TABLE[["p", "p"]], {}, "more than one column named 'p'"),
        (TABLE, {"t": DATES.astype(str)}, "t holds text.*parse_dates"),
        (TABLE.set_axis(DATES.floor("s")), {}, "row 1 repeats.*time index"),
        (TABLE.set_axis(DATES[::-1]), {}, "row 1 goes back"),
        ([TABLE, TABLE.set_axis(DATES)], {}, r"Run \[1\] has a time index"),
        (TABLE.iloc[:0], {}, "Too few samples"),
    ],
)
def test_bad_tables(x, timing, message):
    with pytest.raises(ValueError, match=message):
        StableKoopman().fit(x, **timing)


def test_misaligned_inputs_are_refused():
    x, u = TABLE[STATES], TABLE[INPUTS]
    for inputs in (u.drop(7), u.sample(frac=1, random_state=0)):
        with pytest.raises(ValueError, match="different indexes"):
            StableKoopman().fit(x, u=inputs)
    with pytest.raises(ValueError, match="different times: row 0"):
        StableKoopman().fit(x.set_axis(DATES), u=u.set_axis(DATES + DURATIONS[1]))
    assert_true_system(StableKoopman().fit(x.iloc[9:], u=pd.DataFrame(U[9:]), dt=0.5))


@pytest.mark.filterwarnings("ignore:Stability costs")
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.set_axis(T), "not used as t"),
        (TABLE.set_axis(DATES.astype(str)), "not used as t"),
        (TABLE.drop(7), "jumps from 6 to 8 at row 7"),
        (pd.concat([TABLE, TABLE]), "jumps from 39 to 0"),
        (pd.concat([TABLE, TABLE], keys=["a", "b"]), "MultiIndex"),
    ],
)
def test_an_index_that_contradicts_even_steps_warns(table, message):
    with pytest.warns(UserWarning, match=message):
        fit(table)


@pytest.mark.parametrize("dated", [False, True])
def test_empty_lines_of_a_file_are_gaps(dated):
    lines = TABLE.assign(t=DATES if dated else T).to_csv(index=False).splitlines()
    text = "\n".join([lines[0], ",,,,", *lines[1:9], ",,,,", *lines[10:], ",,,,"])
    table = pd.read_csv(io.StringIO(text), parse_dates=["t"] if dated else False)
    with pytest.warns(UserWarning, match="Skipped 3 missing"):
        model = fit(table.set_index("t")) if dated else fit(table, t=table["t"])
    assert_true_system(model)


def test_the_rounded_clock_of_the_fatigue_rig(data_folder):
    table = pd.read_csv(data_folder / "csv" / "faster.csv")
    x, u = table[["y"]], table["u"]
    with pytest.raises(ValueError, match=r"row \d+ repeats.*pass dt="):
        StableKoopman().fit(x, u=u, t=table["t"])
    with pytest.warns(DiagnosisWarning, match="History"):
        model = StableKoopman().fit(x, u=u, dt=table["t"].iloc[-1] / (len(table) - 1))
    expected = np.linalg.lstsq(np.c_[x, u][:-1], x[1:], rcond=None)[0]
    assert_allclose(np.c_[model.A, model.B], expected.T, rtol=1e-6)


def test_the_jittered_heater_board(data_folder):
    table = pd.read_csv(data_folder / "csv" / "tclab_mimo_3s.txt")
    x, u, t = table.iloc[:, 3:], table.iloc[:, 1:3], table.iloc[:, 0]
    with pytest.warns(DiagnosisWarning, match="History"):
        model = StableKoopman(Polynomial(1)).fit(x, u=u, t=t)
    error = model.simulate(x.iloc[0], u, t=t) - x.to_numpy()
    assert np.linalg.norm(error) < np.linalg.norm(x - x.mean())


def test_the_long_format_of_theophylline(data_folder):
    table = pd.read_csv(data_folder / "csv" / "Theoph.csv")
    with pytest.raises(ValueError, match=r"row 11 goes back.*as a list"):
        StableKoopman().fit(table[["conc"]], t=table["Time"])
    runs = [run[run["Time"] > 3] for _, run in table.groupby("Subject")]
    model = StableKoopman().fit([r["conc"] for r in runs], t=[r["Time"] for r in runs])
    slopes = [np.polyfit(run["Time"], np.log(run["conc"]), 1)[0] for run in runs]
    assert model.system_.A[0, 0] == pytest.approx(np.mean(slopes), rel=0.25)
