"""What a file states outside the usual places is used or refused."""

import numpy as np
import pytest
from test_spellings import TIMES, rows, site

import spacetime
from spacetime.case.file import read_case

WIND, READINGS = rows("time,speed,direction", "36,90"), rows("time,A,B", "2,2.1")
IN_UTC = "time,u (m/s),v (m/s)\n2025-06-01T00:00Z,1,1\n2025-08-01T00:00Z,1,1"


def placed(note, table):
    """The note above the titles, below them, among the values and after them."""
    lines = table.split("\n")
    return ["\n".join([*lines[:k], note, *lines[k:]]) for k in (0, 1, 2, len(lines))]


def start(folder, readings, **more):
    return site(folder, readings=readings, wind_csv=IN_UTC, **more).calendar.date(0)


def speed(folder, table, wind=""):
    return np.linalg.norm(site(folder, wind, wind_csv=table).outdoors.wind.values[0])


@pytest.mark.parametrize(
    ("name", "table", "note", "message"),
    [
        ("wind_csv", WIND, "# speeds are in km/h", "speaks of km/h"),
        ("wind_csv", WIND, "# wind and temperature in km/h and C", "speaks of km/h"),
        ("wind_csv", WIND, "# speed [kn]", "speaks of kn"),
        ("wind_csv", WIND, "# on the Beaufort scale", "speaks of Beaufort"),
        ("wind_csv", WIND, "Units: imperial", "imperial|mph"),
        ("wind_csv", WIND, "# scale factor 0.1", "speaks of a scale"),
        ("wind_csv", WIND, "# direction is where the wind blows to", "comes from"),
        ("readings", READINGS, "# Methane in ppb", "speaks of ppb"),
        ("sensors", "name,x,y,z\nA,0,0,2\nB,30,10,2", "# All distances in feet", "speaks of feet"),
        (
            "sensors",
            "name,lat,lon,z\nA,38.4,101.2,2\nB,38.4,101.201,2",
            "# longitudes are degrees west",
            "speaks of the west",
        ),
    ],
)
def test_a_note_counts_wherever_it_stands(tmp_path, name, table, note, message):
    site(tmp_path, **{name: table})
    for text in placed(note, table):
        with pytest.raises(spacetime.InputError, match=message):
            site(tmp_path, **{name: text})


def test_a_yard_may_be_a_place(tmp_path):
    for text in placed("# North yard", "name,x,y,z\nA,0,0,2\nB,30,10,2"):
        assert site(tmp_path, sensors=text).readings.positions[1].tolist() == [30, 10, 2]


def test_a_note_may_be_settled_or_skipped(tmp_path):
    for row, text in zip((1, 2, 3, 5), placed("# gusts in km/h", WIND), strict=True):
        assert speed(tmp_path, text, f"skip_rows = [{row}]") == pytest.approx(36)
        assert speed(tmp_path, text, 'units = { speed = "km/h" }') == pytest.approx(10)


def test_a_unit_of_something_else_does_not_hide_a_scale(tmp_path, caplog):
    text = f"# scale factor 0.1\n{WIND}"
    with pytest.raises(spacetime.InputError, match="speaks of a scale"):
        speed(tmp_path, text, 'units = { time = "" }')
    speed(tmp_path, text, 'units = { direction = "deg" }')
    assert "which is not applied to 'speed'" in caplog.text
    assert speed(tmp_path, text, 'units = { speed = "dm/s" }') == pytest.approx(3.6)


@pytest.mark.parametrize(
    "entry",
    [
        "Time Offset: -07:00",
        "Fuseau horaire: UTC-7",
        "# time_zone = America/Phoenix",
        "Site: North; Time zone: MST",
    ],
)
def test_an_entry_gives_the_zone(tmp_path, entry):
    for text in placed(entry, READINGS):
        assert start(tmp_path, text) == "2025-07-01T19:00:00+00:00"


@pytest.mark.parametrize(
    "note",
    [
        "All times are UTC-7",
        "# Reported in MST",
        "# Time (UTC-7)",
        "# Site 4 (UTC-07:00) Arizona",
        "# Data in Pacific Daylight Time",
        "# america/phoenix",
    ],
)
def test_a_note_on_the_zone_asks_for_it_until_a_setting_agrees(tmp_path, note):
    for text in placed(note, READINGS):
        for more in ("", '[time]\nzone = "UTC"'):
            with pytest.raises(spacetime.InputError, match=r"speaks of the zone.*Set `zone`"):
                start(tmp_path, text, more=more)
        more = '[time]\nzone = "America/Phoenix"'
        assert start(tmp_path, text, more=more) == "2025-07-01T19:00:00+00:00"


