"""Open sites from other people's generators, each with something that is easily mistaken."""

import re
import shutil

import numpy as np
import puff_site
import pytest
from folders import DATA

import spacetime

WELLHEAD, SEPARATOR, LEAK = (-30, 15), (25, -15), (-18, 9)


def located(name):
    return spacetime.locate_site(DATA / "sites" / name / "case.toml")


def hours(leaks, times):
    """Of the day, from the midnight before the record."""
    origin = np.datetime64(leaks.settings["calendar"]["origin"][:19])
    return ((origin - origin.astype("M8[D]")).astype(float) + np.asarray(times)) / 3600


def assert_events(leaks, *events, metres=4.0, minutes=15, factor=1.6):
    """Each is (place, start, end, g/s), in the order of their starts."""
    assert (leaks.report["status"], len(leaks.table)) == ("leaks", len(events))
    for row, (place, start, end, rate) in zip(
        np.sort(leaks.table, order="id"), events, strict=True
    ):
        assert np.hypot(row["x"] - place[0], row["y"] - place[1]) < metres
        times = hours(leaks, [row["start"], row["end"]])
        assert times == pytest.approx((start, end), abs=minutes / 60)
        assert 1 / factor < row["rate"] / rate < factor
        assert row["x_high"] - row["x_low"] < 4 * metres
        assert row["rate_high"] / row["rate_low"] < 4.5


def assert_warns(leaks, pattern):
    assert [each for each in leaks.report["warnings"] if re.search(pattern, each)]


def assert_total(leaks, kilograms):
    assert leaks.report["amount_low"] < 1000 * kilograms < leaks.report["amount_high"]


def test_a_large_release_hides_no_small_one():
    leaks = located("big-hides-small")
    assert_events(leaks, (WELLHEAD, 10, 12, 0.5), (SEPARATOR, 16, 17, 60))
    assert leaks.table["equipment"].tolist() == ["Separator", "Wellhead"]
    assert_total(leaks, 219.6)


def test_a_leak_goes_on_while_no_sensor_is_downwind():
    leaks = located("blind-hours")
    assert_events(leaks, (WELLHEAD, 8, 20, 0.5), minutes=40)
    assert_total(leaks, 21.6)
    assert_warns(leaks, r"no working sensor was downwind of source 1 from \S+ 10:\d\dZ to \S+ 17:")


def test_a_valve_that_opens_for_a_minute_in_fifteen():
    leaks = located("dump-valve")
    assert_events(leaks, (SEPARATOR, 9, 12.75, 9570 / (3.75 * 3600)), minutes=20)
    assert_total(leaks, 9.57)
    rates = leaks.rates[0, 0]
    assert (np.count_nonzero(rates), rates.max()) == pytest.approx((15, 10), rel=0.35)


def test_leaks_that_overlap_have_their_own_times():
    leaks = located("overlap")
    assert_events(leaks, (WELLHEAD, 9, 13, 0.5), (SEPARATOR, 11, 15, 0.8))
    assert_total(leaks, 18.72)


@pytest.mark.slow
def test_a_vent_that_is_always_on_hides_no_leak():
    assert_events(located("vent-hides-leak"), ((0, 0), 8, 16, 0.3), (SEPARATOR, 11, 13, 0.6))


def test_a_rate_that_doubles():
    leaks = located("rate-doubles")
    assert_events(leaks, (WELLHEAD, 9, 15, 0.75))
    before, after = leaks.rates[0, 0, np.searchsorted(hours(leaks, leaks.times), [11.5, 12.5])]
    assert 1.5 < after / before < 2.6


@pytest.mark.parametrize(("rates", "events"), [((4, 0.3), 2), ((0.3, 4), 1), ((4, 1.5), 1)])
@pytest.mark.slow
def test_only_a_fall_to_a_trickle_begins_an_event(tmp_path, rates, events):
    site = puff_site.random_site(2, hours=8, sources=0, faults=0)
    site.noise, true = 0.02, np.repeat([0, *rates, 0], [60, 180, 180, 60])
    site.sources = [puff_site.TrueSource("step", site.equipment[0], true)]
    table = spacetime.locate_site(puff_site.write_case(site, tmp_path)).table
    assert len(table) == events
    for row, own in zip(
        np.sort(table, order="start"), np.split(np.array(rates), events), strict=True
    ):
        assert row["rate_low"] < own.mean() < row["rate_high"]


def test_a_candidates_height_is_used():
    leaks = located("tank-height")
    assert_events(leaks, ((0, 0), 9, 13, 1.0), factor=1.3)
    assert leaks.table["z"][0] == pytest.approx(7.5, abs=0.5)


def test_a_lagoon_is_one_area_and_not_the_tank_in_it():
    leaks = located("lagoon")
    assert_events(leaks, ((0, 0), 9, 13, 1.0))
    assert leaks.table["equipment"].tolist() == [""]
    assert 8 < leaks.report["sizes"][0] < 17
    assert_warns(leaks, "covers an area")


