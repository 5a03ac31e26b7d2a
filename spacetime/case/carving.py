"""A box less the cubes that are solid: buildings, and the holes in a CFD program's mesh."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..flow.cfd_file import CfdField
from ..problem.boxes import SOLID_WALLS
from ..problem.buildings import Buildings
from ..problem.lattice import graded_planes, lattice_cells, paths
from ..problem.meshes import marked_mesh
from ..runtime.errors import InputError, notice, on_first_rank
from ..sites.wind.grid import onto_walls
from .domain import BoxDomain

FACES = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])


def carved_box(
    box: BoxDomain,
    buildings: Buildings | None,
    fields: Sequence[CfdField],
    places: np.ndarray,
    comm: MPI.Intracomm,
) -> fd.MeshGeometry:
    """The cubes that hold `places` stay, so that a sensor beside a wall is in the mesh."""
    planes: Sequence[np.ndarray] = list(
        map(graded_planes, box.lower, box.upper, box.counts, box.grading or [1] * 3)
    )
    if buildings is not None:
        planes = onto_walls(planes, buildings.outlines, buildings.heights)
    is_solid = on_first_rank(comm, lambda: _solid_cubes(planes, buildings, fields, places))

    cells = lattice_cells(box.counts)[np.repeat(~is_solid.ravel(), len(paths(3)))]
    kept, cells = np.unique(cells, return_inverse=True)
    numbers, cells = np.unravel_index(kept, box.counts), cells.reshape(-1, 4)
    points = np.column_stack([own[at] for own, at in zip(planes, numbers, strict=True)])
    faces = np.sort(cells[:, FACES].reshape(-1, 3), axis=1)
    faces = faces[np.lexsort(faces.T)]
    is_shared = ~np.diff(faces, axis=0).any(axis=1)
    faces = faces[~(np.append(is_shared, False) | np.append(False, is_shared))]
    markers = np.full(len(faces), SOLID_WALLS)
    for axis, side in np.ndindex(3, 2):
        is_on = (numbers[axis][faces] == side * (box.counts[axis] - 1)).all(axis=1)
        markers[is_on] = 1 + 2 * axis + side
    surfaces = {marker: faces[markers == marker] for marker in np.unique(markers).tolist()}
    return marked_mesh(points, cells, surfaces, {}, 0, comm)


def _solid_cubes(
    planes: Sequence[np.ndarray],
    buildings: Buildings | None,
    fields: Sequence[CfdField],
    places: np.ndarray,
) -> np.ndarray:
    x, y, z = np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in planes), indexing="ij")
    is_solid = np.zeros(x.shape, bool)
    if buildings is not None:
        is_solid |= z < buildings.roofs(x[..., :1], y[..., :1])
    for field in fields:
        is_hole = field.is_in_a_hole(np.column_stack([x.ravel(), y.ravel(), z.ravel()]))
        if count := np.count_nonzero(is_hole & ~is_solid.ravel()):
            notice(
                f"{field.file} has no cells in {count:,} cube(s) of the box, which are taken as "
                "solid"
            )
        is_solid |= is_hole.reshape(x.shape)
    if is_solid.all():
        raise InputError("the box lies within a building; there is no air in it")
    cubes = [
        own[1:-1].searchsorted(along, "right") for own, along in zip(planes, places.T, strict=True)
    ]
    is_solid[*cubes] = False
    return is_solid
