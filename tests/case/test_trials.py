"""Cases as users have them. Each gives its right value, or a refusal with the cause and a cure."""

import json
import shutil
import sys
import warnings
from importlib.resources import files

import numpy as np
import pytest
import shapely
from folders import DATA

import spacetime
from spacetime.case.file import read_case
from spacetime.tables import units

TRIALS = DATA / "trials"
NOON, EAST_WIND, BIRCH = "2025-07-01T12:00:00", [-3, 0, 0], [60.3, 10, 2]
READ = {
    "candidates-degrees-and-grid": {"candidate": [26.2, 22.2, 1]},
    "components-beat-columns": {"wind": EAST_WIND},
    "degrees-and-grid": {"centre": [-101.2, 38.4], "birch": BIRCH},
    "moving-auto": {"needs_mesh": ""},
    "no-titles-first-row": {"wind_times": [0, 60, 120, 180]},
    "old-pint": {"wind": [-5, 0, 0]},
    "temperature-titled-T": {"wind_times": [0, 60, 120, 180], "wind": EAST_WIND},
    "title-newline": {"counts": [60] * 8},
    "unit-after-dash": {"wind": [-5, 0, 0]},
    "west-longitude": {"centre": [-101.2, 38.4], "birch": BIRCH},
    "zone-fraction": {"start": "2025-07-01T02:30:00+00:00"},
    "zone-offset-line": {"start": "2025-07-01T19:00:00+00:00"},
}


def beside(name, setting):
    return f'"{name}.csv"', f'{{ file = "{name}.csv", {setting} }}'


# The refusal, the edits of the case that it advises, and what is then read.
REFUSED = {
    "clock-beside-day-of-year": (
        "readings.csv.*'Year', 'DOY' unused.*hhmm",
        [beside(name, 'units = { time = "hhmm" }') for name in ("readings", "wind")],
        {"start": "2025-07-01T00:00:00", "wind_times": [0, 3540, 3600, 7140]},
    ),
    "date-typo-memory": (
        "readings.csv, row 2: 1970-01-01 is far.*skip_rows",
        [beside("readings", "skip_rows = [2]")],
        {"start": "2025-06-14T00:01:00+00:00"},
    ),
    "date-typo-message": (
        "readings.csv, row 181: 2125-06-14 is far.*skip_rows",
        [beside("readings", "skip_rows = [181]")],
        {"counts": [179] * 8},
    ),
    "degrees-under-xy": (
        "sensors.csv, row 2: 'X' and 'Y' seem to be degrees.*longitude = \"X\"",
        [beside("sensors", 'columns = { longitude = "X", latitude = "Y" }')],
        {"birch": BIRCH},
    ),
    "meshio-default": ('is not a Gmsh mesh.*file_format="gmsh"', [], None),
    "wind-300": (
        "wind.csv, row 2.*above 75 m/s.*cm/s",
        [beside("wind", 'units = { speed = "cm/s" }')],
        {"speed": 3},
    ),
}
OTHERS = {"antimeridian", "calm", "cjk-names", "mesh-steps", "out-destroys-input", "site-3km"}
OTHERS |= {"wind-through-wall"}


def assert_read(path, expected):
    case = read_case(path)
    found = {
        "birch": lambda: case.readings.positions[1],
        "candidate": lambda: case.leaks.candidates["tank"].position,
        "centre": lambda: case.outdoors.centre,
        "counts": lambda: np.bincount(case.readings.records.sensors),
        "needs_mesh": lambda: case.outdoors.needs_mesh,
        "speed": lambda: np.linalg.norm(case.outdoors.wind.values[0]),
        "start": lambda: case.calendar.date(0),
        "wind": lambda: case.outdoors.wind.values[0],
        "wind_times": lambda: case.outdoors.wind.times,
    }
    for key, value in expected.items():
        assert found[key]() == (value if isinstance(value, str) else pytest.approx(value, abs=0.06))


def test_every_folder_is_tested():
    assert {path.name for path in TRIALS.iterdir()} == {*READ, *REFUSED, *OTHERS}


@pytest.mark.parametrize("name", READ)
def test_it_is_read_as_it_was_meant(name):
    assert_read(TRIALS / name / "case.toml", READ[name])


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_and_the_advice_works(name, tmp_path):
    message, edits, expected = REFUSED[name]
    case = shutil.copytree(TRIALS / name, tmp_path / name) / "case.toml"
    with pytest.raises(spacetime.InputError, match=message):
        read_case(case)
    for old, new in edits:
        case.write_text(case.read_text().replace(old, new))
    if edits:
        assert_read(case, expected)


def test_a_calm_is_named():
    report = spacetime.locate_site(TRIALS / "calm/case.toml").report
    assert report["status"] == "inconclusive"
    assert any("wind.csv reads a speed of 0" in each for each in report["warnings"])


