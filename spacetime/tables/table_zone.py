"""Which zone a table's dates are in: the one that it states, or that of a setting."""

from datetime import datetime

from ..runtime.errors import InputError, notice
from .table import Table
from .zones import ABBREVIATIONS, abbreviated, as_zone, parse_zone, zone_above, zone_in


def zone_of(
    table: Table, places: dict[str, int], zone: str | None
) -> tuple[str | None, str | None]:
    """The zone of dates that have none, and the same if it is the file that states it."""
    form = table.form
    titles = (zone_in(f"{table.titles[place]} {table.units[place]}") for place in places.values())
    stated, given = next(filter(None, titles), None) or zone_above(table.above), form.zone or zone
    if stated is None:
        return given, None
    if form.zone and "zone" not in form.inherited:
        if stated.lower() != form.zone.lower():
            notice(f"{form.file} states the zone {stated}, but `zone` sets {form.zone}")
        return form.zone, None
    if stated.lower() in ABBREVIATIONS:
        offsets = (abbreviated(stated.lower(), each, datetime.now().year) for each in (None, given))
        stated = next((as_zone(each / 3600) for each in offsets if each is not None), stated + "?")
    try:
        parse_zone(stated)
    except InputError:
        if given is None:
            notice(
                f"{form.file} states the zone '{stated.rstrip('?')}', which is ambiguous or "
                "unknown; its times are taken as they are"
            )
            return None, None
        raise InputError(
            f"{form.file} states the zone '{stated.rstrip('?')}', which is ambiguous or unknown. "
            'Set `zone` beside the file, as in "Europe/Berlin" or "+01:00".'
        ) from None
    if given and given.lower() != stated.lower():
        notice(f"{form.file} states the zone {stated}, which is used in place of {given}")
    return stated, stated