def test_a_candidate_with_a_radius_takes_the_lagoon(tmp_path):
    shutil.copytree(DATA / "sites/lagoon", tmp_path, dirs_exist_ok=True)
    rows = "name,x,y,z,radius (ft)\nTank,0,0,5,\nLagoon,0,0,0.1,82\n"
    (tmp_path / "equipment.csv").write_text(rows)
    assert spacetime.locate_site(tmp_path / "case.toml").table["equipment"].tolist() == ["Lagoon"]


@pytest.mark.slow
def test_in_a_steady_wind_the_intervals_hold():
    leaks = located("steady-wind")
    assert_events(leaks, (WELLHEAD, 8, 14, 0.5))
    [row] = leaks.table
    assert row["y_low"] < 15 < row["y_high"]
    assert row["rate_low"] < 0.5 < row["rate_high"]


@pytest.mark.slow
def test_a_neighbour_hides_no_leak_and_has_no_row():
    leaks = located("neighbour-hides-leak")
    assert_events(leaks, (SEPARATOR, 10, 12, 1.0))
    [neighbour] = leaks.sources[leaks.sources["off_site"]]
    assert np.hypot(neighbour["x"] + 130, neighbour["y"] - 20) < 20
    assert_warns(leaks, r"beyond the site, at a bearing of 2[78]\d degrees")
    assert leaks.report["amount"] == leaks.table["amount"][0]


@pytest.mark.slow
def test_in_a_wide_box_the_neighbour_has_a_row():
    events = ((-130, 20), 9, 13, 5.0), (SEPARATOR, 10, 12, 1.0)
    assert_events(located("neighbour-wide-box"), *events, metres=12)


@pytest.mark.parametrize("is_blanked", [False, True])
def test_a_logger_that_reports_by_exception(tmp_path, is_blanked):
    shutil.copytree(DATA / "sites/held-values", tmp_path, dirs_exist_ok=True)
    if is_blanked:
        cells = np.loadtxt(tmp_path / "ch4.csv", str, delimiter=",")
        cells[1:][cells[1:] == cells[:-1]] = ""
        np.savetxt(tmp_path / "ch4.csv", cells, "%s", ",")
    leaks = spacetime.locate_site(tmp_path / "case.toml")
    # Nothing says that the stack is 5 m high, and a lower one needs less gas.
    events = ((0, 0), 11, 12, 12), ((0, 0), 18, 19.5, 5), ((0, 0), 27, 27.5, 20)
    assert_events(leaks, *events, factor=2.3)
    assert len(leaks.sources) == 1
    assert_warns(leaks, "reports by exception")


@pytest.mark.parametrize(
    ("name", "warning"),
    [("dead-sensor", "S6 is dead"), ("wind-reversed", "the wind does not fit .* reversed")],
)
@pytest.mark.slow
def test_a_leak_is_found_through_a_fault(name, warning):
    leaks = located(name)
    assert_events(leaks, (LEAK, 0.5, 2.5, 0.6))
    assert_warns(leaks, warning)


def test_one_sensor_gives_a_warning_and_wide_intervals():
    leaks = located("one-sensor")
    [row] = leaks.table
    assert row["x_high"] - row["x_low"] > 25
    assert row["rate_high"] / row["rate_low"] > 10
    assert_warns(leaks, "one sensor alone")


def test_a_gap_within_a_leak_is_named():
    leaks = located("gap-bridged")
    assert_events(leaks, (WELLHEAD, 9, 15, 0.5))
    assert_warns(leaks, r"has no readings, from \S+ 10:30Z to \S+ 13:30Z")


@pytest.mark.parametrize(
    ("name", "instrument", "finding"),
    [
        ("drifting-sensor", "E", r"drifts by .*, or 0\.6 an hour"),
        ("frozen-sensor", "E", r"is frozen at 9\.7"),
        ("stuck-sensor", "S3", "is frozen at 10"),
    ],
)
def test_a_faulty_sensor_is_named_and_is_no_leak(name, instrument, finding):
    leaks = located(name)
    [row] = leaks.instruments
    assert (len(leaks.sources), row["instrument"]) == (0, instrument)
    assert re.match(finding, row["finding"])
    assert_warns(leaks, f"{instrument} {finding}")


def test_a_sensor_that_is_stated_to_be_noisy_is_no_leak():
    leaks = located("noise-keys-ignored")
    assert (leaks.report["status"], leaks.report["warnings"]) == ("clear", [])
    assert leaks.report["calibrated"]["noise"]["S3"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("name", "warnings"),
    [
        ("frozen-vane", [r"direction stays constant .* from \S+ 09:00Z", "which is unexplained"]),
        ("wind-outage", ["reads up to 31 while the wind is not known", "wind.csv has no readings"]),
    ],
)
def test_with_no_wind_there_is_no_all_clear(name, warnings):
    leaks = located(name)
    assert (leaks.report["status"], len(leaks.table)) == ("inconclusive", 0)
    for warning in warnings:
        assert_warns(leaks, warning)
