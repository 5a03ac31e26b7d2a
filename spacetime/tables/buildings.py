"""A site's buildings, from a table of boxes."""

import numpy as np
import shapely

from ..problem.buildings import TALLEST, Building
from ..problem.geography import project
from ..runtime.errors import InputError
from .coordinates import check_heights, grid_factors
from .map_grids import is_same, stated_crs, to_degrees
from .numbers import read_numbers
from .positions import check_no_sum
from .quantities import CaseUnits, length_factors
from .roles import roles_in
from .table import Table
from .table_format import TableFormat

SIDES = ("xmin", "ymin", "xmax", "ymax")
OWN_TITLES = {side: rf"{side[0]}[\W_]?{side[1:]}|{side[1:]}[\W_]?{side[0]}" for side in SIDES}
OWN_TITLES |= {"height": "height", "sensor": r"(building[\W_]?)?name$|building$"}
# Columns that would give a box another shape or place than its sides do.
SHAPES = (
    r"angle|rotation|turn|bearing|azimuth|radius|diameter|shape|z[\W_]?min|min[\W_]?(z|height)|base"
)


def read_boxes(form: TableFormat, units: CaseUnits) -> list[Building]:
    roles, own = [*SIDES, "height"], OWN_TITLES | {"shape": SHAPES}

    def is_titles(titles: list[str]) -> bool:
        return set(SIDES) <= set(roles_in(form, titles, own))

    table = Table(form, is_titles, "name, xmin, xmax, ymin, ymax and height", own)
    if units.centre is not None and units.crs is None:
        raise InputError(
            f"{form.file} is in lengths, but the sensors are in degrees; give the buildings as "
            "GeoJSON"
        )
    for place in table.roles.get("shape", ()):
        raise InputError(
            f"{form.file}: the column '{table.titles[place]}' cannot be used, since boxes stand on "
            "the ground, along x and y. Give other shapes as GeoJSON, or list it in `ignore`."
        )
    places = list(map(table.place, roles))
    table.keep_data_rows(places)
    table.check_settings(roles, ["sensor"])
    values = read_numbers(table, places, may_have_gaps=True, are_places=True)
    if (crs := stated_crs(table, places)) and units.is_outdoors and not is_same(crs, units.crs):
        raise InputError(f"{form.file} is in {crs}, and the sensors are not; set `crs` for them")
    factors = length_factors(table, units, roles, is_on_grid=units.crs is not None)
    if units.crs is not None:
        factors[:4] = grid_factors(table, SIDES, units.crs, factors[:4])
    values = values * factors
    check_heights(table, places[4], "height", units)
    names = table.cells(table.place("sensor")).to_pylist() if "sensor" in table.roles else None
    check_no_sum(table, names[-1] if names else "", values.T)
    buildings = []
    for index, (*sides, height) in enumerate(values.T.tolist()):
        name = (names and names[index]) or f"in row {table.rows[index]}"
        if (is_missing := np.isnan(values[:, index])).any():
            raise table.row_error(index, f"the building {name} has no {roles[is_missing.argmax()]}")
        if sides[0] >= sides[2] or sides[1] >= sides[3]:
            raise table.row_error(index, f"the building {name} needs xmin < xmax and ymin < ymax")
        if not 0 < height <= TALLEST:
            raise table.row_error(index, f"the building {name} cannot be {height:g} m high")
        outline = shapely.box(*sides)
        if units.crs is not None and units.centre is not None:
            corners = to_degrees(units.crs, *shapely.get_coordinates(outline).T)
            outline = shapely.Polygon(project(units.centre, *corners).T)
        buildings.append(Building(name, outline, height))
    return buildings
