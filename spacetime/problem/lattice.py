"""A box's vertices and tetrahedra by arithmetic alone. Each rank has a block of the vertices."""

from collections.abc import Sequence
from functools import cached_property
from itertools import permutations, product

import numpy as np
from mpi4py import MPI

# A cube's six tetrahedra are the paths along its edges from its lowest corner to its highest, as in
# Firedrake's boxes. (6, 4, 3), in the order that sorts their vertices' numbers.
PATHS = np.array(
    [np.cumsum([[0, 0, 0], *steps], axis=0) for steps in permutations(np.eye(3, dtype=int)[::-1])]
)
# From a vertex to those that share a cell with it, itself included.
STENCIL = np.array([s for s in product((-1, 0, 1), repeat=3) if min(s) >= 0 or max(s) <= 0])

Places = Sequence[np.ndarray]  # for each axis, the numbers of planes; they broadcast together


def graded_planes(low: float, high: float, count: int, grading: float) -> np.ndarray:
    if grading == 1:
        return np.linspace(low, high, count)
    ends = np.append(0, np.cumsum(np.geomspace(1, grading, count - 1)))
    return np.interp(ends, ends[[0, -1]], [low, high])


class Lattice:
    """This rank owns the planes from `low` up to `high`, and the cubes that start at its vertices.

    Vertices are numbered rank by rank, and then by x, y and z.
    """

    def __init__(self, planes: Sequence[np.ndarray], comm: MPI.Intracomm) -> None:
        self.planes, self.comm = planes, comm
        self.shape = np.array([len(each) for each in planes])
        self._parts = parts = _most_compact_parts(self.shape, comm.size)
        self._cuts = [np.arange(p + 1) * n // p for p, n in zip(parts, self.shape, strict=True)]
        x, y, z = np.ix_(*map(np.diff, self._cuts))
        self.offsets = np.append(0, np.cumsum(x * y * z))
        block = np.unravel_index(comm.rank, parts)
        ends = [cuts[at : at + 2] for cuts, at in zip(self._cuts, block, strict=True)]
        self.low, self.high = np.transpose(ends)

    @cached_property
    def places(self) -> np.ndarray:
        """(3, owned vertices)"""
        return np.indices(self.high - self.low, np.int32).reshape(3, -1) + self.low[:, None]

    @cached_property
    def points(self) -> np.ndarray:
        points = self.points_at(list(self.places))
        points.flags.writeable = False
        return points

    @property
    def has_cube(self) -> np.ndarray:
        """For each owned vertex, whether it is the lowest corner of a cube."""
        return (self.places < self.shape[:, None] - 1).all(axis=0)

    def corners(self) -> Places:
        """Those of the owned cells, each (cells, 4)."""
        origins = self.places[:, self.has_cube, None, None]
        return [(origins[axis] + PATHS[..., axis]).reshape(-1, 4) for axis in range(3)]

    def points_at(self, places: Places) -> np.ndarray:
        along = [planes[place] for planes, place in zip(self.planes, places, strict=True)]
        return np.stack(np.broadcast_arrays(*along), axis=-1)

    def numbers(self, places: Places) -> np.ndarray:
        rank = within = np.zeros((), int)
        for cuts, parts, place in zip(self._cuts, self._parts, places, strict=True):
            block = np.searchsorted(cuts, place, side="right") - 1
            rank = rank * parts + block
            within = within * np.diff(cuts)[block] + (place - cuts[block])
        return self.offsets[rank] + within

    def nearest(self, points: np.ndarray) -> Places:
        middles = [(planes[1:] + planes[:-1]) / 2 for planes in self.planes]
        return list(map(np.searchsorted, middles, points.T))

    def on_face(self, marker: int) -> np.ndarray:
        """The owned vertices on it. Faces 1 to 6 are xmin, xmax, ymin, ymax, zmin and zmax."""
        axis, is_upper = divmod(marker - 1, 2)
        return np.flatnonzero(self.places[axis] == is_upper * (self.shape[axis] - 1))

    def locate(self, points: np.ndarray) -> tuple[Places, np.ndarray, np.ndarray]:
        """Each point's cell, as its corners and their weights; and how many cells it is outside."""
        cubes, shares = [], []
        for planes, along in zip(self.planes, points.T, strict=True):
            cube = np.clip(np.searchsorted(planes, along, side="right") - 1, 0, len(planes) - 2)
            cubes.append(cube[:, None])
            shares.append((along - planes[cube]) / np.diff(planes)[cube])
        inside = np.clip(np.column_stack(shares), 0, 1)
        # The point's path runs along the axes in the order of falling shares.
        order = np.argsort(-inside, axis=1, kind="stable")
        weights = -np.diff(np.take_along_axis(inside, order, axis=1), prepend=1.0, append=0.0)
        turns = np.argsort(order, axis=1)
        corners = [cube + (np.arange(4) > turns[:, [axis]]) for axis, cube in enumerate(cubes)]
        return corners, weights, abs(np.column_stack(shares) - inside).sum(axis=1)


def lattice_cells(shape: Sequence[int] | np.ndarray) -> np.ndarray:
    """All cells, sorted and positively oriented, of vertices that are numbered by x, y and z."""
    paths = PATHS.copy()
    is_inverted = np.linalg.det(paths[:, 1:]) < 0
    paths[is_inverted] = paths[is_inverted][:, [0, 1, 3, 2]]
    origins = np.arange(np.prod(shape)).reshape(shape)[:-1, :-1, :-1].reshape(-1, 1, 1)
    return (origins + paths @ [shape[1] * shape[2], shape[2], 1]).reshape(-1, 4)


def lattice_shape(vertices: np.ndarray, cells: np.ndarray) -> tuple[int, int, int] | None:
    """That of a box whose vertices and cells are as a result's file has them, or else None."""
    x, y, z = (len(np.unique(along)) for along in vertices.T)
    is_box = x * y * z == len(vertices) and np.array_equal(cells, lattice_cells((x, y, z)))
    return (x, y, z) if is_box else None


def _most_compact_parts(shape: np.ndarray, ranks: int) -> tuple[int, int, int]:
    """The split that cuts the fewest edges, and of equals the one that keeps rows along z whole."""
    divisors = [count for count in range(ranks, 0, -1) if ranks % count == 0]
    splits = [
        (x, y, ranks // (x * y)) for x, y in product(divisors, repeat=2) if ranks % (x * y) == 0
    ]
    return min(splits, key=lambda split: round(np.divide(split, shape).sum(), 12))
