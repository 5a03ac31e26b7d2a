"""A case's `buildings`: one file or several, as prisms in the site's metres."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from ..problem.buildings import TALLEST, Building, Buildings
from ..runtime.checks import some_of
from ..runtime.errors import InputError, NoRows, notice
from ..sites.wind.grid import NEARBY
from ..tables.features import feature_cells, is_vector
from ..tables.map_grids import metres_in_unit, stated_crs, system_of
from ..tables.numbers import read_numbers
from ..tables.roles import roles_in
from ..tables.table import Table, each_with_rows, open_table
from ..tables.table_format import TableFormat
from ..tables.units import factor
from . import building_tags as tags
from .building_heights import heights_in
from .frame import Frame, check_heights, from_map, grid_factors, length_factors
from .positions import check_no_sum
from .sections import Section
from .table_settings import table_formats

SIDES = ("xmin", "ymin", "xmax", "ymax")
BOX_TITLES = {side: rf"{side[0]}[\W_]?{side[1:]}|{side[1:]}[\W_]?{side[0]}" for side in SIDES}
BOX_TITLES |= {"height": "height", "name": r"(building[\W_]?)?name$|building$"}
# Columns that would give a box another shape or place than its sides do.
BOX_TITLES["shape"] = r"angle|rotation|turn|bearing|azimuth|radius|diameter|shape|base"
BOX_TITLES["shape"] += r"|z[\W_]?min|min[\W_]?(z|height)"
# `columns` may name these, and no title fits them.
OUTLINE_TITLES = dict.fromkeys(["name", "height", "levels"], "(?!)")
NARROWEST = 0.02  # an outline that is narrower than this many units cannot be in metres
TALL = 30.0  # metres: a building of unknown height is taken to matter as far as one of this does
SURROUNDINGS = 1000.0  # metres from the sensors, within which every building is kept


class Listed(NamedTuple):
    building: Building  # whose height may be NaN
    is_part: bool
    form: TableFormat


def read_buildings(section: Section, frame: Frame, places: np.ndarray) -> Buildings:
    """`places` are those of the sensors and the candidates."""
    watched = shapely.multipoints(places[:, :2]).convex_hull
    forms = table_formats(section, "buildings")
    files = each_with_rows(forms, lambda form: _listed(form, frame, watched))
    found, lacking = [], defaultdict[Path, list[str]](list)
    for building, _, form in _with_parts([each for file in files for each in file]):
        if not np.isnan(building.height):
            found.append(building)
        elif form.default_height is not None or building.outline.distance(watched) < NEARBY * TALL:
            found.append(building._replace(height=form.default_height or np.nan))
            lacking[form.file].append(building.name)
    for form in (form for form in forms if form.file in lacking):
        names = lacking[form.file]
        fact = f"{form.file}: {len(names):,} building(s) have no height ({some_of(names)})"
        if form.default_height is None:
            raise InputError(
                f"{fact}. Set `default_height` beside the file, or name the column of heights or "
                'of floors, with columns = { height = "..." } or { levels = "..." }.'
            )
        notice(f"{fact}, and are taken as {form.default_height:g} m high")
    if not found:
        raise section.error(
            f"no building within {NEARBY * TALL:g} m of the sensors; leave `buildings` out"
        )
    return Buildings(found)


def _listed(form: TableFormat, frame: Frame, watched: shapely.Geometry) -> list[Listed]:
    table, unit = (_outlines if is_vector(form.file) else _boxes)(form, frame)
    assert table.shapes is not None
    distances = shapely.distance(table.shapes, watched)
    if not (is_within := distances < NEARBY * TALLEST).any():
        raise NoRows(
            f"{form.file}: the nearest building is {distances.min():,.0f} m from the sensors. "
            "Check that both have the same coordinates. A vector file has the longitude first."
        )
    table.keep(is_within, "")
    heights, names = heights_in(table, unit), tags.names_in(table)
    is_near = distances[is_within] <= np.fmax(NEARBY * heights, max(SURROUNDINGS, distances.min()))
    if raised := names[is_near & tags.is_open_below(table)].tolist():
        notice(f"{form.file}: {some_of(raised)} are open below, but are taken as solid")
    listed, is_part = [], tags.is_part(table)
    for index in np.flatnonzero(is_near).tolist():
        name, shape = names[index], table.shapes[index]
        outline = shapely.make_valid(shape).buffer(0)
        # A repair that changes the area would be a guess at the order of the corners.
        if not outline.area or not np.isclose(outline.area, shape.area, rtol=0.05):
            cause = shapely.is_valid_reason(shape)
            raise table.row_error(index, f"the building {name} has a broken outline: {cause}")
        if heights[index] > TALLEST:
            raise table.row_error(index, f"the building {name} cannot be {heights[index]:g} m high")
        whole = shape if shape.is_valid and shape.geom_type != "GeometryCollection" else outline
        listed.append(Listed(Building(name, whole, float(heights[index])), is_part[index], form))
    if far := len(distances) - len(listed):
        table.summary.left_out["too far to matter"] = far
    table.summary.rows = len(listed)
    return listed


def _boxes(form: TableFormat, frame: Frame) -> tuple[Table, float | None]:
    """With the metres in a height that states no unit."""

    def is_titles(titles: list[str]) -> bool:
        return set(SIDES) <= set(roles_in(form, titles, BOX_TITLES))

    table = open_table(form, is_titles, "name, xmin, xmax, ymin, ymax and height", BOX_TITLES)
    for place in table.roles.get("shape", ()):
        raise InputError(
            f"{form.file}: the column '{table.titles[place]}' cannot be used, since boxes stand on "
            "the ground, along x and y. Give other shapes in a vector file, or list it in `ignore`."
        )
    table.keep_data_rows(list(map(table.place, SIDES)))
    table.check_settings([*SIDES, "height"], ["name", "sensor", "crs"])
    if "sensor" in table.roles:
        table.roles.setdefault("name", table.roles["sensor"])
    places, names = list(map(table.place, SIDES)), tags.names_in(table)
    sides = read_numbers(table, places, are_places=True)
    check_no_sum(table, names[-1], sides.T)
    if (is_inverted := (sides[:2] >= sides[2:]).any(axis=0)).any():
        cause = f"the building {names[is_inverted.argmax()]} needs xmin < xmax and ymin < ymax"
        raise table.row_error(is_inverted.argmax(), cause)
    crs = stated_crs(table, places) or frame.crs
    if crs is None and frame.centre is not None:
        raise InputError(
            f"{form.file} is in lengths, but the sensors are in degrees; set its `crs`"
        )
    factors = length_factors(table, frame, SIDES, crs)[0]
    table.shapes = shapely.box(
        *sides * (grid_factors(table, SIDES, crs, factors) if crs else factors)
    )
    _place(table, crs, frame)
    if "height" not in table.roles:
        return table, None
    check_heights(table, table.place("height"), "height", frame)
    return table, length_factors(table, frame, ["height"], crs)[0].item()


def _outlines(form: TableFormat, frame: Frame) -> tuple[Table, float | None]:
    table = Table(form, tags.with_nested_tags(feature_cells(form, "Polygon")), OUTLINE_TITLES)
    table.check_settings(["height", "x"], [*OUTLINE_TITLES, "crs"])
    table.select_rows()
    assert table.shapes is not None
    is_kept, names = tags.is_building(table), tags.names_in(table)
    # A building may be mapped as a point. A line is its outline, which must close.
    is_open = tags.is_tagged(table) & (shapely.get_dimensions(table.shapes) == 1)
    is_ring = is_open & shapely.is_ring(table.shapes)
    table.shapes[is_ring] = [shapely.Polygon(each) for each in table.shapes[is_ring]]
    is_open &= ~is_ring
    if (is_broken := is_kept & (shapely.is_missing(table.shapes) | is_open)).any():
        cause = f"the building {names[is_broken.argmax()]} has a broken outline, or none"
        raise table.row_error(is_broken.argmax(), f"{cause}. Mend it, or list it in `skip_rows`.")
    is_kept &= shapely.get_dimensions(table.shapes) == 2
    if not is_kept.any():
        raise NoRows(
            f"{form.file} has no polygon of a building. If one of its columns only looks like a "
            "tag of OpenStreetMap, such as `landuse`, list that in `ignore`."
        )
    if others := names[~is_kept].tolist():
        table.summary.left_out["no buildings"] = len(others)
        notice(
            f"{form.file}: {len(others):,} feature(s) are no buildings above the ground, and are "
            f"left out: {some_of(others)}"
        )
    table.keep(is_kept, "")
    table.shapes, crs = shapely.force_2d(table.shapes), table.crs
    if crs is None or system_of(crs).is_geographic:
        # GeoJSON that names no system passes for degrees, but may be in the sensors' lengths.
        bounds = shapely.bounds(table.shapes)
        is_small = np.median(bounds[:, 2:] - bounds[:, :2]) < NARROWEST
        crs = (crs or "EPSG:4326") if is_small and abs(bounds).max() <= 360 else frame.crs
    if crs is None:
        if frame.centre is not None:
            raise InputError(f"{form.file} is not in degrees, as the sensors are; set its `crs`")
        if (scale := factor(form.units.get("x", frame.plan_unit), "m")) is None:
            raise InputError(f"{form.file}: the unit of x must be a length")
        table.shapes = shapely.transform(table.shapes, lambda corners: scale * corners)
        return table, factor(frame.height_unit, "m")
    _place(table, crs, frame)
    return table, 1.0 if system_of(crs).is_geographic or metres_in_unit(crs) == 1 else None


def _place(table: Table, crs: str | None, frame: Frame) -> None:
    """From a map to the site. Sensors on a grid with no name are taken to be on this one."""
    if crs is None:
        return
    system = system_of(crs)
    if system.is_geographic or (frame.anchor and not frame.is_on_unnamed_grid):
        table.shapes = shapely.transform(
            table.shapes, lambda xy: from_map(table, crs, xy.T, frame).T
        )
    elif metres_in_unit(crs) != 1 or "Pseudo-Mercator" in system.name:
        raise InputError(
            f"{table.form.file} is in {system.name}, whose lengths are not metres on the ground. "
            "Give the sensors their `crs`, or export it in their coordinates."
        )


def _with_parts(listed: list[Listed]) -> list[Listed]:
    """Parts replace the outline that they lie in, whose height is that of the tallest of them.

    An outline of another height, such as a hall's with a chimney as its only part, keeps the rest.
    """
    parts = [each for each in listed if each.is_part]
    tree = shapely.STRtree([each.building.outline.point_on_surface() for each in parts])
    wholes = []
    for each in (each for each in listed if not each.is_part):
        name, outline, height = each.building
        within = tree.query(outline, "contains").tolist()
        for k in within:
            own = parts[k].building
            own = own._replace(height=height) if np.isnan(own.height) else own
            parts[k] = parts[k]._replace(
                building=own._replace(name=name) if own.name.startswith("in row") else own
            )
        if not within:
            wholes.append(each)
            continue
        rest = outline.difference(shapely.union_all([parts[k].building.outline for k in within]))
        tallest = max(parts[k].building.height for k in within)
        if rest.area > 0.05 * outline.area and abs(height - tallest) > 0.02 * height:
            wholes.append(each._replace(building=Building(name, rest, height)))
    return wholes + parts
