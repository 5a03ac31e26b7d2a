"""Totals count small sources, and intervals hold the doubt about a place and a height."""

import shutil

import numpy as np
import puffs
import pytest
import shapely
from folders import DATA, SHARED
from mpi4py import MPI
from scipy.stats import betabinom, lomax

import spacetime
from spacetime.case.file import read_case
from spacetime.case.gas import Air
from spacetime.problem.leaks import tiles
from spacetime.sites.inference import faint
from spacetime.sites.outdoors import open_site
from spacetime.sites.screening.backgrounds import between_whiffs, clean_air, with_shared_air

SITES, OTM = DATA / "sites", SHARED / "field-data/otm33a-2011"


def rows_of(leaks, *kinds):
    return {row["name"]: row for row in leaks.inventory if row["kind"] in kinds}


def test_the_draws_of_a_faint_rate_are_those_of_a_quadrature(monkeypatch):
    """With one place, the prior is a spike and Lomax's density."""
    monkeypatch.setattr(faint, "FAINT_DRAWS", 20000)
    precision, match, rates = 4.0, 5.0, np.linspace(0, 6, 6001)
    draws = faint.rate_draws(np.array([[precision]]), np.array([match]), np.random.default_rng(0))
    shape, scale = faint.MEAN_PRIOR
    slab = lomax.pdf(rates, shape, scale=scale / np.sqrt(precision)) * rates[1]
    slab *= betabinom.pmf(1, 1, *faint.SHARE_PRIOR) * np.exp(
        match * rates - precision * rates**2 / 2
    )
    total = slab.sum() + betabinom.pmf(0, 1, *faint.SHARE_PRIOR)
    assert np.mean(draws > 0) == pytest.approx(slab.sum() / total, abs=0.015)
    assert draws.mean() == pytest.approx(slab @ rates / total, rel=0.04)


@pytest.mark.slow
def test_fifteen_small_vents_are_in_the_total(tmp_path):
    leaks = spacetime.locate_site(SITES / "many-small/case.toml")
    assert leaks.report["amount_low"] < 72e3 < leaks.report["amount_high"]
    assert leaks.report["amount"] == pytest.approx(72e3, rel=0.3)
    assert min(row["amount_high"] for row in rows_of(leaks, "equipment").values()) > 0
    parts = rows_of(leaks, "equipment", "source", "rest").values()
    assert sum(row["amount"] for row in parts) == pytest.approx(leaks.report["amount"])
    leaks.save(tmp_path, plots=False)
    [stored] = spacetime.load(tmp_path / "leaks.h5").account.faint
    assert stored.is_shown and np.array_equal(stored.rates, leaks.account.faint[0].rates)


@pytest.mark.slow
def test_a_short_blowdown_does_not_borrow_the_place_of_other_events():
    leaks = spacetime.locate_site(SITES / "blowdown/case.toml")
    [number] = np.flatnonzero(abs(leaks.table["start"] - 7 * 3600) < 300)
    row, separator = leaks.table[number], leaks.candidate_names.index("separator")
    assert leaks.probabilities[number, separator] > 0.05
    assert row["x_low"] < -8 + 2 and row["y_low"] < -12 + 2
    assert row["rate_low"] < 25 < row["rate_high"]


@pytest.mark.slow
def test_a_landfill_emits_through_its_cap():
    leaks = spacetime.locate_site(SITES / "landfill/case.toml")
    rows = rows_of(leaks, "equipment")
    assert leaks.sources["equipment"].tolist() == ["cap"]
    assert rows["cap"]["amount"] == pytest.approx(2400e3, rel=0.3)
    assert rows["cap"]["amount_low"] < 2400e3 < rows["cap"]["amount_high"]
    assert rows["gas-plant"]["amount_low"] == rows["leachate-sump"]["amount_low"] == 0


