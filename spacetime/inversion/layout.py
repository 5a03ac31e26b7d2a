"""How a fresh result's vertices are shared among the ranks: as its mesh has them."""

from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from ..discrete.space import Space
from ..problem.meshes import Mesh
from ..problem.tiled_box import Box
from ..results.gathering import GatheredMesh


class SpaceLayout:
    def __init__(self, space: Space, mass: sp.csr_array) -> None:
        self._space, self.mass, self.comm = space, mass, space.comm

    @cached_property
    def gathered(self) -> GatheredMesh:
        return GatheredMesh(self.comm, *self._space.sorted_mesh())

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self._space.firedrake_mesh

    def on_mesh(self, values: np.ndarray, mesh: Mesh) -> np.ndarray | None:
        if mesh is self._space.mesh:
            return values
        is_whole = not isinstance(mesh, Box) and mesh is self.mesh
        return self._space.in_firedrake_order(values) if is_whole else None

    def marked_faces(self) -> np.ndarray | None:
        if (own := self._space.marked_faces()) is None:
            return None
        in_file = np.concatenate(self.comm.allgather(self.gathered.rows))
        own[:, 1:] = np.sort(in_file[own[:, 1:]], axis=1)
        return np.unique(np.concatenate(self.comm.gather(own) or [own[:0]]), axis=0)
