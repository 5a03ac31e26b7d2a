"""A site's buildings, from GeoJSON as OpenStreetMap's tools and a GIS write it."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ..problem.buildings import TALLEST, Building
from ..problem.geography import project
from ..runtime.checks import some_of
from ..runtime.errors import InputError, notice
from .coordinates import WIDEST_SITE
from .features import parsed
from .map_grids import to_degrees
from .quantities import CaseUnits
from .titles import folded
from .units import factor

LEVEL = 3.0  # metres, as OpenStreetMap's renderers take it
HEIGHT = re.compile(r"(?:building[:_ ])?height(?:[_ ]*[(\[]?(m|ft|feet|met(?:re|er)s?)[)\]]?)?")
LEVELS = re.compile(r"(?:building[:_ ])?(?:levels|floors|storeys|stories)")
ROOF_LEVELS, RAISED = (
    re.compile("roof[:_ ]levels"),
    re.compile("(building[:_ ])?min_(height|level)"),
)
NAMES = ("name", "ref", "label", "id", "@id", "osm_id", "fid")
NUMBER = r"(\d+(?:\.\d*|,\d\d?)?|\.\d+)"
IN_DEGREES = re.compile(r"CRS:?84$|[:/]4326$")
# An outline that is narrower than this many units cannot be in metres.
NARROWEST = 0.02


def read_outlines(
    path: Path, encoding: str | None, units: CaseUnits, location: tuple[float, float] | None
) -> list[Building]:
    """`location` is the longitude and latitude of x = y = 0, if that is known."""
    content = parsed(path, encoding)
    buildings, remarks = [], defaultdict[str, list[str]](list)
    features = content.get("features") if content.get("type") == "FeatureCollection" else [content]
    for number, feature in enumerate(features if isinstance(features, list) else [None], start=1):
        if not isinstance(feature, dict) or not isinstance(feature.get("properties") or {}, dict):
            raise InputError(f"{path}: feature {number} is no GeoJSON feature")
        tags = {folded(k): v for k, v in (feature.get("properties") or {}).items()}
        tags |= {folded(k): v for k, v in _nested(tags).items()}
        tags = {"id": feature.get("id")} | {k: v for k, v in tags.items() if v not in (None, "")}
        name = str(next((tags[key] for key in NAMES if tags.get(key)), f"number {number}"))
        try:
            outline = _outline(feature.get("geometry", feature), "building" in tags)
            if outline is None or tags.get("building") == "no":
                remarks["no building's outline, and left out"].append(name)
                continue
            buildings.append(Building(name, outline, _height(tags, name, remarks)))
        except InputError as error:
            raise InputError(f"{path}: the building {name} {error}") from None
    if not buildings:
        raise InputError(f"{path} has no polygon of a building")
    for remark, names in remarks.items():
        notice(f"{path}: {len(names)} feature(s) are {remark}: {some_of(names)}")
    return _in_metres(path, buildings, content.get("crs"), units, location)


def _nested(tags: Mapping[str, Any]) -> dict[str, Any]:
    """osmtogeojson keeps the tags in an object, and ogr2ogr most of them in one text."""
    pairs = re.findall(r'"([^"]*)"=>"([^"]*)"', str(tags.get("other_tags")))
    return tags["tags"] if isinstance(tags.get("tags"), dict) else dict(pairs)


def _outline(geometry: Any, is_tagged: bool) -> shapely.Polygon | shapely.MultiPolygon | None:
    """None for a point or a line, such as an entrance or a road."""
    try:
        shape = shapely.from_geojson(json.dumps(geometry))
    except shapely.errors.ShapelyError as error:
        cause = "it has none" if geometry is None else str(error).partition(": ")[2] or error
        raise InputError(f"has a broken outline: {cause}") from None
    if (
        shapely.has_z(shape)
        and np.ptp(shapely.get_coordinates(shape, include_z=True)[:, 2]) > LEVEL
    ):
        raise InputError("has an outline that is not level; give its plan, and a height")
    parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(shape))).tolist()
    if is_tagged:
        parts = [shapely.Polygon(p) if p.is_ring and len(p.coords) > 3 else p for p in parts]
    if not (polygons := [each for each in parts if each.geom_type == "Polygon"]):
        if is_tagged or shape.is_empty:
            raise InputError(
                f"has a broken outline: it is a {shape.geom_type} that encloses nothing"
            )
        return None
    for each in polygons:
        if not each.is_valid or not each.area:
            cause = "it has no area" if each.is_valid else shapely.is_valid_reason(each)
            raise InputError(f"has a broken outline: {cause}")
    return shapely.union_all(polygons)


def _height(tags: Mapping[str, Any], name: str, remarks: dict[str, list[str]]) -> float:
    def tagged(pattern: re.Pattern[str]) -> list[tuple[re.Match[str], Any]]:
        return [(found, value) for key, value in tags.items() if (found := pattern.fullmatch(key))]

    heights = [_length(key[0], value, key[1]) for key, value in tagged(HEIGHT)]
    if not heights:
        attics = sum(_count(key[0], value) for key, value in tagged(ROOF_LEVELS))
        heights = [LEVEL * (_count(key[0], value) + attics) for key, value in tagged(LEVELS)]
        remarks[f"taken as {LEVEL:g} m high for each level"].append(name)
    if not heights:
        raise InputError(
            "has no height; give it a property `height` in metres, or `building:levels`"
        )
    if np.ptp(heights) > 0.02 * max(heights):
        raise InputError(f"has several heights: {some_of(f'{each:.4g} m' for each in heights)}")
    if not 0 < heights[0] <= TALLEST:
        raise InputError(f"cannot be {heights[0]:g} m high")
    if tags.get("building") in ("roof", "carport") or any(str(v) != "0" for _, v in tagged(RAISED)):
        remarks["open below, but taken as solid down to the ground"].append(name)
    return heights[0]


def _count(key: str, value: Any) -> float:
    if not re.fullmatch(NUMBER, str(value).strip()):
        raise InputError(f"has the {key} {value!r}, which is no number")
    return float(str(value).replace(",", "."))


def _length(key: str, value: Any, unit: str | None) -> float:
    text = str(value).strip()
    if found := re.fullmatch(rf"""{NUMBER}\s*'\s*(?:{NUMBER}\s*")?""", text):
        return 0.3048 * _count(key, found[1]) + 0.0254 * _count(key, found[2] or 0)
    found = re.fullmatch(rf"{NUMBER}\s*([a-zA-Z]*)", text)
    if not found or (scale := factor(found[2].lower() or unit or "m", "m")) is None:
        raise InputError(f'has the {key} {value!r}, which is no length such as 12.5 or "41 ft"')
    return scale * _count(key, found[1])


