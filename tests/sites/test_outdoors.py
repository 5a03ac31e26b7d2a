import json
import shutil

import numpy as np
import puffs
import pytest
from folders import DATA
from pyproj import Geod

import spacetime
from spacetime.case.file import read_case
from spacetime.sites.inference import inference
from spacetime.sites.monitoring.identities import with_ids
from spacetime.sites.outdoors import OpenRun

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
        assert row["rate_low"] < rate < row["rate_high"] < 4 * row["rate_low"]
        assert max(row["x_high"] - row["x_low"], row["y_high"] - row["y_low"]) < 2.5 * metres


def test_events_are_listed_and_the_vane_is_calibrated(found):
    assert_found(found.table, LEAKS)
    assert found.report["calibrated"]["vane_offset_degrees"] == pytest.approx(8, abs=2)
    by_start = np.sort(found.table, order="start")
    assert (by_start["source"].tolist(), by_start["id"].tolist()) == ([1, 2, 1], [1, 2, 3])
    grams = [60 * rate * (last - first) for *_, rate, first, last in LEAKS]
    for low, high, true in (
        (found.report["amount_low"], found.report["amount_high"], sum(grams)),
        (*found.sources[0][["amount_low", "amount_high"]].tolist(), grams[0] + grams[2]),
    ):
        assert low < true < high < 3 * low


def test_a_result_comes_back_whole_and_its_tables_have_the_new_columns(found, tmp_path):
    found.save(tmp_path, plots=False)
    stored = spacetime.load(tmp_path)
    for name in ("table", "sources", "instruments"):
        assert getattr(stored, name).tolist() == getattr(found, name).tolist()
    titles = {path.stem: path.read_text().partition("\n")[0] for path in tmp_path.glob("*.csv")}
    assert titles["leaks"].endswith(
        ",rate_high,source,equipment,amount,amount_low,amount_high,id,ongoing,kind"
    )
    assert titles["instruments"] == "instrument,start,end,finding"
    assert titles["sources"] == (
        "source,equipment,x,y,z,x_low,x_high,y_low,y_high,z_low,z_high,"
        "amount,amount_low,amount_high,off_site"
    )


def test_given_spells_each_get_a_leak(folder):
    spells = [(60 * first, 60 * last - 30) for *_, first, last in LEAKS]
    table = spacetime.locate_site(folder / "case.toml", spells=spells).table
    assert_found(table, LEAKS, minutes=1)


def test_a_leak_that_moves_is_followed(tmp_path):
    places = np.linspace((-30, -10, 1.5), (25, 15, 1.5), 40)
    wind, ppm = puffs.site(
        [(*place, 2.0, 20 + 5 * k, 25 + 5 * k) for k, place in enumerate(places)], 240
    )
    case = puffs.write_site(tmp_path, wind, puffs.with_backgrounds(ppm))
    case.write_text(f"{puffs.CASE}moving = true\n")
    leaks = spacetime.locate_site(case)
    x, y = (
        np.interp(leaks.tracks["time"] / 60, 22.5 + 5 * np.arange(40), each)
        for each in places.T[:2]
    )
    assert leaks.report["moving"] == [1]
    assert np.median(np.hypot(leaks.tracks["x"] - x, leaks.tracks["y"] - y)) < 8


