"""Dates and times of day as tables spell them."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.errors import InputError
from .zones import abbreviated, offset_of, parse_zone

SECOND = 10**6  # stamps count microseconds from 1970
QUARTER_HOUR, HALF_YEAR = 900 * SECOND, 182 * 86400 * SECOND
EPOCH = datetime(1970, 1, 1)
# Not those of the module calendar, which follow the locale.
_MONTHS = "january february march april may june july august september october november december"
MONTHS = _MONTHS.split()
COMPACT = r"^(\d{4})(\d\d)(\d\d)[t :]?(\d\d):?(\d\d):?(\d\d)?", r"\1-\2-\3 \4:\5:\6"
SPELLING = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/. ]) *"
    r"(?P<b>\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+(?P<c>\d{4}|\d\d?)"
    r"(?:(?:t|_|,? +)(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?)?)?"
    r" *(?:(?P<half>[ap])\.?m\.?)?)? *(?P<zone>(?:[-+a-z].*)?)$"
)

# Makes the error for the first text that is marked, from the cause.
Refusal = Callable[[np.ndarray, str], InputError]


def read_clock(
    texts: pa.Array, order: str | None, pattern: str | None, zone: str | None, refuse: Refusal
) -> tuple[np.ndarray, np.ndarray]:
    """The clock's time in microseconds, and its offset from UTC in seconds, or NaN."""
    if pattern is not None:
        texts = _in_iso(texts, pattern, refuse)
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            clock = pc.cast(texts, kind).cast(pa.int64()).to_numpy()
            return clock, np.full(len(clock), 0 if kind.tz else np.nan)
    return _spelt(texts, order, zone, refuse)


