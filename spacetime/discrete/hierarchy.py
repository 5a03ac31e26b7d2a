"""The coarser meshes of a Firedrake MeshHierarchy, as coarse spaces for the solvers."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
from firedrake.mg.utils import get_level

from ..runtime.errors import InputError
from ..solvers.errors import OptionError
from ..solvers.tensor.distribution import Distribution
from ..solvers.tensor.system import CoarseSpace
from .sensors import evaluation_matrix


def coarser_spaces(mesh: fd.MeshGeometry) -> dict[int, Callable[[], CoarseSpace]]:
    """By ratio, a function that builds the space. Empty for a mesh that is in no hierarchy."""
    hierarchy, level = get_level(mesh)
    if hierarchy is None:
        return {}
    return {
        2 ** (hierarchy.refinements_per_level * down): partial(
            _space, mesh, hierarchy[level - down]
        )
        for down in range(1, int(level) + 1)
    }


def _space(fine: fd.MeshGeometry, coarse: fd.MeshGeometry) -> CoarseSpace:
    points, coarse_points = (mesh.coordinates.dat.data_ro for mesh in (fine, coarse))
    vertices = Distribution.from_owned(fine.comm, len(points))
    coarse_vertices = Distribution.from_owned(fine.comm, len(coarse_points))
    space = fd.FunctionSpace(coarse, "CG", 1)
    try:
        rows = evaluation_matrix(space, vertices.allgather(points), [""] * vertices.size)
    except InputError:
        raise OptionError("the meshes of the hierarchy are not nested") from None
    return CoarseSpace(
        rows[vertices.own], coarse_vertices, coarse_vertices.allgather(coarse_points)
    )
