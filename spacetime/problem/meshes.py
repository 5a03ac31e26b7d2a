"""Spatial meshes."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..runtime.errors import InputError
from .boxes import box_faces
from .tiled_box import Box

Mesh: TypeAlias = fd.MeshGeometry | Box


def box_mesh(
    lower: Sequence[float],
    upper: Sequence[float],
    vertices: Sequence[int],
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    *,
    grading: Sequence[float] | None = None,
) -> fd.MeshGeometry:
    """A box as a Firedrake mesh of intervals, triangles or tetrahedra.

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
    return Box(lower, upper, vertices, comm, grading=grading).whole


def marked_mesh(
    points: np.ndarray,
    cells: np.ndarray,
    surfaces: Mapping[int, np.ndarray],
    volumes: Mapping[int, np.ndarray],
    refine: int,
    comm: MPI.Comm,
) -> fd.MeshGeometry:
    """By marker, `surfaces` has the corners of faces, and `volumes` the numbers of cells."""
    plex = fd.mesh.plex_from_cell_list(points.shape[1], cells, points, comm)
    for label in ("Face Sets", "Cell Sets"):
        plex.createLabel(label)
    if comm.rank == 0:
        first = plex.getDepthStratum(0)[0]
        for marker, faces in surfaces.items():
            for corners in (faces + first).tolist():
                face = plex.getFullJoin(corners)[0] if len(corners) > 1 else corners[0]
                plex.setLabelValue("Face Sets", face, marker)
        for marker, numbers in volumes.items():
            for cell in numbers.tolist():
                plex.setLabelValue("Cell Sets", cell, marker)
    mesh = fd.Mesh(plex, comm=comm)
    return fd.MeshHierarchy(mesh, refine)[-1] if refine else mesh


def check_mesh(mesh: object) -> None:
    if isinstance(mesh, Box):
        return
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"the mesh must be a Firedrake mesh or a Box, not {type(mesh).__name__}")
    element = mesh.ufl_coordinate_element()
    if mesh.extruded or not mesh.ufl_cell().is_simplex or not mesh.topological_dimension:
        raise InputError(
            "the mesh must be made of tetrahedra, triangles or intervals, not of "
            f"{mesh.ufl_cell()} cells"
        )
    if mesh.topological_dimension != mesh.geometric_dimension:
        raise InputError(
            f"the mesh has cells of {mesh.topological_dimension} dimension(s), but "
            f"{mesh.geometric_dimension} coordinates; it needs as many of each"
        )
    if element.family() != "Lagrange" or element.degree() != 1:
        raise InputError("the mesh must have straight-sided cells, and must not be periodic")


def dimension_of(mesh: Mesh) -> int:
    return mesh.lattice.dimension if isinstance(mesh, Box) else mesh.geometric_dimension


def own_points(mesh: Mesh) -> np.ndarray:
    """(owned vertices, axes). In one dimension, Firedrake's own array lacks the second."""
    if isinstance(mesh, Box):
        return mesh.points
    return mesh.coordinates.dat.data_ro.reshape(-1, dimension_of(mesh))


def local_points(mesh: fd.MeshGeometry) -> np.ndarray:
    """The same, followed by the ghosts."""
    return mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dimension_of(mesh))


def vertex_field(mesh: Mesh, values: np.ndarray) -> fd.Function:
    """The P1 function with this number, or this vector, at each owned vertex."""
    if isinstance(mesh, Box):
        return mesh.field(values, "CG", 1)
    space = fd.VectorFunctionSpace if values.ndim == 2 else fd.FunctionSpace
    function = fd.Function(space(mesh, "CG", 1))
    function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
    return function


def cell_field(mesh: fd.MeshGeometry, values: np.ndarray) -> fd.Function:
    """The function with this number, or this vector, all through each owned cell."""
    space = fd.VectorFunctionSpace if values.ndim == 2 else fd.FunctionSpace
    function = fd.Function(space(mesh, "DG", 0))
    function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
    return function


def ordered_cells(mesh: fd.MeshGeometry) -> np.ndarray:
    """The owned cells' local vertices, in the order of a piecewise constant function's values."""
    order = np.argsort(fd.FunctionSpace(mesh, "DG", 0).cell_node_map().values[:, 0])
    return mesh.coordinates.cell_node_map().values[order]


def cell_corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """(owned cells, corners, axes)"""
    return local_points(mesh)[ordered_cells(mesh)]


def bounds(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper corner of the box around the mesh."""
    own = own_points(mesh)
    lower = np.min(mesh.comm.allgather(own.min(axis=0, initial=np.inf)), axis=0)
    return lower, np.max(mesh.comm.allgather(own.max(axis=0, initial=-np.inf)), axis=0)


def boundary_markers(mesh: Mesh) -> list[int]:
    """The markers of faces on the boundary. A surface inside the mesh has none of these."""
    if isinstance(mesh, Box):
        return list(box_faces(dimension_of(mesh)).values())
    plex, exterior = mesh.topology_dm, mesh.exterior_facets
    found = [
        int(marker)
        for marker in exterior.unique_markers
        if plex.getStratumSize("Face Sets", marker)
        and np.isin(plex.getStratumIS("Face Sets", marker).indices, exterior.facets).any()
    ]
    return sorted(set(mesh.comm.allreduce(found)))
