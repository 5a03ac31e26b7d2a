"""Where a leak may be: the whole mesh on every rank, and footprints between its vertices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ...discrete.model import DiscreteTransport
from ...discrete.region import margins
from ...problem.leaks import Candidate
from ...problem.ordering import signed_volumes
from ...runtime.checks import point_text
from ...runtime.errors import InputError
from ...solvers.tensor.compiler import Record
from .compiled import interpolation_kernels

CANDIDATE_SIZE = 0.25  # of a cell
# Of a cell: the part of the mesh's error that all sensors share, which looks like a shift.
DISPLACEMENT = np.array([0.12, 0.12, 0.17])
# Values in the responses that one scan reads. Beyond this, it reads a share of the vertices.
SCANNED_VALUES, FEWEST_PLACES = 1.5e7, 256


class MeshRegion:
    """Vertices are sorted as in a result, so that nothing depends on the number of ranks.

    `order` has each one's number in the distributed mesh. Footprints have a row for each of the
    vertices `kept`: those of the region, and as many around it as interpolation needs.
    """

    is_fenced = True

    def __init__(self, model: DiscreteTransport, region: Any, sensors: int) -> None:
        self.comm = comm = model.mesh.comm
        rows, *whole = model.space.sorted_mesh()
        self.points, cells = comm.bcast(whole)
        self.order = np.argsort(model.vertices.allgather(rows))
        self.cells = cells = np.ascontiguousarray(cells, np.int32)
        self.is_fixed = model.vertices.allgather(model.is_fixed)[self.order]
        margin = model.vertices.allgather(margins(region, model))[self.order]
        is_open = np.zeros(model.vertices.owned, bool)
        for marker in model.balance.open_boundaries:
            is_open[model.space.boundary_vertices(marker)] = True
        self._is_open = model.vertices.allgather(is_open)[self.order]
        self.is_allowed = margin >= 0

        volumes = signed_volumes(self.points, cells)
        self.volumes = np.bincount(cells.ravel(), np.repeat(volumes / 4, 4), len(self.points))
        self._sizes = np.cbrt(6 * volumes)
        is_near = self.is_allowed[cells].any(axis=1)
        corners = self.points[cells[is_near]].reshape(-1, 3)
        self.lower, self.upper = corners.min(axis=0), corners.max(axis=0)
        self.resolution = float(np.average(self._sizes[is_near], weights=volumes[is_near]))
        self.kept = np.unique(cells[np.isin(cells, cells[is_near]).any(axis=1)])
        self.row_of = np.full(len(self.points), -1, np.int32)
        self.row_of[self.kept] = np.arange(len(self.kept))

        starts, columns, slopes = _recovered_gradients(self.points, cells, self.volumes)
        self.widest = int(np.diff(starts)[cells].sum(axis=1).max())
        self._nearest = _NearestCells(self.points[cells].mean(axis=1), self.lower, self.upper)
        self.kernels = interpolation_kernels(comm)
        parts = self.points, cells, _across(cells), starts, columns, slopes, margin, self.row_of
        self.record = Record(*parts, self.widest)
        self.equipment = np.full(3, CANDIDATE_SIZE * self.resolution)
        self._volume = self.volumes[self.is_allowed].sum()
        rows = np.flatnonzero((self.is_allowed & ~self.is_fixed)[self.kept])
        rows = rows if rows.size else np.flatnonzero(self.is_allowed[self.kept])
        most = max(int(SCANNED_VALUES / (sensors * model.time.steps)), FEWEST_PLACES)
        if len(rows) > most:
            rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
        self.scanned_rows, self.places = rows, self.points[self.kept[rows]]

    def cells_near(self, points: np.ndarray) -> np.ndarray:
        return self._nearest(points)

    def size_at(self, points: np.ndarray) -> np.ndarray:
        """The side of a cube that six cells like the nearest would fill."""
        return self._sizes[self.cells_near(points)]

    def spacing_at(self, point: np.ndarray) -> np.ndarray:
        """The extent along x, y and z of the nearest cell."""
        return np.ptp(self.points[self.cells[self.cells_near(point[None])[0]]], axis=0)

    def breaches(self, points: np.ndarray) -> np.ndarray:
        points, found = np.ascontiguousarray(points, float), np.zeros((len(points), 4))
        self.kernels.call(
            "breach", self.record, len(points), points, self.cells_near(points), found
        )
        return found

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        return np.full(len(points), -np.log(self._volume))

    def height_prior(self, point: np.ndarray) -> None:
        return None

    def is_on_site(self, points: np.ndarray) -> np.ndarray:
        """A source on an open boundary is a neighbour's gas, or a plume coming back."""
        return self.interpolation(points) @ self._is_open[self.kept].astype(float) < 0.5

    def displacement(self, point: np.ndarray) -> np.ndarray:
        return DISPLACEMENT * self.spacing_at(point)

    def mesh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.points, self.cells, self.is_allowed

    def check_candidates(self, candidates: Mapping[str, Candidate]) -> None:
        for name, (point, *_) in candidates.items():
            if self.breaches(point[None])[0, 0] > self.resolution / 2:
                raise InputError(
                    f"candidate {name} at {point_text(point)} is outside the mesh or the region"
                )

    def interpolation(self, points: np.ndarray) -> sp.csr_array:
        """(points, kept vertices)"""
        points, shape = np.ascontiguousarray(points, float), (len(points), self.widest)
        rows, weights = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
        cells = self.cells_near(points)
        self.kernels.call("weigh", self.record, len(points), points, cells, rows, weights)
        starts = np.arange(len(points) + 1) * self.widest
        matrix = sp.csr_array(
            (weights.ravel(), rows.ravel(), starts), (len(points), len(self.kept))
        )
        matrix.eliminate_zeros()
        return matrix


