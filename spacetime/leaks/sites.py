"""Where a leak may be: the whole mesh on every rank, and footprints between its vertices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..discrete.model import DiscreteTransport
from ..discrete.region import margins
from ..problem.ordering import signed_volumes
from ..runtime.checks import point_text
from ..runtime.errors import InputError
from ..solvers.tensor.compiler import Record
from .compiled import fitting_kernels


class Sites:
    """Vertices are sorted as in a result, so that nothing depends on the number of ranks.

    `order` has each one's number in the distributed mesh. Footprints have a row for each of the
    vertices `kept`: those of the region, and as many around it as interpolation needs.
    """

    def __init__(self, model: DiscreteTransport, region: Any) -> None:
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
        self.openings = self.points[model.vertices.allgather(is_open)[self.order]]
        self.is_allowed = margin >= 0

        volumes = signed_volumes(self.points, cells)
        self.volumes = np.bincount(cells.ravel(), np.repeat(volumes / 4, 4), len(self.points))
        self._sizes = np.cbrt(6 * volumes)
        is_near = self.is_allowed[cells].any(axis=1)
        corners = self.points[cells[is_near]].reshape(-1, 3)
        self.lower, self.upper = corners.min(axis=0), corners.max(axis=0)
        self.cell_size = float(np.average(self._sizes[is_near], weights=volumes[is_near]))
        self.kept = np.unique(cells[np.isin(cells, cells[is_near]).any(axis=1)])
        self.row_of = np.full(len(self.points), -1, np.int32)
        self.row_of[self.kept] = np.arange(len(self.kept))

        starts, columns, slopes = _recovered_gradients(self.points, cells, self.volumes)
        self._widest = int(np.diff(starts)[cells].sum(axis=1).max())
        self._centres = KDTree(self.points[cells].mean(axis=1), balanced_tree=False)
        self.kernels = fitting_kernels(comm)
        parts = self.points, cells, _across(cells), starts, columns, slopes, margin, self.row_of
        self.record = Record(*parts, self._widest)

    def cells_near(self, points: np.ndarray) -> np.ndarray:
        return self._centres.query(points)[1].astype(np.int32)

    def size_at(self, cells: np.ndarray) -> np.ndarray:
        """The side of a cube that six such cells would fill."""
        return self._sizes[cells]

    def check_candidates(self, candidates: Mapping[str, np.ndarray]) -> None:
        distances = self.interpolation(np.reshape(list(candidates.values()), (-1, 3)))[1]
        for (name, point), distance in zip(candidates.items(), distances, strict=True):
            if distance > self.cell_size / 2:
                raise InputError(
                    f"candidate {name} at {point_text(point)} is outside the mesh or the region"
                )

    def interpolation(self, points: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
        """(points, kept vertices), and how far each point is from where a leak may be."""
        points, shape = np.ascontiguousarray(points, float), (len(points), self._widest)
        rows, weights = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
        distances, cells = np.zeros(len(points)), self.cells_near(points)
        self.kernels.call(
            "weigh", self.record, len(points), points, cells, rows, weights, distances
        )
        starts = np.arange(len(points) + 1) * self._widest
        matrix = sp.csr_array(
            (weights.ravel(), rows.ravel(), starts), (len(points), len(self.kept))
        )
        matrix.eliminate_zeros()
        return matrix, distances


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
