"""SchwarzPC on forms that use nothing else of spacetime."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from iterations import control_iterations
from petsc4py import PETSc

from spacetime.solvers.grids import find_diagonal, find_grid, grid_space
from spacetime.solvers.schwarz.extruded import extruded_system

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
EXACT_COARSE = {"coarse_ksp_type": "preonly", "coarse_pc_type": "lu"}
BASES = {
    "interval": lambda: fd.UnitIntervalMesh(32),
    "left": lambda: fd.UnitSquareMesh(16, 16),
    "right": lambda: fd.UnitSquareMesh(16, 16, diagonal="right"),
    "quadrilaterals": lambda: fd.UnitSquareMesh(16, 16, quadrilateral=True),
    "cube": lambda: fd.UnitCubeMesh(8, 8, 8),
    "disk": lambda: fd.MeshHierarchy(fd.UnitDiskMesh(2), 1)[-1],
}


def schwarz(ksp_type="fgmres", **options):
    outer = {"ksp_type": ksp_type, "ksp_rtol": 1e-10, "ksp_max_it": 500, "pc_type": "python"}
    own = {f"schwarz_{name}": value for name, value in options.items()}
    return outer | {"pc_python_type": "spacetime.SchwarzPC"} | own


def convection_diffusion(base, fields=1, steps=8, diffusivity=1.0):
    mesh = fd.ExtrudedMesh(base, steps, 1 / steps)
    space = fd.FunctionSpace(mesh, "CG", 1)
    if fields > 1:
        space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=fields)
    u, v, x = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    time = len(x) - 1
    v = v + 0.5 / steps * v.dx(time)  # upwind in time
    form = fd.inner(u.dx(time) + u.dx(0), v)
    form += diffusivity * sum(fd.inner(u.dx(k), v.dx(k)) for k in range(time))
    load = fd.sin(3 * x[0] + x[time])
    if fields > 1:
        form, load = form + u[0] * v[1] - 2 * u[1] * v[0], fd.as_vector([load] * fields)
    given = [fd.DirichletBC(space, load, where) for where in ("bottom", 1)]
    return fd.LinearVariationalProblem(
        form * fd.dx, fd.inner(load, v) * fd.dx(degree=2), fd.Function(space), given
    )


def solved(problem, options):
    problem.u.assign(0)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
    solver.solve()
    return problem.u.copy(deepcopy=True), solver.snes.ksp.its, solver


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", BASES)
@pytest.mark.slow
def test_both_levels_agree_with_lu_and_two_take_fewer_iterations(name):
    problem = convection_diffusion(BASES[name]())
    expected, iterations = solved(problem, LU)[0], []
    for levels in (1, 2):
        found, count, _ = solved(problem, schwarz(levels=levels, space_parts=4, time_parts=2))
        assert fd.errornorm(expected, found) < 1e-8 * fd.norm(expected)
        iterations.append(count)
    assert iterations[1] < 0.7 * iterations[0]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        schwarz(),
        schwarz(type="basic", time_parts=3, overlap=2, sub_pc_factor_levels=1),
        schwarz(levels=2, type="interpolate", composition="additive", sub_pc_type="lu"),
        schwarz(levels=2, restriction="steps", coarsen_space=1) | {"mat_type": "baij"},
        schwarz("gmres", levels=2, space_parts=3),
        schwarz("bicg", levels=2, space_parts=3),
    ],
)
@pytest.mark.slow
def test_a_vector_space(options):
    problem = convection_diffusion(fd.UnitSquareMesh(8, 8), fields=2)
    expected = solved(problem, LU)[0]
    assert fd.errornorm(expected, solved(problem, options)[0]) < 1e-8 * fd.norm(expected)


@pytest.mark.three_ranks
def test_the_ranks_do_not_change_the_iterations():
    options = schwarz(levels=2, space_parts=4, time_parts=2)
    meshes = (fd.UnitSquareMesh(8, 8, comm=comm) for comm in (fd.COMM_WORLD, fd.COMM_SELF))
    shared, alone = (solved(convection_diffusion(mesh), options)[1] for mesh in meshes)
    assert shared == alone


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"type": "restrict"},
        {"type": "interpolate"},
        {"levels": 2, **EXACT_COARSE},
        {"levels": 2, "composition": "additive", "restriction": "injection", **EXACT_COARSE},
    ],
)
def test_the_transpose(options):
    problem = convection_diffusion(fd.UnitSquareMesh(8, 8), fields=2)
    solver = solved(problem, schwarz(space_parts=2, time_parts=2, **options))[2]
    pc = solver.snes.ksp.pc
    x, y, forward, backward = (pc.getOperators()[0].createVecLeft() for _ in range(4))
    x.array, y.array = np.random.default_rng(pc.comm.rank).normal(size=(2, x.local_size))
    pc.apply(x, forward)
    pc.applyTranspose(y, backward)
    assert backward.dot(x) == pytest.approx(forward.dot(y), rel=1e-10)
    pc.apply(y, backward)
    assert backward.dot(x) != pytest.approx(forward.dot(y), rel=1e-3)


@pytest.mark.parametrize("name", ["left", "right", "quadrilaterals"])
def test_the_coarse_space_of_a_box_is_that_of_the_coarser_mesh(name):
    solver = solved(convection_diffusion(BASES[name]()), schwarz())[2]
    with fd.dmhooks.add_hooks(solver.snes.getDM(), solver):
        system = extruded_system(solver.snes.ksp.pc)
    grid = find_grid(system.vertices, system.coordinates)
    diagonal = find_diagonal(system.vertices, grid, system.matrices[0])
    space = grid_space(system.vertices, grid, [np.arange(0, n, 2) for n in grid.shape], diagonal)
    cut = {"quadrilateral": True} if name == "quadrilaterals" else {"diagonal": name}
    coarse = fd.FunctionSpace(fd.UnitSquareMesh(8, 8, **cut), "CG", 1)
    mass = fd.assemble(fd.TrialFunction(coarse) * fd.TestFunction(coarse) * fd.dx).petscmat
    expected = np.linalg.eigvalsh(sp.csr_array(mass.getValuesCSR()[::-1]).toarray())
    product = space.interpolation.T @ system.matrices[0] @ space.interpolation
    assert np.linalg.eigvalsh(product.toarray()) == pytest.approx(expected)


@pytest.mark.slow
def test_a_changed_matrix_is_factorised_again():
    diffusivity = fd.Constant(1.0)
    problem = convection_diffusion(fd.UnitSquareMesh(4, 4), diffusivity=diffusivity)
    solver = solved(problem, schwarz(sub_pc_type="lu"))[2]
    diffusivity.assign(0.01)
    solver.solve()
    assert solver.snes.ksp.its == 1


@pytest.mark.slow
@pytest.mark.parametrize("beta", [1e-2, 1e-6])
def test_two_levels_on_a_control_problem_beat_one_and_stay_level(beta):
    one, two, finer = (control_iterations(n, beta, k) for n, k in ((16, 1), (16, 2), (32, 2)))
    assert two < one / 2 and finer <= two + 1


def projection(space):
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    ones = fd.Function(space).assign(1)
    forms = fd.inner(u, v) * fd.dx, fd.inner(ones, v) * fd.dx
    return fd.LinearVariationalProblem(*forms, fd.Function(space))


def linear(mesh):
    return fd.FunctionSpace(mesh, "CG", 1)


def slab(cells=4, **more):
    return fd.ExtrudedMesh(fd.UnitSquareMesh(cells, cells), 4, **more)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        (lambda: linear(fd.UnitSquareMesh(4, 4)), schwarz(), "extruded in time"),
        (lambda: fd.FunctionSpace(slab(), "CG", 2), schwarz(), "needs P1"),
        (lambda: fd.FunctionSpace(slab(), "DG", 1), schwarz(), "needs P1"),
        (lambda: fd.MixedFunctionSpace([linear(slab())] * 2), schwarz(), "mixed space"),
        (lambda: linear(slab(periodic=True)), schwarz(), "a first and a last"),
        (lambda: linear(slab()), schwarz() | {"mat_type": "matfree"}, "aij or baij"),
        (lambda: linear(slab()), schwarz(precision="single"), "double precision"),
        (lambda: linear(slab(5)), schwarz(levels=2), "does not divide the 5 cells"),
        (lambda: linear(fd.ExtrudedMesh(fd.UnitDiskMesh(2), 4)), schwarz(levels=2), "need a box"),
    ],
)
@pytest.mark.slow
def test_what_it_cannot_serve(space, options, message):
    with pytest.raises((PETSc.Error, ValueError)) as error:
        solved(projection(space()), options)
    assert message in str(error.value.__cause__ or error.value)
