"""Faults are put into a sound record of puffs."""

import numpy as np
import puffs
import pytest
from puff_site import random_site
from site_study import located

import spacetime
from spacetime.case.file import read_case
from spacetime.sites.screening.instruments import screened

LEAK = (-18, 9, 1.5, 0.8, 40, 200)


@pytest.fixture(scope="module")
def record():
    return puffs.site([LEAK], 240)


def clean(record):
    return puffs.with_backgrounds(0 * record[1])


def findings(leaks):
    return [(row["instrument"], row["finding"]) for row in leaks.instruments]


def assert_leak_found(leaks):
    [row] = leaks.table
    assert np.hypot(row["x"] - LEAK[0], row["y"] - LEAK[1]) < 4
    assert 0.6 < row["rate"] / LEAK[3] < 1.6


def test_spikes_in_any_wind_are_no_leak_and_no_all_clear(record, tmp_path):
    ppm, random = clean(record), np.random.default_rng(0)
    ppm[5::17, 2] += random.uniform(5, 60, 14)
    leaks = spacetime.locate_site(puffs.write_site(tmp_path, record[0], ppm))
    assert (leaks.report["status"], len(leaks.sources)) == ("inconclusive", 0)
    assert {(name, text[:9]) for name, text in findings(leaks)} == {("S3", "spikes to")}


@pytest.mark.parametrize("flicker", [0.0, 0.4])
def test_a_sensor_that_reads_high_in_every_wind_is_no_leak(record, tmp_path, flicker):
    ppm = clean(record)
    ppm[80:150, 5] += 6 * np.exp(flicker * np.random.default_rng(0).standard_normal(70))
    leaks = spacetime.locate_site(puffs.write_site(tmp_path, record[0], ppm))
    assert (len(leaks.sources), {name for name, _ in findings(leaks)}) == (0, {"S6"})


def test_dropouts_to_zero_are_set_aside(record, tmp_path):
    ppm = puffs.with_backgrounds(record[1])
    ppm[[10, 220], 1] = 0
    leaks = spacetime.locate_site(puffs.write_site(tmp_path, record[0], ppm))
    assert_leak_found(leaks)
    assert findings(leaks) == [("S2", "spikes to 0")] * 2


@pytest.mark.parametrize("resolution", [0.1, 1.0])
def test_a_coarse_resolution_is_no_fault(record, tmp_path, resolution):
    ppm = resolution * np.round(puffs.with_backgrounds(10 * resolution * record[1]) / resolution)
    leaks = spacetime.locate_site(puffs.write_site(tmp_path, record[0], ppm))
    assert (len(leaks.table), findings(leaks)) == (1, [])


def test_readings_with_no_noise_and_no_background_are_no_fault(record, tmp_path):
    leaks = spacetime.locate_site(puffs.write_site(tmp_path, *record))
    assert_leak_found(leaks)
    assert findings(leaks) == []


def test_a_run_of_equal_readings_is_frozen_only_if_its_sensor_seldom_repeats():
    random, times = np.random.default_rng(0), np.arange(600.0)
    values = 2 + 0.03 * random.standard_normal((600, 3))
    values[:, 1], values[300:315, 2] = values[:, 1].round(1), 2.01
    found = screened(spacetime.Readings(np.eye(3), times, values), is_smooth=False).findings
    assert [each[:4] for each in found] == [("2", 300, 314, "is frozen at 2.01")]


@pytest.mark.parametrize("key", ["absolute_noise = 1.0", "relative_noise = 0.5"])
def test_the_stated_noise_raises_the_detection_limit(record, tmp_path, key):
    case = puffs.write_site(tmp_path, record[0], clean(record))
    usual = np.nanmin(spacetime.locate_site(case).detection_limit)
    case.write_text(puffs.CASE.replace("[sensors]", f"[sensors]\n{key}"))
    assert np.nanmin(spacetime.locate_site(case).detection_limit) > 10 * usual


@pytest.mark.parametrize("is_one_table", [False, True])
def test_anemometers_cover_for_each_other(record, tmp_path, caplog, is_one_table):
    case = puffs.write_site(tmp_path, record[0], puffs.with_backgrounds(record[1]))
    titles, *rows = (line.split(",") for line in (tmp_path / "wind.csv").read_text().splitlines())
    masts = {
        "east": [[*row[:2], "77"] if 60 < k < 140 else row for k, row in enumerate(rows)],
        "west": rows[:150] + rows[200:],
        "roof": [[*row[:2], (float(row[2]) + 180) % 360] for row in rows[:30]],
    }
    for name, own in masts.items():
        puffs.write_table(tmp_path / f"{name}.csv", titles, own)
    named = [[name, *row] for name, own in masts.items() for row in own]
    puffs.write_table(tmp_path / "wind.csv", ["anemometer", *titles], named)
    if not is_one_table:
        case.write_text(puffs.CASE.replace('"wind.csv"', '["east.csv", "west.csv", "roof.csv"]'))
    leaks = spacetime.locate_site(case)
    assert_leak_found(leaks)
    assert leaks.report["working_share"] == 1
    assert {(name[:4], text[:10]) for name, text in findings(leaks) if name[0] != "S"} == {
        ("east", "is frozen:"),
        ("west", "has no rea"),
        ("roof", "has no rea"),
        ("roof", "points 180"),
    }
    assert len(read_case(case).outdoors.wind.times) == 240
    assert "left out" not in caplog.text


def test_a_wind_of_zero_throughout_is_named(record, tmp_path):
    leaks = spacetime.locate_site(puffs.write_site(tmp_path, 0 * record[0], clean(record)))
    assert leaks.report["status"] == "inconclusive"
    assert findings(leaks) == [("wind.csv", "reads a speed of 0")]
    assert leaks.save(tmp_path / "out")["leaks"] == 0


def test_a_sensor_with_no_readings_forbids_an_all_clear(record, tmp_path):
    ppm = clean(record)
    ppm[:, 4] = np.nan
    leaks = spacetime.locate_site(puffs.write_site(tmp_path, record[0], ppm))
    assert (leaks.report["status"], findings(leaks)) == (
        "inconclusive",
        [("S5", "has no readings")],
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 32])
def test_routine_reports_give_the_background_of_a_logger_that_holds_its_values(seed):
    """Clean air reads about 2, and some sensors are in a plume for most of the day."""
    site = random_site(seed, hours=24, sources=3)
    assert site.faults == ["held"]
    leaks = located(site)
    backgrounds = np.array(list(leaks.report["calibrated"]["backgrounds"].values()))
    assert backgrounds == pytest.approx(2, abs=0.3)
    places = np.array([each.place[:2] for each in site.sources])
    found = leaks.sources[~leaks.sources["off_site"]]
    assert len(found)
    for row in found:
        assert np.linalg.norm(places - [row["x"], row["y"]], axis=1).min() < 5
