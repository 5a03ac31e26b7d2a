"""Which columns hold what: as the setting `columns` names them, or else by their titles."""

from collections.abc import Collection, Mapping, Sequence

from .table_format import TableFormat
from .titles import (
    TIME_ROLES,
    TITLES,
    folded,
    likely_role_of,
    own_role_of,
    role_of,
    unit_in,
    without_unit,
)
from .units import plain_unit


def named_places(form: TableFormat, titles: Sequence[str]) -> dict[str, list[int]]:
    """The columns that the setting `columns` names, by sensor or by role."""
    spellings = (
        [(folded(title), folded(without_unit(title))) for title in titles] if form.columns else []
    )
    return {
        key: [title - 1][: 0 < title <= len(titles)]
        if isinstance(title, int)
        else [place for place, each in enumerate(spellings) if folded(title) in each]
        for key, title in form.columns.items()
    }


def roles_in(
    form: TableFormat, titles: Sequence[str], own: Mapping[str, str] = {}
) -> dict[str, list[int]]:
    """The columns that may hold each thing. `own` has patterns of titles for this kind of table."""
    named = {
        role: places
        for role, places in named_places(form, titles).items()
        if (role in TITLES or role in own) and places
    }
    ignored, roles = set(map(folded, form.ignore)), dict[str, list[int]]()
    likely = dict[str, list[int]]()
    for place, title in enumerate(titles):
        if any(place in places for places in named.values()) or folded(title) in ignored:
            continue
        if role := own_role_of(title, own) or role_of(title):
            roles.setdefault(role, []).append(place)
        elif role := likely_role_of(title):
            likely.setdefault(role, []).append(place)
    # Those that could be a statistic of the quantity, such as w_min, count only if they must.
    likely["w"] = [k for k in likely.get("w", ()) if "/" in plain_unit(unit_in(titles[k]))]
    if "direction" not in roles | likely:  # a wind's time may be titled so, and a reading's flag
        likely["time"] = [k for k in likely.get("time", ()) if folded(titles[k]) != "valid"]
    unsure = {"unit", "zone", "crs", *TIME_ROLES[2:]}
    return {role: at for role, at in likely.items() if at and role not in unsure} | roles | named


def best_layout(
    form: TableFormat, roles: Collection[str], layouts: Sequence[Sequence[str]]
) -> Sequence[str]:
    """The first that the table has, unless `columns` names more of another."""
    fitting = [layout for layout in layouts if set(layout) <= set(roles)]
    return max(fitting, key=lambda layout: len(form.columns.keys() & set(layout)), default=())


def has_times(roles: Collection[str]) -> bool:
    return not {"time", "date"}.isdisjoint(roles) or (
        "year" in roles and ("day_of_year" in roles or {"month", "day"} <= set(roles))
    )
