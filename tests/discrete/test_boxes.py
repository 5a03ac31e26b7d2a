"""A Box against the Firedrake mesh of the same box."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import ufl
from examples import LOWER, TIGHT, UPPER, difference, plain_problem, random_readings

import spacetime
from spacetime.discrete.assembly import space_on
from spacetime.forms import spatial
from spacetime.problem.meshes import own_points, vertex_field

pytestmark = pytest.mark.parallel
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def both(vertices, grading=(1, 1, 1)):
    builders = spacetime.Box, spacetime.box_mesh
    return [build(LOWER, UPPER, vertices, grading=grading) for build in builders]


def order_of(mesh):
    return np.lexsort(np.concatenate(mesh.comm.allgather(own_points(mesh))).T[::-1])


def whole(mesh, values):
    return np.concatenate(mesh.comm.allgather(np.array(values)))[order_of(mesh)]


def forms_on(space):
    # Polynomials, because the two number a cell's corners differently, which moves the points of
    # a quadrature rule.
    functions, (x, y, z) = space.functions, fd.SpatialCoordinate(space.mesh)
    wind = vertex_field(space.mesh, np.sin(space.points @ np.arange(9).reshape(3, 3)))
    by_cell = space.cell_field(np.cos(space.cell_corners().sum(axis=1) @ [1, 2, 4]))
    outward = ufl.FacetNormal(functions.mesh())[1]
    return [
        spatial.mass(functions),
        spatial.diffusion(functions, ufl.as_vector([1 + z, 2 + y * z, 3])),
        spatial.convection(functions, by_cell * wind + fd.SpatialCoordinate(space.mesh)),
        spatial.weighted_mass(functions, 2 + outward, (1, 4, 6)) + spatial.stiffness(functions),
        spatial.weighted_mass(functions, x, (2, 3, 5)),
    ]


@pytest.mark.three_ranks
@pytest.mark.four_ranks
@pytest.mark.parametrize(
    ("vertices", "grading"),
    [((6, 7, 5), (1, 1, 1)), ((5, 7, 4), (3, 0.5, 2)), ((2, 2, 2), (1, 1, 1))],
)
@pytest.mark.slow
def test_matrices_and_loads_equal_firedrakes(vertices, grading, monkeypatch):
    monkeypatch.setattr("spacetime.problem.tiled_box.TILE_CUBES", 7)
    found = []
    for mesh in both(vertices, grading):
        space = space_on(mesh)
        matrices = [
            whole(mesh, space.assemble_matrix(form, transposed).toarray())[:, order_of(mesh)]
            for form in forms_on(space)
            for transposed in (False, True)
        ]
        flux = 1 + fd.SpatialCoordinate(mesh)[1] ** 2
        loads = [spatial.boundary_flux(space.functions, flux, marker) for marker in range(1, 7)]
        found.append([*matrices, *(whole(mesh, space.assemble_vector(load)) for load in loads)])
    assert max(map(difference, *found)) < 1e-12


def test_formulas_have_firedrakes_values_at_the_vertices():
    found = []
    for mesh in both((4, 5, 3), (2, 1, 1)):
        position, scale = fd.SpatialCoordinate(mesh), fd.Constant([1.0, 2.0, 3.0])
        x, y, z = position
        formulas = [
            fd.exp(-(fd.dot(position, scale) ** 2)) / fd.sqrt(z)
            + fd.ln(z) * fd.erf(y)
            - abs(y) ** x,
            fd.conditional(fd.And(x > 0.4, fd.Not(y < 0)), fd.atan2(y, z), fd.max_value(x, z)),
            fd.div(fd.grad(fd.sin(x * y) * fd.cosh(z))) + fd.variable(fd.tanh(y)),
            scale[1],
        ]
        at_vertices = [space_on(mesh).at_vertices(each, slice(None)) for each in formulas]
        scale.assign([0.5, 0.25, -1.0])
        found.append([whole(mesh, evaluate()) for evaluate in at_vertices])
    np.testing.assert_allclose(*found, rtol=1e-12, atol=1e-14)


def windy_problem(mesh):
    x, y, z = fd.SpatialCoordinate(mesh)
    wind = vertex_field(mesh, 3 + own_points(mesh)[:, ::-1])
    transport = spacetime.Transport(
        mesh,
        diffusivity=0.05 + 0.1 * z,
        velocity=lambda t: (1 + t) * wind,
        initial=1 + x * z,
        concentration={1: lambda t: 1 + t * y},
        flux={5: lambda t: t * x},
        decay=0.3,
        open_boundaries=[2, 4],
    )
    time = spacetime.TimeGrid(0, 0.3, 3)
    weights = spacetime.Regularisation(1e-3, 1e-2, region=x > 0.1)
    return spacetime.Problem(transport, time, random_readings(time, gaps=True), weights)


@pytest.mark.slow
def test_a_graded_box_with_supg_gives_the_same_result(shared_folder):
    box, mesh = both((5, 4, 4), (2, 1, 0.5))
    result, expected = (
        spacetime.solve(windy_problem(each), solver_parameters=TIGHT) for each in (box, mesh)
    )
    assert difference(whole(box, result.source), whole(mesh, expected.source)) < 1e-6
    np.testing.assert_array_equal(result.cells, expected.cells)
    np.testing.assert_array_equal(result.vertices[result.owned], box.points)
    function = result.function("source", 2)
    assert function.function_space().mesh() is result.mesh
    np.testing.assert_array_equal(
        whole(result.mesh, function.dat.data_ro), whole(box, result.source[:, 2])
    )
    result.save(shared_folder, plots=False)
    with spacetime.Solver(result.problem) as solver:
        again = solver.solve(guess=spacetime.load(shared_folder))
    assert difference(whole(box, again.source), whole(box, result.source)) < 1e-6


@pytest.mark.parametrize("mat_type", ["baij", "aij"])
@pytest.mark.slow
def test_the_assembled_operator_builds_the_mesh_that_it_needs(mat_type):
    box = spacetime.Box(LOWER, UPPER, (4, 3, 3))
    problem, mixing = plain_problem(mesh=box), vertex_field(box, 0.02 + 0.1 * box.points[:, 0])
    problem = replace(problem, transport=replace(problem.transport, diffusivity=mixing))
    expected = spacetime.solve(problem, solver_parameters=TIGHT)
    assert "whole" not in vars(problem.transport.mesh)
    options = DIRECT | {"mat_type": mat_type}
    result = spacetime.solve(problem, operator="assembled", solver_parameters=options)
    assert result.norm(result.source - expected.source) < 1e-7 * result.norm(expected.source)


def test_what_needs_a_whole_mesh_is_refused():
    box = spacetime.Box(LOWER, UPPER, (3, 3, 3))
    function = fd.Function(fd.FunctionSpace(box.ufl_domain(), "CG", 1))
    with pytest.raises(spacetime.InputError, match="needs box_mesh"):
        spacetime.Transport(box, 1 + function)
    transport = spacetime.Transport(box, 1.0, initial=ufl.CellVolume(box))
    with pytest.raises(spacetime.InputError, match="cannot evaluate CellVolume"):
        spacetime.march(transport, spacetime.TimeGrid(0, 1, 1), 0.0)
