"""Small files as a GIS, a CFD program or a weather service writes them, each with its meaning."""

import shutil
import sys

import firedrake as fd
import numpy as np
import pytest
from folders import DATA

import spacetime
from spacetime.case.file import read_case
from spacetime.case.planning import read_planning_case
from spacetime.cli.main import main

EXPORTS = DATA / "exports"
HALL, YARD = [15, 10, 35, 22], [40, 25, 52, 40]
# The sides and the height of each.
BUILDINGS = {
    "building-point-refused": [[*HALL, 8]],
    "buildings-in-sensors-feet": [[15.24, 9.14, 33.53, 21.34, 7.62]],
    "fence-as-building": [[*HALL, 8]],
    "geojson-lines": [[*HALL, 6.2], [*YARD, 4.1]],
    "height-under-another-name": [[*HALL, 9.5]],
    "height-unit-property": [[*HALL, 7.92]],
    "lowest-shapely-z": [[*HALL, 8]],
    "nan-height": [[*HALL, 9]],
    "osm-building-parts": [[10, 10, 44, 35, 6], [44, 10, 50, 35, 30]],
    "outline-on-a-slope": [[5, 10, 55, 22, 8]],
    "site-latitude-moves-buildings": [[*HALL, 8]],
    "underground-building": [[*HALL, 8]],
}
WINDS = ["direction-0-to-360", "full-scale-note", "rain-note", "usual-wind-titles"]
ROSES = {"rose-by-classes": [1, 3, 5], "rose-commented-header": [3.5]}
VOLUMES = {"cfd-l-shaped-room": 352, "cfd-legacy-vtk": 384, "lowest-vtk-polyhedra": 384}
OTHERS = {"offset-column-shifts-time", "some-heights-missing"}


def sides(case):
    return np.array([[*b.outline.bounds, b.height] for b in case.outdoors.buildings.each])


def edited(name, folder, old, new):
    case = shutil.copytree(EXPORTS / name, folder / name) / "case.toml"
    case.write_text(case.read_text().replace(old, new))
    return case


def test_every_folder_is_tested():
    assert {p.name for p in EXPORTS.iterdir()} == {*BUILDINGS, *WINDS, *ROSES, *VOLUMES, *OTHERS}


@pytest.mark.parallel
@pytest.mark.parametrize("name", BUILDINGS)
def test_buildings_stand_where_they_are(name):
    found = sides(read_case(EXPORTS / name / "case.toml"))
    np.testing.assert_allclose(found[:, :4], np.array(BUILDINGS[name])[:, :4], atol=0.15)
    np.testing.assert_allclose(found[:, 4], np.array(BUILDINGS[name])[:, 4], atol=0.005)


def test_missing_heights_are_counted_and_filled_and_a_far_one_is_not_needed(tmp_path):
    with pytest.raises(spacetime.InputError, match=r"1 building.*\(kiosk\).*`default_height`"):
        read_case(EXPORTS / "some-heights-missing/case.toml")
    filled = '{ file = "buildings.geojson", default_height = "10 ft" }'
    case = read_case(edited("some-heights-missing", tmp_path, '"buildings.geojson"', filled))
    assert sides(case)[:, 4].tolist() == pytest.approx([8, 3.048])


def test_check_lists_the_buildings(monkeypatch, capsys):
    case = EXPORTS / "fence-as-building/case.toml"
    monkeypatch.setattr(sys, "argv", ["spacetime", "check", str(case)])
    assert main() == 0
    printed = capsys.readouterr().out
    assert "\nbuilding pump hall: x 15 to 35.1, y 10 to 22, 8 m high\n" in printed
    assert printed.count("switch yard") == 1


@pytest.mark.parallel
@pytest.mark.parametrize("name", WINDS)
def test_notes_and_titles_that_do_no_harm(name):
    case = read_case(EXPORTS / name / "case.toml")
    u, v, _ = case.outdoors.wind.values.mean(axis=0)
    assert [np.hypot(u, v), np.degrees(np.arctan2(u, v)) + 180] == pytest.approx([3, 271], rel=0.02)
    values = case.readings.records.values
    assert [len(values), values.min(), values.max()] == [21, 1.97, 3.1]


def test_a_vanes_offset_is_no_zone(tmp_path):
    name = "offset-column-shifts-time"
    with pytest.raises(spacetime.InputError, match="set `zone`"):
        read_case(EXPORTS / name / "case.toml")
    case = read_case(edited(name, tmp_path, "[sensors]", '[time]\nzone = "UTC"\n[sensors]'))
    assert case.outdoors.wind.times[0] == -9 * 3600


@pytest.mark.parallel
@pytest.mark.parametrize("name", ROSES)
def test_a_rose_has_its_speeds_and_its_share_from_the_west(name, comm):
    u, v, _ = read_planning_case(EXPORTS / name / "case.toml", comm).case.outdoors.wind.values.T
    assert np.unique(np.hypot(u, v).round(6)).tolist() == ROSES[name]
    assert np.mean(abs(np.arctan2(v, u)) < np.pi / 8) == pytest.approx(0.3, abs=0.005)


@pytest.mark.parallel
@pytest.mark.parametrize("name", VOLUMES)
def test_a_flow_fills_its_room(name):
    transport = read_case(EXPORTS / name / "case.toml").build_transport()
    assert fd.assemble(1 * fd.dx(transport.mesh)) == pytest.approx(VOLUMES[name])
    if VOLUMES[name] == 384:
        assert fd.assemble(transport.velocity[0] * fd.dx) / 384 == pytest.approx(1.5, rel=0.01)
