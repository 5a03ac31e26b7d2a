"""Bringing a mesh, and one time level at a time, to the rank that writes."""

from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

if TYPE_CHECKING:
    import firedrake as fd


class GatheredMesh:
    """`vertices` and `cells` on rank 0, in an order that is the same for any number of ranks.

    Vertices are sorted by x, then y, then z. Cells are sorted too, and positively oriented.
    """

    def __init__(self, own_points: np.ndarray, own_cells: np.ndarray, comm: MPI.Intracomm) -> None:
        self.comm = comm
        vertices, cells = self._concatenate(own_points), self._concatenate(own_cells)
        self._counts = comm.allgather(len(own_points))
        self.order = np.lexsort(vertices.T[::-1])
        self.vertices = vertices[self.order]

        cells = np.sort(np.argsort(self.order)[cells], axis=1)
        cells = cells[np.lexsort(cells.T[::-1])]
        a, b, c = (self.vertices[cells[:, k]] - self.vertices[cells[:, 0]] for k in (1, 2, 3))
        is_inverted = np.einsum("ij,ij->i", np.cross(a, b), c) < 0
        cells[is_inverted] = cells[is_inverted][:, [0, 1, 3, 2]]
        self.cells = cells

    def gather(self, owned_values: np.ndarray) -> np.ndarray:
        """The values at all vertices on rank 0; an empty array on the others."""
        return self._concatenate(owned_values)[self.order]

    def owned_rows(self) -> np.ndarray:
        """Where this rank's vertices are among the sorted ones."""
        parts = np.split(np.argsort(self.order), np.cumsum(self._counts)[:-1])
        return self.comm.scatter(parts if self.comm.rank == 0 else None)

    def _concatenate(self, owned: np.ndarray) -> np.ndarray:
        parts = [owned] if self.comm.size == 1 else self.comm.gather(np.ascontiguousarray(owned))
        return owned[:0] if parts is None else np.concatenate(parts)


def gather_mesh(mesh: "fd.MeshGeometry") -> GatheredMesh:
    import firedrake as fd  # here, because stored results need none

    from ..problem.meshes import global_cells

    cells = global_cells(fd.FunctionSpace(mesh, "CG", 1), slice(mesh.cell_set.size))
    return GatheredMesh(mesh.coordinates.dat.data_ro, cells, mesh.comm)