def with_areas(folder, rows):
    shutil.copytree(SITES / "landfill", folder, dirs_exist_ok=True)
    lines = (folder / "equipment.csv").read_text().splitlines(keepends=True)
    (folder / "equipment.csv").write_text("".join(x for x in lines if not x.startswith("cap")))
    (folder / "areas.csv").write_text("name,x,y,z\n" + "".join(f"cap,{r},0.1\n" for r in rows))
    with (folder / "case.toml").open("a") as file:
        file.write('areas = "areas.csv"\n')
    return folder / "case.toml"


def test_a_polygon_is_one_source_with_its_flux(tmp_path):
    corners = ["-150,-100", "150,-100", "150,100", "-150,100", "-150,-100"]
    leaks = spacetime.locate_site(with_areas(tmp_path, corners))
    [source], cap = leaks.sources, rows_of(leaks, "equipment")["cap"]
    assert source["equipment"] == "cap" and cap["amount_low"] < 2400e3 < cap["amount_high"]
    assert cap["flux"] == pytest.approx(100e3 / 3600 / (300 * 200), rel=0.25)
    assert np.isnan(rows_of(leaks, "equipment")["gas-plant"]["flux"])


@pytest.mark.parametrize(
    ("corners", "cause"),
    [(["0,0", "9,9", "0,0"], "three corners"), (["0,0", "9,9", "9,0", "0,9"], "cross")],
)
def test_corners_that_make_no_polygon_are_refused(tmp_path, corners, cause):
    with pytest.raises(spacetime.InputError, match=cause):
        spacetime.locate_site(with_areas(tmp_path, corners))


def test_tiles_keep_the_centre_of_a_polygon_with_a_notch():
    centres, shares, _ = tiles(shapely.Polygon([(0, 0), (4, 0), (4, 1), (1, 1), (1, 3), (0, 3)]))
    assert shares.sum() == pytest.approx(1) and shares @ centres == pytest.approx([1.5, 1])


def test_light_gas_has_the_flux_that_briggs_gives_it():
    # 100 g/s of methane is 0.147 m^3/s, and weighs 0.554 of the air.
    flux = 100 * Air(16.043, 101300, 288).buoyancy
    assert flux == pytest.approx(9.81 * 0.147 * 0.446 / np.pi, rel=0.01)
    assert Air(64.066, 101300, 288).buoyancy == Air(None, 101300, 288).buoyancy == 0


def test_a_large_release_that_has_risen_is_at_its_equipment(tmp_path):
    wind, ppm = puffs.site([(-18, 9, 2 + 4, 100, 30, 150)], 180)
    case = puffs.write_site(tmp_path, wind, puffs.with_backgrounds(ppm))
    (tmp_path / "equipment.csv").write_text("name,x,y,z\nvent,-18,9,2\npump,20,-10,1\n")
    case.write_text(puffs.CASE.replace('region = "z < 6"', 'candidates = "equipment.csv"'))
    [row] = spacetime.locate_site(case).table
    assert row["equipment"] == "vent"
    assert row["rate_low"] < 100 < row["rate_high"]


@pytest.mark.parametrize("height", [0.3, 6])
def test_an_unlisted_area_may_be_low_or_high(tmp_path, height):
    grid = range(-25, 26, 5)
    disc = [(x, y) for x in grid for y in grid if x * x + y * y < 650]
    wind, ppm = puffs.site([(x, y, height, 3 / len(disc), 30, 270) for x, y in disc], 300)
    case = puffs.write_site(tmp_path, wind, puffs.with_backgrounds(ppm))
    case.write_text(puffs.CASE.replace('region = "z < 6"', ""))
    [row] = spacetime.locate_site(case).table
    assert row["rate_low"] < 3 < row["rate_high"]
    assert row["z_low"] < height < row["z_high"]


