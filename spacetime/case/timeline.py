"""A case's [time]: the axis onto which the times of all its tables are put."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..problem.dates import OTHER_SPELLINGS, SECONDS, Calendar
from ..problem.time_grid import Steady, TimeGrid
from ..runtime.checks import check_choice, check_whole_number
from ..runtime.errors import InputError, notice
from ..tables.following import reader
from ..tables.stamps import SECOND, as_datetime, in_utc, on_clock
from ..tables.summaries import assume
from ..tables.table import Table
from ..tables.table_zone import TableZone
from ..tables.times import Times, read_moment, read_times
from ..tables.zone_words import LOCAL
from ..tables.zones import offset_of, parse_zone
from .frame import Frame
from .sections import Section
from .strays import check_no_strays

FAR_FROM_ZERO = 1e4
MOST_STEPS = 10**6
LONGEST_OUTDOORS = 20  # years
UNIT_NAMES: dict[float, str] = {1e-3: "ms", **{seconds: name for name, seconds in SECONDS.items()}}
KINDS = {"number": "numbers", "local": "dates with no time zone", "utc": "dates with a time zone"}


class Timeline:
    """The case's [time]. With dates, times count from the start.

    `period` narrows or widens the time. Time 0 stays at the case's own start, from which its
    formulas count, or else at the period's `origin`. A time that `is_live` ends with the readings
    so far.
    """

    def __init__(
        self, section: Section, period: Mapping[str, str], frame: Frame, is_live: bool = False
    ) -> None:
        self.is_live = is_live
        self._section, self.zone = section, section.get("zone", None)
        self.is_steady = _is_steady(section, period)
        unit, self.steps = section.get("unit", "s"), 1 if self.is_steady else section["steps"]
        self.unit = OTHER_SPELLINGS.get(str(unit), unit)
        with section.naming_errors():
            check_whole_number("the number of steps", self.steps, least=1)
            if self.steps > MOST_STEPS:
                raise InputError(f"steps = {self.steps:,} is above the limit of {MOST_STEPS:,}")
            check_choice("unit", self.unit, SECONDS)
            if self.zone is not None:
                parse_zone(str(self.zone))
            self._ends = {
                k: read_moment(k, section[k], TableZone(self.zone))
                for k in ("start", "end")
                if k in section
            }
        self._own_start = self._ends.get("start")
        for key, text in period.items():
            self._ends[key] = read_moment(f"--{key}", _number_or_text(text), TableZone(self.zone))
        origin = self._ends.pop("origin", None)
        self._own_start = self._own_start or origin
        self._first: Times | None = next(iter(self._ends.values()), None)
        self._stated: Times | None = None
        self._origin, self._told = 0, set[str]()
        self._stated_zone: Times | None = None
        self._unplaced: Times | None = None  # on a clock that has a name, but no known zone
        self.frame = frame
        self.states_unit = "unit" in section
        self.stated_unit = self.unit if self.states_unit else None  # by the case, or by a table
        self.calendar: Calendar | None = None

    @property
    def variables(self) -> str:
        """The letters that a formula in space and time may use."""
        return self.frame.axes + ("" if self.is_steady else "t")

    def read(self, table: Table) -> Times:
        times = read_times(table, self.zone, self.unit)
        reader.get().note_times(table.form, table.rows, times)
        if times.zone is not None and self._stated_zone is None:
            self._stated_zone = times
        if times.clock is not None and times.kind == "local":
            self._unplaced = other = self._unplaced or times
            if other.clock != times.clock:
                raise self._section.error(
                    f"{other.owner} is in {other.clock}, and {times.owner} in {times.clock}; set "
                    "`zone`"
                )
        return times

    def settle(self, tables: list[Times]) -> TimeGrid:
        """By default dates start at the first reading, numbers at 0; both end at the last."""
        if self.is_steady:
            return Steady()
        if "end" not in self._ends and not tables:
            raise self._section.error("'end' is missing")
        self._first = self._first or tables[0]
        self._ends = {key: self._in_kind(times) for key, times in self._ends.items()}
        self._own_start = self._own_start and self._in_kind(self._own_start)
        tables = list(map(self._in_kind, tables))
        start = self._ends.get("start")
        if self._first.kind != "number":
            if start is None and not tables:
                raise self._section.error("'start' is missing")
            check_no_strays(tables, start is None, "end" not in self._ends)
            firsts = [self._own_start] if self._own_start else tables or [self._first]
            self._origin = min(times.values.min() for times in firsts)
            origin = as_datetime(self._origin, self._first.kind == "utc")
            self.calendar, self.stated_unit = Calendar(origin, self.unit), self.unit
        elif start is None and tables:
            self._check_near_zero(tables)
        ends = [self._ends["end"]] if "end" in self._ends else tables
        end = max(self.convert(times).max() for times in ends)
        if self.is_live:
            end = min(end, max(self.convert(times).max() for times in tables))
        with self._section.naming_errors():
            time = TimeGrid(float(self.convert(start)[0]) if start else 0.0, float(end), self.steps)
        years = (time.end - time.start) / SECONDS["yr"]
        if self.frame.is_outdoors and years > LONGEST_OUTDOORS:
            raise self._section.error(
                f"the time from the start to the end is {years:.3g} years, and the limit is "
                f"{LONGEST_OUTDOORS}. Mend the times, or narrow it with `start` and `end`."
            )
        if self.zone and self.calendar is None:
            assume("the times are numbers, so `zone` has no effect")
        return time

    @property
    def stated_end(self) -> float:
        return float(self.convert(self._ends["end"])[0]) if "end" in self._ends else np.inf

    @property
    def stored_zone(self) -> str | float | None:
        """The one in which the user counts days: its name, or its offset in seconds."""
        text = self.zone or (self._stated_zone and self._stated_zone.zone)
        if not text:
            return None
        offset = offset_of(str(text).lower())
        return str(text) if offset is None else offset

    def unit_in_seconds(self, tables: list[Times]) -> float:
        """The case's unit of time. If it states none, that of these tables holds."""
        stated = (each.seconds for each in tables if each.seconds and "unit" not in self._section)
        return next(stated, SECONDS[self.unit])

    def convert(self, times: Times) -> np.ndarray:
        if self.is_steady:
            return times.values.astype(float)
        times = self._in_kind(times)
        if times.kind != "number":
            return (times.values - self._origin) / (SECOND * SECONDS[self.unit])
        if times.seconds is None:
            return times.values
        if "unit" in self._section:
            return times.values * times.seconds / SECONDS[self.unit]
        self._stated = self._stated or times
        self.stated_unit = UNIT_NAMES.get(self._stated.seconds or 0)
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
                "0. Set `start`; or if they stand for dates, give the table an `origin`, and its "
                'unit, as in units = { time = "d" }.'
            )

    def _in_kind(self, times: Times) -> Times:
        """Dates with no zone are taken in the one that a table's titles state."""
        first, stated = self._first or times, self._stated_zone
        if {times.kind, first.kind} == {"local", "utc"} and stated and stated.zone:
            naive = times if times.kind == "local" else first
            if naive.clock and (naive.clock != LOCAL or "/" not in stated.zone):
                raise self._section.error(
                    f"{naive.owner} is in {naive.clock}, and {stated.owner} in {stated.zone}; set "
                    "`zone` to that of the site"
                )
            self._tell(
                f"{naive.owner} has no zone, and is taken to be in {stated.zone}, as "
                f"{stated.owner} is"
            )

            def refuse(is_bad: np.ndarray, cause: str) -> InputError:
                return self._section.error(f"a time of {times.owner} {cause}")

            if times.kind == "utc":
                return replace(times, kind="local", values=on_clock(times.values, stated.zone))
            unknown = np.full(len(times.values), np.nan)
            return replace(
                times, kind="utc", values=in_utc(times.values, unknown, stated.zone, refuse)
            )
        if times.kind != first.kind:
            cure = "set `zone`"
            if "number" in (times.kind, first.kind):
                cure = "give start and end as dates, and an `origin` for each table of numbers"
            raise self._section.error(
                f"{first.owner} and {times.owner} do not agree: one has {KINDS[first.kind]}, "
                f"the other {KINDS[times.kind]}; {cure}"
            )
        return times

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            notice(message)


def _is_steady(section: Section, period: Mapping[str, str]) -> bool:
    if not isinstance(is_steady := section.get("steady", False), bool):
        raise section.error(f"steady must be true or false, not {is_steady!r}")
    stray = [key for key in ("steps", "start", "end") if key in section or key in period]
    if is_steady and stray:
        raise section.error(f"a steady case has no '{stray[0]}'")
    return is_steady


def _number_or_text(text: str) -> float | str:
    with suppress(ValueError):
        return float(text)
    return text
