"""Coordinate systems with an EPSG code, as a setting or a table names them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime.checks import some_of
from ..runtime.errors import InputError
from .table import Table
from .titles import folded

CRS_NAME = re.compile(r"(?i)EPSG(?:[\W_]+0/|[\W_]*)(\d{4,6})")
# Datums of a column "datum" that lie tens of metres or more from WGS 84.
OLD_DATUMS = {"nad27": "EPSG:4267", "ed50": "EPSG:4230", "osgb36": "EPSG:4277"}


def stated_crs(table: Table, places: Sequence[int]) -> str | None:
    """From `crs`, or else from these columns' titles, a column of its own, or the notes."""
    if crs := table.form.crs or table.crs:
        return crs
    texts = [text for place in places for text in table.headings[place]]
    texts += table.notes.lines
    names = {f"EPSG:{code}" for text in texts for code in CRS_NAME.findall(text)}
    for place, title in enumerate(table.titles):
        if place in table.roles.get("crs", ()):
            table.used.add(place)
            names |= {"EPSG:" * text.isdecimal() + text.upper() for text in table.distinct(place)}
        elif folded(title) == "datum" and "latitude" in table.roles and not table.is_ignored(place):
            datums = [re.sub(r"\W", "", text.lower()) for text in table.distinct(place)]
            if not OLD_DATUMS.keys().isdisjoint(datums):
                names |= {OLD_DATUMS.get(datum, "EPSG:4326") for datum in datums}
    if len(names) > 1:
        raise InputError(
            f"{table.form.file} names several coordinate systems, {some_of(sorted(names))}. Set "
            "that of its positions as `crs`, beside the file."
        )
    return next(iter(names), None)


def system_of(name: str) -> Any:
    from pyproj import CRS  # here, because most cases are in metres
    from pyproj.exceptions import CRSError

    try:
        system = CRS(name)
    except CRSError:
        system = None
    if system is None or not (system.is_projected or system.is_geographic):
        raise InputError(f'crs must be a map\'s, with a code such as "EPSG:32614", not {name!r}')
    return system


def metres_in_unit(name: str) -> float:
    return system_of(name).axis_info[0].unit_conversion_factor


def to_degrees(name: str, eastings: np.ndarray, northings: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes in WGS 84, as rows."""
    from pyproj import Transformer

    change = Transformer.from_crs(system_of(name), "EPSG:4326", always_xy=True)
    return np.array(change.transform(eastings.tolist(), northings.tolist()))


def is_covered(name: str, longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray:
    """Whether points are within a few degrees of where the system is meant to be used."""
    area, margin = system_of(name).area_of_use, 3
    if area is None:
        return np.isfinite(longitudes)
    width = (area.east - area.west) % 360 or 360
    with np.errstate(invalid="ignore"):
        is_between = (longitudes - area.west + margin) % 360 <= width + 2 * margin
    return is_between & (latitudes >= area.south - margin) & (latitudes <= area.north + margin)
