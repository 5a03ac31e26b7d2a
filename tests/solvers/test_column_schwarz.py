import numpy as np
import pytest
from examples import TIGHT, dense, difference, general_problem, plain_problem, shaken_mesh

import spacetime
from spacetime.discrete.optimality import DiscreteProblem
from spacetime.solvers.columns.preconditioner import PRECISIONS
from spacetime.solvers.columns.sweeps import schedule
from spacetime.solvers.grids import find_grid, grid_space, planes_to_keep
from spacetime.solvers.krylov import configured_solver
from spacetime.solvers.tensor.explicit import explicit_matrix
from spacetime.solvers.tensor.matrix import tensor_matrix
from spacetime.solvers.tensor.packing import PackedSystem

pytestmark = [pytest.mark.parallel, pytest.mark.three_ranks, pytest.mark.usefixtures("by_columns")]
COLUMNS = {
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": "spacetime.ColumnSchwarzPC",
}


def two_level_formula(matrix, system, interpolation, batches, sweeps, damping):
    """The preconditioner from dense blocks: Gauss-Seidel within a rank, Jacobi between ranks."""
    column = system.levels * system.fields
    vertex = np.arange(len(matrix)) // column
    turn = batches[vertex]
    rank = system.vertices.owners(vertex)
    is_free = np.ones(system.sizes[0])
    is_free[system.constrained] = 0
    is_free = system.vertices.allgather(is_free)

    own = matrix * (vertex[:, None] == vertex) / damping
    within_rank = matrix * (rank[:, None] == rank)
    forward = np.linalg.inv(own + within_rank * (turn[:, None] > turn))
    backward = np.linalg.inv(own + within_rank * (turn[:, None] < turn))
    prolong = np.kron(interpolation, np.eye(column))
    prolong = prolong[:, (1 - is_free) @ (prolong == 1) == 0]
    coarse = prolong @ np.linalg.solve(prolong.T @ matrix @ prolong, prolong.T)

    result = np.zeros_like(matrix)
    for step in [forward] * sweeps + [coarse] + [backward] * sweeps:
        result += step @ (np.diag(is_free) - matrix @ result)
    return result + np.diag(1 - is_free)


@pytest.mark.parametrize(
    ("precision", "sweeps", "damping", "tolerance"),
    [("double", 1, 1.0, 1e-10), ("double", 2, 0.5, 1e-10), ("single", 1, 1.0, 1e-4)],
)
def test_two_levels_equal_their_dense_formula(precision, sweeps, damping, tolerance):
    system = DiscreteProblem(general_problem(vertices=(5, 6, 3), steps=3)).system
    operator = tensor_matrix(system)
    grid = find_grid(system.vertices, system.coordinates)
    rows = grid_space(system.vertices, grid, planes_to_keep(grid)).interpolation
    assert rows.shape[1] < system.vertices.size / 2
    interpolation = system.vertices.allgather(rows.toarray())
    batches = system.vertices.allgather(schedule(PackedSystem(system, PRECISIONS[precision]))[0])
    expected = two_level_formula(
        dense(operator.mult, system), system, interpolation, batches, sweeps, damping
    )
    options = {"columns_precision": precision, "columns_sweeps": sweeps, "columns_damping": damping}
    with configured_solver(
        operator, COLUMNS | {"columns_direct_vertices": 64} | options, ""
    ) as ksp:
        assert difference(dense(ksp.solve, system), expected) < tolerance


def test_explicit_matrix_equals_the_operator():
    system = DiscreteProblem(general_problem()).system
    matrices = [dense(create(system).mult, system) for create in (explicit_matrix, tensor_matrix)]
    assert difference(*matrices) < 1e-14


def test_an_exact_coarse_solve_converges_in_one_iteration():
    options = {"columns_precision": "double", "ksp_rtol": 1e-10}
    assert spacetime.solve(plain_problem((3, 3, 3)), solver_parameters=options).iterations == 1


@pytest.mark.parametrize(
    ("vertices", "steps", "upper"),
    [
        ((2, 2, 5), 1, (1.0, 0.5, 1.25)),
        ((10, 12, 8), 17, (1.0, 0.5, 1.25)),
        ((14, 14, 14), 5, (1.0, 0.5, 1.25)),
        ((30, 6, 5), 6, (8.0, 0.5, 1.25)),
        ((12, 12, 12), 6, (10.0, 0.5, 0.8)),
        ((20, 20, 2), 6, (1.0, 0.5, 0.6)),
    ],
)
def test_any_box_needs_few_iterations(vertices, steps, upper):
    assert spacetime.solve(plain_problem(vertices, steps, upper)).iterations <= 14


def test_a_cycle_costs_little_where_one_axis_is_coarsened_at_a_time(monkeypatch, comm):
    sizes, apply = [], spacetime.ColumnSchwarzPC.apply

    def counted(self, pc, x, y):
        sizes.append(x.size)
        apply(self, pc, x, y)

    monkeypatch.setattr(spacetime.ColumnSchwarzPC, "apply", counted)
    spacetime.solve(plain_problem((65, 4, 4), 4, weights=(1e-7, 1e-7)))
    assert len(set(sizes)) > 3 or comm.size > 1
    assert sum(sizes) < 5 * max(sizes) * sizes.count(max(sizes))


def test_weak_penalties_converge():
    problem = plain_problem((9, 11, 7), steps=8, weights=(1e-8, 1e-6), count=200)
    assert spacetime.solve(problem).iterations <= 40


def test_a_mesh_that_is_no_grid_is_coarsened_by_aggregation():
    problem = plain_problem(mesh=shaken_mesh((11, 15, 9)))
    system = DiscreteProblem(problem).system
    assert find_grid(system.vertices, system.coordinates) is None
    assert spacetime.solve(problem).iterations <= 14
    result = spacetime.solve(problem, solver_parameters=TIGHT)
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    expected = spacetime.solve(problem, operator="assembled", solver_parameters=direct).source
    assert result.norm(result.source - expected) < 1e-7 * result.norm(expected)


@pytest.mark.parametrize("vertices", [(9, 9, 9), (6, 10, 7)])
def test_grid_interpolation_is_exact_for_linear_functions(vertices):
    system = DiscreteProblem(plain_problem(vertices)).system
    grid = find_grid(system.vertices, system.coordinates)
    space = grid_space(system.vertices, grid, planes_to_keep(grid))
    np.testing.assert_allclose(
        space.interpolation @ space.coordinates, system.coordinates, atol=1e-13
    )
