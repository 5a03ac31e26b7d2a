"""Which columns of a table give its times, and their texts joined into one."""

import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.errors import InputError
from .table import Table, matches
from .titles import TIME_ROLES, likely_role_of

TIME_OF_DAY = r"^\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)?($|[^\d.])"
HAS_DATE = r"(?i)\d[-/. ]+[a-z\d]+[-/., ]+\d|^[a-z]{3,9}\.? \d|^\d{6}(\d\d)?($|\D)"
SAMPLE = 100


def time_places(table: Table) -> dict[str, int]:
    """By role: the time, or the date, or both, or their parts."""
    roles = dict(table.roles)

    def has(place: int, pattern: str) -> bool:
        return bool(matches(table.cells(place)[:SAMPLE], pattern).any())

    if "date" in roles and "date" not in table.form.columns and not table.form.date_format:
        # "datum" may be a map's.
        likely = [
            k
            for k, title in enumerate(table.titles)
            if likely_role_of(title) == "date" and not table.is_ignored(k)
        ]
        dated = [k for k in roles["date"] if has(k, HAS_DATE)] or [
            k for k in likely if has(k, HAS_DATE)
        ]
        if dated or "time" in roles:
            table.roles["date"] = roles["date"] = dated
    whole = [k for k in roles.get("time", []) if has(k, HAS_DATE + r"\d*[ tT]+\d") and has(k, ":")]
    if (
        len(whole) == 1
        and "time" not in table.form.columns
        and all(k in whole or has(k, TIME_OF_DAY) for k in roles["time"])
    ):
        table.roles["time"] = whole
    found = {role: table.place(role) for role in ("date", "time") if roles.get(role)}
    if "time" in found and (
        len(found) == 2 or "year" not in roles or not has(found["time"], TIME_OF_DAY)
    ):
        return found
    if "date" in found and (
        "hour" not in roles or has(found["date"], r":([1-9]|0[1-9])|[ T](0?[1-9]|[12]\d):")
    ):
        return found
    parts: tuple[str, ...] = () if "date" in found else TIME_ROLES[2:6]
    parts += () if "time" in found else TIME_ROLES[6:]
    found |= {role: table.place(role) for role in parts if role in roles}
    if (
        "hour" in found
        and "minute" not in found
        and "min" in (lower := list(map(str.lower, table.titles)))
    ):
        found["minute"] = lower.index("min")
    return found or {"time": table.place("time")}


def joined_texts(table: Table, places: dict[str, int]) -> pa.ChunkedArray:
    """A date, and a time of day if there is one."""

    def part(role: str, width: int = 2) -> pa.ChunkedArray | str:
        return pc.utf8_lpad(table.cells(places[role]), width, "0") if role in places else "00"

    if "date" in places:
        # A workbook's dates come with a time of midnight.
        days = pc.replace_substring_regex(table.cells(places["date"]), r"[T ]00:00(:00)?$", "")
    elif {"month", "day"} <= places.keys():
        year = pc.replace_substring_regex(part("year"), r"^([0-6]\d)$", r"20\1")
        year = pc.replace_substring_regex(year, r"^(\d\d)$", r"19\1")
        days = pc.binary_join_element_wise(year, part("month"), part("day"), "-")
    elif "day_of_year" in places:
        days = _from_day_of_year(table, places["year"], places["day_of_year"])
    else:
        raise InputError(f"{table.form.file} has a year, but no month and day to go with it")
    if "time" in places:
        return pc.binary_join_element_wise(days, table.cells(places["time"]), " ")
    if "hour" not in places:
        return days
    hours = part("hour")
    if not matches(hours, ":").all():
        hours = pc.binary_join_element_wise(hours, part("minute"), part("second"), ":")
    return pc.binary_join_element_wise(days, hours, " ")


def _from_day_of_year(table: Table, year: int, day: int) -> pa.ChunkedArray:
    for place, pattern in ((year, r"^\d{4}$"), (day, r"^0*([1-9]\d?|[12]\d\d|3[0-5]\d|36[0-6])$")):
        if not (is_valid := matches(table.cells(place), pattern)).all():
            raise table.error([place], ~is_valid, "is no year, or no whole day of one")
    years, days = (table.cells(place).to_numpy().astype(int) for place in (year, day))
    dates = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]") + days - 1
    return pa.chunked_array([dates.astype(str)])
