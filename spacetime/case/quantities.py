"""Columns of speeds and diffusivities, in the case's units."""

import re
from collections.abc import Sequence

import numpy as np

from ..runtime.errors import InputError, notice
from ..tables.column_units import (
    ask_unit,
    check_units_noted,
    given_unit,
    shared_unit,
    unit_of,
    unknown_unit,
)
from ..tables.summaries import assume
from ..tables.table import Table
from ..tables.titles import folded, is_own_title, without_unit
from ..tables.units import factor, plain_unit
from .frame import check_unit_of_fellows
from .timeline import Timeline

FASTEST_WIND = 75.0  # m/s: beyond a hurricane of the fifth category
# Titles whose standard fixes their unit: CF's, ECMWF's, NCEP's, NASA POWER's, the German weather
# service's, and the Iowa Environmental Mesonet's.
STANDARD_UNITS = {
    r"wind_speed|(east|north)ward_wind|upward_air_velocity": "m/s",
    r"[uv]100?|si10|10[uv]|[uv](wnd|grd)|(ws|u|v)(2|10|50)m|ff_10": "m/s",
    r"sknt": "knot",
    r"sped": "mph",
}


def rate_factor(
    table: Table, role: str, power: int, timeline: Timeline, scalings: Sequence[float] | None
) -> float:
    """For a column of length^power / time. `scalings` are those that a profile may apply."""
    place, kind = table.place(role), "speed" if power == 1 else "diffusivity"
    raised, time, own_length = "^2" * (power - 1), timeline.stated_unit, timeline.frame.length
    shared = shared_unit(table, lambda text: factor(text, f"m{raised}/s"))
    unit, wanted = (
        unit_of(table, place, role, kind, shared=shared),
        f"{own_length or 'm'}{raised}/{time or 's'}",
    )
    if (
        not plain_unit(unit)
        and power == 1
        and time
        and given_unit(table, place, role, kind) is None
    ):
        unit = _unstated_speed(table, role, timeline, has_profile=scalings is not None)
    if not plain_unit(unit):
        return 1.0
    if factor(unit, f"m{raised}/s") is None:
        raise unknown_unit(table, place, role, kind, unit)
    where = f"{table.form.file}, column '{table.titles[place]}'"
    length, _, per = plain_unit(unit).replace("mph", "mile/h").partition("/")
    if not own_length and time and factor(per, time) == 1 and factor(length, f"m{raised}") != 1:
        notice(
            f"{where} is in {unit}, so the mesh is taken to be in "
            f"{length.removesuffix(raised)}; if not, set `unit` under [domain]"
        )
        return 1.0
    if np.isclose(found := factor(unit, wanted) or 1.0, 1):
        return 1.0
    keep = f'units = {{ {kind} = "" }}'
    if scalings is not None and not table.form.units.keys() & {role, kind, table.titles[place]}:
        if np.isclose(scalings, found, rtol=0.01, atol=0).any():
            notice(f"{where} is in {unit}, and `profile` is taken to convert it to {wanted}")
            return 1.0
        raise InputError(
            f"{where} is in {unit}, and the case in {wanted}. If `profile` converts it, set "
            f"{keep}; "
            f'if not, set units = {{ {kind} = "{unit}" }}.'
        )
    if time is None:
        raise InputError(
            f"{where} is in {unit}, but the case states no unit of time. Set `unit` under [time], "
            f"or {keep} if they agree."
        )
    notice(
        f"{where} is converted from {unit} to {wanted}"
        + ("" if own_length else ", taking the mesh to be in m")
    )
    return found


def _unstated_speed(table: Table, role: str, timeline: Timeline, has_profile: bool) -> str:
    """The unit that its title's standard fixes, or a blank for the case's own."""
    place, length, time = table.place(role), timeline.frame.length, timeline.stated_unit
    title, taken = folded(without_unit(table.titles[place])), f"{length or 'm'}/{time}"
    fixed = next((unit for each, unit in STANDARD_UNITS.items() if re.fullmatch(each, title)), "")
    check_units_noted(table, place, role, fixed or taken)
    if has_profile:  # which may hold the factor
        return ""
    if role != "speed":
        check_unit_of_fellows(table, role, ("u", "v", "w"), fixed or taken)
    if not (fixed or is_own_title(table.titles[place])):
        raise ask_unit(table, place, "speed", "states no unit, and weather services use several")
    if not fixed and role != "w":
        name = table.form.pattern or table.form.file.name
        taken = taken if length else f"the mesh's lengths per {time}"
        assume(f"{name} states no unit for the wind, which is taken to be in {taken}")
    return fixed


def check_speeds(table: Table, places: Sequence[int], speeds: np.ndarray) -> None:
    """Outdoors. `speeds` has a row for each column, in m/s."""
    if (is_storm := abs(speeds) > FASTEST_WIND).any():
        raise table.error(
            places,
            is_storm,
            f"is above {FASTEST_WIND:g} m/s, which no wind is. If it marks a gap, list it in "
            "`missing`; if the unit is another, such as cm/s, state it with `units`.",
        )
