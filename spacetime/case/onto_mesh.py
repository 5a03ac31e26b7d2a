"""Putting what a case says onto its mesh."""

from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.mg.utils import get_level
from mpi4py import MPI
from scipy.spatial import KDTree

from ..flow.aquifer import Aquifer, dispersion
from ..flow.cfd_file import CfdField
from ..flow.in_time import WindInTime
from ..flow.mapping import mapped_diffusivity, mapped_velocity
from ..problem import tiled_box
from ..problem.boxes import AXES, SOLID_WALLS
from ..problem.meshes import Mesh, boundary_markers, cell_corners, own_points, vertex_field
from ..problem.series import Series
from ..problem.statement import Problem
from ..problem.surface_layer import ROUGHNESS
from ..problem.transport import Transport, expression
from ..runtime.checks import point_text
from ..runtime.errors import InputError
from ..sites.wind.site_winds import SiteWinds
from .carving import carved_box
from .contents import CaseContents
from .domain import BoxDomain, ModflowDomain
from .formulas import Formula
from .groundwater import Groundwater
from .outdoors import Outdoors
from .series import VertexValues
from .values import Tabled

BEAM_SAMPLES = 2000
# A row is at a vertex if it is within this share of the way to the next row: files round.
AT_VERTEX = 0.05


def problem(case: CaseContents, comm: MPI.Intracomm) -> Problem:
    built, regularisation = transport(case, comm, None), case.regularisation
    if case.region is not None:
        regularisation = replace(regularisation, region=condition_on_mesh(case.region, built.mesh))
    if faces := regularisation.boundary:
        markers = case.transport.markers_of(faces, case.domain, boundary_markers(built.mesh))
        regularisation = replace(regularisation, boundary=list(markers.values()))
    return Problem(built, case.time, case.readings, regularisation)


def transport(case: CaseContents, comm: MPI.Intracomm, leaks: np.ndarray | None) -> Transport:
    stated, mesh = case.transport, _mesh(case, comm, leaks)
    by_kind: dict[str, dict[int, Any]] = {"concentration": {}, "flux": {}, "open": {}}
    markers = stated.markers_of(stated.conditions, case.domain, boundary_markers(mesh))
    for face, marker in markers.items():
        kind, value = stated.conditions[face]
        by_kind[kind][marker] = on_mesh(value, mesh)
    passages = [*by_kind["open"], *by_kind["concentration"]]
    return Transport(
        mesh,
        **_coefficients(case, mesh, passages),
        concentration=by_kind["concentration"],
        flux=by_kind["flux"],
        open_boundaries=list(by_kind["open"]),
        stabilisation=stated.stabilisation,
        exact=stated.exact,
        boundary_names=({"buildings": SOLID_WALLS} if isinstance(case.domain, BoxDomain) else {})
        | case.domain.names,
    )


def _coefficients(case: CaseContents, mesh: Mesh, passages: list[int]) -> dict[str, Any]:
    """The air may cross the boundaries `passages`."""
    found, computed = {}, None
    if isinstance(case.domain, ModflowDomain) and case.transport.groundwater:
        found = _in_aquifer(case.domain.aquifer, case.transport.groundwater, mesh)
    for name, value in case.transport.coefficients.items():
        is_velocity = name == "velocity"
        if isinstance(value, CfdField):
            found[name] = (
                mapped_velocity(value, mesh, passages)
                if is_velocity
                else mapped_diffusivity(value, mesh)
            )
        elif isinstance(value, Outdoors) and value.grid is not None:
            winds = SiteWinds(value.grid, value.roughness or ROUGHNESS, mesh.comm)
            computed = computed or WindInTime(winds, value.wind, value.wind_height, case.time, mesh)
            found[name] = (
                computed.velocity(passages)
                if is_velocity
                else computed.diffusivity(value.extent / 3)
            )
        else:
            found[name] = on_mesh(value, mesh)
    return found


def _in_aquifer(aquifer: Aquifer, stated: Groundwater, mesh: Mesh) -> dict[str, Any]:
    axes, tensors = aquifer.points.shape[1], dispersion(aquifer.fluxes, stated.dispersivity)
    rates = aquifer.fluxes, aquifer.divergence / axes, aquifer.withdrawal, tensors
    flux, slope, withdrawal, mixing = (
        _by_simplex(aquifer, stated.pace * each, mesh) for each in rates
    )
    centre, fullness = (_by_simplex(aquifer, v, mesh) for v in (aquifer.centres, aquifer.fullness))
    porosity, retardation, diffusivity, decay = (
        expression(name, on_mesh(getattr(stated, name), mesh), mesh)
        for name in ("porosity", "retardation", "diffusivity", "decay")
    )
    water = porosity * fullness
    return {
        "velocity": flux + slope * (fd.SpatialCoordinate(mesh) - centre),
        "diffusivity": mixing + water * diffusivity * ufl.Identity(axes),
        "capacity": water * retardation,
        "decay": water * retardation * decay if stated.decay else 0.0,
        "withdrawal": withdrawal,
    }


def _by_simplex(aquifer: Aquifer, values: np.ndarray, mesh: fd.MeshGeometry) -> fd.Function:
    """Constant within each of the aquifer's simplices, which the mesh may have split."""
    shape, (hierarchy, level) = values.shape[1:], get_level(mesh)
    space = partial(fd.TensorFunctionSpace, shape=shape) if shape else fd.FunctionSpace
    function = fd.Function(space(mesh, "DG", 0))
    if level:
        fd.prolong(_by_simplex(aquifer, values, hierarchy[level - 1]), function)
    else:
        function.dat.data_wo[:] = values[
            KDTree(aquifer.centres).query(cell_corners(mesh).mean(1))[1]
        ]
    return function


def _mesh(case: CaseContents, comm: MPI.Intracomm, leaks: np.ndarray | None) -> Mesh:
    if not isinstance(domain := case.domain, BoxDomain):
        return domain.file.build(domain.refine, comm)
    if case.is_box:
        corners = domain.lower.tolist(), domain.upper.tolist()
        return tiled_box.Box(*corners, domain.counts, comm, grading=domain.grading)
    readings, buildings = case.readings, case.outdoors.buildings if case.outdoors else None
    places = [readings.along_beams(np.where(readings.lengths, BEAM_SAMPLES, 1))[0]]
    places += [each.position for each in case.leaks.candidates.values()]
    places += [path.values for path in readings.paths.values()] + ([] if leaks is None else [leaks])
    return carved_box(domain, buildings, case.transport.cfd_fields, np.vstack(places), comm)


def on_mesh(value: Any, mesh: Mesh) -> Any:
    """As `Transport` takes it: UFL, or a function of the time that gives UFL."""
    position = dict(zip(AXES, fd.SpatialCoordinate(mesh), strict=False))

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
