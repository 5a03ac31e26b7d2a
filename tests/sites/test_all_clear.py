"""`clear` is said only of what was watched, and what was not watched has no upper bound."""

import csv
import json
import shutil

import numpy as np
import puffs
import pytest
from folders import DATA, SHARED

import spacetime
from spacetime.case.file import read_case
from spacetime.sites.screening.backgrounds import clean_air, noise_beneath_plumes

SITES, OTM = DATA / "sites", SHARED / "field-data/otm33a-2011"


def located(name):
    return spacetime.locate_site(SITES / name / "case.toml")


def equipment(leaks):
    return {row["name"]: row for row in leaks.inventory if row["kind"] == "equipment"}


def test_sensors_that_are_all_upwind_watch_nothing(tmp_path):
    leaks = located("upwind")
    leaks.save(tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["status"], report["amount_high"]) == ("inconclusive", None)
    assert "compressor" in report["warnings"][0] and "not watched" in report["warnings"][0]
    with (tmp_path / "inventory.csv").open() as file:
        assert {row["limit"] for row in csv.DictReader(file)} == {""}
    assert "Limit, g/s" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", ["flare", "flare-night"])
def test_a_flare_above_the_sensors_is_not_watched(name):
    leaks = located(name)
    rows = equipment(leaks)
    assert leaks.report["status"] != "clear"
    assert leaks.report["warnings"][0].startswith("flare was not watched")
    assert [name for name, row in rows.items() if np.isinf(row["amount_high"])] == ["flare"]
    assert leaks.report["amount_high"] == np.inf
    assert rows["separator"]["limit"] < 1 < rows["flare"]["limit"]


def test_hourly_means_of_a_plume_are_no_noise():
    leaks = located("hourly-clear")
    assert leaks.table["equipment"].tolist() == ["tank"]
    assert leaks.report["amount"] == pytest.approx(259e3, rel=0.3)


@pytest.mark.parametrize(
    ("stated", "status"),
    [
        ("", "clear"),
        ('watched_rate = "1 g/h"', "inconclusive"),
        ('[plan]\nrate = "1 g/h"', "inconclusive"),
        ('watched_rate = 1\n[plan]\nrate = "1 g/h"', "clear"),
    ],
)
def test_clean_air_is_clear_down_to_the_watched_rate(tmp_path, stated, status):
    wind, ppm = puffs.site([], 240)
    case = puffs.write_site(tmp_path, wind, puffs.with_backgrounds(ppm))
    case.write_text(puffs.CASE + stated)
    report = spacetime.locate_site(case).report
    assert (report["status"], np.isinf(report["amount_high"])) == (status, status != "clear")


def test_a_plume_that_never_leaves_a_sensor_shows_only_over_a_stated_background(tmp_path):
    """In a wind that never changes, it reads just as a higher background does."""
    ppm = 2 + 0.02 * np.random.default_rng(0).standard_normal((240, 8))
    case = puffs.write_site(tmp_path, np.full(240, 3 * np.exp(0.15j)), ppm)
    (tmp_path / "equipment.csv").write_text("name,x,y,z\npump,0,0,1.5\n")
    text = puffs.CASE + 'candidates = "equipment.csv"\n'
    case.write_text(text)
    assert spacetime.locate_site(case).report["status"] == "inconclusive"
    case.write_text(text.replace("[leaks]", "background = 2\n[leaks]"))
    assert spacetime.locate_site(case).report["status"] == "clear"


def test_noise_is_told_from_a_plume_by_its_sign():
    random = np.random.default_rng(0)
    table = 2 + random.standard_normal((600, 6)) * [0.02, 0.02, 0.02, 0.02, 0.02, 0.5]
    table[:, 0] += random.exponential(3, 600) * (np.arange(600) % 3 > 0)
    noise = noise_beneath_plumes(table)
    assert noise[0] < 0.1
    np.testing.assert_allclose(noise[1:], [0.02, 0.02, 0.02, 0.02, 0.5], rtol=0.25)
    assert clean_air(table, np.full(6, 0.03), True, 60).noise[0] == pytest.approx(0.03, rel=0.1)


@pytest.mark.parametrize(("rate", "status"), [(None, "clear"), (1e-9, "inconclusive")])
@pytest.mark.slow
def test_a_mesh_has_limits_too(rate, status):
    problem = read_case(DATA / "yards/05/case.toml").build_problem()
    pump = problem.readings.positions.mean(axis=0)
    leaks = spacetime.locate(problem, candidates={"pump": pump}, watched_rate=rate)
    nearest = np.linalg.norm(leaks.vertices - pump, axis=1).argmin()
    assert leaks.report["status"] == status
    assert equipment(leaks)["pump"]["limit"] == leaks.detection_limit[nearest]


@pytest.mark.skipif(not OTM.is_dir(), reason="the EPA's data are not at hand")
@pytest.mark.parametrize("day", ["april", "may"])
@pytest.mark.slow
def test_no_stop_inside_a_real_plume_is_clear(day, tmp_path):
    shutil.copytree(OTM / day, tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    tables = {n: (OTM / day / n).read_text().splitlines() for n in ("sensors.csv", "readings.csv")}
    for stop in (line.split(",")[0] for line in tables["sensors.csv"][1:]):
        for name, (titles, *rows) in tables.items():
            own = [row for row in rows if stop in row.split(",")]
            (tmp_path / name).write_text("\n".join([titles, *own]) + "\n")
        report = spacetime.locate_site(tmp_path / "case.toml").report
        assert report["status"] != "clear"
        assert report["amount_high"] == np.inf
