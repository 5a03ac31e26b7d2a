"""A table's times."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..problem.dates import SECONDS
from ..runtime.checks import check_number
from ..runtime.errors import InputError, notice
from . import time_columns
from .column_units import unit_of, unknown_unit
from .numbers import read_numbers
from .stamps import SECOND, Refusal, as_datetime, in_utc, read_clock
from .table import BEGINS_AS_NUMBER, Table, matches
from .table_zone import CURE, TableZone, zone_of, zones_in_rows
from .time_columns import HAS_DATE, SAMPLE, TIME_OF_DAY, half_of_day, joined_texts, time_places
from .units import factor, plain_unit
from .zone_words import zone_as_value, zone_in

EPOCH_YEARS = (1899, 1900, 1903, 1904, 1969, 1970)
ERA = (3e8, 4.2e9)  # 1979 to 2103, in seconds from 1970
ELAPSED = r"^(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:[.,]\d+)?)$"


@dataclass(frozen=True, eq=False)
class Times:
    """Numbers, each of `seconds` if the table says so, or else microseconds from 1970."""

    owner: str
    kind: str
    values: np.ndarray
    seconds: float | None = None
    zone: str | None = None  # one that the titles, or the notes, state
    clock: str | None = None  # what they call a zone that cannot be told
    rows: np.ndarray | None = None


def read_times(table: Table, zone: str | None, unit: str) -> Times:
    """`zone` and `unit` are the case's."""
    form, places = table.form, time_places(table)
    place = places.get("time", next(iter(places.values())))
    time_columns.spell_out_clock(table, places)
    sample, is_single = table.cells(place)[:SAMPLE], "time" in places or len(places) == 1
    is_clock = len(places) > 1 and matches(sample, r"^\d\d?\.\d\d\.\d\d").all()
    is_number = is_single and not is_clock and matches(sample, BEGINS_AS_NUMBER).mean() > 0.5
    is_in_parts = len(places) > 1 and "date" not in places  # to which no pattern is applied
    if is_number and (is_in_parts or form.date_format is None):
        times = _numbers(table, places)
    elif form.date_format is None and len(places) == 1 and matches(sample, ELAPSED).all():
        if half_of_day(table, places) is not None:
            raise InputError(f"{form.file} has times of day with AM or PM, which need their dates")
        times = Times(str(form.file), "number", _elapsed(table, place), 1)
    else:
        if form.sets("origin"):
            notice(f"{form.file} has dates, so its `origin` has no effect")
        return _noted(table, _dates(table, places, zone))
    for key in ("date_order", "zone") if form.origin is None else ():
        if form.sets(key):
            notice(f"{form.file} has no dates and no `origin`, so its `{key}` has no effect")
    times = times if form.origin is None else _from_origin(table, place, times, zone, unit)
    return _noted(table, times)


def _noted(table: Table, times: Times) -> Times:
    ends = times.values.min(), times.values.max()
    if times.kind == "number":
        table.summary.span = "{:.10g} to {:.10g}".format(*ends)
    else:
        is_utc = times.kind == "utc"
        table.summary.span = " to ".join(as_datetime(end, is_utc).isoformat() for end in ends)
        table.summary.zone = table.summary.zone or ("as the rows state" if is_utc else "none")
    return replace(times, rows=table.rows)


def _numbers(table: Table, places: dict[str, int]) -> Times:
    place = places.get("time", places.get("date", 0))
    unit, values = unit_of(table, place, "time"), read_numbers(table, [place])[0]
    del table.summary.ranges[table.titles[place]]
    seconds = None
    if unit == "m" and "(" not in table.titles[place] and "[" not in table.titles[place]:
        notice(
            f"{table.form.file}: 'm' is no unit of time; for minutes, set units = "
            f'{{ time = "min" }}'
        )
    elif plain_unit(unit) and not zone_in(unit) and (seconds := factor(unit, "s")) is None:
        raise unknown_unit(table, place, "time", "time", unit)
    if len(places) > 1:
        _check_beside_dates(table, places, values, is_stated=seconds is not None)
    elif "date" in places and not (seconds or table.form.origin) and (values > 19000000).all():
        cure = 'set `date_format` to what they follow, such as "%Y%m%d"'
        raise InputError(f"{table.form.file}: the dates are digits alone; {cure}")
    return Times(str(table.form.file), "number", values, seconds)


