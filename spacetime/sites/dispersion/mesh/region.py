"""Where a leak may be: the whole mesh on every rank, and footprints between its vertices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ....discrete.model import DiscreteTransport
from ....discrete.region import margins
from ....problem.leaks import Candidate
from ....problem.simplices import faces_of, hat_gradients, in_three_axes, signed_volumes
from ....runtime.checks import point_text
from ....runtime.errors import InputError
from ....solvers.tensor.compiler import Struct, library_of

SHEET = 1e-4  # of a cell
# Values in the responses that one scan reads. Beyond this, it reads a share of the vertices.
SCANNED_VALUES, FEWEST_PLACES = 1.5e7, 256


class MeshRegion:
    """Vertices are sorted as in a result, so that nothing depends on the number of ranks.

    `order` has each one's number in the distributed mesh. Footprints have a row for each of the
    vertices `kept`: those of the region, and as many around it as interpolation needs.

    Places have three coordinates. Along an axis that the mesh lacks, the region is a thin sheet
    around zero, and the footprints do not change.
    """

    is_fenced = True
    walls_met = 1  # With more, a source that stands for several would slide far along the ground.
    beyond = (
        "may be no leak, but gas that comes in or back through an open boundary. A larger mesh "
        "would tell"
    )

    def __init__(self, model: DiscreteTransport, region: Any, sensors: int) -> None:
        self.comm = comm = model.mesh.comm
        rows, *whole = model.space.sorted_mesh()
        own_points, cells = comm.bcast(whole)
        self.dimension, self.points = own_points.shape[1], in_three_axes(own_points)
        axes, count = self.dimension, self.dimension + 1
        self.order = np.argsort(model.vertices.allgather(rows))
        self.cells = cells = np.ascontiguousarray(cells, np.int32)
        self.is_fixed = model.vertices.allgather(model.is_fixed)[self.order]
        margin = model.vertices.allgather(margins(region, model))[self.order]
        is_open = np.zeros(model.vertices.owned, bool)
        for marker in model.balance.open_boundaries:
            is_open[model.space.boundary_vertices(marker)] = True
        self._is_open = model.vertices.allgather(is_open)[self.order]
        self.is_allowed = margin >= 0

        volumes = signed_volumes(own_points, cells)
        self.volumes = np.bincount(
            cells.ravel(), np.repeat(volumes / count, count), len(own_points)
        )
        self._sizes = np.cbrt(6 * volumes) if axes == 3 else (axes * volumes) ** (1 / axes)
        is_near = self.is_allowed[cells].any(axis=1)
        corners = self.points[cells[is_near]].reshape(-1, 3)
        self.lower, self.upper = corners.min(axis=0), corners.max(axis=0)
        self.resolution = float(np.average(self._sizes[is_near], weights=volumes[is_near]))
        self.apart = 2 * self.resolution
        self.sheet = SHEET * self.resolution * (np.arange(3) >= axes)
        self.lower, self.upper = self.lower - self.sheet / 2, self.upper + self.sheet / 2
        self.kept = np.unique(cells[np.isin(cells, cells[is_near]).any(axis=1)])
        self.row_of = np.full(len(self.points), -1, np.int32)
        self.row_of[self.kept] = np.arange(len(self.kept))

        starts, columns, gradients = _recovered_gradients(own_points, cells, self.volumes)
        self.widest = int(np.diff(starts)[cells].sum(axis=1).max())
        self._nearest = _NearestCells(
            own_points[cells].mean(axis=1), self.lower[:axes], self.upper[:axes]
        )
        self.kernels = library_of(__package__, "points.c", np.float32, comm)
        parts = self.points, cells, _across(cells), starts, columns, gradients, margin, self.row_of
        self.record = Struct(count, *parts, self.widest)
        rows = np.flatnonzero((self.is_allowed & ~self.is_fixed)[self.kept])
        rows = rows if rows.size else np.flatnonzero(self.is_allowed[self.kept])
        most = max(int(SCANNED_VALUES / (sensors * model.time.steps)), FEWEST_PLACES)
        if len(rows) > most:
            rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
        self.scanned_rows, self.places = rows, self.points[self.kept[rows]]

    def cells_near(self, points: np.ndarray) -> np.ndarray:
        return self._nearest(points[:, : self.dimension])

    def size_at(self, points: np.ndarray) -> np.ndarray:
        """The side of a cube that cells like the nearest would fill."""
        return self._sizes[self.cells_near(points)]

    def spacing_at(self, point: np.ndarray) -> np.ndarray:
        """The extent of the nearest cell along each of the mesh's axes."""
        corners = self.points[self.cells[self.cells_near(point[None])[0]], : self.dimension]
        return np.ptp(corners, axis=0)

    def violations(self, points: np.ndarray) -> np.ndarray:
        points, found = np.ascontiguousarray(points, float), np.zeros((len(points), 4))
        self.kernels.call(
            "violation", self.record, len(points), points, self.cells_near(points), found
        )
        return found

    def is_on_site(self, points: np.ndarray) -> np.ndarray:
        """A source on an open boundary is a neighbour's gas, or a plume coming back."""
        return self.interpolation(points) @ self._is_open[self.kept].astype(float) < 0.5

    def mesh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.points, self.cells, self.is_allowed

    def check_candidates(self, candidates: Mapping[str, Candidate]) -> None:
        for name, (point, *_) in candidates.items():
            if self.violations(point[None])[0, 0] > self.resolution / 2:
                place = point_text(point[: self.dimension])
                raise InputError(f"candidate {name} at {place} is outside the mesh or the region")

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
        side = (np.prod(upper - lower) / (2 * len(centres))) ** (1 / len(lower))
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
    count = cells.shape[1]
    weights = signed_volumes(points, cells)[:, None, None] / count
    gradients = in_three_axes(weights * hat_gradients(points[cells]))
    places = np.repeat(cells, count, axis=1).ravel(), np.tile(cells, count).ravel()
    parts = [sp.csr_array((np.tile(gradients[..., a], count).ravel(), places)) for a in range(3)]
    starts, columns = parts[0].indptr.astype(np.int32), parts[0].indices.astype(np.int32)
    values = np.column_stack([part.data for part in parts])
    return starts, columns, values / np.repeat(shares, np.diff(starts))[:, None]


def _across(cells: np.ndarray) -> np.ndarray:
    """For each corner of each cell, the cell beyond the opposite face; -1 on the boundary."""
    count = cells.shape[1]
    faces = np.sort(faces_of(cells), axis=2).reshape(-1, count - 1)
    order = np.lexsort(faces.T)
    pairs = np.flatnonzero(~np.diff(faces[order], axis=0).any(axis=1))
    across = np.full(len(faces), -1, np.int32)
    across[order[pairs]], across[order[pairs + 1]] = (
        order[pairs + 1] // count,
        order[pairs] // count,
    )
    return across
