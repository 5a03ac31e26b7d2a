"""Which zone a table's dates are in: the one that it states, or that of a setting."""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError, notice
from .table import Table
from .zone_words import LOCAL, STANDARD, zone_as_value, zone_in, zones_above
from .zones import ABBREVIATIONS, abbreviated, as_zone, parse_zone, standard_time

CURE = 'Set `zone` beside the file, as in "Europe/Berlin" or "+01:00".'


class TableZone(NamedTuple):
    used: str | None  # for dates that have none
    stated: str | None = None  # the same, if it is the file that states it
    clock: str | None = None  # what the file calls a zone that cannot be told
    rivals: tuple[str, ...] = ()  # which must give the same times


def zone_of(table: Table, places: dict[str, int], zone: str | None) -> TableZone:
    """`zone` is the case's. A title or an entry of the header overrules it, and a comment never."""
    form, given = table.form, table.form.zone or zone
    said = [zone_in(text) for place in places.values() for text in table.headings[place]]
    if len(own := zones_in_rows(table)) == 1:
        said.append(zone_as_value(own[0]))
    is_titled = bool(set(said) - {None, LOCAL, STANDARD})
    above = [each for each in zones_above(table.above) if not is_titled or each[0] == STANDARD]
    sayings = {text: True for text in said if text} | dict(above)  # with whether each is firm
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


def zones_in_rows(table: Table) -> list[str]:
    """Those of a column of its own. A column "zone" may also name parts of the site."""
    for place, title in enumerate(table.titles):
        if title.lower() == "zone" and not table.is_ignored(place) and "zone" not in table.roles:
            texts = table.distinct(place)
            if texts and all(re.search(r"\w\w", text) and zone_in(text, False) for text in texts):
                table.roles["zone"] = [place]
    return table.distinct(table.place("zone")) if "zone" in table.roles else []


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
        if given is None and text in dict(zones_above(table.above)):
            return None
        raise InputError(
            f"{table.form.file} states the zone '{text}', which is ambiguous or unknown. {CURE}"
        ) from None
    return name if name == text else standard_time(name)
