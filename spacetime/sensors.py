"""Where the sensors sit in the mesh."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from .errors import InputError, some_of
from .meshes import global_cells

# A sensor this share of a cell beyond the boundary is on it: files round their coordinates.
# Firedrake's default is half a cell, and at zero it loses points on faces inside the mesh.
ON_BOUNDARY = 1e-4
NEGLIGIBLE_WEIGHT = 1e-13


def evaluation_matrix(
    space: fd.FunctionSpace, positions: np.ndarray, names: Sequence[str]
) -> sp.csr_array:
    """H, which takes a P1 function's values at all vertices to those at the sensors."""
    mesh = space.mesh()
    users_tolerance = mesh.tolerance
    cells, reference, distances = mesh.locate_cells_ref_coords_and_dists(positions, ON_BOUNDARY)
    mesh.tolerance = users_tolerance

    # Several ranks may find a sensor; the one whose cell is nearest evaluates it.
    distances = np.where(cells < 0, np.inf, distances)
    nearest = np.empty_like(distances)
    mesh.comm.Allreduce(distances, nearest, MPI.MIN)
    if (outside := np.flatnonzero(np.isinf(nearest))).size:
        raise InputError(
            _outside_message(mesh, positions[outside], [names[k] for k in outside.tolist()])
        )
    chosen_rank = np.where(distances == nearest, mesh.comm.rank, mesh.comm.size)
    mesh.comm.Allreduce(MPI.IN_PLACE, chosen_rank, MPI.MIN)
    own = np.flatnonzero(chosen_rank == mesh.comm.rank)

    weights = np.column_stack([1 - reference[own].sum(axis=1), reference[own]])
    weights[weights < NEGLIGIBLE_WEIGHT] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    corners = global_cells(space)[cells[own]]
    rows, slots = np.nonzero(weights)
    entries = (weights[rows, slots], (own[rows], corners[rows, slots]))
    return mesh.comm.allreduce(sp.csr_array(entries, shape=(len(positions), space.dim())))


def _outside_message(mesh: fd.MeshGeometry, positions: np.ndarray, names: list[str]) -> str:
    def point(coordinates: np.ndarray) -> str:
        return f"({', '.join(f'{value:.10g}' for value in coordinates)})"

    own = mesh.coordinates.dat.data_ro
    lower = np.min(mesh.comm.allgather(own.min(axis=0, initial=np.inf)), axis=0)
    upper = np.max(mesh.comm.allgather(own.max(axis=0, initial=-np.inf)), axis=0)
    sensors = some_of(f"{name} at {point(at)}" for name, at in zip(names, positions, strict=True))
    subject = f"sensor {sensors} is" if len(names) == 1 else f"sensors {sensors} are"
    return f"{subject} outside the mesh, which lies between {point(lower)} and {point(upper)}"
