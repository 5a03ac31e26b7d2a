"""A user's own matrix on a mesh extruded in time, described as the subdomains need it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.dmhooks import get_function_space
from firedrake.mg.utils import get_level
from petsc4py import PETSc

from ..errors import OptionError
from ..tensor.distribution import Distribution, own_rows
from ..tensor.system import CoarseSpace

STORES_ENTRIES = ("seqaij", "mpiaij", "seqbaij", "mpibaij")
SPACES = 'FunctionSpace(mesh, "CG", 1) or VectorFunctionSpace(mesh, "CG", 1, dim=n)'


@dataclass(frozen=True, eq=False)
class AssembledSystem:
    """Its unknowns are ordered by vertex of the base mesh, then level, then field."""

    matrix: PETSc.Mat
    vertices: Distribution
    coordinates: np.ndarray  # (owned vertices, 3), with zeros for axes that the mesh lacks
    matrices: Sequence[sp.csr_array]  # their pattern tells which vertices share a cell
    levels: int
    fields: int
    hierarchy: Mapping[int, Callable[[], CoarseSpace]] = field(default_factory=dict)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.matrix.sizes[0]

    @cached_property
    def is_constrained(self) -> np.ndarray:
        """(owned vertices, levels, fields): whose row has a diagonal alone, as for given values."""
        rows = own_rows(self.matrix)
        rows.eliminate_zeros()
        has_diagonal = rows.diagonal(self.matrix.getOwnershipRange()[0]) != 0
        return ((np.diff(rows.indptr) == 1) & has_diagonal).reshape(-1, self.levels, self.fields)


def extruded_system(pc: PETSc.PC) -> AssembledSystem:
    matrix, space = pc.getOperators()[1], _function_space(pc)
    _check_space(space)
    if matrix.getType() not in STORES_ENTRIES:
        raise OptionError(
            f"SchwarzPC needs the entries of the matrix, and its type is {matrix.getType()}: "
            "set mat_type or pmat_type to aij or baij"
        )
    if matrix.getSize() != (space.dim(), space.dim()):
        raise OptionError(f"SchwarzPC needs a matrix with all unknowns of its space, {SPACES}")
    mesh = space.mesh().unique()
    base = mesh._base_mesh
    in_space = fd.FunctionSpace(base, "CG", 1)
    mass = fd.assemble(fd.TrialFunction(in_space) * fd.TestFunction(in_space) * fd.dx)
    meshes, level = get_level(base)
    hierarchy = {
        2 ** (meshes.refinements_per_level * down): partial(_nested, meshes[level - down], base)
        for down in range(1, 0 if meshes is None else int(level) + 1)
    }
    return AssembledSystem(
        matrix,
        _vertices(in_space),
        _points(base),
        [own_rows(mass.petscmat)],
        int(mesh.layers),
        space.block_size,
        hierarchy,
    )


def _function_space(pc: PETSc.PC) -> fd.FunctionSpace:
    try:
        if dm := pc.getDM():
            return get_function_space(dm)
    except (RuntimeError, TypeError, ValueError):
        pass
    raise OptionError(
        "SchwarzPC works on the whole space-time system of spacetime, or within a Firedrake "
        "solver on a mesh extruded in time. This matrix belongs to no Firedrake space."
    )


def _check_space(space: fd.FunctionSpace) -> None:
    if len(space) > 1:
        raise OptionError(f"SchwarzPC cannot work on a mixed space: use {SPACES}")
    mesh = space.mesh().unique()
    if not mesh.extruded:
        raise OptionError("SchwarzPC needs a mesh that is extruded in time, with ExtrudedMesh")
    if getattr(mesh, "variable_layers", False) or mesh.extruded_periodic:
        raise OptionError(
            "SchwarzPC needs the same time levels at every vertex, with a first and a last one"
        )
    linear = fd.FunctionSpace(mesh, "CG", 1).finat_element
    element = getattr(space.finat_element, "base_element", space.finat_element)
    if element.entity_dofs() != linear.entity_dofs():
        raise OptionError(f"SchwarzPC needs P1 in space and in time: use {SPACES}")


def _vertices(space: fd.FunctionSpace) -> Distribution:
    return Distribution.from_owned(space.comm, space.dof_dset.size)


def _points(mesh: fd.MeshGeometry) -> np.ndarray:
    at_vertices = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    points = at_vertices.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    points = points.reshape(len(points), at_vertices.function_space().block_size)
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _nested(coarse_mesh: fd.MeshGeometry, mesh: fd.MeshGeometry) -> CoarseSpace:
    coarse, fine = (fd.FunctionSpace(each, "CG", 1) for each in (coarse_mesh, mesh))
    rows = own_rows(fd.assemble(fd.interpolate(fd.TrialFunction(coarse), fine)).petscmat)
    rows.data[abs(rows.data) < 1e-9] = 0
    rows.eliminate_zeros()
    vertices = _vertices(coarse)
    return CoarseSpace(rows, vertices, vertices.allgather(_points(coarse_mesh)))
