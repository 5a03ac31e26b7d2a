import csv
import io
import shutil
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from folders import DATA, SHARED
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import spacetime
from spacetime.case.file import read_case

BOX = DATA / "small-box"
SENSORS, READINGS = (
    list(csv.reader((BOX / name).read_text().splitlines()))
    for name in ("sensors.csv", "readings.csv")
)
CLEAN = np.array(READINGS[1:], float)
START = datetime(2024, 3, 14, 11, 30)
HOUR_OF_DATES = 'start = 2024-03-14T11:30:00\nend = 2024-03-14T12:30:00\nunit = "h"'
HOUR_IN_UTC = HOUR_OF_DATES.replace(":00\n", ":00Z\n")
seeded = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


def text(rows, delimiter=",", **more):
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter, **more).writerows(rows)
    return stream.getvalue()


def workbook(rows):
    def typed(cell):
        try:
            return float(cell)
        except (TypeError, ValueError):
            return cell

    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = "Notes come first"
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(list(map(typed, row)))
    book.save(stream)
    return stream.getvalue()


def read(folder, readings=None, sensors=None, setting="", time="end = 1.0"):
    for name, content in (("readings.csv", readings), ("sensors.csv", sensors)):
        content = (BOX / name).read_bytes() if content is None else content
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    case = (BOX / "case.toml").read_text().replace("start = 0.0\nend = 1.0", time)
    (folder / "case.toml").write_text(case.replace("[sensors]", f"[sensors]\n{setting}"))
    return read_case(folder / "case.toml").readings


def assert_clean(readings):
    np.testing.assert_allclose(readings.times, CLEAN[:, 0], rtol=0, atol=1e-14)
    np.testing.assert_array_equal(readings.values, CLEAN[:, 1:])
    np.testing.assert_array_equal(readings.positions, np.array(SENSORS)[1:, 1:].astype(float))


def as_long(rows):
    names = rows[0][1:]
    pairs = [
        [r[0], name, value] for r in rows[1:] for name, value in zip(names, r[1:], strict=True)
    ]
    return [["Timestamp", "Sensor ID", "Value"], *pairs]


def dated(spell):
    stamps = [spell(START + timedelta(hours=float(row[0]))) for row in READINGS[1:]]
    return [
        READINGS[0],
        *([stamp, *row[1:]] for stamp, row in zip(stamps, READINGS[1:], strict=True)),
    ]


