"""Swapped columns, a wrong clock and heights from a survey are put right or refused."""

import shutil

import numpy as np
import puffs
import pytest
from folders import DATA

import spacetime
from spacetime.case.file import read_case
from spacetime.sites.inference.mistakes import _by_pair

SITES = DATA / "sites"


@pytest.mark.parametrize(
    ("name", "findings"),
    [
        ("swap", {"S1": "swapped with S2", "S2": "swapped with S1"}),
        ("wind-clock", {"wind.csv": "1 h ahead"}),
    ],
)
@pytest.mark.parametrize("is_update", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_mistake_is_named_and_the_leak_is_found(name, findings, is_update, tmp_path):
    case = shutil.copytree(SITES / name, tmp_path / name) / "case.toml"
    if is_update:
        rows = (case.parent / "ch4.csv").read_text().splitlines(keepends=True)
        for count in (400, len(rows)):
            (case.parent / "ch4.csv").write_text("".join(rows[:count]))
            leaks = spacetime.update_site(case, tmp_path / "out", plots=False)
    else:
        leaks = spacetime.locate_site(case)
    assert leaks.table["equipment"].tolist() == ["separator"]
    assert leaks.report["amount_low"] < 30e3 < leaks.report["amount_high"] < 70e3
    for instrument, words in findings.items():
        assert any(w.startswith(instrument) and words in w for w in leaks.report["warnings"])


def test_the_match_of_each_pair_is_that_of_swapped_columns():
    random = np.random.default_rng(0)
    exists, unit = 1.0 * (random.random((30, 4)) < 0.8), random.random((30, 4, 7))
    read = random.random((30, 4)) * exists
    found = _by_pair(read, exists, unit)
    for first, second in np.ndindex(4, 4):
        order = np.arange(4)
        order[[first, second]] = second, first
        columns = (np.sqrt(unit) * exists[:, order, None]).reshape(-1, 7)
        explained = (read[:, order].ravel() @ columns) ** 2 / np.sum(columns**2, axis=0)
        assert found[first, second] == pytest.approx(explained.max())


def test_heights_from_a_survey_are_refused_until_they_are_said_to_be_above_the_ground(tmp_path):
    case = shutil.copytree(SITES / "slope", tmp_path / "slope") / "case.toml"
    with pytest.raises(spacetime.InputError, match=r"10%.* slope.* above the ground.*m agl"):
        read_case(case)
    stated = '{ file = "sensors.csv", units = { z = "m agl" } }'
    case.write_text(case.read_text().replace('"sensors.csv"', stated))
    assert read_case(case).readings.positions[0, 2] == 13.1


@pytest.mark.parametrize(
    "heights",
    [[2, 10, 2, 10, 2, 10, 2, 10], [2, 2, 2, 2, 10, 10, 10, 10], [2, 2, 2, 12, 2, 2, 2, 2]],
)
def test_masts_of_several_heights_are_no_slope(tmp_path, heights):
    points = np.column_stack([np.array(puffs.RING)[:, :2], heights])
    case = puffs.write_site(tmp_path, np.full(5, 3 + 0j), np.full((5, 8), 2.0), points)
    assert read_case(case).readings.positions[:, 2].tolist() == heights
