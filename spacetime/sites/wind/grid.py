"""The grid on which the wind is computed: turned with the walls, and finest among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from ...problem.buildings import Buildings
from ...runtime.checks import some_of
from ...runtime.errors import InputError

CORE_CELLS = 44, 64  # along the longer side of the core: more, if they are then over 2.3 m wide
FINE = 2.3
CELLS_PER_HEIGHT, CELLS_PER_WIDTH = 2.5, 4.0  # of a typical building, at least
FINEST_NEEDED = 2.0  # metres: about the size of what leaks
MOST_CELLS, COARSEST = 260_000, 2.5  # the second in wanted cell sizes
NEARBY = 10.0  # heights, within which a building's wake matters to a sensor or a source
WAKE = 1.5  # typical heights, for which the cells stay fine beyond the last wall
GROWTH, OUTER_CELLS = 1.35, 10
TOP = 6.0  # typical heights
SNAP = 0.5  # cells, by which a plane may move onto a wall


@dataclass(frozen=True, eq=False)
class WindGrid:
    """Cells lie between `planes`. Those count from `origin`, along axes that are turned
    anticlockwise by `turn` radians."""

    origin: np.ndarray
    turn: float
    planes: tuple[np.ndarray, ...]
    is_solid: np.ndarray
    roof_height: float  # of a typical building
    eddy_size: float  # of those that it sheds
    notices: tuple[str, ...] = ()

    @cached_property
    def centres(self) -> list[np.ndarray]:
        return _middles(self.planes)

    @cached_property
    def widths(self) -> list[np.ndarray]:
        return list(map(np.diff, self.planes))

    @property
    def cell_size(self) -> float:
        """In the core, along the ground."""
        return float(np.median(self.widths[0]))

    @cached_property
    def rotation(self) -> np.ndarray:
        """Its rows are the grid's axes, in the site's coordinates."""
        return _rotation(self.turn)

    def from_site(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) @ self.rotation.T

    def to_site(self, points: np.ndarray) -> np.ndarray:
        return points @ self.rotation + self.origin

    def __str__(self) -> str:
        counts = " x ".join(map(str, self.is_solid.shape))
        return f"{counts} cells, {self.cell_size:.2g} m wide among the buildings"


def grid_around(buildings: Buildings, places: np.ndarray) -> WindGrid:
    """`places` are those of the sensors and the candidates."""
    watched = shapely.multipoints(places[:, :2]).convex_hull
    distances = shapely.distance(buildings.outlines, watched)
    if distances.min() > NEARBY * buildings.heights.max() + 2 * np.ptp(places, axis=0).max():
        raise InputError(
            f"the nearest building is {distances.min():,.0f} m from the sensors. Check that both "
            "have the same coordinates, or leave `buildings` out."
        )
    near = distances <= np.maximum(NEARBY * buildings.heights, distances.min())
    outlines, heights = buildings.outlines[near], buildings.heights[near]
    origin, turn = np.append(places[:, :2].mean(axis=0), 0), _main_direction(outlines, heights)
    rotation = _rotation(turn)
    local = shapely.transform(outlines, lambda xy: (xy - origin[:2]) @ rotation[:2, :2].T)
    places = (places - origin) @ rotation.T

    # Buildings count by the area of their walls, which is what the wind meets.
    walls = shapely.length(outlines) * heights
    height = float(np.exp(np.average(np.log(heights), weights=walls)))
    width = np.average(4 * shapely.area(outlines) / shapely.length(outlines), weights=walls)
    bounds = shapely.total_bounds(local).reshape(2, 2) + WAKE * height * np.array([[-1], [1]])
    corners = np.vstack([bounds, places[:, :2]])
    lower, upper = corners.min(axis=0), corners.max(axis=0)
    extent = float((upper - lower).max())
    # A fence is thin, but its wake is as large as it is high.
    wanted = min(height / CELLS_PER_HEIGHT, max(width, height / 2) / CELLS_PER_WIDTH)
    wanted = max(wanted, FINEST_NEEDED)
    tops = max(TOP * height, 2 * heights.max(), 2 * places[:, 2].max(), extent / 2)

    def planes_for(size: float) -> list[np.ndarray]:
        flat = [_ground_planes(low, high, size) for low, high in zip(lower, upper, strict=True)]
        return [*flat, _layers(size, max(height, np.quantile(heights, 0.9)), tops)]

    size = min(wanted, float(np.clip(FINE, extent / CORE_CELLS[1], extent / CORE_CELLS[0])))
    while np.prod([len(each) - 1 for each in planes_for(size)]) > MOST_CELLS:
        size *= 1.02
    notices = _check_size(size, wanted, extent, height)
    planes = onto_walls(planes_for(size), local, heights)

    x, y, z = _middles(planes)
    plan = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1) @ rotation[:2, :2] + origin[:2]
    roofs = buildings.roofs(plan[..., 0], plan[..., 1])
    # The open wind enters and leaves through these.
    roofs[[0, 1, -2, -1]] = roofs[:, [0, 1, -2, -1]] = 0
    is_solid = z < np.minimum(roofs, z[-2])[..., None]
    points = shapely.points(plan[is_solid[..., 0]])
    seen = shapely.STRtree(points).query(buildings.outlines, "intersects")[0]
    is_missed = near & ~np.isin(np.arange(len(near)), seen)
    if lost := [buildings.each[k].name for k in np.flatnonzero(is_missed).tolist()]:
        notices.append(
            f"the wind's cells are {size:.2g} m wide, and miss {len(lost)} building(s) that are "
            f"thinner or lower: {some_of(lost)}"
        )
    # A tower sheds eddies of its own width, and a low, wide hall hardly any.
    eddies = float(min(width, height**2 / width))
    return WindGrid(origin, turn, planes, is_solid, height, eddies, tuple(notices))


def onto_walls(
    planes: Sequence[np.ndarray], outlines: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The planes along x, y and z, moved a little so that walls and roofs lie on them."""
    marks = [*_wall_positions(outlines, heights), (heights, shapely.area(outlines))]
    return tuple(_snapped(own, *mark) for own, mark in zip(planes, marks, strict=True))


