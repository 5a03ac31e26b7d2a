"""Where the sensors sit in the mesh."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.optimize import nnls
from scipy.spatial import KDTree

from ..problem.boxes import ON_BOUNDARY, check_within
from ..problem.meshes import bounds, global_cells
from ..problem.readings import Readings
from ..runtime.checks import point_text, some_of
from ..runtime.errors import InputError

BEAM_POINTS = 400
IN_CELL = 1e-10
NEGLIGIBLE_WEIGHT = 1e-13

# For each sensor: a local cell, its coordinates in that, and how far outside the cell it is.
Found = tuple[np.ndarray, np.ndarray, np.ndarray]


def evaluation_matrix(
    space: fd.FunctionSpace, positions: np.ndarray, names: Sequence[str]
) -> sp.csr_array:
    """H, which takes a P1 function's values at all vertices to those at the sensors."""
    mesh = space.mesh()
    # Firedrake's search is sure, but first indexes every cell, which takes as long as assembly.
    for search in (_search_near_vertices, _search_all_cells):
        cells, reference, distances = search(mesh, positions)
        # Several ranks may find a sensor; the one whose cell is nearest evaluates it.
        nearest = np.empty_like(distances)
        mesh.comm.Allreduce(distances, nearest, MPI.MIN)
        if nearest.max() < IN_CELL:
            break
    if (outside := np.flatnonzero(np.isinf(nearest))).size:
        check_within(*bounds(mesh), positions, names)
        point, more = positions[outside[0]], some_of(names[k] for k in outside[1:].tolist())
        raise InputError(
            f"sensor {names[outside[0]]} at {point_text(point)} is outside the mesh, in a hole or "
            f"beyond a wall, at a distance of {_distance_to(mesh, point):.3g}"
            + (f"; so is {more}" if more else "")
        )
    chosen_rank = np.where(distances == nearest, mesh.comm.rank, mesh.comm.size)
    mesh.comm.Allreduce(MPI.IN_PLACE, chosen_rank, MPI.MIN)
    own = np.flatnonzero(chosen_rank == mesh.comm.rank)

    weights = np.column_stack([1 - reference[own].sum(axis=1), reference[own]])
    weights[weights < NEGLIGIBLE_WEIGHT] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    corners = global_cells(space, cells[own])
    rows, slots = np.nonzero(weights)
    entries = (weights[rows, slots], (own[rows], corners[rows, slots]))
    return mesh.comm.allreduce(sp.csr_array(entries, shape=(len(positions), space.dim())))


def still_rows(space: fd.FunctionSpace, readings: Readings, sensors: np.ndarray) -> sp.csr_array:
    """H for these sensors, which do not move. A beam reads the mean along its line."""
    points, means = readings.along_beams(np.where(readings.lengths > 0, BEAM_POINTS, 1))
    means = means[sensors]
    names = np.repeat(np.array(readings.names)[sensors], np.diff(means.indptr)).tolist()
    return means[:, means.indices] @ evaluation_matrix(space, points[means.indices], names)


def _search_near_vertices(mesh: fd.MeshGeometry, positions: np.ndarray) -> Found:
    """Tries the cells around each sensor's nearest vertex. In a box, one of them holds it."""
    points = mesh.coordinates.dat.data_ro_with_halos
    corners = mesh.coordinates.cell_node_map().values_with_halo
    if not len(corners):
        return np.zeros(len(positions), int), positions, np.full(len(positions), np.inf)
    nearest = KDTree(points, balanced_tree=False).query(positions)[1]
    cell, corner = np.nonzero(np.isin(corners, nearest))
    around = sp.csr_array((cell + 1, (corners[cell, corner], cell)), (len(points), len(corners)))
    tried = around[nearest]
    sensor, cell = tried.tocoo().coords

    origin = points[corners[cell, 0]]
    edges = points[corners[cell, 1:]] - origin[:, None]
    offsets = (positions[sensor] - origin)[..., None]
    reference = np.linalg.solve(edges.transpose(0, 2, 1), offsets)[..., 0]
    distances = np.maximum(np.maximum(-reference.min(axis=1), reference.sum(axis=1) - 1), 0)
    best = np.lexsort([distances, sensor])[tried.indptr[:-1]]
    return cell[best], reference[best], distances[best]


def _search_all_cells(mesh: fd.MeshGeometry, positions: np.ndarray) -> Found:
    users_tolerance = mesh.tolerance
    cells, reference, distances = mesh.locate_cells_ref_coords_and_dists(positions, ON_BOUNDARY)
    mesh.tolerance = users_tolerance
    return cells, reference, np.where(cells < 0, np.inf, distances)


def _distance_to(mesh: fd.MeshGeometry, point: np.ndarray) -> float:
    cells = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values] - point
    nearest = np.inf
    for corners in cells[np.argsort(np.linalg.norm(cells.mean(axis=1), axis=1))[:200]]:
        # A heavy last row makes the shares of the corners sum to 1.
        heavy = 1e5 * abs(corners).max()
        shares = nnls(np.vstack([corners.T, np.full(4, heavy)]), [0, 0, 0, heavy])[0]
        nearest = min(nearest, float(np.linalg.norm(shares @ corners)))
    return min(mesh.comm.allgather(nearest))