def _check_beside_dates(
    table: Table, places: dict[str, int], values: np.ndarray, is_stated: bool
) -> None:
    """Numbers beside dates are elapsed time, or else a time of day such as 2340."""
    others = [place for role, place in places.items() if role != "time"]
    dates = pc.binary_join_element_wise(*map(table.cells, others), "-")
    days = dates.combine_chunks().dictionary_encode().indices.to_numpy()
    gaps, titles = np.diff(np.unique(values)), [table.titles[place] for place in others]
    title, own = "', '".join(titles), table.titles[places["time"]]
    could_be_clock = values.max() <= 24 or (values.max() <= 240000 and (values % 100 < 60).all())
    is_even = np.allclose(gaps, gaps[:1])
    in_order = days[np.argsort(values, kind="stable")]
    follows_dates = np.count_nonzero(np.diff(in_order)) == days.max() and (
        in_order[0] == 0 or (np.diff(values) <= 0).all()
    )
    is_elapsed = is_stated or not could_be_clock or (is_even and values.min() == 0)
    if follows_dates and is_elapsed and not table.form.columns.keys() & (places.keys() - {"time"}):
        notice(f"{table.form.file}: the times are numbers, so the column '{title}' is left out")
        return
    pattern = ', or date_format, as in "%Y-%m-%d %H%M"' if "date" in places else ""
    raise InputError(
        f"{table.form.file}: the times, from '{own}', are numbers, which would leave the column "
        f"'{title}' unused. If they are times of day such as 2340, set units = "
        f'{{ time = "hhmm" }}{pattern}. If not, list the one or the other in `ignore`.'
    )


def _dates(table: Table, places: dict[str, int], zone: str | None) -> Times:
    form, pattern = table.form, table.form.date_format
    cells = table.cells(places.get("time", places.get("date", 0)))
    if len(places) > 1 and not places.keys() <= {"time", "date"}:
        cells, pattern = joined_texts(table, places), None
    elif (
        len(places) == 2
        and ("time" not in form.columns or matches(cells[:SAMPLE], HAS_DATE).all())
        and matches(table.cells(places["date"])[:SAMPLE], r":\d*[1-9]|[ T](0?[1-9]|[12]\d):").any()
    ):
        cells = cells if matches(cells[:SAMPLE], HAS_DATE).all() else table.cells(places["date"])
    elif len(places) == 2 and matches(cells[:SAMPLE], TIME_OF_DAY + r"|^\d{1,6}$").all():
        # strptime would take 10 for one o'clock.
        width = {"%H%M": 4, "%H%M%S": 6}.get((pattern or "").rpartition(" ")[2], 0)
        table.replace_cells(places["time"], pc.utf8_lpad(cells, width, "0"))
        cells = joined_texts(table, places)
    if (half := half_of_day(table, places)) is not None:
        cells = pc.binary_join_element_wise(cells, table.cells(half), " ")
    if len(own := zones_in_rows(table, places)) > 1:
        zones = pa.array([zone_as_value(text) for text in own])
        by_row = zones.take(pc.index_in(table.cells(table.place("zone")), pa.array(own)))
        cells = pc.binary_join_element_wise(cells, by_row.fill_null(""), " ")
    coded = cells.combine_chunks().dictionary_encode()
    rows = coded.indices.to_numpy()

    def refuse(is_bad: np.ndarray, cause: str) -> InputError:
        text = cells[is_bad.argmax()].as_py()[:60]
        titles = " and ".join(repr(table.titles[place]) for place in places.values())
        return table.bad_rows(is_bad, f"{text!r}, from {titles}, {cause}")

    order = form.date_order or (
        None if form.date_format else time_columns.order_in_title(table, places)
    )
    found = zone_of(table, places, zone)
    clock, offsets = read_clock(
        coded.dictionary, order, pattern, found.used, lambda bad, cause: refuse(bad[rows], cause)
    )
    table.summary.zone = found.used or ""
    return _placed(str(form.file), clock[rows], offsets[rows], found, refuse)


