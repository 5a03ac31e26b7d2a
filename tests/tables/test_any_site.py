"""One true site in drawn spellings of units, zones, coordinates and layouts: it, or a refusal."""

import csv
import json
import random
from collections import Counter
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pyproj import Geod, Transformer

import spacetime
from spacetime.case.file import read_case

NAMES, HEIGHTS = ["alder", "birch", "cedar"], np.array([2.0, 3.5, 1.5])
OFFSETS = np.array([[0, 0], [60.0, 10], [-20, 50]])
START, SECONDS = datetime(2025, 7, 14, 22, 57, tzinfo=UTC), 60.0 * np.arange(6)
PPM = 2 + np.arange(18).reshape(6, 3) ** 1.5 / 50
SPEEDS, DIRECTION = np.array([3, 4.5, 2.25, 5, 3.5, 4]), 70
# The first sensor, the site's zone, its standard offset, and a grid with the metres in its unit.
SITES = [
    ((-101.2, 38.4), "America/Chicago", -6, 32614, 1),
    ((-104.9, 39.7), "America/Denver", -7, 2232, 1200 / 3937),
    ((138.6, -34.9), "Australia/Adelaide", 9.5, 28354, 1),
    ((-58.4, -34.6), "America/Argentina/Buenos_Aires", -3, 32721, 1),
    ((11.5, 48.1), "Europe/Berlin", 1, 25832, 1),
    ((85.3, 27.7), "Asia/Kathmandu", 5.75, 32645, 1),
]
MPH = 3600 / 1609.344
SPEED_UNITS = {"m/s": 1, "km/h": 3.6, "km/hr": 3.6, "kph": 3.6, "KMH": 3.6, "mph": MPH, "MPH": MPH}
SPEED_UNITS |= {"knots": 3600 / 1852, "kt": 3600 / 1852, "ft/s": 1 / 0.3048, "fps": 1 / 0.3048}
SPEED_UNITS |= {"miles per hour": MPH, "mi/h": MPH, "cm s-1": 100, "Bft": 0.8, "Mm/s": 1e-6}
LENGTH_UNITS = {"m": 1, "ft": 1 / 0.3048, "feet": 1 / 0.3048, "cm": 100, "metres": 1}
LENGTH_UNITS |= {"yd": 1 / 0.9144}
GAS_UNITS = {"ppm": 1, "ppb": 1e3, "PPB": 1e3, "ppbv": 1e3, "nmol/mol": 1e3, "%": 1e-4}
TITLED = ["{} ({})", "{} [{}]", "{} - {}", "{}_{}", "{}_{}_Avg", "{} {}", "{}, {}", "{} in {}"]
TITLED += ["{} ({}) (avg)", "{} (avg) ({})", "{} ({}) 10m", "{} 10 m {}", "{}\n({})"]
PLACES = ["title"] * 4 + ["row", "second row", "column", "shared column", "comment"]


# What an ordinary draw leaves out, since it has no one meaning, or stands only in prose.
UNCLEAR = ["comment", "Bft", "Mm/s", "%", "degrees as x and y", "local time, not UTC"]
HARMLESS_NOTES = [
    "Exported 2025-07-15 09:30 UTC by LoggerNet",
    "# rain in mm/h",
    "# Full scale: 100 ppm",
    "Station: North yard",
    "Operator,J. West",
    "# Calibrated with 10 ppm span gas, standard 4471",
    "# The mast is 33 feet high, 2 km from the town",
    "Interval: 60 seconds",
    "# Pump replaced at 14:00 local time",
    "# Gusts above 80 km/h were seen in June",
    "# temperature in tenths of a degree",
    "Data are provisional, and subject to revision",
    "Serial number: X10-4471",
    "# Map scale 1:5000",
    "Detection limit: 5 ppb",
    "Zone: B",
    "# Times mark the end of each interval",
    "Site,Elevation,Firmware\nCentral plant,412,2.1",
]
HARMLESS_COLUMNS = {
    "RECORD": "17",
    "battery (V)": "12.6",
    "offset": "3",
    "rain (mm/h)": "0.2",
    "gust (km/h)": "31",
    "Temp": "21.5",
    "temperature_unit": "degC",
    "comment": "checked",
    "status": "OK",
    "area": "West",
    "elevation": "412",
}