SAVINGS = {
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda rows: text(rows, "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda rows: text(rows).encode("utf-16-le"),
    "code page": lambda rows: text([["Gerät µ"], *rows]).encode("cp1252"),
    "old Mac": lambda rows: text(rows, lineterminator="\r"),
    "decimal commas": lambda rows: "sep=;\n" + text(rows, ";").replace(".", ","),
    "quoted decimal commas": lambda rows: text(rows, quoting=csv.QUOTE_ALL).replace(".", ","),
    "spaces around": lambda rows: text(rows).replace(",", " , "),
    "spaces and quotes": lambda rows: text(rows, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "spaces between": lambda rows: text(rows).replace(",", "   "),
    "titles in a comment": lambda rows: "# " + text(rows[:1], ";") + text(rows[1:], " "),
    "numbered rows": lambda rows: text([[k or "#", *row] for k, row in enumerate(rows)], " "),
    "commas at the ends": lambda rows: text([rows[0], *([*row, ""] for row in rows[1:])]) + ",,\n",
    "titles and units": lambda rows: text(
        [["Export"], ["Time", "noon"], [], rows[0], ["m"] * len(rows[0]), *rows[1:]]
    ),
    "units in titles": lambda rows: text(
        [[rows[0][0], *(f"{t} [m]" for t in rows[0][1:])], *rows[1:]]
    ),
    "other case": lambda rows: text([[title.swapcase() for title in rows[0]], *rows[1:]]),
    "extra columns": lambda rows: text(
        [["row", *rows[0], "note"], *([k, *r, "a,\nb"] for k, r in enumerate(rows[1:]))]
    ),
    "notes and titles again": lambda rows: text(
        [*rows[:3], [], ["# serviced"], rows[0], *rows[3:], ["End"]]
    ),
    "minus signs": lambda rows: text(rows).replace(",-", ",\N{MINUS SIGN}"),
    "workbook": lambda rows: workbook([["Export"], [], *rows]),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_table_saved_another_way_gives_the_same_readings(tmp_path, saving):
    assert_clean(read(tmp_path, SAVINGS[saving](READINGS), SAVINGS[saving](SENSORS)))


@pytest.mark.parametrize("rows", [READINGS, as_long(READINGS)], ids=["wide", "long"])
def test_rows_may_come_in_any_order_and_twice(tmp_path, rows):
    assert_clean(read(tmp_path, text([rows[0], *rows[:0:-1], rows[3]])))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%-m/%d/%Y %-I:%M:%S %p",
        "%d-%b-%y %H:%M:%S",
        "%a, %d %B %Y %H:%M:%S",
        "%b %d, %Y %I:%M:%S%p",
        "%Y%m%dT%H%M%S",
    ],
)
def test_dates_in_the_usual_spellings(tmp_path, pattern):
    assert_clean(read(tmp_path, text(dated(lambda t: t.strftime(pattern))), time=HOUR_OF_DATES))


@pytest.mark.parametrize(
    ("spell", "setting"),
    [
        (lambda t: f"{t}Z", ""),
        (lambda t: f"{t} UTC", ""),
        (lambda t: t.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=-t.minute // 4))), ""),
        (lambda t: f"{t + timedelta(hours=5.5):%d.%m.%Y %H:%M:%S} +0530", ""),
        (lambda t: t + timedelta(hours=1), 'zone = "Europe/Berlin"'),
        (lambda t: f"{t - timedelta(hours=4)} EDT", 'zone = "America/New_York"'),
        (lambda t: t.replace(tzinfo=UTC).timestamp() / 3600, "origin = 1970-01-01T00:00:00Z"),
        (lambda t: f"{t:%j of %Y, %H%M%S}", 'date_format = "%j of %Y, %H%M%S"\nzone = "UTC"'),
    ],
)
def test_zones_and_origins(tmp_path, spell, setting):
    readings = read(tmp_path, text(dated(spell)), setting=setting, time=HOUR_IN_UTC)
    assert_clean(readings)


@pytest.mark.parametrize("save", [text, workbook])
def test_the_date_and_the_time_may_have_a_column_each(tmp_path, save):
    rows = [[t.date(), t.time(), *rest] for t, *rest in dated(lambda t: t)[1:]]
    assert_clean(read(tmp_path, save([["Date", *READINGS[0]], *rows]), time='unit = "h"'))


def test_a_stated_unit_of_time_is_converted(tmp_path):
    rows = [
        ["Elapsed time [min]", *READINGS[0][1:]],
        *([60 * float(t), *r] for t, *r in READINGS[1:]),
    ]
    assert_clean(read(tmp_path, text(rows), time='end = 1\nunit = "h"'))


@pytest.mark.parametrize(
    ("cells", "setting", "expected"),
    [
        (["", "NaN", '"NAN"', "#N/A", "2"], "", [2]),
        (["-9999.0", "ERR", "2"], 'missing = [-9999, "err"]', [2]),
        (["-9999", "2"], "missing = []", [-9999, 2]),
        (["<0.01", "< 1", "2"], 'below_limit = "half"', [0.005, 0.5, 2]),
        (["<0.01", "2"], 'below_limit = "missing"', [2]),
        (['"1,234.5"', '"1,234"'], "", [1234.5, 1234]),
        (['"1.234,5"', "1 234"], "", [1234.5, 1234]),
        (['"1,234"'], 'decimal = ","', [1.234]),
        (["1E-3", "+.5", "5."], "", [0.001, 0.5, 5]),
    ],
)
def test_gaps_limits_and_marks(tmp_path, cells, setting, expected):
    table = "time,S001\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells))
    assert (
        read(tmp_path, table, setting=setting, time="end = 9").records.values.tolist() == expected
    )


@pytest.mark.parametrize(("policy", "expected"), [("mean", 3), ("first", 1), ("last", 6)])
def test_repeated_times_follow_the_setting(tmp_path, policy, expected):
    table = "time,S001\n1,1\n0,7\n1,2\n1,6\n"
    readings = read(tmp_path, table, setting=f'repeated = "{policy}"')
    assert readings.records.values.tolist() == [7, expected]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("time,S001\n0,1\n1,high\n", "row 3, column 'S001': 'high' is not a number.*`missing`"),
        ("time,S001\n0,1\n1,inf\n", "row 3.*not finite"),
        ("time,S001\n0,1\n\n1,-9999\n", "row 4.*mark for a gap"),
        ("time,S001\n0,<0.01\n", "row 2.*below_limit"),
        ('time,S001\n0,"1,234"\n', "row 2.*decimals or thousands"),
        ("time;S001\n0;1.234\n", "row 2.*decimals or thousands"),
        ("time;S001\n0;0,5\n1;0,25\n2;0.5\n", "row 4.*decimal mark ','"),
        ("time,S001\n0,0,5\n1,0,25\n", "row 2: 3 values under 2 titles"),
        ("time,S001,S002\n0,1,2\n1,3\n2,3,4\n", "row 3: 2 values under 3 titles"),
        ("time,S001\n0,1\n1,2\n0,3\n", "row 4: sensor S001 has another value.*row 2.*repeated"),
        ("time,S001\n0,1\n1,2\nTotal,3\n", "row 4.*'Total' is not a number"),
        ("time,S001\nO,1\n1,2\n2,2\n", "row 2.*'O' is not a number"),
        ("time,S001,s001\n0,1,2\n", "S001 has several columns"),
        ("time,S001,SOO2\n0,1,2\n", "nothing for S002.*numbers for 'SOO2'.*columns"),
        ("time,S001,S002\n0,1,2\ntime,S002,S001\n1,2,1\n", "row 3: other titles begin"),
        ("time,S001 (ppm),S002 (ppb)\n0,1,2\n", "different units, ppb, ppm"),
        ("t,timestamp,S001\n0,0,1\n", "one column for 'time', and has several"),
        ("when,S001\n0,1\n", "needs a row of titles.*row 1 has 'when', 'S001'"),
        ("time,sensor,value\n0,S001,1\n1,,2\n", "row 3: the reading has no sensor"),
        ("time,S001\n", "no row of values"),
        ("", "is empty"),
        (b"PK\x03\x04 cut short", "no xlsx workbook"),
        (workbook([["time", "S001"], [0, "=1+1"]]), "row 2.*'=1\\+1' is not a number"),
    ],
    ids=lambda value: None if isinstance(value, str) else "bytes",
)
def test_a_faulty_table_is_refused_with_its_row(tmp_path, table, message):
    with pytest.raises(spacetime.InputError, match=message):
        read(tmp_path, table)


