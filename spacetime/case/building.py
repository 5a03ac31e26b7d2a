"""Putting what a case says onto its mesh."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import ufl
from firedrake.mg.utils import get_level
from mpi4py import MPI
from scipy.spatial import KDTree

from ..problem import tiled_box
from ..problem.meshes import Mesh, boundary_markers, own_points, vertex_field
from ..problem.readings import Readings
from ..problem.regularisation import Regularisation
from ..problem.series import Series
from ..problem.statement import Problem
from ..problem.time_grid import TimeGrid
from ..problem.transport import Transport
from ..runtime.checks import point_text
from ..runtime.errors import InputError
from ..tables.fields import VertexValues
from .domain import Box, Domain
from .formulas import Formula
from .transport import CaseTransport
from .values import IN_SPACE, Tabled

# A row is at a vertex if it is within this share of the way to the next row: files round.
AT_VERTEX = 0.05


def problem(
    transport: Transport,
    time: TimeGrid,
    readings: Readings,
    regularisation: Regularisation,
    region: Formula | None,
) -> Problem:
    if region is not None:
        regularisation = replace(regularisation, region=condition_on_mesh(region, transport.mesh))
    return Problem(transport, time, readings, regularisation)


def transport(stated: CaseTransport, domain: Domain, comm: MPI.Intracomm) -> Transport:
    mesh = _mesh(domain, comm)
    by_kind: dict[str, dict[int, Any]] = {"concentration": {}, "flux": {}, "open": {}}
    for face, marker in stated.check_faces(domain, boundary_markers(mesh)).items():
        kind, value = stated.conditions[face]
        by_kind[kind][marker] = on_mesh(value, mesh)
    return Transport(
        mesh,
        **{name: on_mesh(value, mesh) for name, value in stated.coefficients.items()},
        concentration=by_kind["concentration"],
        flux=by_kind["flux"],
        open_boundaries=list(by_kind["open"]),
        stabilisation=stated.stabilisation,
    )


def _mesh(domain: Domain, comm: MPI.Intracomm) -> Mesh:
    if isinstance(domain, Box):
        corners = domain.lower.tolist(), domain.upper.tolist()
        return tiled_box.Box(*corners, domain.counts, comm, grading=domain.grading)
    return domain.file.build(domain.refine, comm)


def on_mesh(value: Any, mesh: Mesh) -> Any:
    """As `Transport` takes it: UFL, or a function of the time that gives UFL."""
    position = dict(zip(IN_SPACE, fd.SpatialCoordinate(mesh), strict=True))

    def at(value: Any, time: fd.Constant | None) -> Any:
        if isinstance(value, list):
            return [at(part, time) for part in value]
        if isinstance(value, Tabled):
            table = value.table
            return at(value.profile, time) * (table(time) if isinstance(table, Series) else field)
        return value(**position, t=time) if isinstance(value, Formula) else value

    def varies(value: Any) -> bool:
        if isinstance(value, Tabled):
            return isinstance(value.table, Series) or varies(value.profile)
        if isinstance(value, list):
            return any(map(varies, value))
        return isinstance(value, Formula) and value.uses("t")

    is_field = isinstance(value, Tabled) and isinstance(value.table, VertexValues)
    field = _at_vertices(value.table, mesh) if is_field else None
    return (lambda time: at(value, time)) if varies(value) else at(value, None)


def condition_on_mesh(formula: Formula, mesh: Mesh) -> ufl.classes.Condition:
    return ufl.gt(on_mesh(formula, mesh), 0)


def _at_vertices(table: VertexValues, mesh: Mesh) -> fd.Function:
    """Linear within cells. A refined mesh may take them from the mesh that it came from."""
    own = own_points(mesh)
    distances, rows = KDTree(table.points).query(own, k=2)
    absent = mesh.comm.allreduce(own[distances[:, 0] > AT_VERTEX * distances[:, 1]][:1].tolist())
    if not absent:
        return vertex_field(mesh, table.values[rows[:, 0]])
    hierarchy, level = get_level(ufl.domain.as_domain(mesh))
    if not level:
        raise InputError(f"{table.file} has no row for the vertex at {point_text(absent[0])}")
    function = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    fd.prolong(_at_vertices(table, hierarchy[level - 1]), function)
    return function
