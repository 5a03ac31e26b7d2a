"""Tables of readings: wide, with a column for each sensor, or long, with a row for each reading."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..runtime.checks import some_of
from ..runtime.errors import InputError
from ..tables.column_units import given_unit, shared_unit, unit_of, units_noted
from ..tables.keys import check_one_series
from ..tables.numbers import read_numbers
from ..tables.roles import has_times, named_places, roles_in
from ..tables.table import Table, matches, open_table
from ..tables.table_format import TableFormat
from ..tables.time_columns import time_places
from ..tables.times import Times
from ..tables.titles import TITLES, Names, folded, unit_in
from ..tables.unit_words import is_concentration, looks_like_unit, one_unit
from ..tables.units import plain_unit
from .timeline import Timeline

WANTED = (
    "a time and the sensors' names, or with time, sensor and value. `columns` gives them other "
    'titles, as in columns = { time = "Zeit", S1 = "CH4 north" }'
)
WANTED_IF_STEADY = (
    "the sensors' names, or with sensor and value. `columns` gives them other titles, as in "
    'columns = { sensor = "pixel", value = "NO2" }'
)


@dataclass(frozen=True, eq=False)
class LoggerFile:
    """`sensors` and `values` have a column for each row of the file that holds data."""

    form: TableFormat
    times: Times
    rows: np.ndarray
    sensors: np.ndarray
    values: np.ndarray
    strangers: list[str]  # the titles or names over numbers that belong to no sensor
    units: list[str]
    unit_numbers: np.ndarray  # like `sensors`: each value's place in `units`
    unmatched: dict[str, InputError]  # by title that `columns` names and the file lacks
    units_noted: set[str]  # that notes and other columns speak of


def read_logger(form: TableFormat, names: list[str], timeline: Timeline) -> LoggerFile:
    known = Names(names)
    if unknown := [key for key in form.columns if key not in TITLES and known.find(key) is None]:
        raise InputError(f"{form.file}: `columns` names {some_of(unknown)}, which is no sensor")
    wanted = WANTED_IF_STEADY if timeline.is_steady else WANTED
    table = open_table(form, partial(_score, form, known, timeline.is_steady), wanted)
    columns = _sensor_columns(form, known, table.titles)
    if columns and not ("value" in form.columns and {"sensor", "value"} <= table.roles.keys()):
        return _read_wide(table, columns, names, timeline)
    return _read_long(table, known, names, timeline)


def _read_long(table: Table, known: Names, names: list[str], timeline: Timeline) -> LoggerFile:
    form, place, value = table.form, table.place("sensor"), table.place("value")
    table.keep_data_rows([*_clocks(table, timeline), value])
    table.check_settings(["time", "value"], ["sensor", *form.columns.keys() - TITLES.keys()])
    coded = table.cells(place).combine_chunks().dictionary_encode()
    titles = {folded(str(title)): key for key, title in form.columns.items() if key not in TITLES}
    found = {
        text: known.find(titles.get(folded(text), text)) for text in coded.dictionary.to_pylist()
    }
    ignored = set(map(folded, form.ignore))
    numbers = [-1 if k is None or folded(text) in ignored else k for text, k in found.items()]
    sensors = np.array(numbers)[coded.indices.to_numpy()]
    if "" in found:
        is_nameless = matches(table.cells(place), "^$") & matches(table.cells(value), r"\d")
        if is_nameless.any():
            raise table.bad_rows(is_nameless, "the reading has no sensor")
    strangers = [text for text, sensor in found.items() if text and sensor is None]
    if (sensors < 0).all():
        raise InputError(
            f"{form.file} has readings of {some_of(map(repr, found))}, and none of "
            f"{some_of(names)}. "
            f'Pair them, as in columns = {{ "{names[0]}" = "..." }}.'
        )
    table.keep(sensors >= 0, "of other sensors")
    sensors = sensors[sensors >= 0]

    entered = one_unit(list(filter(looks_like_unit, table.notes.values("units?"))))
    units, unit_numbers = [unit_of(table, value, "value", shared=entered)], np.zeros(1, int)
    if "unit" in table.roles and given_unit(table, value, "value") is None:
        coded = table.cells(table.place("unit")).combine_chunks().dictionary_encode()
        units, unit_numbers = (
            [one_unit([each, units[0]]) for each in coded.dictionary.to_pylist()],
            coded.indices.to_numpy(),
        )
        table.summary.units[table.titles[value]] = ", ".join(filter(None, units))
    times, values = (
        _times(table, timeline),
        read_numbers(table, [value], may_have_gaps=True),
    )
    check_one_series(table, times.values, sensors)
    listed, noted = set(map(folded, found)), units_noted(table, [value], is_concentration)
    unmatched = {
        str(title): InputError(
            f"{form.file} has no sensor '{title}', which `columns` names; it has "
            f"{some_of(map(repr, found))}"
        )
        for key, title in form.columns.items()
        if key not in TITLES and folded(str(title)) not in listed
    }
    parts = list(map(plain_unit, units)), unit_numbers[None], unmatched | _unmatched(table, TITLES)
    return LoggerFile(form, times, table.rows, sensors[None], values, strangers, *parts, noted)


def _clocks(table: Table, timeline: Timeline) -> list[int]:
    is_timeless = timeline.is_steady and not has_times(table.roles)
    return [] if is_timeless else list(time_places(table).values())


def _times(table: Table, timeline: Timeline) -> Times:
    """Steady readings need none, and then count as all taken at once."""
    if _clocks(table, timeline):
        return timeline.read(table)
    return Times(str(table.form.file), "number", np.zeros(len(table.rows)))


def _unmatched(table: Table, keys: Iterable[str]) -> dict[str, InputError]:
    places = named_places(table.form, table.titles)
    titles = [str(table.form.columns[key]) for key in keys if places.get(key) == []]
    return {title: table.no_column(title, "columns") for title in titles}


def _score(form: TableFormat, known: Names, is_steady: bool, titles: list[str]) -> int:
    roles = roles_in(form, titles)
    if not (is_steady or has_times(roles)):
        return 0
    return len(_sensor_columns(form, known, titles)) or ("sensor" in roles and "value" in roles)


def _sensor_columns(form: TableFormat, known: Names, titles: list[str]) -> dict[int, int]:
    """By column, its sensor."""
    named = {key: at for key, at in named_places(form, titles).items() if key not in TITLES}
    columns = {place: known.find(key) for key, places in named.items() for place in places}
    roles, ignored = roles_in(form, titles), set(map(folded, form.ignore))
    taken = {*roles.get("time", [])[:1], *roles.get("date", [])}
    renamed = set(columns.values())
    for place, title in enumerate(titles):
        is_free = place not in columns and place not in taken and folded(title) not in ignored
        if is_free and (sensor := known.find(title)) not in renamed:
            columns[place] = sensor
    return {place: sensor for place, sensor in columns.items() if sensor is not None}


def _read_wide(
    table: Table, columns: dict[int, int], names: list[str], timeline: Timeline
) -> LoggerFile:
    form, places, sensors = table.form, list(columns), np.array(list(columns.values()))
    if (counts := np.bincount(sensors)).max() > 1:
        name = names[counts.argmax()]
        titles = some_of(repr(table.titles[k]) for k in places if columns[k] == counts.argmax())
        raise InputError(
            f"{form.file}: the sensor {name} has several columns, {titles}. "
            "Rename one, or list it in `ignore`."
        )
    # A sensor may be named T.
    table.roles = {
        role: free
        for role, at in table.roles.items()
        if (free := [k for k in at if k not in columns])
    }
    table.keep_data_rows([*_clocks(table, timeline), *places])
    strangers = [
        title
        for place, title in enumerate(table.titles)
        if title and place not in table.used and table.has_numbers(place)
    ]
    times, values = (
        _times(table, timeline),
        read_numbers(table, places, may_have_gaps=True),
    )
    table.check_settings(["time", "value", *names], list(form.columns.keys() - TITLES.keys()))
    for place, sensor in columns.items():
        # Brackets may be part of a sensor's name.
        if folded(table.titles[place]) == folded(names[sensor]) and table.units[place] == unit_in(
            names[sensor]
        ):
            table.units[place] = ""
    shared, noted = (
        shared_unit(table, looks_like_unit),
        units_noted(table, places, is_concentration),
    )
    units = [
        plain_unit(unit_of(table, place, names[sensor], "value", shared=shared))
        for place, sensor in columns.items()
    ]
    check_one_series(table, times.values)
    parts = units, np.arange(len(units))[:, None], _unmatched(table, form.columns)
    return LoggerFile(form, times, table.rows, sensors[:, None], values, strangers, *parts, noted)
