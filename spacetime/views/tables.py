"""The tables of a result, and simulated readings."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..problem.dates import Calendar
from ..results.file import ResultFile, SensorFit
from ..results.places import Places
from ..results.tracks import Emissions

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
NOT_PLAIN_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d+$", re.I
)


def as_text(name: str) -> str:
    """An apostrophe marks text for a spreadsheet. Our own reader drops it."""
    return f"'{name}" if NOT_PLAIN_TEXT.match(name) else name


def write_tracks(path: Path, file: ResultFile, emissions: Emissions) -> None:
    write_in_time(
        path, file.settings, emissions.tracks.dtype.names or (), emissions.tracks.tolist()
    )


def write_emission(path: Path, file: ResultFile, emissions: Emissions) -> None:
    columns = {"time": file.times, "rate": emissions.rates, "amount": emissions.amounts}
    if file.is_steady:
        del columns["amount"]
    if file.rate_bounds is not None:
        columns |= dict(zip(["rate_low", "rate_high"], file.rate_bounds, strict=True))
    if (is_after := np.arange(len(file.times)) > file.sensors.last_level).any():
        columns["after_last_reading"] = is_after.astype(int)
    rows = list(zip(*(column.tolist() for column in columns.values()), strict=True))
    write_in_time(path, file.settings, list(columns), rows)


def write_places(folder: Path, file: ResultFile, places: Places) -> None:
    """A bound that does not exist is inf, and one that was not asked for is blank."""
    total = "rate" if file.is_steady else "amount"
    header = [
        "name",
        total,
        f"{total}_low",
        f"{total}_high",
        "share",
        "determined",
        "confused_with",
    ]
    rows = [
        row | {"name": as_text(row["name"]), header[-1]: as_text("; ".join(row[header[-1]]))}
        for row in places.rows(total)
    ]
    write_table(folder / "places.csv", header, ([row.get(k, "") for k in header] for row in rows))
    histories = [
        (time, as_text(name), *rates)
        for time, by_place in zip(file.times.tolist(), places.rates.T, strict=True)
        for name, rates in zip(places.names, by_place.T.tolist(), strict=True)
    ]
    header = ["time", "name", "rate", "rate_low", "rate_high"]
    write_in_time(folder / "histories.csv", file.settings, header, histories)


def write_sensor_fit(path: Path, fit: SensorFit) -> None:
    axes = "xyz"[: fit.positions.shape[1]]
    header = ["name", *axes, "steps", "background", "measured", "modelled", "misfit"]
    columns = [
        fit.counts,
        fit.background,
        fit.mean(fit.measured),
        fit.mean(fit.modelled),
        fit.misfits,
    ]
    numbers = (column.tolist() for column in (*fit.positions.T, *columns))
    write_table(path, header, zip(map(as_text, fit.names), *numbers, strict=True))


def write_readings(
    path: Path,
    names: list[str],
    times: np.ndarray | None,
    values: np.ndarray,
    calendar: Calendar | None,
) -> None:
    """Steady readings have no times, and a row for each sensor."""
    if times is None:
        pairs = zip(map(as_text, names), values[0].tolist(), strict=True)
        return write_table(path, ["sensor", "value"], pairs)
    stamps = map(calendar.date, times.tolist()) if calendar else times.tolist()
    rows = ([stamp, *row] for stamp, row in zip(stamps, values.tolist(), strict=True))
    write_table(path, ["time", *map(as_text, names)], rows)


def write_in_time(
    path: Path, settings: dict[str, Any], header: Sequence[str], rows: list[Any]
) -> None:
    if calendar := Calendar.of(settings):
        header, rows = [*header, "date"], [[*row, calendar.date(row[0])] for row in rows]
    write_table(path, header, rows)


def write_columns_in_time(
    path: Path, settings: dict[str, Any], columns: dict[str, np.ndarray]
) -> None:
    """`write_in_time` for numbers alone, of which there may be millions."""
    import pyarrow.csv  # here, so that `invert` does not wait for it

    if calendar := Calendar.of(settings):
        columns = columns | {"date": calendar.dates(columns["time"])}
    with path.open("wb") as stream:
        stream.write(",".join(columns).encode() + b"\n")
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(pyarrow.table(columns), stream, options)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def blank_if_nan(cell: Any) -> Any:
        return "" if isinstance(cell, float) and math.isnan(cell) else cell

    lines = [header, *([blank_if_nan(cell) for cell in row] for row in rows)]
    # Without a byte-order mark, Excel would take other letters for those of its code page.
    is_ascii = all(cell.isascii() for line in lines for cell in line if isinstance(cell, str))
    with path.open("w", newline="", encoding="ascii" if is_ascii else "utf-8-sig") as stream:
        csv.writer(stream, lineterminator="\n").writerows(lines)
