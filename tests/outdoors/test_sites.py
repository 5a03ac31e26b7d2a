import json
import shutil

import numpy as np
import puffs
import pytest
from pyproj import Geod

import spacetime
from spacetime.case.file import read_case
from spacetime.outdoors import survey
from spacetime.outdoors.site import locate_case

LEAKS = [(-18, 9, 1.5, 0.8, 60, 240), (22, -12, 2, 0.4, 420, 600), (-18, 9, 1.5, 0.5, 800, 950)]
CENTRE = -105.14, 40.596


@pytest.fixture(scope="module")
def record():
    wind, ppm = puffs.site(LEAKS, 1080)
    return wind, puffs.with_backgrounds(ppm)


@pytest.fixture(scope="module")
def folder(record, tmp_path_factory):
    return puffs.write_site(tmp_path_factory.mktemp("site"), *record, vane=8).parent


@pytest.fixture(scope="module")
def found(folder):
    return spacetime.locate_site(folder / "case.toml")


def assert_found(table, leaks, metres=4.0, minutes=15):
    assert len(table) == len(leaks)
    for row, (x, y, _, rate, first, last) in zip(
        np.sort(table, order=["start", "x"]), leaks, strict=True
    ):
        assert np.hypot(row["x"] - x, row["y"] - y) < metres
        assert 0.6 < row["rate"] / rate < 1.6
        assert (row["start"] / 60, row["end"] / 60) == pytest.approx((first, last), abs=minutes)
        assert row["x_low"] < x < row["x_high"]
        assert row["y_low"] < y < row["y_high"]


def test_events_are_listed_and_the_vane_is_calibrated(found):
    assert_found(found.table, LEAKS)
    assert found.report["calibrated"]["vane_offset_degrees"] == pytest.approx(8, abs=2)


def test_five_minute_means_with_a_long_gap(record, tmp_path):
    wind, ppm = record
    ppm = np.where((np.arange(len(ppm))[:, None] - 280) % 1080 < 100, np.nan, ppm)
    assert_found(
        spacetime.locate_site(puffs.write_site(tmp_path, wind, ppm, every=5)).table, LEAKS, 6, 20
    )


def test_clean_air_has_no_leak_and_needs_no_search(record, tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "first_events", None)
    result = spacetime.locate_site(
        puffs.write_site(tmp_path, record[0], puffs.with_backgrounds(0 * record[1]))
    )
    assert result.save(tmp_path / "out")["leaks"] == 0
    assert 0.01 < np.nanmedian(result.detection_limit) < 2


def test_two_leaks_at_once_seen_by_beams(tmp_path):
    leaks, corners = [(-15, 12, 1, 0.5, 30, 200), (20, -10, 1, 0.4, 30, 200)], np.array(puffs.RING)
    beams = np.hstack([corners, np.roll(corners, 1, axis=0)])
    points = np.linspace(beams[:, :3], beams[:, 3:], 12).transpose(1, 0, 2).reshape(-1, 3)
    wind, ppm = puffs.site(leaks, 240, points)
    ppm = puffs.with_backgrounds(ppm.reshape(240, 8, 12).mean(axis=2))
    assert_found(
        spacetime.locate_site(puffs.write_site(tmp_path, wind, ppm, beams)).table, leaks, 6
    )