def _placed(
    owner: str, clock: np.ndarray, offsets: np.ndarray, zone: TableZone, refuse: Refusal
) -> Times:
    """In UTC, unless no time has an offset and no zone is known."""
    is_local, kind = np.isnan(offsets), "utc"
    if zone.used or not is_local.any():
        stamps = in_utc(clock, offsets, zone.used or "UTC", refuse)
    elif is_local.all():
        stamps, kind = clock, "local"
    else:
        raise refuse(is_local, "has no time zone, but other rows have. Set `zone`.")
    for said, rival in zone.rivals.items() if is_local.any() else ():
        if not (zone.used and rival) or (in_utc(clock, offsets, rival, refuse) != stamps).any():
            other = f", and its times would be taken in {zone.used}" if zone.used else ""
            raise InputError(f"{owner} speaks of the zone {said[:80]!r}{other}. {CURE}")
    return Times(owner, kind, stamps, None, zone.stated, zone.clock)


def _from_origin(table: Table, place: int, times: Times, zone: str | None, unit: str) -> Times:
    form = table.form
    origin = read_moment(
        f"{form.file}'s origin", form.origin, zone_of(table, {"time": place}, zone)
    )
    if origin.kind == "number":
        raise InputError(f"{form.file}: origin must be a date, not {form.origin!r}")
    seconds = times.seconds or _unit_from_epoch(table, origin, times, unit)
    elapsed = times.values * seconds * SECOND
    if abs(elapsed).max() > 1e17:
        cause = (
            'is thousands of years from the origin. State its unit, as in units = { time = "ms" }.'
        )
        raise table.error([place], abs(elapsed) > 1e17, cause)
    # Days in double precision are good to a few microseconds only.
    grain = 1000 if seconds >= SECONDS["d"] else 1
    return Times(
        times.owner, origin.kind, origin.values + grain * np.round(elapsed / grain).astype(np.int64)
    )


def _unit_from_epoch(table: Table, origin: Times, times: Times, unit: str) -> float:
    """The case's, unless the origin is a spreadsheet's or Unix's and only another gives our era."""
    if as_datetime(origin.values[0], False).year not in EPOCH_YEARS:
        return SECONDS[unit]
    first = origin.values[0] / SECOND
    fitting = [
        (name, seconds)
        for name, seconds in {unit: SECONDS[unit], "d": 86400, "s": 1, "ms": 1e-3}.items()
        if ERA[0] < first + times.values.min() * seconds
        and first + times.values.max() * seconds < ERA[1]
    ]
    if fitting and fitting[0][0] != unit:
        notice(
            f"{table.form.file}: the times are taken to count in {fitting[0][0]} from the origin; "
            "`units` changes that"
        )
    return fitting[0][1] if fitting else SECONDS[unit]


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


def read_moment(name: str, value: Any, zone: TableZone) -> Times:
    if not isinstance(value, str | date):
        check_number(name, value)
        return Times(name, "number", np.array([float(value)]))
    text = pa.array([value.strip() if isinstance(value, str) else value.isoformat()])

    def refuse(is_bad: np.ndarray, cause: str) -> InputError:
        return InputError(
            f"{name} must be a number or a date like 2024-05-31T14:00:00Z, not {value!r}"
        )

    return _placed(name, *read_clock(text, None, None, zone.used, refuse), zone, refuse)
