"""Spatial meshes."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..runtime.errors import InputError
from .boxes import UNGRADED, check_box

THINNEST_SLAB = 8  # cells


def box_mesh(
    lower: Sequence[float],
    upper: Sequence[float],
    vertices: Sequence[int],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    grading: Sequence[float] = UNGRADED,
) -> fd.MeshGeometry:
    """A box of tetrahedra. Its faces xmin, xmax, ymin, ymax, zmin, zmax have the markers 1 to 6.

    Along each axis the cells grow evenly, and the last is `grading` times as long as the first.
    """
    check_box(lower, upper, vertices, grading)
    planes = [_planes(*axis) for axis in zip(lower, upper, vertices, grading, strict=True)]
    # The cells come row by row. That order suits the processor's cache better than Firedrake's
    # reordering does, and cutting it into slabs is far quicker than partitioning a graph.
    slabs = {"partitioner_type": "simple"} if THINNEST_SLAB * comm.size <= min(vertices) else {}
    return fd.TensorBoxMesh(*planes, reorder=False, distribution_parameters=slabs, comm=comm)


def _planes(low: float, high: float, count: int, grading: float) -> np.ndarray:
    if grading == 1:
        return np.linspace(low, high, count)
    ends = np.append(0, np.cumsum(np.geomspace(1, grading, count - 1)))
    return np.interp(ends, ends[[0, -1]], [low, high])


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
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"the mesh must be a Firedrake mesh, not {type(mesh).__name__}")
    element = mesh.ufl_coordinate_element()
    if mesh.extruded or mesh.ufl_cell().cellname != "tetrahedron":
        raise InputError(f"the mesh must be made of tetrahedra, not of {mesh.ufl_cell()} cells")
    if element.family() != "Lagrange" or element.degree() != 1:
        raise InputError("the mesh must have straight-sided cells, and must not be periodic")


def bounds(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper corner of the box around the mesh."""
    own = mesh.coordinates.dat.data_ro
    lower = np.min(mesh.comm.allgather(own.min(axis=0, initial=np.inf)), axis=0)
    return lower, np.max(mesh.comm.allgather(own.max(axis=0, initial=-np.inf)), axis=0)


def boundary_markers(mesh: fd.MeshGeometry) -> list[int]:
    """The markers of faces on the boundary. A surface inside the mesh has none of these."""
    plex, exterior = mesh.topology_dm, mesh.exterior_facets
    found = [
        int(marker)
        for marker in exterior.unique_markers
        if plex.getStratumSize("Face Sets", marker)
        and np.isin(plex.getStratumIS("Face Sets", marker).indices, exterior.facets).any()
    ]
    return sorted(set(mesh.comm.allreduce(found)))


def boundary_areas(mesh: fd.MeshGeometry) -> dict[int, float]:
    markers = boundary_markers(mesh)
    return {marker: fd.assemble(fd.Constant(1) * fd.ds(marker, domain=mesh)) for marker in markers}


def global_cells(space: fd.FunctionSpace, cells: np.ndarray | slice) -> np.ndarray:
    """The global numbers of these local cells' vertices in a P1 space. Owned cells come first."""
    return space.dof_dset.lgmap.indices[space.cell_node_map().values_with_halo[cells]]
