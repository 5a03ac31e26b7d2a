import json

import numpy as np
import pytest
import shapely
from pyproj import Geod, Transformer

import spacetime
from spacetime.case.file import read_case

SQUARE = [[0, 0], [10, 0], [10, 10], [0, 10], [0, 0]]
YARD = [[3, 3], [3, 6], [6, 6], [6, 3], [3, 3]]
IN_METRES = "name,x,y,z\nA,-20,0,2\nB,30,5,2\nC,5,30,2\n"
CENTRE = 8.5, 47.25
IN_DEGREES = "name,longitude,latitude,height\nA,8.5,47.25,2\nB,8.5006,47.2503,2\n"
TITLES = "name,xmin,xmax,ymin,ymax,height\n"


def feature(rings=(SQUARE,), kind="Polygon", **properties):
    geometry = {"type": kind, "coordinates": rings}
    return {"type": "Feature", "properties": {"name": "hall"} | properties, "geometry": geometry}


def read(folder, content, sensors=IN_METRES, leaks=None, crs=None, **outdoors):
    if not isinstance(content, str):
        system = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
        content = json.dumps({"type": "FeatureCollection", "features": content} | system)
    name = "buildings.geojson" if content.startswith("{") else "buildings.csv"
    wind = "time,u,v\n2025-06-01T00:00Z,2,0\n2025-06-01T00:10Z,2,0\n"
    for file, text in {
        name: content,
        "s.csv": sensors,
        "w.csv": wind,
        "c.csv": leaks or "",
    }.items():
        (folder / file).write_text(text)
    site = {"gas": "methane", "wind": folder / "w.csv", "buildings": folder / name} | outdoors
    case = {"outdoors": site, "sensors": {"positions": folder / "s.csv", "unit": "ppm"}}
    case["leaks"] = {"candidates": folder / "c.csv"} if leaks else {}
    return read_case(case, with_readings=False).outdoors.buildings.each


@pytest.mark.parametrize(
    ("text", "scale"),
    [
        (TITLES + "hall,0,10,1,7,8\n", 1),
        ("Height (m);Y max;Y min;X_max;x_min;Building\n8,0;7;1;10;0;hall\n", 1),
        ("name,minx,miny,maxx,maxy,height_m,use\nhall,0,1,10,7,8,store\n", 1),
        ("name,xmin_ft,xmax_ft,ymin [ft],ymax (ft),height in ft\nhall,0,10,1,7,8\n", 0.3048),
    ],
)
def test_boxes_in_any_dress(tmp_path, text, scale):
    [hall] = read(tmp_path, text)
    assert hall.name == "hall"
    assert [*hall.outline.bounds, hall.height] == pytest.approx(scale * np.array([0, 1, 10, 7, 8]))


def test_a_row_of_totals_is_no_building(tmp_path):
    with pytest.raises(spacetime.InputError, match="row 4: this sums up"):
        read(
            tmp_path, "name,xmin,xmax,ymin,ymax,height\na,0,2,0,2,3\nb,4,6,4,6,3\nTotal,4,8,4,8,6\n"
        )


@pytest.mark.parametrize(
    ("tags", "height"),
    [
        ({"height": 8}, 8),
        ({"HEIGHT": "7,5"}, 7.5),
        ({"height": "12 m", "building:levels": "2"}, 12),
        ({"height": "30 ft"}, 9.144),
        ({"height": "26'3\""}, 8.001),
        ({"height_ft": 30}, 9.144),
        ({"height": None, "building:levels": "2", "roof:levels": 1}, 9),
        ({"tags": {"building": "yes", "height": "6"}}, 6),
        ({"other_tags": '"building:levels"=>"4","roof:shape"=>"flat"'}, 12),
    ],
)
def test_heights_as_maps_give_them(tmp_path, tags, height):
    assert read(tmp_path, [feature(**tags)])[0].height == pytest.approx(height)


def test_yards_parts_closed_ways_and_what_is_no_building(tmp_path, caplog):
    beside = (np.array(SQUARE) + np.array([10, 0])).tolist()
    features = [
        feature([[SQUARE, YARD], [beside]], "MultiPolygon", height=5),
        feature(beside, "LineString", building="yes", height=9),
        feature([1, 1], "Point", name="door", entrance="main"),
    ]
    assert [each.outline.area for each in read(tmp_path, features)] == [191, 100]
    assert "no buildings above the ground, and are left out: door" in caplog.text


