"""A box that needs no Firedrake mesh of its own size."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .boxes import check_box
from .lattice import Lattice, graded_planes

THINNEST_SLAB = 8  # cells
# A larger tile takes longer to build, and a smaller one spends its time in Python.
TILE_CUBES = 500


class Box:
    """The mesh of `box_mesh`, but ready at once and whole on no rank.

    Coefficients on it are numbers, or UFL expressions of ``firedrake.SpatialCoordinate(box)`` and
    of constants. A Firedrake function needs `box_mesh`.

    Parameters
    ----------
    lower, upper : sequence of float
        Opposite corners, in your unit of length. One, two or three numbers each make a line, a plan
        or a solid. The faces xmin, xmax, ymin, ymax, zmin and zmax have the markers 1 to 6.
    vertices : sequence of int
        How many there are along each axis, at least 2.
    comm : MPI communicator
        The ranks that share the mesh, and all work on it.
    grading : sequence of float, optional
        For each axis, the last cell's length over the first's. Default 1.

    Raises
    ------
    InputError
        If the corners, the counts or the gradings do not describe a box.
    """

    def __init__(
        self,
        lower: Sequence[float],
        upper: Sequence[float],
        vertices: Sequence[int],
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        *,
        grading: Sequence[float] | None = None,
    ) -> None:
        check_box(lower, upper, vertices, grading)
        ratios = [1.0] * len(lower) if grading is None else grading
        axes = zip(lower, upper, vertices, ratios, strict=True)
        self.comm, self.lattice = comm, Lattice([graded_planes(*axis) for axis in axes], comm)

    @classmethod
    def between(cls, planes: Sequence[np.ndarray], comm: MPI.Intracomm) -> Self:
        """With any rising planes along each axis."""
        box = cls.__new__(cls)
        box.comm, box.lattice = comm, Lattice(planes, comm)
        return box

    @property
    def points(self) -> np.ndarray:
        """This rank's vertices as (owned vertices, axes), in the order of a result's rows."""
        return self.lattice.points

    @property
    def reach(self) -> tuple[np.ndarray, np.ndarray]:
        """For each axis, the first and the last plane of the cubes that touch an owned vertex."""
        lattice = self.lattice
        first = np.clip(lattice.low - 1, 0, lattice.shape - 2)
        return first, np.clip(lattice.high, first + 1, lattice.shape - 1)

    def ufl_domain(self) -> fd.MeshGeometry:
        """The tile: a few rows of cubes, which assembly moves through this rank's part."""
        return self._tile

    @cached_property
    def tile_cubes(self) -> np.ndarray:
        first, last = self.reach
        if len(first) == 1:
            return last - first
        *planes, rows, length = last - first
        fitting = [count for count in range(1, rows + 1) if rows % count == 0]
        chosen = min(fitting, key=lambda count: abs(np.log(count * length / TILE_CUBES)))
        return np.array([*[1] * len(planes), chosen, length])

    @property
    def tile_places(self) -> np.ndarray:
        """(axes, the tile's vertices): the planes of the tile that each is on."""
        return self._tile.spacetime_places

    @cached_property
    def _tile(self) -> fd.MeshGeometry:
        planes = [np.arange(count + 1.0) for count in self.tile_cubes]
        tile = _mesh_between(planes, comm=MPI.COMM_SELF)
        tile.spacetime_places = np.rint(np.atleast_2d(tile.coordinates.dat.data_ro.T)).astype(int)
        return tile

    @cached_property
    def whole(self) -> fd.MeshGeometry:
        """The Firedrake mesh, whose vertices are in another order."""
        # The cells come row by row. That order suits the column kernels better than Firedrake's
        # reordering does, and cutting it into slabs is far quicker than partitioning a graph.
        has_slabs = THINNEST_SLAB * self.comm.size <= self.lattice.shape.min()
        return _mesh_between(
            self.lattice.planes,
            distribution_parameters={"partitioner_type": "simple"} if has_slabs else {},
            comm=self.comm,
        )

    def field(self, values: np.ndarray, family: str, degree: int) -> fd.Function:
        """A function on the tile that stands for these values at the owned vertices or cubes."""
        is_vector = family == "CG" and values.ndim == 2
        space = fd.VectorFunctionSpace if is_vector else fd.FunctionSpace
        function = fd.Function(space(self._tile, family, degree))
        function.spacetime_values = values
        return function


def _mesh_between(planes: Sequence[np.ndarray], **settings: Any) -> fd.MeshGeometry:
    """Each cube is cut around the diagonal from its lowest corner to its highest."""
    if len(planes) == 3:
        return fd.TensorBoxMesh(*planes, reorder=False, **settings)
    if len(planes) == 2:
        return fd.TensorRectangleMesh(*planes, diagonal="right", reorder=False, **settings)
    [points] = planes
    mesh = fd.IntervalMesh(len(points) - 1, len(points) - 1, reorder=False, **settings)
    numbers = mesh.coordinates.dat.data_with_halos
    numbers[:] = points[np.rint(numbers).astype(int)]
    return mesh