@pytest.mark.parametrize(
    ("stamps", "time", "message"),
    [
        (["01/02/2024 10:00", "01/02/2024 11:00"], "", "row 2.*date_order"),
        (["13/02/2024", "02/14/2024"], "", "is no date like the others"),
        (["2024-02-28", "2024-02-30"], "", "row 3.*is no date"),
        (["2024-02-28 10:00", "2024-02-28 25:00"], "", "row 3.*no such time"),
        (["2024-02-28 10:00Z", "2024-02-28 11:00"], "", "row 3.*has no time zone"),
        (["2024-02-28 10:00 IST"], "", "row 2.*Set `zone`"),
        (["2024-10-27 02:30"], 'zone = "Europe/Berlin"', "row 2.*twice or never"),
        (["2024-03-14 11:30", "2024-03-14 12:00"], HOUR_IN_UTC, "do not agree.*set `zone`"),
        (["2024-03-14 11:30", "2024-03-14 12:00"], "end = 1", "give start and end as dates"),
        (["23:59:00", "00:01:00"], "", "row 3.*next day"),
        (["45433.5", "45436.25"], "", "far from the default start.*`origin`"),
    ],
)
def test_ambiguous_times_are_refused_with_the_cure(tmp_path, stamps, time, message):
    with pytest.raises(spacetime.InputError, match=message):
        read(tmp_path, "time,S001\n" + "".join(f"{stamp},1\n" for stamp in stamps), time=time)