@pytest.mark.parametrize("start", [203, 207, 210])
def test_a_release_of_minutes_is_found_beside_a_longer_one(tmp_path, start):
    wind, ppm = puffs.site([(-18, 9, 2, 0.5, 20, 120), (20, -10, 1, 2, start, start + 8)], 240)
    table = spacetime.locate_site(
        puffs.write_site(tmp_path, wind, puffs.with_backgrounds(ppm))
    ).table
    assert np.sort(table["start"]) / 60 == pytest.approx([20, start], abs=10)


def test_releases_beside_a_vent_give_one_source_for_each_place(tmp_path):
    places = [(-30, 15, 1.5), (0, 0, 4), (25, -15, 1.5)]
    releases = [
        (*places[2 * (k % 2)], rate, 100 + 220 * k, 200 + 220 * k)
        for k, rate in enumerate([1, 3, 0.6] * 2)
    ]
    wind, ppm = puffs.site([(*places[1], 0.3, 0, 1440), *releases], 1440)
    leaks = spacetime.locate_site(puffs.write_site(tmp_path, wind, puffs.with_backgrounds(ppm)))
    found = sorted(leaks.sources[["x", "y"]].tolist())
    assert found == pytest.approx(np.array(places)[:, :2], abs=3)
    assert len(leaks.table) == 7


def test_a_sensor_that_is_always_in_a_plume_has_the_others_background():
    random = np.random.default_rng(0)
    table = random.normal(2, 0.03, 7) + random.standard_normal((48, 7)) * [*[0.01] * 6, 0.5]
    table[:, 0] += 0.5 + random.exponential(3, 48)
    own = clean_air(table, np.zeros(7), False, 3600)
    shared = with_shared_air(own, table)
    assert own.background[:, 0].min() > 2.5
    np.testing.assert_allclose(shared.background[:, 0], 2, atol=0.05)
    assert shared.noise[0] < 0.02 and shared.noise[-1] == own.noise[-1]


def test_clean_air_shows_between_whiffs_that_last_seconds():
    random = np.random.default_rng(0)
    noise = random.standard_normal((2, 240)) * [[0.002], [0.3]]
    quick = 1.8 + noise + [[1], [0]] * random.exponential(1, 240) * (random.random(240) < 0.4)
    table = quick.reshape(2, 20, 12).mean(axis=2).T
    own = clean_air(table, np.zeros(2), False, 60)
    air = between_whiffs(own, table, list(quick))
    assert own.noise[0] > 0.05 and air.noise[0] < 0.01
    np.testing.assert_allclose(air.background[:, 0], 1.8, atol=0.005)
    np.testing.assert_array_equal(air.background[:, 1], own.background[:, 1])


@pytest.mark.skipif(not OTM.is_dir(), reason="the EPA's data are not at hand")
def test_a_van_that_parks_five_times_finds_a_real_release():
    [row] = spacetime.locate_site(OTM / "april/case.toml").table
    assert np.hypot(row["x"] + 25.5, row["y"] + 40) < 20
    assert 0.3 < row["rate"] < 1.2


def test_a_smooth_plume_that_seldom_leaves_a_sensor_is_not_its_background():
    site = open_site(read_case(SITES / "landfill/case.toml", MPI.COMM_SELF), None, MPI.COMM_SELF)
    np.testing.assert_allclose(site.record.background / puffs.GRAMS_PER_PPM, 2, atol=0.3)


def test_the_gas_in_a_flickering_plumes_peaks_is_counted(tmp_path):
    """Each minute is multiplied by a log-normal with the mean 1, whose median is 0.55."""
    wind, ppm = puffs.site([(-18, 9, 1.5, 2.0, 30, 450)], 480)
    flicker, rates = np.random.default_rng(0).lognormal(-(1.1**2) / 2, 1.1, ppm.shape), []
    for own in (ppm, ppm * flicker):
        case = puffs.write_site(tmp_path, wind, puffs.with_backgrounds(own))
        rates.append(spacetime.locate_site(case).report["amount"])
    assert rates[1] / rates[0] == pytest.approx(1, abs=0.2)
