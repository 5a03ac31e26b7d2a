"""Buildings and positions in the formats of a GIS, and as the public maps export them."""

import gzip
import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pyogrio
import pytest
import shapely
from pyproj import Geod, Transformer

import spacetime
from spacetime.case.file import read_case

CENTRE, FOOT = (-104.9, 39.7), 0.3048
SENSORS = np.array([[0, 0], [60, 5], [25, 50]])
HALL, SHED = shapely.box(15, 10, 35, 22), shapely.box(40, 25, 52, 40)
FORMATS = ["geojson", "geojsonl", "shp", "gpkg", "kml", "fgb", "gml"]


def on_map(shape, crs=4326):
    """From metres east and north of the first sensor, by geodesics."""

    def moved(xy):
        bearings, lengths = np.degrees(np.arctan2(*xy.T)), np.hypot(*xy.T)
        degrees = Geod(ellps="WGS84").fwd(*np.tile(CENTRE, (len(xy), 1)).T, bearings, lengths)[:2]
        return np.transpose(Transformer.from_crs(4326, crs, always_xy=True).transform(*degrees))

    return shapely.transform(shape, moved)


def write(path, shapes, crs=4326, layer=None, **columns):
    pyogrio.raw.write(
        path,
        shapely.to_wkb([on_map(each, crs) for each in shapes]),
        [
            np.array(each, object if isinstance(each[0], str) else float)
            for each in columns.values()
        ],
        list(columns),
        driver={".kml": "LIBKML", ".geojson": "GeoJSON"}.get(path.suffix),
        geometry_type=shapes[0].geom_type,
        crs=f"EPSG:{crs}",
        layer=layer,
        layer_options={"SPATIAL_INDEX": "NO"} if path.suffix == ".fgb" else {},  # keeps the order
    )
    return path


def lines(*features):
    return "".join(
        json.dumps(
            {"type": "Feature", "properties": tags, "geometry": on_map(shape).__geo_interface__},
            sort_keys=True,
        )
        + "\n"
        for shape, tags in features
    )


def read(folder, buildings=None, positions=None, leaks=None, **outdoors):
    (folder / "w.csv").write_text("time,u,v\n2025-06-01T00:00Z,2,0\n2025-06-01T00:10Z,2,0\n")
    points = [on_map(shapely.Point(each)) for each in SENSORS]
    rows = (f"{name},{p.x!r},{p.y!r},2\n" for name, p in zip("ABC", points, strict=True))
    (folder / "s.csv").write_text("name,lon,lat,height\n" + "".join(rows))
    outdoors |= {"gas": "methane", "wind": folder / "w.csv"}
    outdoors |= {"buildings": buildings} if buildings else {}
    sensors = {"positions": positions or folder / "s.csv", "unit": "ppm"}
    case = {"outdoors": outdoors, "sensors": sensors, "leaks": leaks or {}}
    return read_case(case, with_readings=False)


def assert_buildings(case, *expected):
    found = sorted(case.outdoors.buildings.each, key=lambda each: each.outline.bounds)
    assert [each.height for each in found] == pytest.approx([height for _, height in expected])
    for each, (outline, _) in zip(found, expected, strict=True):
        assert shapely.hausdorff_distance(each.outline, outline) < 0.02


@pytest.mark.parametrize("crs", [4326, 32613, 3857])
@pytest.mark.parametrize("ending", FORMATS)
def test_a_site_in_any_format_and_system(tmp_path, ending, crs):
    points = shapely.points(SENSORS).tolist()
    sensors = write(
        tmp_path / f"s.{ending}", points, crs, name=["A", "Bö", "007"], height=[2, 3, 4]
    )
    halls = write(
        tmp_path / f"b.{ending}", [HALL, SHED], crs, name=["hall", "shed"], height=[8, 4.5]
    )
    case = read(tmp_path, halls, sensors)
    assert_buildings(case, (HALL, 8), (SHED, 4.5))
    assert {each.name for each in case.outdoors.buildings.each} == {"hall", "shed"}
    order = [case.readings.names.index(name) for name in ("A", "Bö", "007")]
    positions = case.readings.positions[order]
    np.testing.assert_allclose(positions, np.c_[SENSORS, [2, 3, 4]], atol=0.02)


