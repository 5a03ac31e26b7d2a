"""Files that are easy to misread. Each gives its right value, or advice that leads to it."""

import re
import shutil

import numpy as np
import pytest
from folders import DATA

import spacetime
from spacetime.case.file import read_case

FAULTS = DATA / "faults"
CLEAN = [2.01, 2.04, 2.02, 2.05, 2.03, 2.10, 2.31, 2.62, 2.44, 2.18]
NOON, WEST = "2025-06-14T12:00:00", [[4, 0]] * 4
WIND = '"wind.csv"'


def setting(text):
    return "case.toml", "[sensors]", f"[sensors]\n{text}"


# By folder: what is read, and `notice` for the words that must be said.
READ = {
    "bracket-in-name": {"values": CLEAN},
    "compass-letters": {"first_wind": [4, 0]},
    "date-column-dropped": {"start": "2025-06-14T23:40:00", "end": 2400, "values": CLEAN},
    "datetime-beside-time": {"start": NOON, "end": 2400},
    "datum-taken-for-date": {"start": NOON + "+00:00", "end": 2400},
    "factor-by-name-incomplete": {"notice": "factor is not given for birch"},
    "formula-blank": {"count": 16},
    "nondetect-prefix": {"values": [0.25, 0.25, 0.8, 1.1, 0.25, *CLEAN[5:]]},
    "origin-serial-days": {"start": "2025-06-14T00:00:00", "end": 4 * 86400},
    "split-date-columns": {"start": NOON, "end": 2400},
    "time-with-dots": {"start": NOON, "end": 2400, "values": CLEAN},
    "wind-calm-dropped": {"wind": [[2, 0], [0, 0], [0, 0], [2, 0]]},
    "wind-direction-unit": {"wind": WEST},
    "wind-outage-bridged": {"notice": "hole.* covers 100% of the case"},
    "wind-speed-time-unit": {"wind": [[240, 0]] * 4},
    "wind-speed-unit": {"wind": [[5, 0]] * 4, "notice": "from km/h to m/s"},
    "wind-w-gap-drops-row": {"wind": [[2, 2], [0, 4], [0, 4], [2, 2]]},
    "xlsx-decimal": {"first": 1.912},
    "zone-above-titles": {"wind": WEST},
    "zone-in-title": {"wind": WEST},
}
# By folder: the refusal, the edits that it advises, and what is then read.
REFUSED = {
    "columns-typo-ignored": (
        "no column 'GPS_time'.*did you mean 'GPS time'",
        [("case.toml", "GPS_time", "GPS time")],
        {"start": "2025-06-14T12:07:00"},
    ),
    "ditto": ("row 22: a quote opens", [("r.csv", '"', "")], {"count": 200}),
    "equal-titles-no-cure": (
        r"columns = \{ sensor = 1 \}",
        [("case.toml", 'sensor = "name"', "sensor = 1")],
        {"values": CLEAN},
    ),
    "factor-hides-units": (
        "different units, ppb, ppm.*its own `factor`",
        [("case.toml", "0.00065", "{ alder = 1, birch = 0.001 }")],
        {"count": 10},
    ),
    "latlon-as-metres": ("'longitude' is in degrees", [], None),
    "long-table-two-species": (
        "'parameter' has 'dust', 'ozone'.*where",
        [setting('where = { "parameter" = "dust" }')],
        {"values": [8] * 10, "notice": r"10 row\(s\), from row 3, are left out"},
    ),
    "open-quote": ("row 22: a quote opens", [("r.csv", '"', "")], {"count": 200, "end": 990}),
    "sentinel-unlisted": (
        "'-200' looks like a mark for a gap",
        [setting("missing = [-200]"), ("case.toml", WIND, f"{WIND}, missing = [999.9]")],
        {"count": 7, "wind": WEST},
    ),
    "xlsxwriter-zero": ("formula that was never worked out", [], None),
}
AREAS = {
    "arc-centre-pieces": {},
    "group-with-inner-face": {"outside": 28},
    "mesh-negative-tag": {"inlet": 200},
    "msh22-elementary-tags": {"floor": 8, "inlet": 2, "outlet": 2, "walls": 16},
    "msh41-negative-tags": {"outside": 28},
    "msh41-partitioned": {"floor": 8, "inlet": 2, "outlet": 2, "walls": 16},
}
OTHERS = {"all-clean-warning", "mesh-sensor-in-notch", "wind-through-wall"}


def edited(name, tmp_path, edits):
    shutil.copytree(FAULTS / name, tmp_path, dirs_exist_ok=True)
    for file, old, new in edits:
        text = (tmp_path / file).read_text()
        assert old in text
        (tmp_path / file).write_text(text.replace(old, new))
    return tmp_path / "case.toml"