@pytest.mark.slow
def test_the_sun_makes_a_plume_shallow_by_night(folder, found, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    depths = []
    for longitude in (0, 180):
        place = f"latitude = 20\nlongitude = {longitude}\n[sensors]"
        (tmp_path / "case.toml").write_text(puffs.CASE.replace("[sensors]", place))
        mixing = spacetime.locate_site(tmp_path / "case.toml").report["calibrated"]["mixing"]
        depths.append(mixing[0]["depth"])
    # These are for neutral air, so the same plume needs a greater one by night.
    assert depths[1] > 1.1 * depths[0]


def test_five_minute_means_with_a_long_gap(record, tmp_path):
    wind, ppm = record
    ppm = np.where((np.arange(len(ppm))[:, None] - 280) % 1080 < 100, np.nan, ppm)
    assert_found(
        spacetime.locate_site(puffs.write_site(tmp_path, wind, ppm, every=5)).table, LEAKS, 6, 20
    )


@pytest.mark.slow
def test_clean_air_is_clear_and_leaks_at_its_limit_are_found(record, tmp_path):
    def located(ppm):
        case = puffs.write_site(tmp_path, record[0][:240], puffs.with_backgrounds(ppm))
        return spacetime.locate_site(case)

    empty, random = located(0 * record[1][:240]), np.random.default_rng(0)
    assert (empty.save(tmp_path / "out")["status"], empty.report["warnings"]) == ("clear", [])
    counts = np.zeros(2)
    for vertex in random.choice(np.flatnonzero(empty.detection_limit < 1), 10):
        start, limit = random.integers(180), empty.detection_limit[vertex]
        ppm = puffs.site([(*empty.vertices[vertex], limit, start, start + 60)], 1080)[1][:240]
        counts += [len(located(share * ppm).table) > 0 for share in (1, 0.1)]
    assert counts[0] >= 8
    assert counts[1] <= 4


@pytest.mark.slow
def test_two_leaks_at_once_seen_by_beams(tmp_path):
    leaks, corners = [(-15, 12, 1, 0.5, 30, 200), (20, -10, 1, 0.4, 30, 200)], np.array(puffs.RING)
    beams = np.hstack([corners, np.roll(corners, 1, axis=0)])
    points = np.linspace(beams[:, :3], beams[:, 3:], 12).transpose(1, 0, 2).reshape(-1, 3)
    wind, ppm = puffs.site(leaks, 240, points)
    ppm = puffs.with_backgrounds(ppm.reshape(240, 8, 12).mean(axis=2))
    case = puffs.write_site(tmp_path, wind, ppm, beams)
    # Beams at one height cannot tell a low leak from a larger one high up.
    case.write_text(puffs.CASE.replace("z < 6", "z < 3"))
    assert_found(spacetime.locate_site(case).table, leaks, 6)


@pytest.mark.slow
def test_degrees_and_other_units_give_the_same_leaks_on_two_ranks(folder, tmp_path, launch):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    # Degrees place the sun, so the case in metres must do so too.
    place = f"longitude = {CENTRE[0]}\nlatitude = {CENTRE[1]}\n[sensors]"
    (tmp_path / "metres.toml").write_text(puffs.CASE.replace("[sensors]", place))
    found = spacetime.locate_site(tmp_path / "metres.toml")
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


@pytest.mark.slow
def test_a_stopped_run_resumes_unless_its_case_has_changed(tmp_path, monkeypatch, comm):
    wind, ppm = puffs.site(LEAKS[:1], 300)
    path = puffs.write_site(tmp_path, wind, puffs.with_backgrounds(ppm))
    whole, searches, explain = spacetime.locate_site(path), [], inference.explain
    monkeypatch.setattr(inference, "explain", lambda *given: searches.append(1) or explain(*given))

    def resumed():
        run = OpenRun(read_case(path), 0, comm, tmp_path)
        return run.result(with_ids(run.account()))

    def stop(*given):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(inference, "posterior", stop)
        resumed()
    assert resumed().table.tolist() == whole.table.tolist()
    assert len(searches) == 1
    puffs.write_site(tmp_path, wind, puffs.with_backgrounds(ppm), vane=5)
    resumed()
    assert len(searches) == 2


@pytest.mark.slow
def test_the_answer_is_the_same_on_one_and_two_ranks(launch, tmp_path):
    for ranks in (1, 2):
        words = (
            DATA / "sites/vent-hides-leak/case.toml",
            "--out",
            tmp_path / str(ranks),
            "--no-plots",
        )
        assert launch("spacetime", "locate", *words, ranks=ranks).stdout.count("Status: leaks") == 1
    for name in ("leaks.csv", "sources.csv", "rates.csv"):
        assert (tmp_path / "1" / name).read_text() == (tmp_path / "2" / name).read_text()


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
        ("[sensors]", "latitude = 40\n[sensors]", "'longitude' is missing"),
        ("[sensors]", "latitude = -105\nlongitude = 40\n[sensors]", "from -90 to 90"),
        ("z < 6", "z < -6", "holds no part"),
    ],
)
def test_a_faulty_site_is_refused(folder, tmp_path, old, new, message):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "case.toml").write_text(puffs.CASE.replace(old, new))
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.locate_site(tmp_path / "case.toml")


@pytest.mark.slow
def test_the_template_runs_with_every_command(launch, tmp_path):
    def succeed(*words):
        done = launch("spacetime", *words)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    case = tmp_path / "case.toml"
    succeed("init", "--outdoors", tmp_path)
    assert "A leak was found at 1 place" in succeed("locate", case, "--out", tmp_path / "leaks")
    overrides = (
        "[time]\nsteps = 6\n[domain]\nvertices = [9, 8, 4]\n[regularisation]\nbeta_time = "
        "1\nbeta_space = 1e-4\n"
    )
    case.write_text(f"{case.read_text()}\n{overrides}")
    assert "Peclet" not in succeed("check", case)
    printed = succeed("check", case, "--mesh")
    assert all(
        words in printed
        for words in (
            "9 x 8 x 4 vertices",
            "in 6 steps",
            "zmax open",
            "1013 hPa",
            "cell Peclet number",
            "Courant number",
        )
    )
    succeed("invert", case, "--out", tmp_path / "field", "--no-plots")
    succeed("simulate", case, "--source", "1e-5", "--out", tmp_path / "simulated.csv")
    assert (
        np.genfromtxt(tmp_path / "simulated.csv", delimiter=",", skip_header=1)[-1, 1:].min() > 1.7
    )