def test_a_zipped_shapefile_and_its_own_code_page(tmp_path):
    (tmp_path / "in").mkdir()
    write(tmp_path / "in/b.shp", [HALL], name=["Kühlhaus"], HEIGHT_FT=[30])
    case = read(tmp_path, shutil.make_archive(tmp_path / "b", "zip", tmp_path / "in"))
    assert_buildings(case, (HALL, 30 * FOOT))
    assert case.outdoors.buildings.each[0].name == "Kühlhaus"


def test_one_package_has_all_layers(tmp_path):
    file = write(tmp_path / "site.gpkg", [HALL], layer="halls", height=[8])
    write(file, shapely.points(SENSORS).tolist(), layer="posts", name=list("ABC"), height=[2] * 3)
    assert_buildings(read(tmp_path, file, file), (HALL, 8))
    write(file, [SHED], layer="ponds", name=["pond"], height=[0])
    with pytest.raises(spacetime.InputError, match="layers halls, ponds all fit; set `layer`"):
        read(tmp_path, file, file)
    areas = {"areas": {"file": file, "layer": "ponds"}}
    case = read(tmp_path, {"file": file, "layer": "halls"}, file, areas)
    assert case.leaks.candidates["pond"].outline.area == pytest.approx(180, rel=1e-3)


@pytest.mark.parametrize(
    ("columns", "settings", "height"),
    [
        ({"BLDG_HGT": [9]}, {}, 9),
        ({"HEIGHTFT": [30]}, {}, 30 * FOOT),
        ({"Gebäudehöhe": [9]}, {}, 9),
        ({"NUM_FLOORS": [3]}, {}, 9),
        ({"height": [30], "units": ["feet"]}, {}, 30 * FOOT),
        ({"height": [9], "unit": ["Crude 2"]}, {}, 9),
        ({"height": [30]}, {"units": {"height": "ft"}}, 30 * FOOT),
        ({"H": [9], "height": [1]}, {"columns": {"height": "H"}}, 9),
        ({"Geschosse": [2]}, {"columns": {"levels": "Geschosse"}}, 6),
        ({"height": [-9999]}, {"default_height": 5}, 5),
        ({"height_amsl": [412]}, {"default_height": 5}, 5),
        ({"height": [9], "power": ["250"], "type": ["water"]}, {}, 9),
    ],
)
def test_heights_under_any_name(tmp_path, columns, settings, height):
    file = write(tmp_path / "b.gpkg", [HALL], **columns)
    assert_buildings(read(tmp_path, {"file": file, **settings}), (HALL, height))


def test_on_a_map_in_feet_a_height_must_have_its_unit(tmp_path):
    file = write(tmp_path / "b.shp", [HALL], 2232, heightroof=[30])
    with pytest.raises(spacetime.InputError, match="'heightroof' states no unit"):
        read(tmp_path, file)
    assert_buildings(read(tmp_path, {"file": file, "units": {"height": "ft"}}), (HALL, 30 * FOOT))


def test_where_keeps_some_features(tmp_path):
    file = write(tmp_path / "b.gpkg", [HALL, SHED], height=[8, 4], state=["built", "planned"])
    assert_buildings(read(tmp_path, {"file": file, "where": {"state": "built"}}), (HALL, 8))


