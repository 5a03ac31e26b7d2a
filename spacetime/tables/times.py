"""A table's times."""

from dataclasses import dataclass
from datetime import date
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..problem.dates import SECONDS
from ..runtime.checks import check_number
from ..runtime.errors import InputError
from .numbers import read_numbers
from .stamps import SECOND, read_stamps
from .table import BEGINS_AS_NUMBER, Table, matches
from .titles import folded

UNITS = {
    **dict.fromkeys(["ms", "msec", "milliseconds"], 1e-3),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600),
    **dict.fromkeys(["d", "day", "days"], 86400),
}
ELAPSED = r"^(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:[.,]\d+)?)$"


@dataclass(frozen=True, eq=False)
class Times:
    """Numbers, each of `seconds` if the table says so, or else microseconds from 1970."""

    owner: str
    kind: str
    values: np.ndarray
    seconds: float | None = None


class TimeAxis(Protocol):
    """The one axis onto which the times of all tables are put."""

    def read(self, table: Table) -> Times: ...

    def convert(self, times: Times) -> np.ndarray: ...


def time_places(table: Table) -> list[int]:
    """One column, or those of the date and of the time of day."""
    return [table.place(role) for role in ("date", "time") if role in table.roles] or [
        table.place("time")
    ]


def read_times(table: Table, zone: str | None, unit: str) -> Times:
    """`zone` and `unit` are the case's."""
    form, places = table.form, time_places(table)
    cells, title = table.cells(places[-1]), folded(table.titles[places[-1]])
    stated, zone = folded(table.units[places[-1]]), form.zone or zone
    sample = cells[:100]
    if form.date_format is None and matches(sample, BEGINS_AS_NUMBER).mean() > 0.5:
        times = Times(
            str(form.file), "number", read_numbers(table, places[-1:])[0], UNITS.get(stated)
        )
    elif len(places) == 1 and matches(sample, ELAPSED).all():
        times = Times(str(form.file), "number", _elapsed(table, places[0]), 1)
    else:
        if (
            len(places) == 2
            and matches(sample, r"^\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)?($|[^\d.])").all()
        ):
            # A workbook's dates come with a time of midnight.
            days = pc.replace_substring(table.cells(places[0]), "T00:00:00", "")
            cells = pc.binary_join_element_wise(days, cells, " ")
        if title.endswith(("utc", "utc)", "utc]")) or stated in ("utc", "gmt"):
            zone = form.zone or "UTC"
        coded = cells.combine_chunks().dictionary_encode()
        rows = coded.indices.to_numpy()

        def refuse(is_bad: np.ndarray, cause: str) -> InputError:
            is_bad = is_bad[rows]
            return table.row_error(
                is_bad.argmax(), f"{cells[is_bad.argmax()].as_py()[:60]!r} {cause}"
            )

        stamps, is_utc = read_stamps(
            coded.dictionary, form.date_order, form.date_format, zone, refuse
        )
        return Times(str(form.file), "utc" if is_utc else "local", stamps[rows])
    if form.origin is None:
        return times
    origin = read_moment(f"{form.file}'s origin", form.origin, zone)
    if origin.kind == "number":
        raise InputError(f"{form.file}: origin must be a date, not {form.origin!r}")
    elapsed = np.round(times.values * (times.seconds or SECONDS[unit]) * SECOND)
    if abs(elapsed).max() > 1e17:
        raise table.error(places[-1:], abs(elapsed) > 1e17, "is thousands of years from the origin")
    return Times(times.owner, origin.kind, origin.values + elapsed.astype(np.int64))


def _elapsed(table: Table, place: int) -> np.ndarray:
    parts = pc.extract_regex(table.cells(place).combine_chunks(), ELAPSED)
    if parts.null_count:
        is_bad = parts.is_null().to_numpy(zero_copy_only=False)
        raise table.error([place], is_bad, "is not hours:minutes:seconds, as the first rows are")
    columns = (
        pc.replace_substring(column, ",", ".").cast(pa.float64()) for column in parts.flatten()
    )
    seconds = np.array([3600, 60, 1]) @ np.array([column.to_numpy() for column in columns])
    if (is_next_day := np.diff(seconds, prepend=0) < -12 * 3600).any():
        raise table.error(
            [place], is_next_day, "seems to be on the next day; the table needs dates"
        )
    return seconds


def read_moment(name: str, value: Any, zone: str | None) -> Times:
    if not isinstance(value, str | date):
        check_number(name, value)
        return Times(name, "number", np.array([float(value)]))
    text = pa.array([value.strip() if isinstance(value, str) else value.isoformat()])

    def refuse(is_bad: np.ndarray, cause: str) -> InputError:
        return InputError(
            f"{name} must be a number or a date like 2024-05-31T14:00:00Z, not {value!r}"
        )

    stamps, is_utc = read_stamps(text, None, None, zone, refuse)
    return Times(name, "utc" if is_utc else "local", stamps)
