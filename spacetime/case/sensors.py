"""A case's [sensors]: where they are, what is known of them, and what they read."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from ..problem.readings import UNKNOWN_BACKGROUNDS, Readings, Records
from ..problem.time_grid import TimeGrid
from ..runtime.checks import check_number, some_of
from ..runtime.errors import InputError, notice
from ..tables.column_units import unit_of
from ..tables.numbers import read_numbers
from ..tables.table import Table, each_with_rows
from ..tables.table_format import TableFormat
from ..tables.times import Times
from ..tables.titles import Names
from ..tables.unit_words import is_concentration
from ..tables.units import plain_unit
from . import periods
from .gas import Air
from .loggers import LoggerFile, read_logger
from .positions import check_level, read_positions
from .records import merged_records, units_by_sensor
from .sections import Section
from .series import paths_in_time, read_paths
from .table_settings import FORMAT_KEYS, table_formats
from .timeline import Timeline

PROPERTIES = {"absolute_noise": 0.0, "relative_noise": 0.0, "background": 0.0, "factor": 1.0}
KEYS = ["positions", "paths", "readings", "unit", *periods.KEYS, *PROPERTIES, *FORMAT_KEYS]
MOST_SENSORS = 10**5


def read_sensors(
    section: Section, timeline: Timeline, with_readings: bool, air: Air | None, others: list[Times]
) -> tuple[Readings, TimeGrid, list[str]]:
    """With each sensor's unit, if it has one. Also settles the time axis, which may go by the
    readings or else by `others`.

    `air` is that of [outdoors].
    """
    if "unit" in section and air is None:
        raise section.error(
            "`unit` needs [outdoors], which says what the gas is; or give a `factor`"
        )
    table, names = None, list[str]()
    positions = ends = np.empty((0, len(timeline.frame.axes)))
    if "positions" in section or "paths" not in section:
        form = _only_format(section, "positions")
        try:
            # A decimal mark in [sensors] may be meant for the readings alone.
            first = replace(form, decimal=None) if "decimal" in form.inherited else form
            table, names, positions, ends, frame = read_positions(first, timeline.frame)
        except InputError:
            if first is form:
                raise
            table, names, positions, ends, frame = read_positions(form, timeline.frame)
        timeline.frame = frame
        if frame.is_on_ground:
            check_level(table, positions, frame.height_unit)
    flights, moving = None, list[str]()
    if "paths" in section:
        flights = read_paths(_only_format(section, "paths"), timeline.frame)
        timeline.frame, moving = flights.frame, flights.names
    still = Names(names)
    names = [*names, *(name for name in moving if still.find(name) is None)]
    if len(names) > MOST_SENSORS:
        raise section.error(f"there are {len(names):,} sensors; the limit is {MOST_SENSORS:,}")

    forms = table_formats(section, "readings") if with_readings else []
    files = each_with_rows(forms, lambda form: read_logger(form, names, timeline))
    period = periods.Period.of(section, timeline, [file.times for file in files])
    files = [replace(file, times=period.middles(file.times)) for file in files]
    time = timeline.settle(period.bounds([file.times for file in files]) or others)
    records = merged_records(files, names, timeline) if files else Records(*np.empty((3, 0), int))
    stated, converts = units_by_sensor(files), air is not None and "factor" not in section
    stated |= _units_beside(table)
    _check_units(section, stated, names, converts)
    if converts and len(dict(stated)) < len(names):
        _check_units_noted(section, files)

    known, paths = Names(names), {}
    positions = np.pad(positions, [(0, len(names) - len(positions)), (0, 0)])
    for name, path in (paths_in_time(flights, timeline) if flights else {}).items():
        sensor = known.find(name) or 0
        paths[names[sensor]], positions[sensor] = path, path.values[0]
    properties = {key: _property(section, key, table, names) for key in PROPERTIES}
    ends = np.pad(ends, [(0, len(names) - len(ends)), (0, 0)], constant_values=np.nan)
    with section.naming_errors():
        if air is not None and converts:
            lengths = np.nan_to_num(np.linalg.norm(ends - positions, axis=1))
            properties["factor"] = air.factors(
                names, dict(stated), section.get("unit", None), lengths
            )
        readings = Readings.from_records(
            positions, *records, names, paths=paths, ends=ends, period=period.length, **properties
        )
    by_sensor, given = dict(stated), section.get("unit", "")
    return readings, time, [by_sensor.get(k, given) for k in range(len(names))]


def _units_beside(positions: Table | None) -> set[tuple[int, str]]:
    """A column "unit" among the positions may give those of the readings."""
    if positions is None:
        return set()
    columns = (positions.cells(k).to_pylist() for k in positions.roles.get("unit", ()))
    return {(k, plain_unit(u)) for own in columns for k, u in enumerate(own) if is_concentration(u)}


def _check_units_noted(section: Section, files: list[LoggerFile]) -> None:
    """A note may be about the readings, or about another column."""
    given = plain_unit(str(section.get("unit", "")))
    for file in (file for file in files if given and "" in file.units):
        if spoken := set(map(plain_unit, file.units_noted)) - {given}:
            raise section.error(
                f"unit is {given}, but a note or a column of {file.form.file} speaks of "
                f'{min(spoken)}. State the right one beside it, as in units = {{ value = "..." }}.'
            )


def _check_units(
    section: Section, stated: set[tuple[int, str]], names: list[str], converts: bool
) -> None:
    units, factor = sorted({unit for _, unit in stated}), section.get("factor", None)
    if len(units) < 2 or factor == 1:
        return
    if mixed := [sensor for sensor, count in Counter(s for s, _ in stated).items() if count > 1]:
        raise section.error(
            f"the readings of {names[min(mixed)]} are in different units, "
            f"{some_of(sorted(unit for sensor, unit in stated if sensor == min(mixed)))}. Convert "
            "them, or keep one "
            "with `where`; if they are the same, state it with `units`."
        )
    if not converts and not isinstance(factor, dict | str):
        raise section.error(
            f"the readings are in different units, {some_of(units)}. Give each sensor its own "
            "`factor`, or set factor = 1 if they are the same."
        )


def _only_format(section: Section, key: str) -> TableFormat:
    form, *more = table_formats(section, key)
    if more:
        raise section.error(f"'{key}' takes one file")
    # Settings in [sensors] that name rows and columns are meant for the readings.
    unshared: dict[str, Any] = {
        "columns": {},
        "units": {},
        "where": {},
        "ignore": [],
        "skip_rows": [],
        "sheet": None,
        "layer": None,
    }
    return replace(
        form, **{name: none for name, none in unshared.items() if name in form.inherited}
    )


def _property(section: Section, key: str, table: Table | None, names: list[str]) -> Any:
    """A number, numbers by name, or the title of a column among the positions."""
    value = section.get(key, PROPERTIES[key])
    if key == "background" and value in UNKNOWN_BACKGROUNDS:
        return value
    if isinstance(value, str) and not value.endswith("%"):
        place = Names(table.titles).find(value) if table else None
        if table is None or place is None or len(table.rows) != len(names):
            raise section.error(
                f"{key} = '{value}' must be a number, or a column that the positions have for "
                "all sensors"
            )
        is_percent = key == "relative_noise" and unit_of(table, place) in ("%", "pct", "percent")
        return read_numbers(table, [place])[0] / (100 if is_percent else 1)
    if not isinstance(value, dict):
        return _number(section, key, value)
    values, known = np.full(len(names), PROPERTIES[key]), Names(names)
    is_given = np.zeros(len(names), bool)
    for name, own in value.items():
        if (sensor := known.find(name)) is None:
            raise section.error(f"{key} is given for '{name}', which is no sensor")
        values[sensor], is_given[sensor] = _number(section, key, own), True
    if not is_given.all() and key != "absolute_noise":
        left_out = some_of(np.array(names)[~is_given])
        notice(f"{key} is not given for {left_out}, and is taken as {PROPERTIES[key]:g}")
    return values


def _number(section: Section, key: str, value: Any) -> float:
    with section.naming_errors():
        if (
            key == "relative_noise"
            and isinstance(value, str)
            and value.rstrip("% ").replace(".", "", 1).isdecimal()
        ):
            return float(value.rstrip("% ")) / (100 if value.endswith("%") else 1)
        check_number(key, value)
    return value