@pytest.mark.parametrize(
    ("clocks", "minutes"),
    [
        ("01:30 02:00 02:30 02:00 02:30 03:00", [0, 30, 60, 90, 120, 150]),
        ("01:30 02:00 02:30", [0, 30, 60]),
        ("00:00 01:00 02:00 02:00 03:00", [0, 60, 120, 180, 240]),
        ("03:00 02:30 02:00 02:30 02:00 01:30", None),
        ("01:30 02:30 03:30", None),
    ],
)
def test_the_order_of_rows_settles_a_repeated_hour_or_is_refused(tmp_path, clocks, minutes):
    rows = "".join(f"2024-10-27 {clock},{k}\n" for k, clock in enumerate(clocks.split()))
    given = tmp_path, "time,S001\n" + rows
    if minutes is None:
        with pytest.raises(spacetime.InputError, match="twice or never"):
            read(*given, time='zone = "Europe/Berlin"')
    else:
        assert (read(*given, time='zone = "Europe/Berlin"').times / 60).tolist() == minutes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("name,x", "name,longitude", "name, x, y and z"),
        ("S002", "S001", "row 3: the sensor S001 is in row 2 too"),
        ("S002", "", "row 3: the sensor has no name"),
        ("0.045", "", "row 2, column 'x': '' is not a number"),
        ("x,y,z", "x (km),y (km),z (m)", "one unit"),
    ],
)
def test_faulty_positions_are_refused(tmp_path, old, new, message):
    with pytest.raises(spacetime.InputError, match=message):
        read(tmp_path, sensors=text(SENSORS).replace(old, new, 1))


@seeded
@given(
    records=st.dictionaries(
        st.tuples(st.integers(0, 3), st.integers(1, 4000)),
        st.floats(-1e12, 1e12, allow_subnormal=False).filter(
            lambda value: abs(value) < 99 or abs(value) > 1e6
        ),
        min_size=1,
    ),
    is_long=st.booleans(),
    delimiter=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.text("abc ,;é1", max_size=12),
)
def test_any_table_comes_back_exactly_or_is_called_ambiguous(
    tmp_path, records, is_long, delimiter, mark, encoding, quoting, title
):
    names = ["Nörd", "001", "a, b", "=1+1"]

    def spelt(value):
        return "" if value is None else repr(value).replace(".", mark)

    if is_long:
        rows = [["time", "sensor", "value"]]
        rows += [[spelt(t / 8), names[s], spelt(value)] for (s, t), value in records.items()]
    else:
        times = dict.fromkeys(t for _, t in records)
        rows = [["time", *names]]
        rows += [[spelt(t / 8), *(spelt(records.get((s, t))) for s in range(4))] for t in times]
    table = text([[title], *rows], delimiter, quoting=quoting).encode(encoding)
    sensors = text([["name", "x", "y", "z"], *([name, 0, 0, 0] for name in names)])
    try:
        found = read(tmp_path, table, sensors, time="end = 501").records
    except spacetime.InputError as error:
        assert "decimals or thousands" in str(error)
        found = read(tmp_path, table, sensors, f'decimal = "{mark}"', "end = 501").records
    assert {(s, 8 * t): value for s, t, value in zip(*found, strict=True)} == records