def assert_read(path, expected, caplog):
    case = read_case(path)
    values, wind = case.readings.records.values, case.transport.coefficients["velocity"]
    found = {
        "values": lambda: values,
        "first": lambda: values[0],
        "count": lambda: len(values),
        "end": lambda: case.time.end,
        "wind": lambda: wind.table.step_means(case.time)[:, :2],
        "first_wind": lambda: wind.table.values[0, :2],
    }
    for key, value in expected.items():
        if key == "notice":
            assert re.search(value, caplog.text)
        elif key == "start":
            assert case.calendar.date(0) == value
        else:
            np.testing.assert_allclose(found[key](), value, atol=1e-12)


def test_every_folder_is_tested():
    assert {path.name for path in FAULTS.iterdir()} == {*READ, *REFUSED, *AREAS, *OTHERS}


@pytest.mark.parametrize("name", READ)
def test_it_is_read_as_it_was_meant(name, caplog):
    assert_read(FAULTS / name / "case.toml", READ[name], caplog)


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_and_the_advice_works(name, tmp_path, caplog):
    message, edits, expected = REFUSED[name]
    with pytest.raises(spacetime.InputError, match=message):
        read_case(FAULTS / name / "case.toml")
    if edits:
        assert_read(edited(name, tmp_path, edits), expected, caplog)


def test_listing_one_mark_leaves_the_guard_on(tmp_path):
    with pytest.raises(spacetime.InputError, match=r"wind.csv.*'999.9' looks like a mark"):
        read_case(edited("sentinel-unlisted", tmp_path, [setting("missing = [-200]")]))
    edits = [setting("missing = [-200]"), ("readings.csv", "2.62", "1e30")]
    with pytest.raises(spacetime.InputError, match="'1e30' looks like a mark"):
        read_case(edited("sentinel-unlisted", tmp_path, edits))


@pytest.mark.parametrize(
    ("more", "speed"),
    [
        ('profile = "1/3.6"', 18),
        ('profile = "(z/10)^0.2 * 1000 / 3600"', 18),
        ('profile = "z^0.2", units = { speed = "" }', 18),
        ('profile = "z^0.2", units = { speed = "km/h" }', 5),
        ('units = { speed = "knots" }', 18 * 1852 / 3600),
        ('profile = "z^0.2"', None),
    ],
)
def test_a_speed_is_never_converted_twice(tmp_path, caplog, more, speed):
    path = edited("wind-speed-unit", tmp_path, [("case.toml", WIND, f"{WIND}, {more}")])
    if speed is None:
        with pytest.raises(spacetime.InputError, match="If `profile` converts it"):
            read_case(path)
    else:
        assert_read(path, {"first_wind": [speed, 0]}, caplog)


@pytest.mark.parametrize("name", AREAS)
def test_boundaries_have_their_areas(name):
    from spacetime.discrete.model import DiscreteTransport

    [path] = (path for path in (FAULTS / name).glob("*.msh") if path.stem in ("mesh", "site"))
    mesh, names = spacetime.read_gmsh(path)
    model = DiscreteTransport(spacetime.Transport(mesh, 1.0), spacetime.TimeGrid(0, 1, 1))
    areas = model.boundary_areas()
    assert {title: areas[marker] for title, marker in names.items()} == pytest.approx(AREAS[name])


@pytest.mark.parametrize(
    ("name", "twin"),
    [("msh22-elementary-tags", "case41"), ("msh41-negative-tags", "case-unsigned")],
)
def test_twin_meshes_give_the_same_readings(name, twin):
    first, second = (simulated(FAULTS / name / f"{each}.toml") for each in ("case", twin))
    np.testing.assert_allclose(first, second, rtol=0.05)


def simulated(path):
    case = read_case(path, with_readings=(path.parent / "readings.csv").exists())
    return spacetime.simulate(
        case.build_transport(), case.time, 1.0, case.readings.positions, names=case.readings.names
    ).values


def test_a_condition_does_not_hold_on_inner_faces():
    assert simulated(FAULTS / "group-with-inner-face/case.toml")[-1].min() > 0.5


def test_a_group_with_no_faces_is_called_empty(tmp_path):
    edits = [("site.msh", '2 2 "inlet"', '2 7 "inlet"')]
    with pytest.raises(spacetime.InputError, match="'inlet' has no faces"):
        read_case(edited("mesh-negative-tag", tmp_path, edits))


@pytest.mark.parallel
def test_a_sensor_in_a_notch_is_given_its_distance():
    with pytest.raises(spacetime.InputError, match=r"birch .* in a hole .* distance of 4$"):
        simulated(FAULTS / "mesh-sensor-in-notch/case.toml")


@pytest.mark.filterwarnings("error")
def test_readings_of_zero_are_drawn_without_a_warning(tmp_path):
    result = spacetime.solve(read_case(FAULTS / "all-clean-warning/case.toml").build_problem())
    result.save(tmp_path)
    assert not result.source.any()
    assert (tmp_path / "report.html").exists()