class _NearestCells:
    """From a table on a lattice, because a tree's query costs as much as a footprint does."""

    def __init__(self, centres: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        side = np.cbrt(np.prod(upper - lower) / (2 * len(centres)))
        self._counts = np.ceil((upper - lower) / side)
        self._lower, self._sides = lower, (upper - lower) / self._counts
        self._tree = KDTree(centres, balanced_tree=False)
        self._table = np.full(self._counts.astype(int), -1, np.int32)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        places = np.fmin(np.fmax((points - self._lower) // self._sides, 0), self._counts - 1)
        indices = tuple(places.T.astype(int))
        if (cells := self._table[indices]).min(initial=0) < 0:
            cells[:] = self._tree.query(self._lower + (places + 0.5) * self._sides)[1]
            self._table[indices] = cells
        return cells


def _recovered_gradients(
    points: np.ndarray, cells: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In compressed rows: from values to the mean gradient over the cells around each vertex."""
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    slopes = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]]) / 24  # the cells are oriented
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    places = np.repeat(cells, 4, axis=1).ravel(), np.tile(cells, 4).ravel()
    parts = [sp.csr_array((np.tile(slopes[..., a], 4).ravel(), places)) for a in range(3)]
    starts, columns = parts[0].indptr.astype(np.int32), parts[0].indices.astype(np.int32)
    values = np.column_stack([part.data for part in parts])
    return starts, columns, values / np.repeat(shares, np.diff(starts))[:, None]


def _across(cells: np.ndarray) -> np.ndarray:
    """For each corner of each cell, the cell beyond the opposite face; -1 on the boundary."""
    faces = np.sort(cells[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]], axis=2).reshape(-1, 3)
    order = np.lexsort(faces.T)
    pairs = np.flatnonzero(~np.diff(faces[order], axis=0).any(axis=1))
    across = np.full(len(faces), -1, np.int32)
    across[order[pairs]], across[order[pairs + 1]] = order[pairs + 1] // 4, order[pairs] // 4
    return across
