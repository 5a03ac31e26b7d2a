"""Cases on a mesh in which the wind, the steps, the cells or a reading is off."""

import json
import re

import numpy as np
import open_yard
import pytest
from folders import DATA, SHARED

import spacetime

UVAS = SHARED / "field-data/uvas-1972"


@pytest.fixture
def located(launch, tmp_path):
    def run(name):
        case = DATA / "wrong-model" / name / "case.toml"
        done = launch("spacetime", "locate", case, "--out", tmp_path, "--no-plots")
        assert (done.returncode, done.stderr) == (0, "")
        warnings = json.loads((tmp_path / "report.json").read_text())["warnings"]
        assert all(each in done.stdout for each in warnings)
        return spacetime.load(tmp_path), "\n".join(warnings)

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "place", "warning"),
    [
        # Its velocities at the vertices send 24 m^3/s into the building, of 144 in all.
        ("building-stuck-on-ground", (8, 10, 2), '^the velocity crosses .* "building".*$'),
        ("long-steps-two-moving-leaks", (7.69, 10.42, 2.6), "^$"),
        ("wind-10deg-false-leak", (11.09, 14.7, 1.29), "wind turned (9|10|11) degrees clockwise"),
        ("wind-and-K-off-no-warning", (11.09, 14.7, 1.29), r"diffusivity times 0\.[45]"),
    ],
)
def test_one_still_leak_is_found(located, name, place, warning):
    leaks, warnings = located(name)
    [row] = leaks.table
    assert np.linalg.norm(np.subtract(row[["x", "y", "z"]].tolist(), place)) < 1.3
    assert (row["rate"], leaks.report["moving"]) == (pytest.approx(10, rel=0.12), [])
    assert re.search(warning, warnings)


@pytest.mark.slow
def test_two_pulses_in_groundwater_on_cells_that_are_too_coarse(located):
    leaks, warnings = located("groundwater-false-leak")
    [row] = leaks.table
    assert (row["x"], row["y"], row["z"]) == pytest.approx((40, 0, 14), abs=12)
    assert row["amount"] == pytest.approx(125_300, rel=0.15)
    first, between, second = leaks.rates[0, 0, np.searchsorted(leaks.times, [700, 1250, 1800]) - 1]
    assert first > second > 1.5 * between
    assert "cells are too coarse" in warnings


@pytest.mark.slow
def test_a_background_that_was_forgotten(located):
    leaks, warnings = located("mesh-constant")
    assert (leaks.report["status"], len(leaks.table)) == ("inconclusive", 0)
    assert "about 2 above their background" in warnings


@pytest.mark.slow
def test_a_spike_is_named_and_hides_no_leak(located):
    leaks, warnings = located("mesh-spike")
    [row] = leaks.table
    assert (row["x"], row["y"], row["rate"]) == pytest.approx((22, 16, 25), rel=0.08)
    assert warnings == "S05 spikes to 1e+09, at 150"


@pytest.mark.slow
@pytest.mark.skipif(not UVAS.is_dir(), reason="the field data are not at hand")
def test_in_a_creek_the_place_is_as_unsure_as_the_start(launch, tmp_path):
    """The creek's storage zones, which the model lacks, are no second leak."""
    done = launch("spacetime", "locate", UVAS / "case.toml", "--out", tmp_path, "--no-plots")
    assert done.returncode == 0, done.stderr
    [row] = spacetime.load(tmp_path).table
    assert -80 < row["x_low"] < 0 < row["x_high"] < 38
    assert row["amount"] == pytest.approx(1040, rel=0.2)


@pytest.mark.slow
def test_the_meshs_errors_are_no_leak_however_long_they_last():
    places = (18.3, 13.1, 2.6), (29.0, 19.4, 4.2)
    leaks = [open_yard.steady_leak(place, 20.0, 0, 3000) for place in places]
    problem = open_yard.random_yard(0, leaks, 20, 0.03, 300).problem(open_yard.yard_mesh())
    found = np.sort(spacetime.locate(problem).table, order="x")
    np.testing.assert_allclose(found[["x", "y", "z"]].tolist(), places, atol=1)
