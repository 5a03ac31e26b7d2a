"""What the features of a map are, by the tags of OpenStreetMap and the columns of Overture."""

import json
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..tables.cells import Cells
from ..tables.table import Table
from ..tables.titles import folded

NAMES = ("name", "names:primary", "ref", "label", "id", "@id", "osm_way_id", "osm_id", "fid")
HEIGHT = r"(building[:_ ])?height([\W_]*(m|ft|feet|met(re|er)s?)\W?)?"
LEVELS = r"(building[:_ ]|num_?|no_|n_?)?(levels|floors|storeys|stories)"
OVERTURE = "has_parts|is_underground|num_floors"
# OpenStreetMap's keys for other things. With no `building`, only tanks and towers are solid.
OTHER_KEYS = "barrier landuse natural leisure amenity highway railway aeroway waterway power "
OTHER_KEYS += "boundary place man_made"
SOLID = r"storage_tank|silo|gasometer|chimney|\w*tower"
OTHER_TYPES = r"[Ff]ence|[Ff]orest|[Ww]oods|land_?use|land_?cover"


def with_nested_tags(cells: Cells) -> Cells:
    """osmtogeojson keeps the tags in an object, ogr2ogr in one text, and Overture its names."""
    columns = dict(zip(cells.titles, cells.columns, strict=True))
    for title in sorted({"tags", "other_tags", "names"} & set(columns)):
        rows = [_tags(text) for text in columns.pop(title).to_pylist()]
        for key in sorted({key for row in rows for key in row}):
            name = f"names:{key}" if title == "names" else key
            own = columns[name].to_pylist() if name in columns else [""] * len(rows)
            texts = [text or str(row.get(key) or "") for text, row in zip(own, rows, strict=True)]
            columns[name] = pa.chunked_array([texts])
    return replace(cells, titles=list(columns), columns=list(columns.values()))


def names_in(table: Table) -> np.ndarray:
    named = [table.cells(k).to_numpy() for k in table.roles.get("name", ())]
    names = np.array([f"in row {row}" for row in table.rows], object)
    for texts in reversed([*named, *(_tag(table, key) for key in NAMES)]):
        names = np.where(texts != "", texts, names)
    return names


def is_tagged(table: Table) -> np.ndarray:
    """As a building, a part of one, or a tank or a tower."""
    return _is_set(table, "building") | is_part(table) | _has(table, "man_made", SOLID)


def is_part(table: Table) -> np.ndarray:
    """Overture's parts name their building."""
    is_overture = bool(titled(table, f"{OVERTURE}|sources"))
    return _is_set(table, "building[:_]part") | (is_overture & _is_set(table, "building_id"))


def is_building(table: Table) -> np.ndarray:
    """Above the ground, as far as the tags tell."""
    is_certain = is_tagged(table) | _has(table, "has_parts|is_underground", ".+")
    others = [_has(table, key, "(?!no$)[a-z_]+") for key in OTHER_KEYS.split()]
    others += [_has(table, key, OTHER_TYPES) for key in ("type", "f?class", "kind")]
    if is_certain.any():  # then one that says nothing of itself is none
        others.append(~_is_set(table, HEIGHT) & ~_is_set(table, LEVELS))
    is_below = _has(table, "location", "underground") | _has(table, "parking", "underground")
    is_below |= _is_set(table, "is_underground")
    return (is_certain | ~np.any(others, axis=0)) & ~is_below & ~_has(table, "building", "no")


def is_open_below(table: Table) -> np.ndarray:
    is_raised = _is_set(table, "(building:)?min_(height|level|floor)")
    return is_raised | _has(table, "building|class", "roof|carport")


def titled(table: Table, pattern: str) -> list[int]:
    fits = (k for k, title in enumerate(table.titles) if re.fullmatch(pattern, folded(title)))
    return [k for k in fits if not (table.is_ignored(k) or k in table.unit_columns)]


def _tag(table: Table, title: str) -> np.ndarray:
    """Each row's text under the first title of this pattern, or a blank."""
    places = titled(table, title)
    return table.cells(places[0]).to_numpy() if places else np.full(len(table.rows), "", object)


def _has(table: Table, title: str, values: str) -> np.ndarray:
    texts, which = np.unique(_tag(table, title), return_inverse=True)
    return np.array([bool(re.fullmatch(values, text)) for text in texts], bool)[which]


def _is_set(table: Table, title: str) -> np.ndarray:
    return ~_has(table, title, "(?i)|no|false|0|nan")


def _tags(text: str) -> dict[str, str]:
    with suppress(ValueError, TypeError):
        return dict(json.loads(text))
    return dict(re.findall(r'"([^"]*)"=>"([^"]*)"', text))
