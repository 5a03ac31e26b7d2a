"""The directions of a wind, and a wind rose: how often it blows from each, at each speed."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from ..runtime.errors import InputError, notice
from .column_units import ask_unit, given_unit, shared_unit, unit_of, unknown_unit
from .numbers import read_numbers
from .roles import has_times, roles_in
from .table import Table, matches, open_table
from .table_format import TableFormat
from .titles import folded
from .unit_words import in_words, one_unit
from .units import factor, plain_unit

_COMPASS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
WORDS = {point: 22.5 * k for k, point in enumerate(_COMPASS.split())}
WORDS |= {side: WORDS[side[0]] for side in ("north", "east", "south", "west")}
WORDS |= dict.fromkeys(["calm", "calms", "vrb", "var", "variable"], np.nan)
_TURNED = r"ccw|(counter|anti)[ -]?clockwise|from[ _]east|oceanographic|mathematical|downwind"
_TO = r"to(wards?)?(?![a-z]| ?\d| (the )?(true |magnetic )?north)"
# A direction that is not "from, clockwise from north", in a title and in a note.
TURNED_TITLE = rf"(?i)(?<![a-z])({_TO}|going|heading|{_TURNED})(?![a-z])"
TURNED_NOTE = rf"direction.*\b((blow|go|point|travel|mov)\w* {_TO}|{_TURNED})\b"

ROSE_TITLES = {"frequency": r"freq(uency)?|share|probability|percent(age)?|count|hours"}
WANTED = (
    "time, speed and direction; time, u and v; or for a wind rose direction, speed and frequency, "
    "or direction and a column for each class of speed"
)
_NUMBER = r"(\d+(?:[.,]\d+)?)"
RANGE = rf"{_NUMBER}\s*(?:[-\u2013]|to|\s)[\s<]*{_NUMBER}"
SPEED_CLASS = re.compile(
    rf"(?i)[(\[]?(?:{RANGE}|([<>\u2264\u2265])=?\s*{_NUMBER}|{_NUMBER}\s*\+)(.*)"
)


class Rose(NamedTuple):
    """`table` has the speeds' unit, unless their classes' titles have."""

    table: Table
    directions: np.ndarray
    speeds: np.ndarray
    shares: np.ndarray
    unit: str | None = None


def read_directions(table: Table) -> np.ndarray:
    """Where it blows from, in degrees, from numbers or the points of the compass."""
    place = table.place("direction")
    unit, heading = unit_of(table, place, "direction"), in_words(" ".join(table.headings[place]))
    if matches(table.cells(place), "(?i)^[a-z]").any():
        table.replace_words(place, WORDS)
    is_reversed = heading.startswith("wind_to_direction")  # CF's name
    if given_unit(table, place, "direction") is not None:
        unit, is_reversed = unit.removesuffix("toward"), unit.endswith("toward")
    elif not is_reversed:
        for said in (
            [heading] if re.search(TURNED_TITLE, heading) else table.notes.having(TURNED_NOTE)
        ):
            raise InputError(
                f"{table.form.file}: by {said[:80]!r}, the direction may be where the wind blows "
                "to, or count another way. If it is clockwise from north, set units = { direction "
                '= "deg from" } for where the wind comes from, or "deg toward". If not, convert it.'
            )
    if re.search(r"(?i)mag|degmn", f"{table.titles[place]} {unit}"):
        notice(f"{table.form.file}: magnetic north, in '{table.titles[place]}', is taken as +y")
        unit = re.sub(r"(?i)magnetic|mag|mn$", "", unit)
    if (scale := factor(unit, "deg") if plain_unit(unit) else 1.0) is None:
        raise unknown_unit(table, place, "direction", "angle", unit)
    directions = scale * read_numbers(table, [place], may_have_gaps=True)[0]
    return directions - 180 if is_reversed else directions


def read_rose(form: TableFormat) -> Rose | None:
    """None for a table in time."""

    def score(titles: list[str]) -> bool:
        roles = roles_in(form, titles, ROSE_TITLES)
        is_long = {"direction", "speed", "frequency"} <= roles.keys()
        return has_times(roles) or is_long or len(_classes(titles)) > 1

    table = open_table(form, score, WANTED, ROSE_TITLES)
    if has_times(table.roles):
        return None
    if len(classes := _classes(table.titles)) > 1:
        return _by_classes(table, classes)
    places = [table.place("speed"), table.place("frequency")]
    table.keep_data_rows(places)
    table.check_settings(["direction", "speed", "frequency"])
    return Rose(table, read_directions(table), *read_numbers(table, places))


def _classes(titles: list[str]) -> dict[int, tuple[float, float, str]]:
    """By column, the ends of its class of speed, and its unit."""
    classes = {
        k: (0.0, 0.0, "") for k, title in enumerate(titles) if folded(title).startswith("calm")
    }
    for place, title in enumerate(titles):
        if found := SPEED_CLASS.fullmatch(title):
            ends = [float(each.replace(",", ".")) for each in found.group(1, 2, 4, 5) if each]
            ends = [0, *ends] if found[3] in ("<", "\u2264") else [*ends, np.inf]
            classes[place] = ends[0], ends[1], found[6].strip("()[] ")
    return classes


def _by_classes(table: Table, classes: dict[int, tuple[float, float, str]]) -> Rose:
    """A class stands for its middle. The last, if it has no end, is as wide as the widest other."""
    place, places = table.roles.setdefault("direction", [0])[0], list(classes)
    for each in places:
        table.replace_cells(each, pc.utf8_rtrim(table.cells(each), "% "))
    table.keep_data_rows(places)
    table.check_settings(["direction", "speed"])
    table.keep(
        ~matches(table.cells(place), r"(?i)^((sub-?)?totals?|sum|all|missing)\b"), "no direction"
    )
    sectors = (re.fullmatch(RANGE, text) for text in table.distinct(place))
    ends = {s[0]: [float(end.replace(",", ".")) for end in s.groups()] for s in sectors if s}
    if ends:
        table.replace_words(place, {s: (a + (b - a) % 360 / 2) % 360 for s, (a, b) in ends.items()})
    is_calm = matches(table.cells(place), "(?i)^calm")
    low, high, units = map(np.array, zip(*classes.values(), strict=True))
    widest = np.max(high - low, initial=0, where=np.isfinite(high))
    speeds = np.outer((low + np.minimum(high, low + widest)) / 2, ~is_calm)
    unit = table.form.units.get("speed") or one_unit(
        [*units.tolist(), shared_unit(table, str), *table.notes.values(".*speed.*unit.*")]
    )
    if factor(unit, "m/s") is None:
        raise ask_unit(table, places[-1], "speed", "states no unit of speed that is known")
    shares = np.nan_to_num(read_numbers(table, places, may_have_gaps=True))
    directions = np.tile(read_directions(table), len(places))
    return Rose(table, directions, speeds.ravel(), shares.ravel(), unit)