class Ordinary(random.Random):
    """Draws what people write every day, among harmless notes and columns."""

    def choice(self, options):
        return super().choice([each for each in options if each not in UNCLEAR])


class Sheet:
    def __init__(self, chance):
        self.chance, self.above, self.columns, self.below = chance, [], {}, [{}, {}]

    def add(self, title, cells):
        self.columns[title] = [c if isinstance(c, str) else f"{c:.13g}" for c in cells]

    def add_quantity(self, name, values, unit, place):
        """Returns its title."""
        title = self.chance.choice(TITLED).format(name, unit) if place == "title" else name
        self.add(title, values)
        if place.endswith("row"):
            self.below[place == "second row"][title] = unit
            self.below[0].setdefault(title, "Avg")
        elif place.endswith("column"):
            self.add("unit" if place == "shared column" else f"{name}_unit", [unit] * len(values))
        elif place == "comment":
            self.above.append([f"# {name} is in {unit}"])
        return title

    def write(self, path):
        if isinstance(self.chance, Ordinary):
            count = len(next(iter(self.columns.values())))
            for title in self.chance.sample(list(HARMLESS_COLUMNS), self.chance.randrange(4)):
                self.add(title, [HARMLESS_COLUMNS[title]] * count)
            for note in self.chance.sample(HARMLESS_NOTES, self.chance.randrange(4)):
                self.above += [line.split(",") for line in note.split("\n")]
        below = [[row.get(title, "") for title in self.columns] for row in self.below if row]
        rows = [*self.above, list(self.columns), *below, *zip(*self.columns.values(), strict=True)]
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter=self.chance.choice(",;\t")).writerows(rows)


def spelt_offset(chance, hours):
    sign = "+" if hours >= 0 else chance.choice("--\N{MINUS SIGN}\N{EN DASH}")
    whole, minutes = int(abs(hours)), round(abs(hours) % 1 * 60)
    forms = [f"{whole:02}:{minutes:02}", f"{whole:02}{minutes:02}", f"{float(abs(hours))}"]
    return sign + chance.choice(
        [*forms, f"{abs(hours):g}", f"{abs(hours):g}h", f"{abs(hours):g} h"]
    )


def add_times(sheet, zone, standard):
    """Returns whether they need the site's zone."""
    choose, hours = sheet.chance.choice, sheet.chance.choice([standard, -7, 9.5])
    offset, winter = spelt_offset(sheet.chance, hours), timezone(timedelta(hours=standard))
    clock, words, needs_zone = choose(
        [
            (UTC, choose(["UTC", "GMT", "Z", "Zulu", "Coordinated Universal Time"]), False),
            (timezone(timedelta(hours=hours)), choose(["UTC", "GMT", "UTC ", ""]) + offset, False),
            (timezone(timedelta(hours=hours)), f"UTC offset: {offset}", False),
            (ZoneInfo(zone), zone, False),
            (ZoneInfo(zone), choose(["local", "local time, not UTC"]), True),
            (winter, choose(["LST", "local standard time", "local, no daylight saving"]), True),
            (winter, f"{zone}, standard time", False),
        ]
    )
    patterns = choose(
        [
            {"time": "%Y-%m-%d %H:%M:%S"},
            {"Date": "%d.%m.%Y", "Time": "%H:%M"},
            {"Year": "%Y", "DOY": "%j", "Time": choose(["%H:%M", "%H%M"])},
            {"Year": "%Y", "Day of year": "%j", "hhmm": "%H%M"},
        ]
    )
    place = choose(["title", "title", "row", "column", "entry", "comment"])
    moments = [(START + timedelta(seconds=s)).astimezone(clock) for s in SECONDS]
    for title, pattern in patterns.items():
        if "%H" in pattern and place == "title":
            title = choose(["{} ({})", "{} [{}]"]).format(title, words)
        elif "%H" in pattern and place == "row":
            sheet.below[0][title] = words
        sheet.add(title, [f"{each:{pattern}}" for each in moments])
    if place == "column":
        sheet.add(choose(["timezone", "tz"]), [words] * len(moments))
    elif place == "entry":
        sheet.above.append(choose([[f"Time zone: {words}"], ["Timezone", words]]))
    elif place == "comment":
        sheet.above.append([f"# All times are in {choose([words, f'({words})'])}"])
    return needs_zone