@pytest.mark.parametrize(
    ("note", "zone"),
    [
        ("Times are CET; the satellite overpasses are listed in UTC", "UTC"),
        ("Times are CET; the satellite overpasses are listed in UTC", "+01:00"),
        ("# Times are local, not UTC", "-07:00"),
        ("# The logger keeps standard time", "America/Denver"),
        ("# The clock is two hours ahead of UTC", "UTC"),
        ("# Timestamps are Mountain Time", "UTC"),
    ],
)
def test_a_note_is_never_interpreted(tmp_path, note, zone):
    with pytest.raises(spacetime.InputError, match="speaks of the zone"):
        start(tmp_path, f"{note}\n{READINGS}", more=f'[time]\nzone = "{zone}"')
    case = tmp_path / "case.toml"
    beside = '{ file = "readings.csv", zone = "+01:00" }'
    case.write_text(case.read_text().replace('"readings.csv"', beside))
    assert read_case(case).calendar.date(0) == "2025-07-01T11:00:00+00:00"


@pytest.mark.parametrize(
    ("above", "expected"),
    [
        ("Wind speed unit: km/h", 10),
        ("# speed: knots", 18.52),
        ("Units,km/h", 10),
        ("Source,Elevation,Wind Speed Units\nNSRDB,1650,km/h", 10),
        ("speed scale factor: 0.1", 3.6),
        ("# rain in mm/h", 36),
        ("# Rainfall in tenths of a millimetre", 36),
        ("# Gusts reached 80 km/h; the mast is 33 feet high", 36),
        ("Units: metric", 36),
    ],
)
def test_an_entry_gives_a_unit_or_a_scale_and_other_notes_nothing(tmp_path, above, expected):
    assert speed(tmp_path, f"{above}\n{WIND}") == pytest.approx(expected)


@pytest.mark.parametrize(
    "note",
    [
        "# Saved at 14:00 GMT+2",
        "# Sensors in WEST yard",
        "# Clock drift +2 s",
        "Time offset: 3",
        "# Dates: 2025-07-01 - 2025-07-02",
        "# example.org/Europe/data",
    ],
)
def test_a_note_on_something_else_gives_no_zone(tmp_path, note):
    for text in placed(note, READINGS):
        assert start(tmp_path, text, more='[time]\nzone = "UTC"') == "2025-07-01T12:00:00+00:00"


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("TZ offset", "-7"),
        ("tzone", "MST"),
        ("Time Zone Code", "MST"),
        ("tz_name", "America/Phoenix"),
    ],
)
def test_a_column_of_zones_is_known_by_its_title(tmp_path, title, cell):
    readings = rows(f"time,{title},A,B", f"{cell},2,2")
    assert start(tmp_path, readings) == "2025-07-01T19:00:00+00:00"
    assert start(tmp_path, readings.replace("time", "time_utc", 1)) == "2025-07-01T12:00:00+00:00"


@pytest.mark.parametrize("cell", ["MST", "-07:00", "UTC-7", "america/phoenix"])
def test_a_column_that_only_looks_like_zones_counts_as_a_note(tmp_path, cell):
    readings, more = rows("time,operator,A,B", f"{cell},2,2"), '[time]\nzone = "UTC"'
    with pytest.raises(spacetime.InputError, match="speaks of the zone"):
        start(tmp_path, readings, more=more)
    titled = readings.replace("operator", "tz")
    assert start(tmp_path, titled, more=more) == "2025-07-01T19:00:00+00:00"


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("time,tz", "-420,"),
        ("time,utc_offset_min", "-300,"),
        ("time_UTC_m7", ""),
        ("time (Z-7)", ""),
        ("time (TU-7)", ""),
    ],
)
def test_an_offset_that_could_mean_several_things_is_refused(tmp_path, titles, cells):
    with pytest.raises(spacetime.InputError, match="ambiguous or unknown"):
        start(tmp_path, rows(f"{titles},A,B", f"{cells}2,2"))


@pytest.mark.parametrize("title", ["", "AM/PM"])
def test_a_column_may_tell_the_half_of_the_day(tmp_path, title):
    readings = rows(f"time (UTC),{title},A,B", "PM,2,2").replace(" 12:", " 2:")
    assert start(tmp_path, readings) == "2025-07-01T14:00:00+00:00"


