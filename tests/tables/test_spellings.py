"""Spellings that are rare in a drawn site, each with its meaning."""

import json

import numpy as np
import pytest

import spacetime
from spacetime.case.file import read_case
from spacetime.tables.titles import likely_role_of, unit_in
from spacetime.tables.units import factor
from spacetime.tables.zone_words import LOCAL, STANDARD, zone_in

TIMES = "2025-07-01 12:00", "2025-07-01 12:01", "2025-07-01 12:02"


def rows(titles, cells):
    return "\n".join([titles, *(f"{time},{cells}" for time in TIMES)])


def site(folder, wind="", positions="", more="", outdoors="", **files):
    """`wind` and `positions` are settings beside those files."""
    files = {
        "sensors": "name,x,y,z\nA,0,0,2\nB,30,10,2",
        "readings": rows("time,A,B", "2,2.1"),
        "wind": rows("time,speed (m/s),direction", "3,90"),
    } | {name.removesuffix("_csv"): text for name, text in files.items()}
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)
    (folder / "case.toml").write_text(
        f'[outdoors]\ngas = "methane"\nwind = {{ file = "wind.csv"{wind and ", "}{wind} }}\n'
        f'{outdoors}\n[sensors]\nreadings = "readings.csv"\nunit = "ppm"\n'
        f'positions = {{ file = "sensors.csv"{positions and ", "}{positions} }}\n{more}'
    )
    return read_case(folder / "case.toml")


@pytest.mark.parametrize(
    ("title", "per_second"),
    [
        ("WS_kph_Avg", 1 / 3.6),
        ("windspeedmph", 0.44704),
        ("Wind Speed (mph) 10m", 0.44704),
        ("Wind speed km/hr", 1 / 3.6),
        ("Wind Speed (km/h) (avg)", 1 / 3.6),
        ("WS_ms_S_WVT", 1),
        ("speed \uff08km/h\uff09", 1 / 3.6),
        ("wind_speed_10m (km/h)", 1 / 3.6),
        ("ws_10_m_kt", 1852 / 3600),
        ("speed - furlongs", None),
        ("speed_mph (m/s)", None),
    ],
)
def test_a_unit_is_found_anywhere_in_a_title(title, per_second):
    assert unit_in(title) and factor(unit_in(title), "m/s") == pytest.approx(per_second)
    assert per_second is None or likely_role_of(title) == "speed"


@pytest.mark.parametrize(
    ("unit", "wanted", "expected"),
    [
        ("Mg/h", "g/s", 1e6 / 3600),
        ("mg/h", "g/s", 1e-3 / 3600),
        ("MG/H", "g/s", None),
        ("MG/M3", "g/m^3", 1e-3),
        ("mt/yr", "g/s", None),
        ("Nm3/h", "m^3/s", None),
        ("nm", "m", None),
        ("?g/m3", "g/m^3", None),
    ],
)
def test_a_prefix_is_never_guessed(unit, wanted, expected):
    assert factor(unit, wanted) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("title", "zone"),
    [
        ("time (UTC-7.0)", "-07:00"),
        ("time (UTC+1h)", "+01:00"),
        ("time (UTC\N{MINUS SIGN}3:30)", "-03:30"),
        ("time_utc_minus_7", "-07:00"),
        ("Date Time, GMT-04:00", "-04:00"),
        ("time (Pacific Standard Time)", "PST"),
        ("time (CET/CEST)", LOCAL),
        ("Time (LST)", STANDARD),
        ("TIMESTAMP", None),
        ("Date (yyyy-mm-dd)", None),
        ("START_DATE", None),
        ("time (ISO-8601)", None),
    ],
)
def test_a_zone_is_found_in_any_spelling(title, zone):
    assert zone_in(title) == zone


@pytest.mark.parametrize(
    "zone", ["UTC 7", "UTC+1.3", "Mountain Time", "India Standard Time", "NPT", "Berlin"]
)
def test_a_zone_that_is_not_understood_is_refused_until_it_is_set(tmp_path, zone):
    wind = rows(f"time ({zone}),speed (m/s),direction", "3,90")
    with pytest.raises(spacetime.InputError, match=r"wind\.csv states the zone.*Set `zone`"):
        site(tmp_path, wind_csv=wind)
    case = site(tmp_path, 'zone = "+02:00"', more='[time]\nzone = "+02:00"', wind_csv=wind)
    assert case.calendar.date(0) == "2025-07-01T10:00:00+00:00"


def test_a_comment_never_overrules_the_zone_of_the_case(tmp_path):
    readings, zone = rows("time,A,B", "2,2.1"), '[time]\nzone = "-07:00"'
    case = site(tmp_path, more=zone, readings=f"# Times are local, MST\n{readings}")
    assert case.calendar.date(0) == "2025-07-01T19:00:00+00:00"
    with pytest.raises(spacetime.InputError, match=r"zone 'UTC'.*taken in -07:00"):
        site(tmp_path, more=zone, readings=f"# Times are in UTC\n{readings}")


