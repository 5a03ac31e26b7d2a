"""Which zone a table's dates are in: the one that it states, or that of a setting."""

import re
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from ..runtime.errors import InputError, notice
from .table import Table, matches
from .zone_words import LOCAL, STANDARD, zone_as_value, zone_in, zones_noted
from .zones import ABBREVIATIONS, abbreviated, as_zone, parse_zone, standard_time

CURE = "Set `zone` beside the file to that of its times: a name, or an offset in hours."
ZONE_TITLE = r"(?i)time[\W_]?zone|(?<![a-z])tz(one)?(?![a-z])|(utc|gmt)[\W_]?offset"
ZONE_KEY = r"time[\W_]?zone( name)?|tz|zeitzone|fuseau horaire|zona horaria|(utc|gmt).?offset"
# "(UTC-05:00) Eastern Time" does not tell whether the clock has summer time.
WINDOWS_NAME = r"^\((UTC|GMT)[-+\d:]*\) \w"
HH_MM = r"[-+]\d\d?:(00|30|45)"
OWN_OFFSET = r"(?i):\d\d(\.\d+)? ?(z|[-+]\d\d(:?\d\d)?|[a-z]{3,4})$"


class TableZone(NamedTuple):
    used: str | None  # for dates that have none
    stated: str | None = None  # the same, if it is the file that states it
    clock: str | None = None  # what the file calls a zone that cannot be told
    # Other zones that the file speaks of, which must give the same times. None is an unknown one.
    rivals: dict[str, str | None] = {}  # noqa: RUF012


def zone_of(table: Table, places: dict[str, int], zone: str | None) -> TableZone:
    """`zone` is the case's. A title, a column or an entry overrules it, and a note never does."""
    form, given = table.form, table.form.zone or zone
    said = [zone_in(text) for place in places.values() for text in table.headings[place]]
    if len(own := zones_in_rows(table, places)) == 1:
        said.append(zone_as_value(own[0]))
    titled = [text for text in dict.fromkeys(said) if text]
    entered = [] if set(titled) - {LOCAL, STANDARD} else _entered(table)
    firm = [text for text in dict.fromkeys(titled + entered) if text not in (LOCAL, STANDARD)]
    if form.sets("zone"):
        for text in set(firm) - {form.zone}:
            notice(f"{form.file} states the zone {text}, but `zone` sets {form.zone}")
    is_stated = bool(firm) and not form.sets("zone")
    used = _resolved(firm[0], given) if is_stated else given
    may_stay = not given and is_stated and (firm[0] in entered or firm[0].lower() in ABBREVIATIONS)
    if is_stated and used is None and not may_stay:
        cause = f"states the zone '{firm[0]}', which is ambiguous or unknown"
        raise InputError(f"{form.file} {cause}. {CURE}")
    if used is None and (unplaced := firm or table.notes.having(WINDOWS_NAME)):
        notice(f"{form.file} is in {unplaced[0]}, and with no `zone` its times stay as they are")
        return TableZone(None, clock=unplaced[0])
    if STANDARD in titled + entered:
        used = _resolved(STANDARD, used)
    if is_stated and given and given != used:
        notice(f"{form.file} states the zone {used}, which is used in place of {given}")
    noted = [each for note in (*table.notes.lines, *table.labels()) for each in zones_noted(note)]
    if firm or form.sets("zone") or len(own) > 1:
        noted = [each for each in noted if each == STANDARD] + (firm[1:] if is_stated else [])
    vague = [each for each in (STANDARD, LOCAL) if each in titled + entered + noted and not used]
    rivals = {each: _resolved(each, used) for each in noted if each not in vague}
    return TableZone(used, used if is_stated else None, next(iter(vague), None), rivals)


def zones_in_rows(table: Table, places: dict[str, int]) -> list[str]:
    """Those of a column whose title says that it has zones."""
    said = {zone_in(text) for place in places.values() for text in table.headings[place]}
    # Where the times have a zone, a column such as "site timezone" is the site's.
    is_told = said - {None, LOCAL, STANDARD} or any(
        matches(table.cells(place)[:1], OWN_OFFSET).any() for place in places.values()
    )
    for place in (k for k in table.unread() if not table.is_ignored(k)):
        title = table.titles[place]
        # A column "zone" may also name parts of the site.
        is_bare = title.lower() == "zone" and all(map(zones_noted, table.distinct(place)))
        if is_bare or (re.search(ZONE_TITLE, title) and not is_told):
            table.roles.setdefault("zone", [place])
    return table.distinct(table.place("zone")) if "zone" in table.roles else []


def _entered(table: Table) -> list[str]:
    """Open-Meteo keeps one offset for a whole file, whatever its entry `timezone` would give."""
    seconds = [
        each for each in table.notes.values("utc_offset_seconds") if each.strip("-").isdigit()
    ]
    if seconds:
        return [as_zone(int(seconds[0]) / 3600)]
    # A "time offset" of 3 may as well be seconds of drift.
    offsets = [each for each in table.notes.values("time.?offset") if re.fullmatch(HH_MM, each)]
    return list(map(zone_as_value, table.notes.values(ZONE_KEY) + offsets))


def _resolved(text: str, given: str | None) -> str | None:
    """None if it is unknown, or needs a zone to be given and none is."""
    if text in (LOCAL, STANDARD):
        return standard_time(given) if given and text == STANDARD else given
    if text.lower() in ABBREVIATIONS:
        offsets = (abbreviated(text.lower(), each, datetime.now().year) for each in (None, given))
        return next((as_zone(each / 3600) for each in offsets if each is not None), None)
    with suppress(InputError):
        parse_zone(name := text.removesuffix(f" {STANDARD}"))
        return name if name == text else standard_time(name)
    return None