@seeded
@given(st.lists(st.tuples(st.integers(0, 700), st.binary(max_size=3)), min_size=1, max_size=4))
def test_a_damaged_table_never_crashes_the_reader(tmp_path, damages):
    table = text([row[:4] for row in dated(str)]).encode()
    for place, junk in damages:
        table = table[:place] + junk + table[place + 1 :]
    try:
        readings = read(tmp_path, table, time=HOUR_OF_DATES)
    except spacetime.InputError as error:
        assert "readings.csv" in str(error) or "case.toml" in str(error)
    else:
        assert np.isfinite(readings.records.values).all()


def read_export(folder, name, title, setting=""):
    if not (path := SHARED / "samples/exports" / name).exists():
        pytest.skip("the loggers' exports are other people's files, and are not here")
    shutil.copy(path, folder)
    setting += f'\ncolumns = {{ A = "{title}" }}'
    return read(folder, Path(path).read_bytes(), "name,x,y,z\nA,0,0,0\n", setting, time="").records


@pytest.mark.parametrize(
    ("name", "title", "setting", "count", "last_time", "last_value"),
    [
        ("toa5_native.dat", "li840a_CO2", "", 290, 295, 409.849),
        ("dusttrak.csv", "Mass", "", 280, 1400, 0.001),
        ("logger_title_rows.csv", "PM2.5", 'date_order = "mdy"', 293, 292 * 60, 12.1),
        ("toa5_tab_resaved.dat", "li840a_CO2", 'repeated = "last"', 6, 300, 408.38),
    ],
)
def test_real_exports(tmp_path, name, title, setting, count, last_time, last_value):
    _, times, values = read_export(tmp_path, name, title, setting)
    assert (len(values), times[-1], values[-1]) == (count, last_time, last_value)
    if setting:
        with pytest.raises(spacetime.InputError, match=rf"row \d+.*{setting.split()[0]}"):
            read_export(tmp_path, name, title)


def test_a_row_of_totals_is_no_sensor(tmp_path):
    with pytest.raises(spacetime.InputError, match=r"row 4: this sums up"):
        read(tmp_path, "time,a,b\n0,1,2\n", "name,x,y,z\na,0.1,0,1\nb,0.2,1,0\nTotal,0.3,1,1\n")


@pytest.mark.parametrize("line", ["Zone,north field", "Time zone: local", "Timezone: Atlantis"])
def test_a_line_that_names_no_known_zone_leaves_plain_dates_as_they_are(tmp_path, line):
    assert_clean(read(tmp_path, f"{line}\n{text(dated(str))}", time=HOUR_OF_DATES))


def test_the_abbreviation_tells_the_hour_that_comes_twice(tmp_path):
    table = "time,S001\n2024-10-27 02:30 CEST,1\n2024-10-27 02:30 CET,2\n"
    assert read(tmp_path, table, time='zone = "Europe/Berlin"').times.tolist() == [0, 3600]
    with pytest.raises(spacetime.InputError, match="that America/Chicago does not"):
        read(tmp_path, table, time='zone = "America/Chicago"')


def test_two_stations_by_turns_are_not_merged_and_rows_left_out_set_no_default(tmp_path, caplog):
    table = "time,Site,S001\n" + "".join(f"{k},{'ab'[k % 2]},{k}\n" for k in range(6))
    with pytest.raises(spacetime.InputError, match="'Site' has 'a', 'b'"):
        read(tmp_path, table)
    read(tmp_path, table, setting='where = { site = "a" }', time="")
    assert read_case(tmp_path / "case.toml").time.end == 4
    assert "3 row(s), from row 3, are left out" in caplog.text


def test_lengths_are_converted_to_the_unit_of_the_domain(tmp_path):
    read(tmp_path, "time,a\n0,1\n", "name,x,y,z\na,0,0,0\n")
    (tmp_path / "sensors.csv").write_text("name,x (cm),y (km),z [ft]\na,50,0.001,2\n")
    case = tmp_path / "case.toml"
    case.write_text(case.read_text().replace("[domain]", '[domain]\nunit = "m"'))
    np.testing.assert_allclose(read_case(case).readings.positions, [[0.5, 1, 0.6096]])
