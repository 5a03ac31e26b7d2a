"""Which zone a table's dates are in: the one that it states, or that of a setting."""

import re
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError, notice
from .other_columns import other_columns
from .table import Table, matches
from .titles import role_of
from .zone_words import LOCAL, STANDARD, is_zone, zone_as_value, zone_in, zones_noted
from .zones import ABBREVIATIONS, abbreviated, as_zone, parse_zone, standard_time

CURE = 'Set `zone` beside the file, as in "Europe/Berlin" or "+01:00".'
ZONE_TITLE = r"(?i)time[\W_]?zone|(?<![a-z])tz(one)?(?![a-z])|(utc|gmt)[\W_]?offset"
HOURS = re.compile(r"[-+]?(1[0-4]|\d)")
OWN_OFFSET = r"(?i):\d\d(\.\d+)? ?(z|[-+]\d\d(:?\d\d)?|[a-z]{3,4})$"


class TableZone(NamedTuple):
    used: str | None  # for dates that have none
    stated: str | None = None  # the same, if it is the file that states it
    clock: str | None = None  # what the file calls a zone that cannot be told
    rivals: tuple[str, ...] = ()  # which must give the same times


def zone_of(table: Table, places: dict[str, int], zone: str | None) -> TableZone:
    """`zone` is the case's. A title or an entry of the header overrules it, and a comment never."""
    form, given = table.form, table.form.zone or zone
    said = [zone_in(text) for place in places.values() for text in table.headings[place]]
    if len(own := zones_in_rows(table, places)) == 1:
        said.append(zone_as_value(own[0]))
    is_titled = bool(set(said) - {None, LOCAL, STANDARD})
    noted = [each for each in zones_noted(table.said.notes) if not is_titled or each[0] == STANDARD]
    sayings = {text: True for text in said if text} | dict(noted)  # with whether each is firm
    if len(own) == 1 and _is_guessed(table):
        sayings[zone_as_value(own[0]) or ""] = False
    names = sorted(sayings, key=lambda text: text in (LOCAL, STANDARD))
    if form.sets("zone") and form.zone:
        for text in (text for text in names if text not in (LOCAL, STANDARD, form.zone)):
            notice(f"{form.file} states the zone {text}, but `zone` sets {form.zone}")
        return TableZone(_resolved(table, STANDARD, given) if STANDARD in names else given)
    if not names:
        return TableZone(given)
    first = _resolved(table, names[0], given)
    if first is None:
        if names[0] != LOCAL:
            notice(f"{form.file} is in {names[0]}, and with no `zone` its times stay as they are")
        return TableZone(None, clock=names[0])
    if STANDARD in names:
        first = _resolved(table, STANDARD, first)
    others = (_resolved(table, text, first) for text in names[1:])
    if names[0] in (LOCAL, STANDARD):
        return TableZone(first)
    rivals = tuple(filter(None, [*others, None if sayings[names[0]] else given]))
    if given and given != first and sayings[names[0]]:
        notice(f"{form.file} states the zone {first}, which is used in place of {given}")
    return TableZone(first, first, rivals=rivals)


def zones_in_rows(table: Table, places: dict[str, int]) -> list[str]:
    """Those of a column of its own, which is known by its title or by its cells."""
    if "zone" not in table.roles and (found := _untold_zone_columns(table, list(places.values()))):
        table.roles["zone"] = found
    return table.distinct(table.place("zone")) if "zone" in table.roles else []


def _is_guessed(table: Table) -> bool:
    """Whether only its cells make the column one of zones. Then it overrules no setting."""
    title = table.titles[table.place("zone")]
    is_titled = title.lower() == "zone" or role_of(title) == "zone" or re.search(ZONE_TITLE, title)
    return not is_titled and "zone" not in table.form.columns


def _untold_zone_columns(table: Table, places: list[int]) -> list[int]:
    def having(title: str, fits: Callable[[str], object]) -> list[int]:
        titled = (k for k, each in enumerate(table.titles) if re.search(title, each))
        texts = {k: table.distinct(k) for k in titled if not table.is_ignored(k)}
        return [k for k, own in texts.items() if own and all(map(fits, own))]

    # A column "zone" may also name parts of the site.
    if found := having(
        "(?i)^zone$", lambda text: re.search(r"\w\w", text) and zone_in(text, False)
    ):
        return found[:1]
    said = {zone_in(text) for place in places for text in table.headings[place]}
    is_told = said - {None, LOCAL, STANDARD} or any(
        matches(table.cells(place)[:1], OWN_OFFSET).any() for place in places
    )
    if is_told:  # then another column gives the site's zone, and not that of the times
        return []
    hours = [k for k in having("(?i)^offset$", HOURS.fullmatch) if k - 1 in places]
    found = [k for k in (*having(ZONE_TITLE, bool), *hours) if k not in table.used]
    return found or other_columns(table, is_zone)


def check_rivals(table: Table, zone: TableZone, rival: str, differs: np.ndarray) -> None:
    if differs.any():
        raise InputError(
            f"{table.form.file}: its times are said to be in {zone.used}, and in {rival}. {CURE}"
        )


def _resolved(table: Table, text: str, given: str | None) -> str | None:
    """None if it needs a zone to be given, and none is."""
    if text == LOCAL:
        return given
    if text == STANDARD:
        return given and standard_time(given)
    if text.lower() in ABBREVIATIONS:
        for each in (None, given):
            if (offset := abbreviated(text.lower(), each, datetime.now().year)) is not None:
                return as_zone(offset / 3600)
        if given is None:
            return None
    try:
        parse_zone(name := text.removesuffix(f" {STANDARD}"))
    except InputError:
        if given is None and text in dict(zones_noted(table.said.notes)):
            return None
        raise InputError(
            f"{table.form.file} states the zone '{text}', which is ambiguous or unknown. {CURE}"
        ) from None
    return name if name == text else standard_time(name)
