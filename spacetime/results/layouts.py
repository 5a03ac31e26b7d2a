"""How a result's vertices are shared among the ranks."""

from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.spatial import KDTree

from ..problem.ordering import signed_volumes
from .gathering import GatheredMesh

if TYPE_CHECKING:
    import firedrake as fd

    from ..problem.meshes import Mesh


class Layout(Protocol):
    comm: MPI.Intracomm

    @property
    def mass(self) -> sp.csr_array:
        """The owned rows of the mass matrix. Its columns number the vertices rank by rank."""

    @property
    def gathered(self) -> GatheredMesh: ...

    @property
    def mesh(self) -> "fd.MeshGeometry": ...

    def on_mesh(self, values: np.ndarray, mesh: "Mesh") -> np.ndarray | None:
        """Owned rows of values, as those of this mesh; None if it has other vertices."""


class FileLayout:
    """Each rank has an even share, `owned`, of the file's vertices."""

    def __init__(self, vertices: np.ndarray, cells: np.ndarray, comm: MPI.Intracomm) -> None:
        self._vertices, self._cells, self.comm = vertices, cells, comm
        offsets = np.linspace(0, len(vertices), comm.size + 1).astype(int)
        self.owned = slice(*offsets[comm.rank : comm.rank + 2].tolist())

    @cached_property
    def mass(self) -> sp.csr_array:
        cells = self._cells
        entries = np.outer(abs(signed_volumes(self._vertices, cells)), (1 + np.eye(4)) / 20)
        places = np.repeat(cells, 4, axis=1).ravel(), np.tile(cells, 4).ravel()
        return sp.csr_array((entries.ravel(), places))[self.owned]

    @cached_property
    def gathered(self) -> GatheredMesh:
        rows = np.arange(len(self._vertices))[self.owned]
        return GatheredMesh(self.comm, rows, self._vertices, self._cells)

    @cached_property
    def mesh(self) -> "fd.MeshGeometry":
        import firedrake as fd

        plex = fd.mesh.plex_from_cell_list(3, self._cells, self._vertices, self.comm)
        return fd.Mesh(plex, comm=self.comm)

    def on_mesh(self, values: np.ndarray, mesh: "Mesh") -> np.ndarray | None:
        from ..problem.meshes import own_points

        distances, rows = self._tree.query(own_points(mesh))
        is_near = distances.max(initial=0) <= 1e-9 * np.ptp(self._vertices, axis=0).max()
        if not all(mesh.comm.allgather(is_near)):
            return None
        if mesh.comm.allreduce(len(rows)) != len(self._vertices):
            return None
        levels = [np.concatenate(self.comm.allgather(level))[rows] for level in values.T]
        return np.column_stack(levels)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._vertices)
