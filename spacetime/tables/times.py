"""A table's times, and the case's time axis onto which all are put."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..case.sections import Section
from ..problem.dates import SECONDS, Calendar
from ..problem.time_grid import TimeGrid
from ..runtime.errors import InputError, check_choice, check_number, check_whole_number
from .numbers import read_numbers
from .stamps import SECOND, as_datetime, parse_zone, read_stamps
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
FAR_FROM_ZERO = 1e4
KINDS = {"number": "numbers", "local": "dates with no time zone", "utc": "dates with a time zone"}


@dataclass(frozen=True, eq=False)
class Times:
    """Numbers, each of `seconds` if the table says so, or else microseconds from 1970."""

    owner: str
    kind: str
    values: np.ndarray
    seconds: float | None = None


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
    origin = _moment(f"{form.file}'s origin", form.origin, zone)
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


def _moment(name: str, value: Any, zone: str | None) -> Times:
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


class Timeline:
    """The case's [time]. With dates, times count from the start."""

    def __init__(self, section: Section) -> None:
        self._section, self.zone = section, section.get("zone", None)
        self.unit, self.steps = section.get("unit", "s"), section["steps"]
        with section.naming_errors():
            check_whole_number("the number of steps", self.steps, least=1)
            check_choice("unit", self.unit, SECONDS)
            if self.zone is not None:
                parse_zone(str(self.zone))
            self._ends = {
                k: _moment(k, section[k], self.zone) for k in ("start", "end") if k in section
            }
        self._first: Times | None = next(iter(self._ends.values()), None)
        self._stated: Times | None = None
        self._origin = 0
        self.calendar: Calendar | None = None

    def read(self, table: Table) -> Times:
        return read_times(table, self.zone, self.unit)

    def settle(self, tables: list[Times]) -> TimeGrid:
        """By default dates start at the first reading, numbers at 0; both end at the last."""
        if "end" not in self._ends and not tables:
            raise self._section.error("'end' is missing")
        self._first = self._first or tables[0]
        for times in (*self._ends.values(), *tables):
            self._check_kind(times)
        start = self._ends.get("start")
        if self._first.kind != "number":
            if start is None and not tables:
                raise self._section.error("'start' is missing")
            self._origin = min(times.values.min() for times in ([start] if start else tables))
            origin = as_datetime(self._origin, self._first.kind == "utc")
            self.calendar = Calendar(origin, self.unit)
        elif start is None and tables:
            self._check_near_zero(tables)
        ends = [self._ends["end"]] if "end" in self._ends else tables
        end = max(self.convert(times).max() for times in ends)
        with self._section.naming_errors():
            return TimeGrid(float(self.convert(start)[0]) if start else 0.0, float(end), self.steps)

    def convert(self, times: Times) -> np.ndarray:
        self._check_kind(times)
        if times.kind != "number":
            return (times.values - self._origin) / (SECOND * SECONDS[self.unit])
        if times.seconds is None:
            return times.values
        if "unit" in self._section:
            return times.values * times.seconds / SECONDS[self.unit]
        self._stated = self._stated or times
        if times.seconds != self._stated.seconds:
            raise self._section.error(
                f"{times.owner} and {self._stated.owner} count time in different units; "
                "set `unit` to that of the coefficients"
            )
        return times.values

    def _check_near_zero(self, tables: list[Times]) -> None:
        """Spreadsheets count days from 1899, and Unix seconds from 1970."""
        first, last = min(t.values.min() for t in tables), max(t.values.max() for t in tables)
        if first > max(FAR_FROM_ZERO, 10 * (last - first)):
            raise self._section.error(
                f"the readings run from {first:.10g} to {last:.10g}, far from the default start of "
                "0. Set `start`; or if they stand for dates, give the table an `origin`."
            )

    def _check_kind(self, times: Times) -> None:
        first = self._first or times
        if times.kind != first.kind:
            cure = "set `zone`"
            if "number" in (times.kind, first.kind):
                cure = "give start and end as dates, and an `origin` for each table of numbers"
            raise self._section.error(
                f"{first.owner} and {times.owner} do not agree: one has {KINDS[first.kind]}, "
                f"the other {KINDS[times.kind]}; {cure}"
            )
