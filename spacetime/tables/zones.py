"""Time zones, by name, by offset or by abbreviation."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from ..runtime.errors import InputError

OFFSET = re.compile(r"(?:z|(?:utc|gmt)?\s*(?:([-+])\s?(\d\d?)(?::?([0-5]\d)|(\.(?:0|5|25|75)))?)?)")
# In hours. Some stand for several zones.
_BY_OFFSET: dict[str, list[float]] = {
    "wet": [0], "west": [1], "cet mez": [1], "cest mesz eet sast": [2], "eest msk": [3],
    "bst": [1, 6], "ist": [1, 2, 5.5], "sgt hkt awst": [8], "jst kst": [9], "acst": [9.5],
    "aest": [10], "aedt": [11], "nzst": [12], "nzdt": [13], "ast": [-4, 3], "adt brt": [-3],
    "edt": [-4], "est cdt": [-5], "cst": [-6, 8], "mdt": [-6], "mst pdt": [-7],
    "pst akdt": [-8], "akst": [-9], "hst": [-10],
}  # fmt: skip
ABBREVIATIONS = {name: each for names, each in _BY_OFFSET.items() for name in names.split()}


def offset_of(text: str) -> float | None:
    """In seconds, for text such as "z", "utc+1" or "-0530"."""
    if not text or not (found := OFFSET.fullmatch(text)) or int(found[2] or 0) > 23:
        return None
    hours = int(found[2] or 0) + float(found[4] or 0)
    return (-1 if found[1] == "-" else 1) * round(3600 * hours + 60 * int(found[3] or 0))


def parse_zone(text: str) -> tzinfo:
    if (offset := offset_of(text.lower())) is not None:
        return timezone(timedelta(seconds=offset))
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"zone must be like 'UTC', '+01:00' or 'Europe/Berlin', not {text!r}"
        ) from None


def as_zone(hours: float) -> str:
    return f"{'-' if hours < 0 else '+'}{int(abs(hours)):02}:{round(abs(hours) % 1 * 60):02}"


def abbreviated(name: str, zone: str | None, year: int) -> float | None:
    """The offset in seconds that an abbreviation has, in this zone if there is one."""
    offsets = {3600 * hours for hours in ABBREVIATIONS.get(name, [])}
    if zone is not None:
        seasons = [datetime(year, month, 15, tzinfo=parse_zone(zone)) for month in (1, 7)]
        own = {
            (each.utcoffset() or timedelta()).total_seconds(): each.tzname() or ""
            for each in seasons
        }
        offsets = {
            offset for offset, called in own.items() if called.lower() == name or offset in offsets
        }
        if name not in ABBREVIATIONS and len(own) == 1 and len(name) <= 5:
            offsets = set(own)
    return offsets.pop() if len(offsets) == 1 else None


def standard_time(zone: str) -> str:
    """The zone's offset in winter, for the whole year."""
    seasons = (datetime(datetime.now().year, m, 15, tzinfo=parse_zone(zone)) for m in (1, 7))
    return as_zone(min(each.utcoffset() or timedelta() for each in seasons) / timedelta(hours=1))
