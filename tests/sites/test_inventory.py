import csv
import json
import re
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import puffs
import pytest
from folders import SHARED
from scipy.stats import nbinom

import spacetime
from spacetime.problem.dates import Calendar, days_between
from spacetime.results.watching import Watch
from spacetime.sites.monitoring.inventory import Inventory

# The second runs through midnight in Berlin, which is 22:00 in UTC.
LEAKS = [(-18, 9, 1.5, 0.8, 60, 240), (22, -12, 2, 0.5, 900, 1080)]
GRAMS = {"=pump": 0.8 * 180 * 60, "<tank>": 0.5 * 180 * 60}
METEC = SHARED / "field-data/metec-2022"
EQUIPMENT = "name,x,y,z\n=pump,-18,9,1.5\n<tank>,22,-12,2\nflare,0,20,3\n"


@pytest.fixture(scope="module")
def leaks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    wind, ppm = puffs.site(LEAKS, 1200)
    ppm = puffs.with_backgrounds(ppm)
    ppm[360:660] = np.nan
    case = puffs.write_site(folder, wind, ppm)
    (folder / "equipment.csv").write_text(EQUIPMENT)
    (folder / "readings.csv").write_text((folder / "readings.csv").read_text().replace("nan", ""))
    more = (
        'candidates = "equipment.csv"\n[time]\nzone = "Europe/Berlin"\n[plan]\nrate = "3.6 kg/h"\n'
    )
    case.write_text(puffs.CASE + more)
    return spacetime.locate_site(case)


def rows(table, kind):
    return {row["name"]: row for row in table if row["kind"] == kind}


def test_equipment_and_days_add_up_to_the_site_and_hold_the_truth(leaks):
    equipment, days = rows(leaks.inventory, "equipment"), rows(leaks.inventory, "day")
    for parts in (equipment, days, rows(leaks.inventory, "month")):
        assert sum(row["amount"] for row in parts.values()) == pytest.approx(leaks.report["amount"])
    true_days = {"2025-06-14": GRAMS["=pump"] + 0.5 * 3600, "2025-06-15": 0.5 * 7200}
    for name, grams in (GRAMS | true_days | {"flare": 0}).items():
        row = (equipment | days)[name]
        assert row["amount_low"] <= grams <= row["amount_high"]
        assert row["amount"] == pytest.approx(grams, rel=0.35)
    assert days["2025-06-15"]["amount"] / equipment["<tank>"]["amount"] == pytest.approx(
        2 / 3, abs=0.03
    )


def test_hours_without_readings_are_not_watched_and_widen_the_total(leaks):
    assert leaks.report["watched_rate"] == pytest.approx(1.0)
    assert [row["watched"] for row in rows(leaks.inventory, "equipment").values()] == [0.75] * 3
    assert leaks.report["amount_high"] > 1.15 * leaks.table["amount_high"].sum()


@pytest.mark.parametrize("watched", [1.0, 0.5, 0.25])
def test_the_unseen_events_are_negative_binomial(leaks, watched):
    """With 12 events of 1 g found, and a share of all hours watched."""
    account, hours = leaks.account, len(leaks.account.coverage.starts)
    limits = np.where(np.arange(hours) < watched * hours, 1e-6, np.inf)[:, None, None]
    coverage = replace(account.coverage, limits=limits + np.zeros(account.coverage.limits.shape))
    one = account.events[0]
    one = replace(one, end=one.start + 60, amounts=np.ones_like(one.amounts))
    account = replace(account, events=[one] * 12, coverage=coverage, faint=[])
    site = Inventory(account, {one.source: 1}, Watch.of(account, 1.0)).table(None, {})[0]
    assert (site["amount"], site["watched"]) == pytest.approx((12, watched))
    assert site["unseen"] == pytest.approx(nbinom.mean(12, watched), rel=0.05)
    assert site["amount_high"] == pytest.approx(12 + nbinom.ppf(0.95, 12, watched), rel=0.05)


def test_the_files_and_the_page_have_the_users_names_units_and_zone(leaks, tmp_path):
    leaks.save(tmp_path)
    with (tmp_path / "inventory.csv").open() as file:
        assert [row["name"] for row in csv.DictReader(file)][:4] == [
            "",
            "'=pump",
            "'<tank>",
            "flare",
        ]
    page = (tmp_path / "report.html").read_text()
    assert "<tank>" not in page and "&lt;tank&gt;" in page
    assert re.search(rf"Total</dt><dd>{leaks.report['amount'] / 1e3:.0f}(\.\d)? kg", page)
    assert "2025-06-14 07:59+02:00" in page and "75.0%" in page
    highest = np.nanmax(np.array(json.loads(re.search(r'"measured": (.*?\]\])', page)[1]), float))
    assert highest == pytest.approx(np.nanmax(leaks.sensors.measured) / puffs.GRAMS_PER_PPM, 0.01)
    stored = spacetime.load(tmp_path)
    np.testing.assert_equal(stored.inventory.tolist(), leaks.inventory.tolist())
    np.testing.assert_array_equal(stored.rates, leaks.rates)


def test_a_site_whose_anemometer_never_turned_has_no_upper_bound(tmp_path):
    wind, ppm = puffs.site([], 120)
    leaks = spacetime.locate_site(puffs.write_site(tmp_path, 0 * wind, puffs.with_backgrounds(ppm)))
    assert (leaks.report["amount"], leaks.report["amount_high"]) == (0, np.inf)
    leaks.save(tmp_path / "out")
    assert "no upper bound" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
@pytest.mark.skipif(not METEC.is_dir(), reason="the METEC data are not at hand")
def test_the_interval_holds_metecs_metered_total():
    air = {"gas": "methane", "pressure": "845 hPa", "temperature": "290 K"}
    tables = {"positions": METEC / "sensors.csv", "readings": METEC / "ch4_ppm.csv", "unit": "ppm"}
    case = {"outdoors": air | {"wind": METEC / "wind.csv"}, "sensors": tables}
    leaks = spacetime.locate_site(case | {"leaks": {"region": "z < 6"}})
    time = Calendar.of(leaks.settings).time
    with (METEC / "releases.csv").open() as file:
        releases = [(time(r["start"]), time(r["end"]), r["rate_g_s"]) for r in csv.DictReader(file)]
    metered = sum((end - start) * float(rate) for start, end, rate in releases)
    # The site's table lacks a release between these times.
    first, last = time("2022-05-11T02:00Z"), time("2022-05-11T17:00Z")
    listed = [each for each in leaks.account.events if not first < each.start < last]
    numbers = dict.fromkeys(leaks.account.best_places(), 1)
    account = replace(leaks.account, events=listed)
    site = Inventory(account, numbers, Watch.of(account, 1.0)).table(None, {})[0]
    print(f"metered {metered:.0f} g; found {site}")
    assert site["amount_low"] < metered < site["amount_high"] < 3 * site["amount_low"]


def test_a_day_on_which_the_clocks_change_has_23_hours():
    calendar = Calendar(datetime(2025, 3, 29, 12, tzinfo=UTC), "h", "Europe/Berlin")
    names, edges = days_between(calendar, 0, 40)
    assert (names[1], edges.tolist()) == ("2025-03-30", [0, 11, 34, 40])
    times = np.array([0, 1.5, 30])
    assert calendar.dates(times).astype(str).tolist() == list(map(calendar.date, times))
