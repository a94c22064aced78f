"""Shared checks, summaries and errors."""

import sys

import numpy as np
import pytest

from pykoopman_stable.core.checks import are_evenly_spaced, check_times
from pykoopman_stable.core.messages import format_names, html_table, import_optional
from pykoopman_stable.core.report import FitReport


def test_a_stall_is_found_across_a_missing_time():
    with pytest.raises(ValueError, match="row 3 goes back from 2 to 1"):
        check_times([0, 2, np.nan, 1], gaps=True)


def test_rounding_does_not_make_times_uneven():
    times = 1e9 + np.arange(100) * 0.01
    assert are_evenly_spaced(np.diff(times), times)
    times[50] += 1e-4
    assert not are_evenly_spaced(np.diff(times), times)


def test_every_part_of_a_table_is_escaped():
    assert html_table("<x>", [("<x>", "<x>")]).count("&lt;x&gt;") == 3


def test_long_lists_of_names_are_cut():
    assert format_names(list("abcde"), 2) == "a, b and 3 more"


def test_the_report_shows_the_candidates_and_is_frozen():
    candidates = ((1, 0.5), ("full", 0.25))
    report = FitReport(2.0, 1.0, 3.0, 10.0, "full", 7, True, "done", (), candidates)
    assert "1: 0.5, full: 0.25" in repr(report)
    with pytest.raises(AttributeError):
        report.loss = 0


@pytest.mark.parametrize(
    ("name", "command"),
    [("dask.array", r'"dask\[array\]"'), ("pysindy.feature_library", "pysindy")],
)
def test_a_missing_module_names_its_package(monkeypatch, name, command):
    monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setitem(sys.modules, name.partition(".")[0], None)
    with pytest.raises(ImportError, match=f"pip install {command}$"):
        import_optional(name)