def _check_size(size: float, wanted: float, extent: float, height: float) -> list[str]:
    site = f"the site is {extent:.0f} m across, and its buildings about {height:.2g} m high"
    if size > COARSEST * wanted:
        raise InputError(
            f"{site}. The wind's cells would be {size:.2g} m wide, too coarse to show them. Give "
            "each part of the site its own case, or leave `buildings` out."
        )
    if size <= wanted:
        return []
    return [f"{site}, so the wind's cells are coarsened from {wanted:.2g} to {size:.2g} m"]


def _rotation(turn: float) -> np.ndarray:
    cosine, sine = np.cos(turn), np.sin(turn)
    return np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])


def _middles(planes: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    return [(each[1:] + each[:-1]) / 2 for each in planes]


def _walls(outlines: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each straight wall's middle and run, as x + iy, and its area."""
    parts, owners = shapely.get_parts(outlines, return_index=True)
    rings, of_part = shapely.get_rings(parts, return_index=True)
    corners, of_ring = shapely.get_coordinates(rings, return_index=True)
    corners, is_wall = corners @ [1, 1j], np.diff(of_ring) == 0
    runs = np.diff(corners)[is_wall]
    areas = abs(runs) * heights[owners[of_part[of_ring[1:][is_wall]]]]
    return corners[:-1][is_wall] + runs / 2, runs, areas


def _main_direction(outlines: np.ndarray, heights: np.ndarray) -> float:
    """That along or across which most walls run, between -45 and 45 degrees."""
    _, runs, areas = _walls(outlines, heights)
    angles = np.exp(4j * np.angle(runs))
    tried = angles[np.argsort(-areas, kind="stable")[:200]]
    agreement = np.exp(20 * ((tried[:, None] * angles.conj()).real - 1)) @ areas
    return float(np.angle(tried[np.round(agreement / agreement.max(), 6).argmax()]) / 4)


def _wall_positions(outlines: np.ndarray, heights: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """For x and for y: where the walls across that axis stand, and their areas."""
    middles, runs, areas = _walls(outlines, heights)
    return [
        (part(middles)[is_across], areas[is_across])
        for part in (np.real, np.imag)
        for is_across in [abs(part(runs)) < 0.1 * abs(runs)]
    ]


def _ground_planes(low: float, high: float, size: float) -> np.ndarray:
    count = int(np.ceil((high - low) / size - 1e-6)) + 2
    core = (low + high) / 2 + size * (np.arange(count + 1) - count / 2)
    beyond = size * np.cumsum(GROWTH ** np.arange(1, OUTER_CELLS + 1))
    return np.concatenate([core[0] - beyond[::-1], core, core[-1] + beyond])


def _layers(size: float, roofs: float, top: float) -> np.ndarray:
    """Half a cell deep at the ground, a whole one at the roofs, and ever deeper above."""
    planes = [0.0]
    while (z := planes[-1]) < top:
        depth = min(size / 2 + 0.12 * z, max(size, 0.1 * min(z, roofs)))
        planes.append(z + depth + (GROWTH - 1) * max(z - roofs, 0))
    return np.array(planes)


def _snapped(planes: np.ndarray, walls: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """The largest walls each take their nearest plane, and the planes between follow evenly."""
    numbers, last = np.arange(len(planes), dtype=float), len(planes) - 1
    shifts = {0: 0.0, last: 0.0}
    places, of_wall = np.unique(np.round(np.interp(walls, planes, numbers), 4), return_inverse=True)
    for place in places[np.argsort(-np.round(np.bincount(of_wall, areas), 3), kind="stable")]:
        nearest = round(place)
        is_roomy = all(
            abs(place - nearest - shifts[k]) <= SNAP
            for k in (nearest - 1, nearest + 1)
            if k in shifts
        )
        if nearest not in shifts and is_roomy:
            shifts[nearest] = place - nearest
    moved = sorted(shifts)
    numbers += np.interp(numbers, moved, [shifts[k] for k in moved])
    return np.interp(numbers, np.arange(len(planes)), planes)