def test_a_column_of_pm_may_be_about_something_else(tmp_path):
    readings = rows("time (UTC),shift,A,B", "PM,2,2")
    assert start(tmp_path, readings.replace(" 12:", " 14:")) == "2025-07-01T14:00:00+00:00"
    dust = readings.replace(" 12:", " 02:").replace("shift", "parameter")
    assert start(tmp_path, dust) == "2025-07-01T02:00:00+00:00"


def test_a_title_gives_the_order_of_a_date(tmp_path):
    readings = rows("time (mm.dd.yyyy UTC),A,B", "2,2").replace("2025-07-01", "07.01.2025")
    assert start(tmp_path, readings) == "2025-07-01T12:00:00+00:00"


@pytest.mark.parametrize(
    ("title", "expected"),
    [
        ("km/h", 10),
        ("km/h speed", 10),
        ("windSpeedKmh", 10),
        ("mph wind speed", 16.09344),
        ("Geschwindigkeit Knoten", 18.52),
        ("velocidad nudos", 18.52),
        ("wind m.p.h.", None),
        ("скорость км/ч", None),
        ("speed x10", None),
        ("speed*10", None),
        ("speed x10 (m/s)", None),
    ],
)
def test_a_named_column_keeps_the_unit_in_its_title(tmp_path, title, expected):
    given = WIND.replace("speed", title), f'columns = {{ speed = "{title}" }}'
    if expected is None:
        with pytest.raises(spacetime.InputError, match="no unit of speed"):
            speed(tmp_path, *given)
    else:
        assert speed(tmp_path, *given) == pytest.approx(expected)


def test_one_column_may_give_both_hemispheres(tmp_path):
    case = site(tmp_path, sensors="name,lat,lon,hemi,z\nA,1,5,SW,2\nB,1.001,5.001,SW,2")
    assert case.readings.positions[1] == pytest.approx([-111.3, -110.6, 2], abs=0.1)


def test_a_height_without_the_unit_of_its_neighbours_is_named(tmp_path, caplog):
    case = site(tmp_path, sensors="name,x (km),y (km),z\nA,0,0,2\nB,1,0,2")
    assert case.readings.positions[1].tolist() == [1000, 0, 2]
    assert "'z' states no unit, beside a column in km" in caplog.text


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"wind_csv": rows("time,speed,,direction", "36,km/h,90")}, "speaks of km/h"),
        ({"wind_csv": rows("time,speed,unité,direction", "36,km/h,90")}, "speaks of km/h"),
        ({"readings": rows("time,A,,B", "2000,ppb,2000")}, "speaks of ppb"),
        ({"wind_csv": rows("time,u (km/h),v", "3,3")}, "'v' states no unit"),
        ({"sensors": "name,x (ft),y,z\nA,0,0,2\nB,30,10,2"}, "'y' states no unit"),
        (
            {"wind_csv": WIND.replace("n\n", "n\n,m/s,\n") + f"\n,km/h,\n{TIMES[2]}:30,36,90"},
            "m/s & km/h",
        ),
        ({"wind_csv": WIND.replace("direction", "direction (ccw from east)")}, "comes from"),
        (
            {
                "wind_csv": WIND.replace("direction", "downwind"),
                "wind": 'columns = { direction = "downwind" }',
            },
            "comes from",
        ),
        (
            {"sensors": "name,lat,lon,direction,z\nA,1,5,W,2\nB,1.001,5.001,W,2"},
            "may be the hemisphere",
        ),
        ({"readings": rows("time (UTC),zone,A,B", "MST,2,2")}, "zone 'MST'.*taken in UTC"),
        ({"readings": rows("time,shift,A,B", "PM,2,2")}, 'title it "AM/PM"'),
        ({"readings": rows("time (yyyy-dd-mm),A,B", "2,2")}, "unusual order"),
        ({"sensors": "name,lat,lon,z\nA,38.4N,101.2O,2\nB,38.4N,101.201O,2"}, "is no angle"),
        (
            {"sensors": "name,lat,lat_min,lon,lon_min,z\nA,38,24.1,5,12,2\nB,38,24.2,5,12,2"},
            "may hold the minutes",
        ),
    ],
)
def test_what_would_be_passed_over_is_refused(tmp_path, given, message):
    with pytest.raises(spacetime.InputError, match=message):
        site(tmp_path, **given)
