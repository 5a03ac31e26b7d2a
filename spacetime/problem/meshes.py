"""Spatial meshes."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..runtime.errors import InputError
from .boxes import BOX_FACES, UNGRADED
from .tiled_box import Box

Mesh: TypeAlias = fd.MeshGeometry | Box


def box_mesh(
    lower: Sequence[float],
    upper: Sequence[float],
    vertices: Sequence[int],
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    *,
    grading: Sequence[float] = UNGRADED,
) -> fd.MeshGeometry:
    """A box of tetrahedra. Its faces xmin, xmax, ymin, ymax, zmin, zmax have the markers 1 to 6.

    Along each axis the cells grow evenly, and the last is `grading` times as long as the first.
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
    plex = fd.mesh.plex_from_cell_list(3, cells, points, comm)
    for label in ("Face Sets", "Cell Sets"):
        plex.createLabel(label)
    if comm.rank == 0:
        first = plex.getDepthStratum(0)[0]
        for marker, faces in surfaces.items():
            for corners in (faces + first).tolist():
                plex.setLabelValue("Face Sets", plex.getFullJoin(corners)[0], marker)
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
    if mesh.extruded or mesh.ufl_cell().cellname != "tetrahedron":
        raise InputError(f"the mesh must be made of tetrahedra, not of {mesh.ufl_cell()} cells")
    if element.family() != "Lagrange" or element.degree() != 1:
        raise InputError("the mesh must have straight-sided cells, and must not be periodic")


def own_points(mesh: Mesh) -> np.ndarray:
    return mesh.points if isinstance(mesh, Box) else mesh.coordinates.dat.data_ro


def vertex_field(mesh: Mesh, values: np.ndarray) -> fd.Function:
    """The P1 function with this number, or this vector, at each owned vertex."""
    if isinstance(mesh, Box):
        return mesh.field(values, "CG", 1)
    space = fd.VectorFunctionSpace if values.ndim == 2 else fd.FunctionSpace
    function = fd.Function(space(mesh, "CG", 1))
    function.dat.data_wo[:] = values
    return function


def cell_field(mesh: fd.MeshGeometry, values: np.ndarray) -> fd.Function:
    """The function with this number, or this vector, all through each owned cell."""
    space = fd.VectorFunctionSpace if values.ndim == 2 else fd.FunctionSpace
    function = fd.Function(space(mesh, "DG", 0))
    function.dat.data_wo[:] = values
    return function


def ordered_cells(mesh: fd.MeshGeometry) -> np.ndarray:
    """The owned cells' local vertices, in the order of a piecewise constant function's values."""
    order = np.argsort(fd.FunctionSpace(mesh, "DG", 0).cell_node_map().values[:, 0])
    return mesh.coordinates.cell_node_map().values[order]


def cell_corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """(owned cells, 4, 3)"""
    return mesh.coordinates.dat.data_ro_with_halos[ordered_cells(mesh)]


def bounds(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper corner of the box around the mesh."""
    own = own_points(mesh)
    lower = np.min(mesh.comm.allgather(own.min(axis=0, initial=np.inf)), axis=0)
    return lower, np.max(mesh.comm.allgather(own.max(axis=0, initial=-np.inf)), axis=0)


def boundary_markers(mesh: Mesh) -> list[int]:
    """The markers of faces on the boundary. A surface inside the mesh has none of these."""
    if isinstance(mesh, Box):
        return list(BOX_FACES.values())
    plex, exterior = mesh.topology_dm, mesh.exterior_facets
    found = [
        int(marker)
        for marker in exterior.unique_markers
        if plex.getStratumSize("Face Sets", marker)
        and np.isin(plex.getStratumIS("Face Sets", marker).indices, exterior.facets).any()
    ]
    return sorted(set(mesh.comm.allreduce(found)))