def spelt_angle(style, value, letters):
    side, whole, minutes = letters[int(value < 0)], int(abs(value)), abs(value) % 1 * 60
    return {
        "letter after": f"{abs(value):.9f} {side}",
        "letter before": f"{side}{abs(value):.9f}°",
        "dms": f"{whole}°{int(minutes)}'{minutes % 1 * 60:.5f}\"{side}",
        "primes": f"{whole}° {int(minutes)}\N{PRIME} {minutes % 1 * 60:.5f}\N{DOUBLE PRIME} {side}",
        "spaces": f"{'-' * int(value < 0)}{whole} {int(minutes)} {minutes % 1 * 60:.5f}",
        "minutes": f"{side} {whole}° {minutes:.7f}'",
        "signed": f"{value:.9f}",
    }.get(style, f"{abs(value):.9f}")


def write_positions(folder, chance, centre, code, metres):
    """Returns the entry of the case."""
    bearings = np.degrees(np.arctan2(*OFFSETS.T))
    degrees = Geod(ellps="WGS84").fwd(*np.tile(centre, (3, 1)).T, bearings, np.hypot(*OFFSETS.T))[
        :2
    ]
    grid = Transformer.from_crs(4326, code, always_xy=True).transform(*degrees)
    sheet, unit, more = Sheet(chance), chance.choice(list(LENGTH_UNITS)), ""
    kind = chance.choice(["degrees"] * 3 + ["grid", "geojson", "lengths", "degrees as x and y"])
    if kind == "geojson":
        is_on_grid = chance.random() < 0.3
        content = {"type": "FeatureCollection", "features": []}
        content |= (
            {"crs": {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}}
            if is_on_grid
            else {}
        )
        for name, height, *point in zip(
            NAMES, HEIGHTS, *(grid if is_on_grid else degrees), strict=True
        ):
            properties = {"name": name, f"height_{unit}": height * LENGTH_UNITS[unit]}
            geometry = {"type": "Point", "coordinates": [*point, 850.0]}
            content["features"].append({"properties": properties, "geometry": geometry})
        (folder / "sensors.geojson").write_text(json.dumps(content))
        return '"sensors.geojson"'
    sheet.add("name", NAMES)
    place = chance.choice(PLACES)
    if kind == "lengths":
        for axis, values in zip("xy", OFFSETS.T, strict=True):
            sheet.add_quantity(axis, values * LENGTH_UNITS[unit], unit, place)
    elif kind == "degrees as x and y":
        sheet.add("X", degrees[0]), sheet.add("Y", degrees[1])
    elif kind == "grid":
        where = chance.choice(["setting", "title", "column", "comment"])
        place = "title" if place in ("shared column", "comment") else place
        for title, values in zip(("Easting", "Northing"), grid, strict=True):
            sheet.add(title + f" (EPSG:{code})" * (where == "title"), values)
        more = f", crs = {code}" * (where == "setting")
        sheet.above += [[f"# coordinates in EPSG:{code}"]] * (where == "comment")
        if where == "column":
            sheet.add("EPSG", [code] * 3)
    else:
        styles = ["letter after", "letter before", "dms", "primes", "spaces", "minutes", "signed"]
        style = chance.choice([*styles, "title", "title", "row", "column"])
        for title, values, letters in zip(
            ("Longitude", "Latitude"), degrees, ("EW", "NS"), strict=True
        ):
            side = letters[int(values[0] < 0)]
            word = {"N": "north", "S": "south", "E": "east", "W": "west"}[side]
            if style == "title":
                title += chance.choice([f" ({side})", f" (°{side})", f"_{side}", f" {word}"])
            elif style == "row":
                sheet.below[0][title] = chance.choice([f"deg{side}", f"degrees_{word}"])
            sheet.add(title, [spelt_angle(style, value, letters) for value in values])
            if style == "column":
                sheet.add("/".join(letters), [side] * 3)
    sheet.add_quantity("height", HEIGHTS * LENGTH_UNITS[unit], unit, place)
    sheet.write(folder / "sensors.csv")
    return f'{{ file = "sensors.csv"{more} }}'


