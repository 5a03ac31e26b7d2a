"""Which columns of a table give its times, and their texts joined into one."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.errors import InputError
from .column_units import given_unit
from .keys import SUBSTANCE
from .roles import has_times
from .table import BEGINS_AS_NUMBER, Table, matches
from .titles import TIME_ROLES, folded, likely_role_of, without_unit

TIME_OF_DAY = r"^\d\d?[:.]\d\d([:.]\d\d([.,]\d+)?)?($|[^\d.])"
HAS_DATE = r"(?i)\d[-/. ]+[a-z\d]+[-/., ]+\d|^[a-z]{3,9}\.? \d|^\d{6}(\d\d)?($|\D)"
WITH_CLOCK = r":([1-9]|0[1-9])|[ T](0?[1-9]|[12]\d):"
SAMPLE = 100


def time_places(table: Table) -> dict[str, int]:
    """By role: the time, or the date, or both, or their parts."""
    found = _time_places(table)
    named = table.form.columns.keys() & table.roles.keys() & set(TIME_ROLES)
    if unused := named - found.keys():
        raise InputError(
            f"{table.form.file}: `columns` names the {min(unused)}, but the times would come from "
            f"'{table.titles[next(iter(found.values()))]}'. List that in `ignore`, or name only it."
        )
    return found


def _time_places(table: Table) -> dict[str, int]:
    def has(place: int, pattern: str) -> bool:
        return bool(matches(table.cells(place)[:SAMPLE], pattern).any())

    if "time" in table.roles and "time" not in table.form.columns:
        others = table.roles.keys() - {"time"}
        # Beside other times, T is a temperature.
        kept = [
            k
            for k in table.roles["time"]
            if without_unit(table.titles[k]) != "T"
            or has(k, ":")
            or not (has_times(others) or len(table.roles["time"]) > 1)
        ]
        is_named_whole = "date" in table.form.columns and any(
            has(k, WITH_CLOCK) for k in table.roles.get("date", ())
        )
        table.roles = table.roles | {"time": kept}
        if is_named_whole or not kept:
            del table.roles["time"]
    roles = dict(table.roles)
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
        len(found) == 2
        or not (has_times(roles.keys() - {"time"}) or "day_of_year" in roles)
        or (has(found["time"], HAS_DATE) and not has(found["time"], BEGINS_AS_NUMBER))
        or ("year" not in roles and has(found["time"], TIME_OF_DAY))
    ):
        return found
    if "date" in found and ("hour" not in roles or has(found["date"], WITH_CLOCK)):
        return found
    parts: tuple[str, ...] = () if "date" in found else TIME_ROLES[2:6]
    parts += () if "time" in found else TIME_ROLES[6:]
    found |= {role: table.place(role) for role in parts if role in roles}
    if "hour" in found and "min" in (lower := list(map(str.lower, table.titles))):
        found.setdefault("minute", lower.index("min"))
    return found or {"time": table.place("time")}


def spell_out_clock(table: Table, places: dict[str, int]) -> None:
    """Makes 2340 into 23:40, where a title, a setting or its digits show that it is a clock."""
    if "time" not in places or len(places) == 1 or ("date" in places and table.form.date_format):
        return
    place, pattern = places["time"], table.form.date_format or ""
    said = " ".join([*table.headings[place], given_unit(table, place, "time") or ""]).lower()
    width = 4 if re.search(r"hhmm|hour[\W_]?minute", said) or pattern.endswith("%H%M") else 0
    width = 6 if "hhmmss" in said or pattern.endswith("%H%M%S") else width
    if not matches(table.cells(place), rf"^\d{{1,{width or 4}}}$").all():
        return
    if not width and _is_a_clock(table.cells(place)):
        width = 4
    if width:
        digits = pc.utf8_lpad(table.cells(place), width, "0")
        spelt = r"\1:\2:\3" if width == 6 else r"\1:\2"
        table.replace_cells(place, pc.replace_substring_regex(digits, r"^(..)(..)(.*)$", spelt))


def _is_a_clock(cells: pa.ChunkedArray) -> bool:
    """Whether they are padded as 0830 is, or step evenly as hours and minutes, and only so."""
    numbers = cells.to_numpy().astype(int)
    hours, minutes = np.divmod(numbers, 100)
    steps = set((np.diff(60 * hours + minutes) % 1440).tolist()) - {0}
    is_even = len(steps) == 1 and len(set(np.diff(numbers).tolist()) - {0}) > 1
    is_padded = matches(cells, r"^0[1-9]\d\d$").any()
    return bool(numbers.max() <= 2400 and minutes.max() < 60 and (is_even or is_padded))


def half_of_day(table: Table, places: dict[str, int]) -> int | None:
    """The column of AM and PM, if the clock needs one."""
    found = [
        k
        for k in table.unread()
        if not (table.is_ignored(k) or SUBSTANCE.match(folded(table.titles[k])))
        if matches(table.cells(k)[:SAMPLE], r"(?i)^[ap]\.?m\.?$").all()
    ]
    clock = table.cells(places.get("time", places.get("hour", next(iter(places.values())))))
    if not found or matches(clock, r"(?i)(^|[ T])(00?|1[3-9]|2\d)(:|$)|[ap]\.?m\b").any():
        return None
    if not re.fullmatch(r"(?i)|a\W?m[\W_]*p\W?m\W?|meridi\w+", title := table.titles[found[0]]):
        raise InputError(
            f"{table.form.file}: '{title}' may tell the morning's times from the afternoon's. If "
            'so, title it "AM/PM"; if not, list it in `ignore`.'
        )
    table.used.add(found[0])
    return found[0]


def order_in_title(table: Table, places: dict[str, int]) -> str | None:
    """Of day, month and year, from a title such as "date (mm.dd.yyyy)"."""
    heading = " ".join(text for place in places.values() for text in table.headings[place])
    found = re.search(r"(?<![a-z])([dmy])\1*[-/.]([dmy])\2*[-/.]([dmy])\3*", heading.lower())
    order = "".join(found.groups()) if found else ""
    if order in ("ydm", "myd", "dym"):
        raise InputError(
            f"{table.form.file}: '{heading}' states an unusual order of day, month and year. Set "
            'it as a pattern, as in date_format = "%Y-%d-%m %H:%M".'
        )
    return order if order in ("dmy", "mdy", "ymd") else None


def joined_texts(table: Table, places: dict[str, int]) -> pa.ChunkedArray:
    """A date, and a time of day if there is one."""

    def part(role: str, width: int = 2) -> pa.ChunkedArray | str:
        return pc.utf8_lpad(table.cells(places[role]), width, "0") if role in places else "00"

    if "date" in places:
        # A workbook's dates come with a time of midnight.
        clock = r"[T ]\d\d?:[\d:.]+$" if "time" in table.form.columns else r"[T ]00:00(:00)?$"
        days = pc.replace_substring_regex(table.cells(places["date"]), clock, "")
    elif "year" not in places:
        raise InputError(f"{table.form.file} has days, but no year; add a column for it")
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
    if (is_beyond := dates.astype("datetime64[Y]").astype(int) != years - 1970).any():
        raise table.error([day], is_beyond, "is no day of that year")
    return pa.chunked_array([dates.astype(str)])
