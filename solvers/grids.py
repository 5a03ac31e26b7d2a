"""Meshes whose vertices form a tensor grid, and P1 interpolation between such grids."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .tensor.distribution import Distribution
from .tensor.system import CoarseSpace

# Coordinates closer than this share of the mesh's extent lie on one plane.
SAME_PLANE = 1e-9
# Sweeps smooth the error only along the axes with the shortest cells, so only those are coarsened.
COARSENED_ASPECT_RATIO = 1.5
# With two planes, both might be constrained, and the coarse system singular.
FEWEST_PLANES = 3


@dataclass(frozen=True, eq=False)
class Grid:
    planes: Sequence[np.ndarray]  # for each axis, the coordinates of its planes
    places: np.ndarray  # (owned vertices, 3): the planes that each vertex lies on

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.planes))


def find_grid(vertices: Distribution, coordinates: np.ndarray) -> Grid | None:
    """The grid that the vertices fill, evenly spaced or not; None if they fill none."""
    planes, places = [], []
    for along_axis in coordinates.T:
        values = np.unique(vertices.allgather(np.unique(along_axis)))
        tolerance = SAME_PLANE * (values[-1] - values[0]) + 8 * np.spacing(np.abs(values).max())
        planes.append(values[np.diff(values, prepend=-np.inf) > tolerance])
        places.append(np.searchsorted(planes[-1], along_axis, side="right") - 1)
    grid = Grid(planes, np.column_stack(places))
    if np.prod(grid.shape, dtype=float) != vertices.size:
        return None
    counts = np.bincount(vertices.allgather(grid.places @ _strides(grid.shape)))
    return grid if counts.max() == 1 else None


def _strides(shape: Sequence[int]) -> np.ndarray:
    return np.array([shape[1] * shape[2], shape[2], 1])


def planes_to_keep(grid: Grid) -> list[np.ndarray]:
    """For each axis, the numbers of about every second plane, or of all if its cells are long."""
    widths = [np.ptp(p) / (len(p) - 1) if len(p) > FEWEST_PLANES else np.inf for p in grid.planes]
    return [
        _every_second(planes)
        if width < COARSENED_ASPECT_RATIO * min(widths)
        else np.arange(len(planes))
        for planes, width in zip(grid.planes, widths, strict=True)
    ]


def _every_second(planes: np.ndarray) -> np.ndarray:
    if len(planes) % 2:
        return np.arange(0, len(planes), 2)
    # One cell has no partner. Leaving out the widest keeps the coarse cells most alike.
    widths = np.diff(planes)[::2]
    widest = np.flatnonzero(widths > 0.999 * widths.max())
    single = 2 * widest[len(widest) // 2]
    return np.concatenate([np.arange(0, single + 1, 2), np.arange(single + 1, len(planes), 2)])


def grid_space(vertices: Distribution, grid: Grid, kept: Sequence[np.ndarray]) -> CoarseSpace:
    """The P1 functions on the grid of the kept planes.

    Coarse cells are cut into six tetrahedra around their main diagonal, as BoxMesh's are, so
    where every cell is divided evenly the two spaces are nested.
    """
    cells, fractions = [], []
    for planes, keep, place in zip(grid.planes, kept, grid.places.T, strict=True):
        cell = np.minimum(np.searchsorted(keep, place, side="right") - 1, len(keep) - 2)
        low, high = planes[keep[cell]], planes[keep[cell + 1]]
        cells.append(cell)
        fractions.append((planes[place] - low) / (high - low))
    shape = [len(keep) for keep in kept]
    fraction = np.column_stack(fractions)

    # A point's tetrahedron is the path along the axes in the order of falling fractions.
    order = np.argsort(-fraction, axis=1, kind="stable")
    weights = -np.diff(np.take_along_axis(fraction, order, axis=1), prepend=1.0, append=0.0)
    strides = _strides(shape)
    path = np.column_stack([np.column_stack(cells) @ strides, strides[order]])
    corners = np.cumsum(path, axis=1)
    weights[weights < 1e-6] = 0
    weights /= weights.sum(axis=1, keepdims=True)

    # A coarse vertex belongs to the rank that owns the fine one in its place.
    own_corners = corners[weights == 1]
    coarse = Distribution.from_owned(vertices.comm, len(own_corners))
    all_corners = coarse.allgather(own_corners)
    places = np.unravel_index(all_corners, shape)
    coordinates = [grid.planes[axis][kept[axis][places[axis]]] for axis in range(3)]
    numbers = np.argsort(all_corners)
    rows, slots = np.nonzero(weights)
    entries = (weights[rows, slots], (rows, numbers[corners[rows, slots]]))
    interpolation = sp.csr_array(entries, shape=(vertices.owned, coarse.size))
    return CoarseSpace(interpolation, coarse, np.column_stack(coordinates))
