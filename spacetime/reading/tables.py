"""The tables of sensors and of readings."""

import csv
import io
import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError, some_of
from ..readings import Readings
from .text import read_text

DELIMITERS = ",;\t"
MISSING = {"", "nan"}
# Stricter than float(), which also takes 1_000 and infinity.
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    rows: dict[int, list[str]]  # by line number

    def place(self, name: str) -> int:
        """The number of the column with this name, in any letter case."""
        places = [k for k, title in enumerate(self.header) if title.casefold() == name]
        if len(places) != 1:
            raise InputError(
                f"{self.path} needs one column named '{name}'; its first row has "
                f"{some_of(map(repr, self.header))}"
            )
        return places[0]

    def numbers(self, place: int, may_be_missing: bool = False) -> np.ndarray:
        values = []
        for line, row in self.rows.items():
            text = row[place]
            if may_be_missing and text.casefold() in MISSING:
                values.append(math.nan)
            elif NUMBER.fullmatch(text) and math.isfinite(float(text)):
                values.append(float(text))
            else:
                hint = "; write decimals with a point" if "," in text else ""
                raise InputError(
                    f"{self.path}, line {line}, column '{self.header[place]}': "
                    f"'{text}' is not a number{hint}"
                )
        return np.array(values)

    def check_distinct(self, what: str, values: list) -> None:
        first_line: dict[object, int] = {}
        for line, value in zip(self.rows, values, strict=True):
            if first_line.setdefault(value, line) != line:
                raise InputError(
                    f"{self.path}, line {line}: the {what} {value} "
                    f"is on line {first_line[value]} too"
                )


def read_table(path: Path) -> Table:
    text = read_text(path)
    first_line = text.lstrip().partition("\n")[0]
    reader = csv.reader(
        io.StringIO(text), delimiter=max(DELIMITERS, key=first_line.count), skipinitialspace=True
    )
    try:
        lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    rows = {line: row for line, row in lines if any(row)}
    if len(rows) < 2:
        raise InputError(f"{path} needs a row of column names and at least one row of values")
    header = rows.pop(min(rows))
    while not header[-1]:
        header.pop()
    for line, row in rows.items():
        if len(row) < len(header) or any(row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(row)} values, but the first row names "
                f"{len(header)} columns"
            )
    return Table(path, header, rows)


def read_readings(positions_path: Path, readings_path: Path) -> Readings:
    """A sensor that has a position but no column has no readings."""
    sensors = read_table(positions_path)
    name_place = sensors.place("name")
    names = [row[name_place] for row in sensors.rows.values()]
    if "" in names:
        line = list(sensors.rows)[names.index("")]
        raise InputError(f"{positions_path}, line {line}: the sensor has no name")
    sensors.check_distinct("sensor", names)
    positions = np.column_stack([sensors.numbers(sensors.place(axis)) for axis in "xyz"])

    table = read_table(readings_path)
    time_place = table.place("time")
    times = table.numbers(time_place)
    table.check_distinct("time", times.tolist())
    values = np.full((len(times), len(names)), np.nan)
    unread = {name: sensor for sensor, name in enumerate(names)}
    for place, name in enumerate(table.header):
        if place == time_place:
            continue
        if name not in unread:
            cause = "appears twice" if name in names else f"is no sensor in {positions_path}"
            raise InputError(f"{readings_path}: the column '{name}' {cause}")
        values[:, unread.pop(name)] = table.numbers(place, may_be_missing=True)
    if silent := [name for name, own in zip(names, values.T, strict=True) if np.isnan(own).all()]:
        logging.getLogger("spacetime").warning(
            f"{readings_path} has no readings of {some_of(silent)}"
        )
    return Readings(positions, times, values, names)
