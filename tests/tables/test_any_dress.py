"""One wind in random units, zones, layouts and gap marks: the clean values, or a refusal."""

import csv
import random
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

import spacetime
from spacetime.case.file import read_case

START = datetime(2025, 6, 14, 22, 40, tzinfo=UTC)
SECONDS = 600.0 * np.arange(12)
SPEEDS = np.array([4.25, 3.5, 0, 2.75, 5, 6.5, 3.25, 4, 2.5, 1.75, 3, 4.5])
DIRECTIONS = 22.5 * np.array([12, 13, 0, 15, 0, 1, 2, 4, 7, 9, 10, 11])
COMPASS = [
    "N",
    "NNE",
    "NE",
    "ENE",
    "E",
    "ESE",
    "SE",
    "SSE",
    "S",
    "SSW",
    "SW",
    "WSW",
    "W",
    "WNW",
    "NW",
    "NNW",
]
SPEED_UNITS = {
    "m/s": 1,
    "m s-1": 1,
    "km/h": 3.6,
    "kph": 3.6,
    "mph": 3600 / 1609.344,
    "kt": 3600 / 1852,
}
SPEED_UNITS |= {"knots": 3600 / 1852, "cm/s": 100, "ft/min": 60 / 0.3048, "0.1 m/s": 10, "Bft": 0.7}
ANGLE_UNITS = {
    "deg": 1,
    "°": 1,
    "rad": np.pi / 180,
    "10s deg": 0.1,
    "gon": 10 / 9,
    "sector": 1 / 45,
}
ZONES = {"UTC": 0, "GMT-04:00": -4, "UTC+1": 1, "UTC+05:30": 5.5, "CEST": 2, "EST": -5, "IST": 5.5}
MARKS = ["", "NaN", "-200", "-999", "999.9", "-9999", "1e30", "9.96921e36", "-32768", "99.99"]
CASE = """
domain = { box = [[0, 0, 0], [9, 9, 9]], vertices = [3, 3, 3], unit = "m" }
sensors = { positions = "sensors.csv" }
transport = { diffusivity = 1, velocity = { file = "wind.csv", missing = [%s] } }
[time]
start = 2025-06-14T22:40:00Z
end = 2025-06-15T00:30:00Z
steps = 11
zone = "Europe/Berlin"
"""


def time_columns(choose):
    """The rows above the titles, and the columns."""
    zone = choose(list(ZONES))
    moments = [
        (START + timedelta(seconds=s)).astimezone(timezone(timedelta(hours=ZONES[zone])))
        for s in SECONDS
    ]
    patterns = choose(
        [
            {"time": "%Y-%m-%d %H:%M:%S"},
            {"Timestamp": "%d.%m.%Y %H:%M"},
            {"Date": "%Y-%m-%d", "Time": "%H:%M"},
            {"date": "%d/%m/%Y", "time": "%H.%M.%S"},
            {"date": "%Y-%m-%d", "time": "%H%M"},
            {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H", "Minute": "%M"},
            {"YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
            {"year": "%Y", "DOY": "%j", "time": "%H:%M"},
        ]
    )
    columns = {
        title: [f"{each:{pattern}}" for each in moments] for title, pattern in patterns.items()
    }
    last, where = list(columns)[-1], choose(["title", "above", "cells"])
    if where == "title" and last != "mm":
        columns[choose([f"{last} ({zone})", f"{last} [{zone}]"])] = columns.pop(last)
    elif where == "cells" and ":" in patterns[last]:
        columns[last] = [f"{cell} {zone}" for cell in columns[last]]
    else:
        return [
            choose([[f"Timezone: {zone}"], ["Time zone", zone], [f"# all times in {zone}"]])
        ], columns
    return [], columns


def write_wind(folder, chance):
    """Returns which rows have values."""
    choose = chance.choice
    above, columns = time_columns(choose)
    speed, angle, mark = choose(list(SPEED_UNITS)), choose(list(ANGLE_UNITS)), choose(MARKS)
    speeds = [f"{value:.12g}" for value in SPEEDS * SPEED_UNITS[speed]]
    angles = [f"{value:.12g}" for value in DIRECTIONS * ANGLE_UNITS[angle]]
    if chance.random() < 0.2:
        angle, angles = "", [COMPASS[round(value / 22.5)] for value in DIRECTIONS]
    angles[2], gap = choose(["", angles[2]]), chance.randrange(3, 11)
    # A mark that could be a speed in this unit is a value.
    is_gap = chance.random() < 0.5 and (mark not in ("99.99", "999.9") or SPEED_UNITS[speed] < 3)
    speeds[gap] = mark if is_gap else speeds[gap]
    units = [""] * len(columns) + [speed, angle]
    in_titles = chance.random() < 0.7
    for title, unit, cells in (("Wind speed", speed, speeds), ("direction", angle, angles)):
        columns[f"{title} ({unit})" if in_titles and unit else title] = cells
    rows = [*above, list(columns), *[units] * (not in_titles), *zip(*columns.values(), strict=True)]
    with (folder / "wind.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=choose(",;\t")).writerows(rows)
    case = CASE % choose([f'"{mark}"', "-7777"])
    if above and above[0][0].startswith("#") and chance.random() < 0.7:  # as the refusal asks
        hours, minutes = divmod(abs(60 * ZONES[above[0][0].split()[-1]]), 60)
        sign = "-" if ZONES[above[0][0].split()[-1]] < 0 else "+"
        case = case.replace("missing =", f'zone = "{sign}{hours:02.0f}:{minutes:02.0f}", missing =')
    (folder / "case.toml").write_text(case)
    return np.arange(len(SECONDS)) != (gap if is_gap else -1)


@pytest.mark.slow
def test_a_wind_in_any_dress_is_read_right_or_refused(tmp_path):
    (tmp_path / "sensors.csv").write_text("name,x,y,z\nA,1,1,1\n")
    clean = -SPEEDS * np.array([np.sin(np.radians(DIRECTIONS)), np.cos(np.radians(DIRECTIONS))])
    read = 0
    for seed in range(600):
        kept = write_wind(tmp_path, random.Random(seed))
        try:
            wind = (
                read_case(tmp_path / "case.toml", with_readings=False)
                .transport.coefficients["velocity"]
                .table
            )
        except spacetime.InputError as error:
            assert "wind.csv" in str(error), seed
            continue
        np.testing.assert_array_equal(wind.times, SECONDS[kept], str(seed))
        np.testing.assert_allclose(wind.values[:, :2], clean.T[kept], atol=1e-9, err_msg=str(seed))
        read += 1
    assert read > 250
