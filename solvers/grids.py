"""Meshes whose vertices form a tensor grid, and P1 interpolation between such grids."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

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
# The direction around which BoxMesh cuts each cell into six tetrahedra.
MAIN_DIAGONAL = (1, 1, 1)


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


def find_diagonal(vertices: Distribution, grid: Grid, graph: sp.csr_array) -> Sequence[int] | None:
    """The direction around which all cells are cut into simplices; None if there is none."""
    rows = np.repeat(np.arange(vertices.owned), np.diff(graph.indptr))
    edges = np.sign(vertices.allgather(grid.places)[graph.indices] - grid.places[rows])
    numbers = np.unique(vertices.allgather(np.unique((edges + 1) @ [9, 3, 1])))
    edges = np.column_stack(np.unravel_index(numbers, (3, 3, 3))) - 1
    for signs in product([1], [1, -1], [1, -1]):
        if (np.ptp(edges * signs, axis=1) < 2).all():
            return signs
    return None


def grid_space(
    vertices: Distribution,
    grid: Grid,
    kept: Sequence[np.ndarray],
    diagonal: Sequence[int] | None = MAIN_DIAGONAL,
) -> CoarseSpace:
    """The P1 functions on the grid of the kept planes; with no `diagonal`, the multilinear ones.

    If the fine cells are cut around the same diagonal and divide the coarse ones evenly, the two
    spaces are nested.
    """
    cells, fractions = [], []
    for planes, keep, place in zip(grid.planes, kept, grid.places.T, strict=True):
        cell = np.clip(np.searchsorted(keep, place, side="right") - 1, 0, max(len(keep) - 2, 0))
        low, high = planes[keep[cell]], planes[keep[np.minimum(cell + 1, len(keep) - 1)]]
        cells.append(cell)
        fractions.append((planes[place] - low) / np.where(high > low, high - low, 1))
    shape = [len(keep) for keep in kept]
    offsets, weights = _corners(np.column_stack(fractions), _strides(shape), diagonal)
    corners = (np.column_stack(cells) @ _strides(shape))[:, None] + offsets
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


def _corners(
    fractions: np.ndarray, strides: np.ndarray, diagonal: Sequence[int] | None
) -> tuple[np.ndarray, np.ndarray]:
    """For points within cells: corners, counted from the cell's lowest, and their weights."""
    if diagonal is None:
        is_far = np.array(list(product([False, True], repeat=3)))
        shares = np.where(is_far, fractions[:, None], 1 - fractions[:, None])
        return is_far @ strides, shares.prod(axis=2)
    # A point's tetrahedron is the path along the axes in the order of falling fractions.
    is_reversed = np.less(diagonal, 0)
    fractions = np.where(is_reversed, 1 - fractions, fractions)
    order = np.argsort(-fractions, axis=1, kind="stable")
    weights = -np.diff(np.take_along_axis(fractions, order, axis=1), prepend=1.0, append=0.0)
    path = np.pad((strides * diagonal)[order], [(0, 0), (1, 0)])
    return is_reversed @ strides + np.cumsum(path, axis=1), weights
