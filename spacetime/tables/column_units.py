"""A column's unit: from the setting `units`, its title, a column of its own, or a note."""

from collections.abc import Callable, Sequence

from ..runtime.checks import some_of
from ..runtime.errors import InputError
from .other_columns import other_columns
from .table import Table
from .titles import folded, role_of, without_unit
from .unit_words import looks_like_unit, one_unit, units_in_prose
from .units import plain_unit


def unit_of(table: Table, place: int, *keys: str, shared: str = "") -> str:
    """As `units` has it for the column's title or these keys, or else as the file has.

    `shared` is what a column titled just "unit" states, if that holds for this one.
    """
    unit = given_unit(table, place, *keys)
    if unit is None:
        names = {folded(without_unit(table.titles[place])), *map(folded, keys)}
        own = [
            _only_unit(table, k)
            for k, subject in table.unit_columns.items()
            if subject in names or role_of(subject) in names
        ]
        unit = one_unit([table.units[place], *own, shared])
    if unit:
        table.summary.units[table.titles[place]] = unit
    return unit


def given_unit(table: Table, place: int, *keys: str) -> str | None:
    given = {folded(key): unit for key, unit in table.form.units.items()}
    spellings = map(folded, (table.titles[place], without_unit(table.titles[place]), *keys))
    return next((given[each] for each in spellings if each in given), None)


def heading_of(table: Table, place: int, role: str) -> str:
    """What `units` says of the column, or else its title with the texts below it."""
    given = given_unit(table, place, role)
    return " ".join(table.headings[place]) if given is None else given


def shared_unit(table: Table, applies: Callable[[str], bool] = looks_like_unit) -> str:
    """From a column titled just "unit", which may also name a part of a plant."""
    places = [k for k in table.roles.get("unit", ()) if any(map(applies, table.distinct(k)))]
    return one_unit([_only_unit(table, place) for place in places])


def units_noted(
    table: Table, places: Sequence[int], is_of_kind: Callable[[str], object]
) -> list[str]:
    """Those that the notes give these columns, or else any of their kind that the table names."""
    titles = {folded(table.titles[place]) for place in places}
    found = [each for line in table.said.lines for each in units_in_prose(line)]
    for place in other_columns(table, lambda text: len(text) > 1 and looks_like_unit(text)):
        if not table.unit_columns.get(place):  # which would be that of another column
            found += [("?", unit) for unit in table.distinct(place)]
    own = [unit for name, unit in found if folded(name) in titles]
    return own or [unit for _, unit in found if is_of_kind(unit)]


def _only_unit(table: Table, place: int) -> str:
    table.used.add(place)
    if len(set(map(plain_unit, units := table.distinct(place)))) > 1:
        raise InputError(
            f"{table.form.file}: '{table.titles[place]}' has several units, {some_of(units)}. "
            "Convert the rows to one, or keep one with `where`."
        )
    return units[0] if units else ""
