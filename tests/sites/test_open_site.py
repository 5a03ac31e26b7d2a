"""A site from arrays is the site that the same numbers give in tables."""

from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest

import spacetime

TEMPLATE = Path(spacetime.__file__).parent / "cli/outdoors"
REGION = {"leaks": {"region": "z < 6"}}


def numbers(name, count):
    return np.loadtxt(TEMPLATE / name, delimiter=",", skiprows=1, usecols=range(1, count + 1))


def template(**more):
    times = 60.0 * np.arange(180)
    names = [f"S{k}" for k in range(1, 9)]
    readings = spacetime.Readings(
        numbers("sensors.csv", 3), times, numbers("readings.csv", 8), names, **more
    )
    return readings, spacetime.Series.from_compass(times, *numbers("wind.csv", 2).T)


@pytest.mark.parallel
def test_arrays_give_the_answer_of_the_case_file(shared_folder):
    origin = datetime(2025, 6, 14, 8, tzinfo=timezone(timedelta(hours=2)))
    site = spacetime.OpenSite(
        *template(), unit="ppm", gas="methane", origin=origin, settings=REGION
    )
    found, expected = map(spacetime.locate_site, (site, TEMPLATE / "case.toml"))
    assert len(found.table) == 1
    for name in ("start", "end", "x", "y", "rate", "rate_low"):
        assert found.table[name] == pytest.approx(expected.table[name], rel=1e-3)
    found.save(shared_folder, plots=False)
    assert "2025-06-14T06:" in (shared_folder / "leaks.csv").read_text()
    assert site.readings.factor.tolist() == [1] * 8


def test_a_stated_background_and_equipment_count(comm):
    readings, wind = template(background=2.0)
    site = spacetime.OpenSite(
        readings, wind, unit="ppb", gas="methane", candidates={"well": (-18, 9, 1.5, 2)}
    )
    case = site.read(comm)
    assert case.outdoors.states_background and case.readings.background.tolist() == [2] * 8
    assert case.leaks.candidates["well"].radius == 2
    assert case.readings.factor == pytest.approx(1e-9 * 16.043 * 101300 / (8.3145 * 288), rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"unit": "bananas"}, "must be ppm"),
        ({"gas": None}, "need a `gas`"),
        ({"wind": spacetime.Series([0, 1e5], [3, 3])}, r"Series of \(u, v\)"),
        ({"wind": spacetime.Series([0, 60], [[3, 0]] * 2)}, "but is needed from"),
        ({"readings": template(factor=2)[0]}, "no `factor`"),
        ({"settings": {"sensors": {"unit": "ppm"}}}, "given by the arguments"),
        ({"settings": {"outdoors": {"colour": 1}}}, "colour"),
        ({"candidates": {"well": (1, 2)}}, "candidate well"),
    ],
)
def test_what_cannot_be_used_is_named(change, message):
    readings, wind = template()
    stated = {"readings": readings, "wind": wind, "unit": "ppm", "gas": "methane"}
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.locate_site(spacetime.OpenSite(**stated | change))


@pytest.mark.slow
def test_a_notebook_shows_the_answer_and_the_plan():
    leaks = spacetime.locate_site(spacetime.OpenSite(*template(), unit="ppm", gas="methane"))
    assert repr(leaks).startswith("A leak was found at 1 place")
    assert "A leak was found" in leaks._repr_html_() and "data:image/png" in leaks._repr_html_()