@pytest.mark.parametrize("given", ["sensors", "location", "grid"])
def test_degrees_become_metres(tmp_path, given):
    corners = np.array(SQUARE) @ [1j, 1] + 5 + 12j
    ends = Geod(ellps="WGS84").fwd(
        *np.tile(CENTRE, (5, 1)).T, np.angle(corners, True), abs(corners)
    )[:2]
    if given == "grid":
        ends = Transformer.from_crs(4326, 32632, always_xy=True).transform(*ends)
    settings = {
        "sensors": {"sensors": IN_DEGREES},
        "location": {"longitude": CENTRE[0], "latitude": CENTRE[1]},
        "grid": {"sensors": IN_DEGREES, "crs": "urn:ogc:def:crs:EPSG::32632"},
    }
    [hall] = read(tmp_path, [feature([np.transpose(ends).tolist()], height=5)], **settings[given])
    assert shapely.hausdorff_distance(hall.outline, shapely.box(12, 5, 22, 15)) < 0.01


ANGULAR = [(CENTRE + 1e-5 * np.array(SQUARE) + 1e-4).tolist()]
BEAM = "name,x,y,z,x2,y2,z2\nA,-20,5,2,30,5,{}\n"


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (TITLES + "hall,0,10,1,7,\n", {}, r"1 building.s. have no height .hall.*default_height"),
        ("name,xmin,xmax,ymin,ymax\nhall,0,10,1,7\n", {}, "columns = { height"),
        (TITLES + "hall,10,0,1,7,8\n", {}, "hall needs xmin < xmax"),
        (TITLES + "hall,0,10,1,7,-1\n", {}, "have no height"),
        (TITLES + "hall,0,10,1,7,900\n", {}, "hall cannot be 900 m high"),
        (TITLES[:-1] + " above sea\nhall,0,10,1,7,88\n", {}, "no unit of length"),
        (TITLES[:-1] + ",angle\nhall,0,10,1,7,8,30\n", {}, "'angle' cannot be used"),
        (TITLES + "hall,0,10,1,7,8\n", {"sensors": IN_DEGREES}, "set its `crs`"),
        (
            TITLES + "hall,20,40,1,7,8\n",
            {},
            r"sensor B at \(30, 5, 2\) is inside the building hall",
        ),
        ([feature(height=8)], {"leaks": "name,x,y,z\nvalve,5,5,1\n"}, "candidate valve .* inside"),
        ([feature(height=8)], {"sensors": BEAM.format(10)}, "sensor A .* a beam through"),
        ([feature()], {}, "have no height"),
        ([feature(height="tall")], {}, "row 1.*'tall' is no length"),
        ([feature(height=8, height_ft=8)], {}, "hall has several heights"),
        (
            [feature([[[0, 0], [9, 9], [9, 0], [0, 9], [0, 0]]], height=8)],
            {},
            "hall has a broken .*Self",
        ),
        ([feature([SQUARE[:-1]], height=8)], {}, "hall has a broken outline"),
        ([feature(SQUARE[:-1], "LineString", building="yes")], {}, "hall has a broken outline"),
        ([feature(ANGULAR, height=8)], {}, "is in degrees, and the sensors are not"),
        ([feature(height=8)], {"sensors": IN_DEGREES}, "is not in degrees"),
        (
            [feature(np.flip(ANGULAR, 2).tolist(), height=8)],
            {"sensors": IN_DEGREES},
            "longitude first",
        ),
        ([feature(height=8)], {"crs": "EPSG:3857"}, "not metres on the ground"),
        ([feature(height=8)], {"crs": "EPSG:2263"}, "not metres on the ground"),
        ([], {}, "no features"),
        ('{"type": "Feature', {}, "no vector file"),
        ([feature(height=8)], {"roughness": 0}, "roughness must be above 0"),
        ([feature(height=8)], {"roughness": 30}, "roughness is a length in metres"),
    ],
)
def test_what_cannot_be_used_is_named(tmp_path, content, settings, message):
    with pytest.raises(spacetime.InputError, match=message):
        read(tmp_path, content, **settings)


def test_a_yard_a_roof_a_wall_and_a_beam_above_are_outside(tmp_path):
    leaks = "name,x,y,z\nyard,4,4,1\nroof,8,8,8\nwall,10,5,1\n"
    assert read(tmp_path, [feature([SQUARE, YARD], height=8)], BEAM.format(20), leaks)