def write_site(folder, chance):
    centre, zone, standard, *grid = chance.choice(SITES)
    positions = write_positions(folder, chance, centre, *grid)
    wind, readings = Sheet(chance), Sheet(chance)
    needs_zone = [add_times(sheet, zone, standard) for sheet in (wind, readings)]
    unit, name = chance.choice(list(SPEED_UNITS)), chance.choice(["speed", "Wind Speed", "WS"])
    title = wind.add_quantity(name, SPEEDS * SPEED_UNITS[unit], unit, chance.choice(PLACES))
    wind.add("direction", [DIRECTION] * 6)
    named = f", columns = {{ speed = {json.dumps(title)} }}" * (chance.random() < 0.5)
    unit, place, pairs = chance.choice(list(GAS_UNITS)), chance.choice(PLACES), []
    for sensor, values in zip(NAMES, PPM.T, strict=True):
        title = readings.add_quantity(sensor, values * GAS_UNITS[unit], unit, place)
        pairs.append(f"{sensor} = {json.dumps(title)}")
    wind.write(folder / "wind.csv"), readings.write(folder / "readings.csv")
    is_needed = (any if isinstance(chance, Ordinary) else all)(needs_zone)
    (folder / "case.toml").write_text(
        f'[outdoors]\ngas = "methane"\nwind = {{ file = "wind.csv"{named} }}\n'
        f'[sensors]\npositions = {positions}\nunit = "ppm"\n'
        f'readings = {{ file = "readings.csv", columns = {{ {", ".join(pairs)} }} }}\n'
        + f'[time]\nzone = "{zone}"\n'
        * (is_needed or chance.random() < 0.6)
    )
    return centre, zone


@pytest.mark.parametrize(("draws", "share"), [(Ordinary, 0.95), (random.Random, 0.25)])
@pytest.mark.slow
def test_a_site_in_any_spelling_is_that_site_or_is_refused(tmp_path, draws, share):
    grams = PPM * 1e-6 * 16.043 * 101300 / (8.314462618 * 288)
    wind = -SPEEDS[:, None] * [np.sin(np.radians(DIRECTION)), np.cos(np.radians(DIRECTION))]
    outcomes = Counter()
    for seed in range(500):
        centre, zone = write_site(tmp_path, draws(seed))
        try:
            case = read_case(tmp_path / "case.toml")
        except spacetime.InputError as error:
            assert str(tmp_path) in str(error), seed
            outcomes["refused"] += 1
            continue
        own, site = case.readings, case.outdoors
        sensors, times, values = own.records
        origin = case.calendar.origin  # on the site's clock, if the readings are
        assert origin.replace(tzinfo=origin.tzinfo or ZoneInfo(zone)) == START, seed
        assert times.tolist() == 3 * SECONDS.tolist() == 3 * site.wind.times.tolist(), seed
        assert values * own.factor[sensors] == pytest.approx(grams.T.ravel()), seed
        assert site.wind.values[:, :2] == pytest.approx(wind), seed
        assert own.positions == pytest.approx(np.column_stack([OFFSETS, HEIGHTS]), abs=0.01), seed
        assert site.centre is None or site.centre == pytest.approx(centre, abs=1e-6), seed
        outcomes["read"] += 1
    assert outcomes["read"] >= 500 * share, outcomes