def in_utc(clock: np.ndarray, offsets: np.ndarray, zone: str, refuse: Refusal) -> np.ndarray:
    """Times whose offset is NaN are in this zone."""
    is_local = np.isnan(offsets)
    first, second = (_offsets(clock, zone, fold) if is_local.any() else offsets for fold in (0, 1))
    is_unsure, is_twice = (first != second) & is_local, (first > second) & is_local
    for year in np.unique(clock[is_twice] // HALF_YEAR).tolist():
        own = np.flatnonzero(is_twice & (clock // HALF_YEAR == year))
        if (count := _first_pass(clock, own)) is not None:
            first[own[count:]], is_unsure[own] = second[own[count:]], False
    if is_unsure.any():
        raise refuse(
            is_unsure,
            f"comes twice or never in {zone}, as the clocks change. Give times with their "
            "offsets, or if the logger keeps one offset all year, set that as `zone`.",
        )
    return clock - np.where(is_local, first, offsets).astype(np.int64) * SECOND


def on_clock(stamps: np.ndarray, zone: str) -> np.ndarray:
    """From UTC to this zone's own time."""
    return stamps + _offsets(stamps, zone, None) * SECOND


def _offsets(stamps: np.ndarray, zone: str, fold: int | None) -> np.ndarray:
    """In seconds, for times on the zone's clock in the first or second `fold`, or else in UTC.

    Arrow's `assume_timezone` needs the system's database, and has no summer time after 2037.
    """
    quarters, which = np.unique(stamps // QUARTER_HOUR, return_inverse=True)  # when clocks change
    rules, moments = parse_zone(zone), (as_datetime(q * QUARTER_HOUR, True) for q in quarters)
    local = (
        m.astimezone(rules) if fold is None else m.replace(tzinfo=rules, fold=fold) for m in moments
    )
    return np.array([(m.utcoffset() or timedelta()).total_seconds() for m in local], np.int64)[
        which
    ]


def _in_iso(texts: pa.Array, pattern: str, refuse: Refusal) -> pa.Array:
    def in_iso(text: str) -> str | None:
        with suppress(ValueError, re.error):
            return datetime.strptime(text, pattern).isoformat()
        return None

    stamps = pa.array(map(in_iso, texts.to_pylist()), pa.string())
    if stamps.null_count:
        raise refuse(stamps.is_null().to_numpy(zero_copy_only=False), f"does not fit {pattern!r}")
    return stamps


def _each(texts: pa.Array, convert: Callable[[str], float | None]) -> np.ndarray:
    """Converts each distinct text once. None becomes NaN."""
    coded = texts.dictionary_encode()
    values = np.array(list(map(convert, coded.dictionary.to_pylist())), float)
    return values[coded.indices.to_numpy()]


def _spelt(
    texts: pa.Array, order: str | None, zone: str | None, refuse: Refusal
) -> tuple[np.ndarray, np.ndarray]:
    texts = pc.replace_substring_regex(pc.utf8_lower(texts), r"[\s\x{a0}\x{202f}]+", " ")
    parts = pc.extract_regex(pc.replace_substring_regex(texts, *COMPACT), SPELLING)
    if parts.null_count:
        cause = "is no date that can be read. Set `date_format`, or list the row in `skip_rows`."
        raise refuse(parts.is_null().to_numpy(zero_copy_only=False), cause)
    hour, minute, second = (
        _each(parts.field(name), lambda text: float(text.replace(",", ".") or 0))
        for name in ("hour", "minute", "second")
    )
    half = _each(parts.field("half"), {"a": 0, "p": 12}.get)
    is_midnight = (hour == 24) & (minute + second == 0)
    is_wrong = (
        (hour > np.where(np.isnan(half), 23 + is_midnight, 12)) | (minute > 59) | (second >= 61)
    )
    if is_wrong.any():
        raise refuse(is_wrong, "has no such time of day")
    hour = np.where(np.isnan(half), hour, hour % 12 + half)
    in_day = np.round((3600 * hour + 60 * minute + second) * SECOND).astype(np.int64)

    days, names = _days(parts, order, refuse), parts.field("zone")
    year = (EPOCH + timedelta(days=int(days[0]))).year

    def offset(text: str) -> float | None:
        found = offset_of(text)
        return abbreviated(text, zone, year) if found is None and text.isalpha() else found

    offsets = _each(names, offset)
    if (is_refused := np.isnan(offsets) & (_each(names, len) > 0)).any():
        cause = f"{zone} does not" if zone else "is ambiguous or unknown"
        raise refuse(is_refused, f"has a time zone that {cause}. Set `zone` beside the file.")
    return days * 86400 * SECOND + in_day, offsets


def _days(parts: pa.StructArray, order: str | None, refuse: Refusal) -> np.ndarray:
    """Days from 1970, in the one order of day, month and year that fits all rows."""
    fields = [parts.field(name) for name in ("a", "b", "c", "mark")]
    dates = pc.binary_join_element_wise(*fields, "|")

    def days_in(each: str) -> np.ndarray:
        return _each(dates, lambda date: _day(date.split("|"), each, order is None))

    readings = {each: days_in(each) for each in ([order] if order else ["dmy", "mdy", "ymd"])}
    valid = [days for days in readings.values() if not np.isnan(days).any()]
    if not valid:
        is_bad = min(map(np.isnan, readings.values()), key=np.sum)
        raise refuse(
            is_bad, "is no date" + (f" in the order {order}" if order else " like the others")
        )
    if (differs := np.ptp(valid, axis=0) > 0).any():
        cause = 'may have the day or the month first. Set date_order = "dmy" or "mdy".'
        raise InputError(str(refuse(differs, cause)))  # no fault of these rows
    return valid[0].astype(np.int64)


def _day(fields: list[str], order: str, by_custom: bool) -> int | None:
    a, b, c, mark = fields
    if len(a) == 4 and a.isdigit():
        order = "ymd"
    elif not a.isdigit():
        order = "mdy"
    elif (not b.isdigit() and order != "ymd") or (by_custom and (mark == "." or not b.isdigit())):
        order = "dmy"
    year, month, day = ((a, b, c)[order.index(letter)] for letter in "ymd")
    named = [str(k) for k, name in enumerate(MONTHS, start=1) if name.startswith(month)]
    try:
        century = {2: 1900 if int(year) >= 70 else 2000, 4: 0}[len(year)]
        return (datetime(century + int(year), int((named or [month])[0]), int(day)) - EPOCH).days
    except (KeyError, ValueError):
        return None


def _first_pass(clock: np.ndarray, repeated: np.ndarray) -> int | None:
    """How many of the rows in a repeated hour came before the clocks went back. None if the order
    of the rows does not tell."""
    back = np.flatnonzero(np.diff(clock[repeated]) < 0)
    before, after = clock[: repeated[0]], clock[repeated[-1] + 1 :]
    if (before > clock[repeated[0]]).any() or (after < clock[repeated[-1]]).any():
        return None
    if len(back) == 1:
        return int(back[0]) + 1
    if len(repeated) == 2 and not np.ptp(clock[repeated]) and not (np.diff(before) == 0).any():
        return 1 if len(before) > 1 else None  # a row an hour
    # The table may end within the first pass.
    is_close = len(before) and clock[repeated[0]] - before[-1] <= 3600 * SECOND
    return len(repeated) if is_close and not (len(back) or len(after)) else None


def as_datetime(stamp: int, is_utc: bool) -> datetime:
    return (EPOCH + timedelta(microseconds=int(stamp))).replace(tzinfo=UTC if is_utc else None)