def test_degrees_and_other_units_give_the_same_leaks_on_two_ranks(folder, found, tmp_path, launch):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    x, y, z = np.round(puffs.RING, 2).T
    earth, ones = Geod(ellps="WGS84"), np.ones(len(x))
    longitudes, latitudes, _ = earth.fwd(
        *np.outer(CENTRE, ones), np.degrees(np.arctan2(x, y)), np.hypot(x, y)
    )
    names = [f"S{k + 1}" for k in range(len(x))]
    puffs.write_table(
        tmp_path / "sensors.csv",
        ["name", "Lat", "Lon", "height (ft)"],
        zip(names, latitudes, longitudes, z / 0.3048, strict=True),
    )
    lines = [line.split(",") for line in (folder / "readings.csv").read_text().splitlines()[1:]]
    rows = ([stamp, 1000 * float(first), *rest] for stamp, first, *rest in lines)
    puffs.write_table(tmp_path / "readings.csv", ["time", "S1 (ppb)", *names[1:]], rows)

    out = tmp_path / "out"
    done = launch("spacetime", "locate", tmp_path / "case.toml", "--out", out, ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    assert "kg/h" in done.stdout
    assert "kg/h" in (out / "report.html").read_text()
    assert not (out / ".progress").exists()
    table = np.genfromtxt(out / "leaks.csv", delimiter=",", names=True)
    bearings, _, distances = earth.inv(
        *np.outer(CENTRE, np.ones(3)), table["longitude"], table["latitude"]
    )
    places = distances * np.array([np.sin(np.radians(bearings)), np.cos(np.radians(bearings))])
    np.testing.assert_allclose(places, [found.table["x"], found.table["y"]], atol=0.5)
    np.testing.assert_allclose(table["rate"], found.table["rate"], rtol=0.08)
    point, region = (
        each["geometry"] for each in json.loads((out / "leaks.geojson").read_text())["features"][:2]
    )
    [ring] = np.array(region["coordinates"])
    assert point["coordinates"] == [table["longitude"][0], table["latitude"][0]]
    assert (
        (ring.min(axis=0) < point["coordinates"]) & (point["coordinates"] < ring.max(axis=0))
    ).all()


def test_a_stopped_run_resumes(folder, found, tmp_path, monkeypatch, comm):
    case = read_case(folder / "case.toml")
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(survey, "draw_event", None)
        locate_case(case, None, 0, tmp_path, comm)
    monkeypatch.setattr(survey, "first_events", None)
    np.testing.assert_array_equal(locate_case(case, None, 0, tmp_path, comm).table, found.table)
    with pytest.raises(TypeError):
        locate_case(case, None, 1, tmp_path, comm)


@pytest.mark.parametrize(
    ("air", "unit", "grams"),
    [
        ('gas = "methane"\npressure = "845 hPa"\ntemperature = "290 K"', "ppm", 0.562e-3),
        ('gas = "CO2"\npressure = "1 atm"\ntemperature = "25 °C"', "ppb", 1.80e-6),
        ("molar_mass = 64.07", "ppm", 2.71e-3),
        ("", "µg/m³", 1e-6),
        ("", "mg/m3", 1e-3),
    ],
)
def test_units_become_grams(folder, tmp_path, air, unit, grams):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "case.toml").write_text(
        puffs.CASE.replace('gas = "methane"', air).replace("ppm", unit)
    )
    assert read_case(tmp_path / "case.toml").readings.factor[0] == pytest.approx(grams, rel=2e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("methane", "methan", "did you mean 'methane'"),
        ('gas = "methane"', "", "need a `gas`"),
        ('unit = "ppm"', "", "state no unit"),
        ('"ppm"', '"ppm-m"', "S1 reads ppm-m, but is no beam"),
        ('"ppm"', '"%LEL"', "must be ppm"),
        ("[sensors]", "pressure = 845\n[sensors]", "a number and a unit"),
        ("[sensors]", 'temperature = "17 K"\n[sensors]', "not those of air"),
        ("[sensors]", '[time]\nunit = "h"\n[sensors]', 'is "s"'),
        ("z < 6", "z < -6", "holds no part"),
    ],
)
def test_a_faulty_site_is_refused(folder, tmp_path, old, new, message):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "case.toml").write_text(puffs.CASE.replace(old, new))
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.locate_site(tmp_path / "case.toml")


def test_the_template_runs_with_every_command(launch, tmp_path):
    def succeed(*words):
        done = launch("spacetime", *words)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    case = tmp_path / "case.toml"
    succeed("init", "--outdoors", tmp_path)
    assert "1 leak was found" in succeed("locate", case, "--out", tmp_path / "leaks")
    overrides = (
        "[time]\nsteps = 6\n[domain]\nvertices = [9, 8, 4]\n[regularisation]\nbeta_time = "
        "1\nbeta_space = 1e-4\n"
    )
    case.write_text(f"{case.read_text()}\n{overrides}")
    printed = succeed("check", case)
    assert all(
        words in printed for words in ("9 x 8 x 4 vertices", "in 6 steps", "zmax open", "1013 hPa")
    )
    succeed("invert", case, "--out", tmp_path / "field", "--no-plots")
    succeed("simulate", case, "--source", "1e-5", "--out", tmp_path / "simulated.csv")
    assert (
        np.genfromtxt(tmp_path / "simulated.csv", delimiter=",", skip_header=1)[-1, 1:].min() > 1.7
    )
