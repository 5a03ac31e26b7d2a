"""Alerts tell what is so, and the log of planned work quietens only what it names."""

import hashlib

import numpy as np
import puffs
import pytest
from folders import DATA
from replays import Site, lines_in

import spacetime

WATCH, HOUR, KG_H = DATA / "watch", 60, 3.6


def replayed(name, folder, rows):
    site = Site.copy_of(WATCH / name, folder)
    for minutes in rows:
        site.update(minutes)
    return site


def with_log(site, *rows):
    (site.folder / "log.csv").write_text("\n".join(["start,end,name,note", *rows, ""]))
    if "log" not in site.case.read_text():
        site.add_to_case('log = "log.csv"\n')


@pytest.mark.slow
def test_a_growing_leak_is_told_of_at_each_rise(tmp_path):
    told = replayed("growing-leak", tmp_path, range(120, 481, 60)).told()
    assert [each["kind"] for each in told] == ["started", *["increased"] * 2]
    np.testing.assert_allclose([each["rate"] for each in told], [0.25, 1.15, 5.15], rtol=0.3)
    assert {each["id"] for each in told} == {1}


@pytest.mark.slow
def test_a_leak_keeps_its_id_when_it_jumps(tmp_path):
    told = replayed("rising", tmp_path, range(165, 526, 15)).told("started", "increased", "ended")
    assert [each["kind"] for each in told] == ["started", "increased", "increased"]
    assert len({each["id"] for each in told}) == 1
    assert abs(np.log([KG_H * each["rate"] for each in told] / np.array([2, 10, 120]))).max() < 0.7


@pytest.mark.slow
def test_a_broken_permit_is_told_of_with_a_rate_above_it(tmp_path):
    [alert] = replayed("permit", tmp_path, range(660, 961, 30)).told()
    assert alert["equipment"] == "compressor" and KG_H * alert["rate_low"] > 2
    assert alert["raised"] <= "2025-09-09T00:30"


def test_a_high_reading_is_told_of_once_whatever_explains_it(tmp_path):
    site = replayed("high-reading", tmp_path, range(165, 286, 60))
    [alert] = site.told("reading")
    assert alert["equipment"] == "S1" and site.status != "clear"


def test_the_concentration_of_an_alert_may_be_set(tmp_path):
    site = Site.copy_of(WATCH / "high-reading", tmp_path)
    site.add_to_case('[alerts]\nconcentration = "1000 mg/m3"\n')
    site.update(225)
    assert not site.told("reading")


@pytest.mark.slow
def test_a_logged_blowdown_is_counted_at_its_equipment_and_raises_no_alert(tmp_path):
    site = Site.copy_of(DATA / "sites/blowdown", tmp_path)
    with_log(site, "2025-09-10 13:00,2025-09-10 13:10,Separator,=blowdown <1>")
    leaks = site.update(plots=True)
    [row] = leaks.table[leaks.table["kind"] == "planned"]
    assert row["equipment"] == "separator" and row["amount_low"] < 9e3 < row["amount_high"]
    assert (row["x"], row["y"]) == pytest.approx((-8, -12), abs=3)
    [counted] = leaks.inventory[leaks.inventory["name"] == "separator"]
    assert counted["amount"] == pytest.approx(row["amount"], rel=0.01) and counted["amount_low"] > 0
    assert row["id"] not in [each["id"] for each in site.told()] and not site.told("reading")
    assert "tank-1" in [each["equipment"] for each in site.told("started")]
    page = (site.out / "report.html").read_text()
    assert "planned releases at 1 place" in page and "=blowdown &lt;1&gt;" in page
    assert "methane" in page and f"spacetime {spacetime.__version__}" in page
    for name in ("case.toml", "ch4.csv", "log.csv"):
        assert hashlib.sha256((tmp_path / name).read_bytes()).hexdigest() in page


@pytest.mark.parametrize(("name", "end"), [("tank", "10:00"), ("sep", "16:00")])
@pytest.mark.slow
def test_the_log_hides_no_leak_that_lasts_longer_or_is_elsewhere(tmp_path, name, end):
    site = Site.copy_of(WATCH / "growing-leak", tmp_path)
    with_log(site, f"2025-06-01T08:50Z,2025-06-01T{end}Z,{name},")
    site.update(400)
    assert [each["equipment"] for each in site.told("started")] == ["tank"]


def test_a_bump_test_is_no_reading_even_if_it_is_logged_late(tmp_path):
    wind, ppm = puffs.site([], 30 * HOUR)
    ppm = puffs.with_backgrounds(ppm)
    ppm[2 * HOUR : 2 * HOUR + 40, 2] += 500
    puffs.write_site(tmp_path, wind, ppm)
    site = Site(tmp_path, lines_in(tmp_path))
    with_log(site)
    assert site.update().report["status"] != "clear"
    start, end = (site.lines["readings.csv"][2 * HOUR + k].split(",")[0] for k in (1, 41))
    with_log(site, f"{start},{end},S3,bump test")
    leaks = site.update()
    assert leaks.report["status"] == "clear"
    assert leaks.instruments["finding"].tolist() == ["is worked on (bump test)"]
    assert not site.told("instrument")


def test_a_name_that_the_case_lacks_is_refused_but_stops_no_watch(tmp_path):
    site = Site.copy_of(WATCH / "growing-leak", tmp_path)
    site.write(120)
    rows = (f"2025-06-01T08:00Z,2025-06-01T08:10Z,{name}," for name in ("tnak", "sep"))
    with_log(site, *rows)
    with pytest.raises(spacetime.InputError, match=r"row 2.*did you mean 'tank'"):
        spacetime.locate_site(site.case)
    assert "set aside" in site.update().report["warnings"][-1]
