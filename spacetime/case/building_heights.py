"""The heights of buildings, under any name, in any unit, or as floors."""

import re

import numpy as np

from ..runtime.checks import some_of
from ..runtime.errors import InputError, notice
from ..tables.cells import GAPS
from ..tables.column_units import ask_unit, given_unit, unit_of, unknown_unit
from ..tables.table import Table
from ..tables.titles import folded
from ..tables.unit_words import unit_in_free_title
from ..tables.units import factor, plain_unit
from .building_tags import HEIGHT, LEVELS, OVERTURE, names_in, titled
from .frame import ABOVE_SEA

OTHER_HEIGHT = r"(?!.*(min|base|ground|eave|abs|src|source|conf|roof:))"
OTHER_HEIGHT += r".*(height|hgt|h(ö|oe)he|hauteur|altura|altezza|hoogte|(^|_)ht($|_)).*"
LEVEL = 3.0  # metres, as OpenStreetMap's renderers take it
NUMBER = r"(-?(?:\d+(?:\.\d*|,\d\d?)?|\.\d+)(?:e[-+]?\d+)?)"
FEET_AND_INCHES = re.compile(rf"""{NUMBER}\s*'\s*(?:{NUMBER}\s*")?""")
GAP_CURE = "if it marks a gap, list it in `missing`"


def heights_in(table: Table, unit: float | None) -> np.ndarray:
    """In metres, or NaN. `unit` is the metres in a height that states none, if that is known."""
    unknown = np.full(len(table.rows), np.nan)
    stated = np.array([unknown, *(_metres(table, place, unit) for place in _height_columns(table))])
    heights = np.fmax.reduce(stated)
    if (differ := heights > 1.02 * np.fmin.reduce(stated)).any():
        name = names_in(table)[differ.argmax()]
        raise table.row_error(differ.argmax(), f"the building {name} has several heights")
    for place in (table.roles.get("levels") or titled(table, LEVELS))[:1]:
        levels = _counts(table, place, np.isnan(heights))
        for roof in titled(table, "roof[:_ ]levels"):
            levels += np.nan_to_num(_counts(table, roof, np.isnan(heights)))
        if count := np.count_nonzero(~np.isnan(levels)):
            notice(f"{table.form.file}: {count} height(s) are from floors of {LEVEL:g} m")
        heights = np.fmax(heights, LEVEL * levels)
    return heights


def _height_columns(table: Table) -> list[int]:
    places = table.roles.get("height") or titled(table, HEIGHT)
    if places or titled(table, OVERTURE):  # whose `roof_height` is that of the roof alone
        return places
    places = [k for k in titled(table, OTHER_HEIGHT) if not ABOVE_SEA.search(table.titles[k])]
    titles = some_of(repr(table.titles[k]) for k in places)
    if len(places) > 1:
        cure = 'name one, with columns = { height = "..." }'
        raise InputError(f"{table.form.file} has the heights {titles}; {cure}")
    if places:
        notice(f"{table.form.file}: {titles} is taken for the height above the ground")
    return places


def _metres(table: Table, place: int, default: float | None) -> np.ndarray:
    """A unit in a cell counts before that of the column."""
    heights, units = np.full(len(table.rows), np.nan), _units(table, place)
    for index, text in enumerate(_texts(table, place)):
        if found := FEET_AND_INCHES.fullmatch(text):
            heights[index] = 0.3048 * _float(found[1]) + 0.0254 * _float(found[2] or "0")
        elif found := re.fullmatch(rf"{NUMBER}\s*([a-zA-Z]*)", text):
            if not ((unit := plain_unit(found[2] or units[index])) or default):
                raise ask_unit(table, place, "height", "states no unit, on a map that is in feet")
            if (scale := factor(unit, "m") if unit else default) is None:
                raise unknown_unit(table, place, "height", "length", unit)
            heights[index] = scale * _float(found[1])
        elif text:
            cause = f'is no length such as 12.5 or "41 ft"; {GAP_CURE}'
            raise table.error([place], np.arange(len(heights)) == index, cause)
    # Microsoft writes -1 for a height that is not known, and many a GIS 0.
    return np.where(heights > 0, heights, np.nan)


def _units(table: Table, place: int) -> list[str]:
    """Of each row. A column "unit" may also name a part of a plant."""
    title = table.titles[place]
    if given_unit(table, place, "height") is None and not table.units[place]:
        for other, subject in table.unit_columns.items():
            are_lengths = all(factor(text, "m") for text in table.distinct(other))
            if subject in ("height", folded(title)) or (not subject and are_lengths):
                return table.cells(other).to_pylist()
    spaced = re.sub("(?i)(ft|feet)$", r" \1", title)  # a shapefile's titles are short
    return [unit_of(table, place, "height") or unit_in_free_title(spaced)] * len(table.rows)


def _counts(table: Table, place: int, is_needed: np.ndarray) -> np.ndarray:
    texts = np.where(is_needed, _texts(table, place), "").tolist()
    if (is_bad := np.array([bool(t) and not re.fullmatch(NUMBER, t) for t in texts])).any():
        raise table.error([place], is_bad, f"is no number; {GAP_CURE}")
    counts = np.array([_float(text or "nan") for text in texts])
    return np.where(counts > 0, counts, np.nan)


def _texts(table: Table, place: int) -> list[str]:
    gaps = {*GAPS, *(folded(str(each)) for each in table.form.missing or ())}
    return ["" if folded(text) in gaps else text for text in table.cells(place).to_pylist()]


def _float(text: str) -> float:
    return float(text.replace(",", "."))