def test_a_column_may_give_each_row_its_zone(tmp_path):
    times = "2025-11-02 01:30,MDT", "2025-11-02 01:30,MST", "2025-11-02 02:30,MST"
    readings = "\n".join(["time,tz_cd,A,B", *(f"{time},2,2" for time in times)])
    wind = "time,u,v\n2025-11-02T07:30Z,1,1\n2025-11-02T09:30Z,1,1"
    case = site(tmp_path, readings=readings, wind_csv=wind)
    assert np.unique(case.readings.records.times).tolist() == [0, 3600, 7200]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sensors": "name,x,y,z\nA,0,0,852\nB,30,10,853"}, r"row 2.*above sea level.*m agl"),
        ({"sensors": "name,x,y,z (m AMSL)\nA,0,0,12\nB,30,10,13"}, "above sea level"),
        ({"sensors": "name,lat (S),lon,z\nA,-0.001,5,2\nB,0.001,5,2"}, "row 2.*hemisphere"),
        ({"sensors": "name,lat,lon,z\nA,-38.4 N,5,2\nB,38.4 N,5,2"}, "row 2.*do not agree"),
        ({"sensors": "name,lat,lon,z\nA,5 E,38.4 N,2\nB,5 E,38.4 N,2"}, "row 2.*is no longitude"),
        ({"sensors": "name,lat (ddmm.mm),lon,z\nA,38,5,2\nB,38,5,2"}, "ddmm"),
        (
            {
                "sensors": "name,x,y,z\nA,4252490,307885,2\nB,4252498,307945,2",
                "positions": "crs = 32614",
            },
            "row 2: this is not where EPSG:32614",
        ),
        ({"positions": "crs = 5703"}, "crs must be a map's"),
        (
            {
                "wind_csv": rows("time,speed (km/h),direction", "30,90")
                + "\n2025-07-01 12:03,99.9,90"
            },
            "row 5.*mark for a gap",
        ),
        ({"wind_csv": rows("time,speed (m/s),direction (to)", "3,90")}, "blows to"),
        (
            {"wind_csv": rows("time,u,v,ws", "3,0,3"), "wind": 'columns = { speed = "ws" }'},
            "names a speed",
        ),
        ({"wind": 'columns = { x = "direction" }'}, "direction"),
        ({"more": '[time]\nstart = "1970-01-01"'}, "55.5 years, and the limit is 20"),
        ({"more": "[time]\nsteps = 1000000000"}, "limit of 1,000,000"),
    ],
)
def test_what_cannot_be_meant_is_refused(tmp_path, given, message):
    with pytest.raises(spacetime.InputError, match=message):
        site(tmp_path, **given)


@pytest.mark.parametrize(
    ("given", "key"),
    [({"wind": 'origin = "2025-01-01"'}, "origin"), ({"positions": 'zone = "UTC"'}, "zone")],
)
def test_a_setting_for_dates_that_is_not_needed_is_named(tmp_path, caplog, given, key):
    assert site(tmp_path, **given).calendar == site(tmp_path).calendar
    assert caplog.text.count(f"`{key}` has no effect") == 1


def test_other_tables_follow_the_sensors_onto_their_grid(tmp_path):
    """Grid north is 1.37 degrees west of true north here: -2.2 sin(38.4)."""
    case = site(
        tmp_path,
        positions="crs = 32614",
        outdoors='buildings = "sheds.csv"',
        more='[leaks]\ncandidates = "tanks.csv"',
        sensors="name,x,y,z\nA,307885,4252490,2\nB,307885,4252590,2",
        tanks="name,easting,northing,z\ntank,307885,4252540,1",
        sheds="xmin,xmax,ymin,ymax,height\n307895,307905,4252535,4252545,3",
    )
    north = 100 * np.array([-np.sin(np.radians(1.367)), np.cos(np.radians(1.367))])
    assert case.readings.positions[1, :2] == pytest.approx(north, abs=0.02)
    assert case.leaks.candidates["tank"].position[:2] == pytest.approx(north / 2, abs=0.02)
    assert case.outdoors.buildings.highest_within(north / 2 + [13, -1], north / 2 + [15, 1]) == 3


def test_a_line_of_geojson_is_a_beam(tmp_path):
    shapes = {"A": ("Point", [5, 0]), "B": ("LineString", [[5, 0.001], [5.001, 0.001]])}
    features = [
        {"id": name, "properties": {"height": 2}, "geometry": {"type": kind, "coordinates": at}}
        for name, (kind, at) in shapes.items()
    ]
    case = site(tmp_path, sensors=json.dumps({"type": "FeatureCollection", "features": features}))
    assert case.readings.ends == pytest.approx(np.array([[0, 0, 2], [111.3, 110.6, 2]]), abs=0.1)


def test_a_table_of_numbers_alone_keeps_its_first_row(tmp_path):
    case = site(
        tmp_path,
        "columns = { time = 1, u = 2, v = 3 }",
        readings="time,A,B\n0,2,2\n60,2,2\n120,2,2",
        wind_csv="0,1,0\n60,2,0\n120,3,0",
    )
    assert case.outdoors.wind.values[:, 0].tolist() == [1, 2, 3]


def test_a_path_may_be_in_degrees(tmp_path):
    case = site(
        tmp_path,
        more='paths = "drone.csv"',
        sensors="name,lat,lon,height\nA,0,5,2",
        drone=rows("time,sensor,lat,lon,height", "B,0.001 S,5.001 E,20"),
    )
    assert case.readings.paths["B"].values[0] == pytest.approx([111.3, -110.6, 20], abs=0.1)