def test_microsofts_tiles(tmp_path):
    far = shapely.box(60000, 0, 60010, 10)
    unknown = {"height": -1.0, "confidence": -1.0}
    text = lines((HALL, {"height": 6.5, "confidence": 0.9}), (SHED, unknown), (far, unknown))
    (file := tmp_path / "part-00012.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert_buildings(read(tmp_path, {"file": file, "default_height": 4}), (HALL, 6.5), (SHED, 4))


def test_overtures_buildings_and_parts(tmp_path):
    low, high = shapely.box(15, 10, 30, 22), shapely.box(30, 10, 35, 22)
    rows = [
        {"names": {"primary": "mill"}, "height": 20.0, "has_parts": True, "is_underground": False},
        {"num_floors": 2, "has_parts": False, "is_underground": False},
        {"height": 3.0, "has_parts": False, "is_underground": True},
    ]
    columns = {key: [row.get(key) for row in rows] for row in rows for key in row}
    shapes = [on_map(each).wkb for each in (HALL, SHED, shapely.box(0, 20, 9, 29))]
    geo = {"geo": json.dumps({"primary_column": "geometry", "columns": {"geometry": {}}})}
    table = pa.table(columns | {"roof_height": [2.0] * 3, "geometry": shapes}, metadata=geo)
    pyarrow.parquet.write_table(table, tmp_path / "b.parquet")
    part = {"building_id": "08b2", "is_underground": False}
    (tmp_path / "p.geojsonl").write_text(lines((low, part | {"height": 7}), (high, part)))
    case = read(tmp_path, [tmp_path / "b.parquet", tmp_path / "p.geojsonl"])
    assert_buildings(case, (low, 7), (high, 20), (SHED, 6))
    assert sum(each.name == "mill" for each in case.outdoors.buildings.each) == 2


def test_openstreetmaps_own_export(tmp_path, caplog):
    chimney, tank = shapely.box(20, 12, 24, 16), shapely.box(0, 20, 9, 29)
    ways = [
        (HALL, {"building": "industrial", "height": "8"}),
        (chimney, {"building:part": "yes", "height": "30"}),
        (SHED, {"building": "yes", "building:levels": "2", "amenity": "workshop"}),
        (tank, {"man_made": "storage_tank", "height": "12 m"}),
        (shapely.box(-9, -9, 70, 60), {"landuse": "industrial", "barrier": "fence", "height": "2"}),
        (shapely.box(70, 0, 90, 20), {"natural": "wood", "height": "20"}),
    ]
    nodes, texts = [], []
    for number, (shape, tags) in enumerate(ways, start=1):
        first = len(nodes) + 1
        nodes += on_map(shape).exterior.coords[:4]
        parts = [f'<nd ref="{first + k % 4}"/>' for k in range(5)]
        parts += [f'<tag k="{key}" v="{value}"/>' for key, value in tags.items()]
        texts.append(f'<way id="{number}">{"".join(parts)}</way>')
    heads = [f'<node id="{k}" lon="{x}" lat="{y}"/>' for k, (x, y) in enumerate(nodes, start=1)]
    text = "\n".join(['<?xml version="1.0"?>', '<osm version="0.6">', *heads, *texts, "</osm>"])
    (tmp_path / "map.osm").write_text(text)
    case = read(tmp_path, tmp_path / "map.osm")
    assert_buildings(case, (tank, 12), (HALL - chimney, 8), (chimney, 30), (SHED, 6))
    assert caplog.text.count("are left out") == 1


def test_every_file_has_the_sites_projection_and_unit(tmp_path):
    (tmp_path / "feet.csv").write_text("name,x (ft),y (ft),z (m)\nA,0,0,2\nB,200,15,2\n")
    (tmp_path / "plain.csv").write_text("name,x,y,z,radius\nvent,100,-50,3,10\n")
    tank = write(tmp_path / "t.gpkg", [shapely.Point(5, 30)], 32613, name=["tank"], height=[1])
    halls = write(tmp_path / "b.gpkg", [HALL], 32613, height=[8])
    leaks, (east, north) = {"candidates": [tmp_path / "plain.csv", tank]}, CENTRE
    case = read(tmp_path, halls, tmp_path / "feet.csv", leaks, longitude=east, latitude=north)
    assert_buildings(case, (HALL, 8))
    vent, tank = case.leaks.candidates.values()
    assert [*vent.position, vent.radius] == pytest.approx([30.48, -15.24, 3, 3.048])
    assert tank.position == pytest.approx([5, 30, 1], abs=0.02)


@pytest.mark.parametrize("mode", ["relativeToGround", "absolute", "clampToGround"])
def test_a_third_coordinate_is_a_height_only_if_it_counts_from_the_ground(tmp_path, mode):
    marks = "".join(
        f"<Placemark><name>{name}</name><Point><altitudeMode>{mode}</altitudeMode>"
        f"<coordinates>{p.x},{p.y},12</coordinates></Point></Placemark>"
        for name, p in zip("ABC", on_map(shapely.points(SENSORS)), strict=True)
    )
    kml = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>'
    (file := tmp_path / "s.kml").write_text(kml)
    if mode != "relativeToGround":
        with pytest.raises(spacetime.InputError, match=r"height.*`columns`"):
            read(tmp_path, positions=file)
        file = {"file": file, "columns": {"z": "third coordinate"}}
    assert read(tmp_path, positions=file).readings.positions[:, 2].tolist() == [12] * 3


@pytest.mark.parametrize("cut", [-40, -400])
def test_a_file_that_was_cut_short_loses_no_building_unseen(tmp_path, cut):
    text = lines((HALL, {"height": 8}), (SHED, {"height": 4}), (SHED, {"height": 5}))
    (file := tmp_path / "b.geojsonl").write_text(text[:cut])
    with pytest.raises(spacetime.InputError, match=r"b\.geojsonl"):
        read(tmp_path, file)
