"""A tracer test in a creek and two satellite scenes, which are other people's data."""

from dataclasses import replace

import invert_study
import pytest
from folders import SHARED

import spacetime
from spacetime.case.file import read_case

pytestmark = pytest.mark.slow


def scores(name, region=None):
    if not (case := SHARED / "field-data" / name).exists():
        pytest.skip(f"{name} is not in $SPACETIME_SHARED/field-data")
    return invert_study.scores(case, region)


@pytest.mark.parametrize("case", ["case.toml", "bar-3d.toml"])
def test_uvas_creek(case):
    [anywhere] = scores(f"uvas-1972/{case}")
    assert 0.5 < anywhere["amount"] < 1.5
    [score] = scores(f"uvas-1972/{case}", "abs(x) < 4")
    assert score["amount"] == pytest.approx(1, rel=0.1)
    assert score["amount_low"] < 1 < score["amount_high"]
    assert max(abs(score["start_off_by"]), abs(score["end_off_by"])) < 900


@pytest.mark.parametrize("false", [(-100, 200), (-100, 20), (-100, -40), (-100, 350)])
def test_uvas_creek_with_two_false_places(false):
    if not (case := SHARED / "field-data/uvas-1972/case.toml").exists():
        pytest.skip("uvas-1972 is not in $SPACETIME_SHARED/field-data")
    asked = spacetime.Regularisation(places={str(x): [x] for x in (0, *false)})
    result = spacetime.solve(replace(read_case(case).build_problem(), regularisation=asked))
    assert result.report["amount"] == pytest.approx(1039.5, rel=0.1)
    _, low, high = result.places.amounts.T
    assert low[0] < 1039.5 < high[0] and not low[1:].any()


def test_lusatia():
    for score in scores("images/lusatia/case.toml")[:2]:
        assert score["rank"] <= 2 and score["distance"] < 3000
        assert 1 / 1.5 < score["rate"] < 1.5


def test_matimba():
    [score] = scores("images/matimba/case.toml")
    assert score["distance"] < 8000