def test_a_site_of_3_km_has_a_result():
    leaks = spacetime.locate_site(TRIALS / "site-3km/case.toml")
    assert np.ptp(leaks.sensors.positions[:, 0]) > 2500
    assert len(leaks.sources) and (leaks.sources["z"] < 6.1).all()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("S1,100000,0,2.4", "row 3: this is over 50 km.*Mend the position"),
        ("S1,4600,0,2.4", None),
        ("S1,40000,0,2.4", None),
    ],
)
def test_one_far_sensor_works_within_the_limit(tmp_path, row, message):
    folder = shutil.copytree(TRIALS / "moving-auto", tmp_path / "case")
    titles, _, *others = (folder / "sensors.csv").read_text().splitlines()
    (folder / "sensors.csv").write_text("\n".join([titles, row, *others]))
    if message:
        with pytest.raises(spacetime.InputError, match=message):
            read_case(folder / "case.toml")
    else:
        assert spacetime.locate_site(folder / "case.toml").report["status"] != "clear"


def test_too_many_steps_are_refused_before_the_work(launch, tmp_path):
    done = launch("spacetime", "locate", TRIALS / "mesh-steps/case.toml", "--out", tmp_path)
    assert done.returncode == 2 and "10,000" in done.stderr
    assert "Building" not in done.stdout


@pytest.mark.slow
def test_wind_through_a_wall_is_told_in_the_result(launch, tmp_path):
    case = TRIALS / "wind-through-wall/case.toml"
    assert launch("spacetime", "locate", case, "--out", tmp_path, "--no-plots").returncode == 0
    report = json.loads((tmp_path / "report.json").read_text())
    assert any("crosses" in each for each in report["warnings"])


def test_a_region_across_180_degrees_is_cut(tmp_path):
    folder = shutil.copytree(TRIALS / "antimeridian", tmp_path / "case")
    for name in ("readings.csv", "wind.csv"):
        (folder / name).write_bytes((files("spacetime.cli") / "outdoors" / name).read_bytes())
    spacetime.locate_site(folder / "case.toml").save(tmp_path / "out", plots=False)
    features = json.loads((tmp_path / "out/leaks.geojson").read_text())["features"]
    point, region = (shapely.geometry.shape(each["geometry"]) for each in features[:2])
    assert region.geom_type == "MultiPolygon" and region.is_valid and region.contains(point)
    assert sorted(round(part.centroid.x) for part in region.geoms) == [-180, 180]
    assert all(part.exterior.is_ccw and part.area < 1e-7 for part in region.geoms)


def test_letters_that_the_font_lacks_give_one_notice(tmp_path, caplog):
    leaks = spacetime.locate_site(TRIALS / "cjk-names/case.toml")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        leaks.save(tmp_path)
    assert not [each for each in caught if "Glyph" in str(each.message)]
    assert caplog.text.count("font lacks") == 1


def test_a_wind_with_no_unit_is_told_in_the_result(tmp_path):
    folder = shutil.copytree(TRIALS / "moving-auto", tmp_path / "case")
    (folder / "wind.csv").write_text((folder / "wind.csv").read_text().replace(" (m/s)", ""))
    spacetime.locate_site(folder / "case.toml").save(tmp_path / "out", plots=False)
    [warning] = [w for w in spacetime.load(tmp_path / "out").report["warnings"] if "unit" in w]
    assert "wind.csv" in warning and "m/s" in warning


def test_a_library_that_does_not_start_is_no_fault_of_the_user(monkeypatch):
    units._registry.cache_clear()
    monkeypatch.setitem(sys.modules, "pint", None)
    with pytest.raises(ImportError, match="Pint"):
        read_case(TRIALS / "old-pint/case.toml")


@pytest.mark.slow
def test_tasks_that_mpi_does_not_join_are_refused(launch, tmp_path):
    slurm = {"SLURM_NTASKS": "2", "SLURM_PROCID": "1"}
    step = slurm | {"SLURM_STEP_NUM_TASKS": "2"}
    assert launch("spacetime", "init", tmp_path, **step).returncode == 0
    simulate = ["spacetime", "simulate", tmp_path / "case.toml", "--out", tmp_path / "new.csv"]
    done = launch(*simulate, **step)
    assert done.returncode == 2 and "SLURM started 2 tasks" in done.stderr
    assert not (tmp_path / "new.csv").exists()
    # Neither a batch script's own shell nor an interactive one is a task.
    missing = ["spacetime", "plot", tmp_path / "none"]
    for shell in (slurm, step | {"SLURM_PTY_PORT": "4000", "SLURM_TASK_PID": "1"}):
        assert "there is no result" in launch(*missing, **shell).stderr
