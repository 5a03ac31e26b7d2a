"""Meshes whose vertices form a tensor grid, and P1 interpolation between such grids."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sp

from .tensor.distribution import Distribution, Halo
from .tensor.system import CoarseSpace

# Coordinates closer than this share of the mesh's extent lie on one plane.
SAME_PLANE = 1e-9
# Sweeps smooth the error only along the axes with the shortest cells, so only those are coarsened.
COARSENED_ASPECT_RATIO = 1.5
# An axis of few planes is given up once the others' cells are this many times as long.
THIN_ASPECT_RATIO = 2.5
# On a graded axis, only cells within this many times the very shortest are.
GRADED_ASPECT_RATIO = 4.0
# With two planes, both might be constrained, so from this many an axis goes straight to one.
FEWEST_PLANES = 3
# The direction around which BoxMesh cuts each cell into six tetrahedra.
MAIN_DIAGONAL = (1, 1, 1)


@dataclass(frozen=True, eq=False)
class Grid:
    planes: Sequence[np.ndarray]  # for each axis, the coordinates of its planes
    places: np.ndarray  # (owned vertices, axes): the planes that each vertex lies on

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
    return np.cumprod([1, *shape[:0:-1]])[::-1]


def planes_to_keep(grid: Grid) -> list[np.ndarray]:
    """For each axis, the numbers of about every second plane among the shortest cells.

    Across a thin sheet, one plane is kept, and coarse functions are constant.
    """
    kept, widths = [np.arange(count) for count in grid.shape], list(map(np.diff, grid.planes))
    long = [axis for axis, count in enumerate(grid.shape) if count > FEWEST_PLANES]
    if not long:
        return kept
    usual = min(widths[axis].mean() for axis in long)
    is_thin = [
        1 < count <= FEWEST_PLANES and THIN_ASPECT_RATIO * each.mean() < usual
        for count, each in zip(grid.shape, widths, strict=True)
    ]
    if any(is_thin):
        return [own[:1] if thin else own for own, thin in zip(kept, is_thin, strict=True)]

    # The cells that can be joined are those with a neighbour that is short too.
    pairs = min(np.maximum(widths[axis][1:], widths[axis][:-1]).min() for axis in long)
    longest = max(min(COARSENED_ASPECT_RATIO * usual, GRADED_ASPECT_RATIO * pairs), 1.001 * pairs)
    for axis in long:
        runs = np.split(kept[axis], np.flatnonzero(widths[axis] >= longest) + 1)
        kept[axis] = np.concatenate([run[_every_second(grid.planes[axis][run])] for run in runs])
    return kept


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
    edges = np.sign(Halo.fetch(vertices, grid.places, graph.indices) - grid.places[rows])
    shape = (3,) * len(grid.shape)
    numbers = np.unique(vertices.allgather(np.unique((edges + 1) @ _strides(shape))))
    edges = np.column_stack(np.unravel_index(numbers, shape)) - 1
    for signs in product([1], *[[1, -1]] * (len(shape) - 1)):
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
        fractions.append((planes[place] - low) / np.where(high > low, high - low, np.inf))
    shape = [len(keep) for keep in kept]
    offsets, weights = _corners(np.column_stack(fractions), _strides(shape), diagonal)
    corners = (np.column_stack(cells) @ _strides(shape))[:, None] + offsets
    weights[weights < 1e-6] = 0
    weights /= weights.sum(axis=1, keepdims=True)

    # A coarse vertex belongs to the rank that owns the fine one in its place.
    is_kept = np.all(list(map(np.isin, grid.places.T, kept)), axis=0)
    own_corners = corners[is_kept, weights[is_kept].argmax(axis=1)]
    coarse = Distribution.from_owned(vertices.comm, len(own_corners))
    all_corners = coarse.allgather(own_corners)
    places = np.unravel_index(all_corners, shape)
    coordinates = [grid.planes[axis][kept[axis][places[axis]]] for axis in range(len(shape))]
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
        is_far = np.array(list(product([False, True], repeat=len(strides))))
        shares = np.where(is_far, fractions[:, None], 1 - fractions[:, None])
        return is_far @ strides, shares.prod(axis=2)
    # A point's tetrahedron is the path along the axes in the order of falling fractions.
    diagonal = diagonal[: len(strides)]
    is_reversed = np.less(diagonal, 0)
    fractions = np.where(is_reversed, 1 - fractions, fractions)
    order = np.argsort(-fractions, axis=1, kind="stable")
    weights = -np.diff(np.take_along_axis(fractions, order, axis=1), prepend=1.0, append=0.0)
    path = np.pad((strides * diagonal)[order], [(0, 0), (1, 0)])
    return is_reversed @ strides + np.cumsum(path, axis=1), weights
