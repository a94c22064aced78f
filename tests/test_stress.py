"""A quick slice of examples/benchmarks/stress.py, and proof that its judge can fail."""

from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from stress_cases import Case, draw
from stress_fits import Refused
from stress_judge import exact_abscissa, faults
from stress_routes import fit, judged, survives_saving

from pykoopman_stable import StableLSI

pytestmark = pytest.mark.filterwarnings("ignore")


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(strategies.integers(0, 2**32), strategies.integers(1, 12))
def test_no_draw_breaks_a_promise(seed, max_order):
    case = draw(seed, max_order)
    model = fit(case)
    assert faults(case, model) == []
    assert survives_saving(model)
    if len(model.system_.A) <= 4:
        assert exact_abscissa(model.system_.A) <= -model.system_.decay_rate


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(strategies.integers(0, 2**31), strategies.integers(1, 4))
def test_no_feature_breaks_a_promise(seed, max_order):
    with suppress(Refused):
        assert judged(seed + seed // 3 + 1, max_order)[1] == []


def test_the_judge_sees_a_bad_model():
    case = Case("", {"x": [0.9 ** np.arange(9.0)[:, None]], "u": None}, {}, 1.0)
    model = StableLSI().fit(**case.data)
    bad = SimpleNamespace(
        system_=replace(model.system_, A=np.array([[1e-3]])),
        report_=model.report_,
        ur=model.ur,
        coef_=model.coef_,
        predict=lambda x, u: model.predict(x) / 2,
        state_matrix_=model.state_matrix_,
    )
    assert {"unstable", "past max_growth", "worse than clipping"} <= set(
        faults(case, bad)
    )