def _in_metres(
    path: Path,
    buildings: list[Building],
    system: Any,
    units: CaseUnits,
    location: tuple[float, float] | None,
) -> list[Building]:
    """Coordinates that are not degrees are those of the sensors."""
    outlines = np.array([each.outline for each in buildings], object)
    bounds, named = shapely.bounds(outlines), _system_name(path, system)
    is_small = np.median(bounds[:, 2:] - bounds[:, :2]) < NARROWEST
    is_angular = (
        is_small and (abs(bounds[:, ::2]) <= 360).all() and (abs(bounds[:, 1::2]) <= 180).all()
    )
    if not is_angular and units.centre is None:
        if named and not IN_DEGREES.search(named):
            _check_is_in_metres(path, named)
        return buildings
    if location is None:
        raise InputError(
            f"{path} is in degrees, and the sensors are not. Give them in degrees too, or set the "
            "`latitude` and `longitude` of x = y = 0 under [outdoors]."
        )
    if not is_angular and units.crs is not None:
        named = named or units.crs
    if not is_angular and (not named or IN_DEGREES.search(named)):
        raise InputError(f"{path} is not in degrees, as the sensors are; export it in WGS 84")
    if named and not IN_DEGREES.search(named):
        outlines = shapely.transform(outlines, lambda xy: to_degrees(named, *xy.T).T)
    outlines = shapely.transform(outlines, lambda degrees: project(location, *degrees.T).T)
    if not (is_near := abs(shapely.bounds(outlines)).max(axis=1) <= WIDEST_SITE).all():
        raise InputError(
            f"{path}: the building {buildings[is_near.argmin()].name} is over "
            f"{WIDEST_SITE / 1e3:g} km from the site. GeoJSON has the longitude first."
        )
    return [each._replace(outline=own) for each, own in zip(buildings, outlines, strict=True)]


def _system_name(path: Path, system: Any) -> str | None:
    if system is None:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        CRS(name := system["properties"]["name"])
    except (CRSError, KeyError, TypeError):
        raise InputError(f"{path}: the coordinate system {system} is not known") from None
    return str(name)


def _check_is_in_metres(path: Path, name: str) -> None:
    from pyproj import CRS

    if (system := CRS(name)).axis_info[0].unit_name != "metre" or "Pseudo-Mercator" in system.name:
        raise InputError(
            f"{path} is in {system.name}, whose lengths are not metres on the ground; export it in "
            "the sensors' coordinates"
        )
