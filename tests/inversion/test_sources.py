"""Sources that are not negative, that keep to a region, or that are compact."""

from dataclasses import replace

import appendix
import firedrake as fd
import numpy as np
import pytest
from examples import LOWER, TIGHT, UPPER, difference, in_sorted_order, plain_problem
from scipy.optimize import nnls

import spacetime

pytestmark = pytest.mark.parallel
VERTICES = (4, 3, 3)


def with_options(problem, **options):
    return replace(problem, regularisation=replace(problem.regularisation, **options))


def dense_gradient(problem, upper=UPPER):
    """H and b, so that the source equation's residual is H f - b, with f by level and vertex."""
    box, readings = appendix.Box(LOWER, upper, VERTICES), problem.readings
    x, y, _ = box.points.T
    zeros = np.zeros((len(readings.times), len(x)))
    matrix, rhs = appendix.system(
        box,
        problem.time.times,
        0.7,
        (1.0, -0.5, 0.3),
        (x == LOWER[0]) | (y == upper[1]),
        zeros,
        zeros[1:],
        readings.positions,
        (readings.values[1:] + readings.values[:-1]) / 2,
        problem.regularisation,
    )
    split = 2 * zeros.size
    eliminated = matrix[split:, :split] @ np.linalg.inv(matrix[:split, :split])
    return (
        matrix[split:, split:] - eliminated @ matrix[:split, split:],
        -eliminated @ rhs[:split],
        box,
    )


def bounded_solution(hessian, load):
    """By SciPy's NNLS on the symmetric part, repeated: the paper's rows are nearly symmetric."""
    symmetric = (hessian + hessian.T) / 2
    root, source = np.linalg.cholesky(symmetric), np.zeros(len(load))
    for _ in range(300):
        target = np.linalg.solve(root, load - (hessian - symmetric) @ source)
        source = (source + nnls(root.T, target)[0]) / 2
    return source


@pytest.mark.parametrize(
    ("operator", "options"),
    [
        ("tensor", {}),
        ("tensor", {"pc_python_type": "spacetime.SchwarzPC", "schwarz_space_parts": 2}),
        ("assembled", {}),
        ("assembled", {"ksp_type": "preonly", "pc_type": "lu"}),
    ],
)
def test_the_bound_is_met_as_by_a_dense_solve(operator, options):
    problem = with_options(plain_problem(VERTICES), nonnegative=True)
    old = problem.readings
    problem = replace(
        problem, readings=spacetime.Readings(old.positions, old.times, old.values - 0.3)
    )
    result = spacetime.solve(problem, operator=operator, solver_parameters=TIGHT | options)
    source = in_sorted_order(problem.transport.mesh, result.source).T.ravel()
    hessian, load, _ = dense_gradient(problem)

    multipliers = (hessian @ source - load) / abs(load).max()
    assert source.min() == 0
    assert multipliers.min() > -1e-8
    assert abs(multipliers[source > 0]).max() < 1e-8
    assert difference(source, bounded_solution(hessian, load)) < 1e-7
    assert difference(source, np.maximum(np.linalg.solve(hessian, load), 0)) > 0.01


@pytest.mark.parametrize("thickness", [1e-2, 1e-4])
@pytest.mark.parametrize("options", [{}, {"pc_python_type": "spacetime.ColumnSchwarzPC"}])
def test_so_it_is_on_flat_cells(thickness, options):
    upper = (*UPPER[:2], LOWER[2] + thickness)
    problem = with_options(plain_problem(VERTICES, upper=upper), nonnegative=True)
    problem = with_options(problem, beta_time=1e-3 / thickness, beta_space=1e-3 / thickness)
    # The dense construction has Crank-Nicolson steps, though the air crosses the slab in one.
    problem = replace(problem, transport=replace(problem.transport, stabilisation="none"))
    old = problem.readings
    problem = replace(
        problem, readings=spacetime.Readings(old.positions, old.times, old.values - 0.45)
    )
    result = spacetime.solve(problem, solver_parameters=options, intervals=False)
    exact = bounded_solution(*dense_gradient(problem, upper)[:2])
    assert 0.1 < np.mean(exact < 1e-9 * exact.max()) < 0.9
    assert (
        difference(in_sorted_order(problem.transport.mesh, result.source).T.ravel(), exact) < 1e-4
    )


@pytest.mark.parametrize("as_box", [False, True])
def test_a_region_takes_the_other_unknowns_out(as_box):
    problem = plain_problem(VERTICES)
    mesh = problem.transport.mesh
    region = ((1 / 3, -9, -9), (9, 9, 9)) if as_box else fd.SpatialCoordinate(mesh)[0] > 0.3
    result = spacetime.solve(with_options(problem, region=region), solver_parameters=TIGHT)
    hessian, load, box = dense_gradient(problem)
    inside = np.tile(box.points[:, 0] > 0.3, problem.time.steps + 1)
    source = in_sorted_order(mesh, result.source).T.ravel()
    assert not source[~inside].any()
    assert (
        difference(source[inside], np.linalg.solve(hessian[inside][:, inside], load[inside])) < 1e-7
    )
    with pytest.raises(spacetime.InputError, match="holds no vertex"):
        spacetime.solve(with_options(problem, region=((5, 5, 5), (6, 6, 6))))


@pytest.mark.slow
def test_a_compact_source_is_found_where_it_is_and_nothing_where_nobody_looks():
    mesh = spacetime.box_mesh((0, 0, 0), (16, 8, 4), (17, 9, 5))
    time, points = spacetime.TimeGrid(0, 60, 15), mesh.coordinates.dat.data_ro
    transport = spacetime.Transport(
        mesh, 0.6, lambda t: [1, 0.5 * fd.sin(t / 5), 0], open_boundaries=[1, 2, 3, 4, 6]
    )
    leak = np.outer(np.linalg.norm(points - [4, 4, 1], axis=1) < 0.1, np.ones(16))
    positions = [[x, y, 1.5] for x in (5.5, 8.5) for y in (1.5, 3.5, 4.5, 6.5)]
    readings = spacetime.simulate(transport, time, leak, positions, noise=0.02)

    def rates(penalty, sparsity=0.05):
        weights = spacetime.Regularisation(1e-2, 1e-4, penalty, nonnegative=True, sparsity=sparsity)
        result = spacetime.solve(spacetime.Problem(transport, time, readings, weights))
        return in_sorted_order(mesh, result.volumes * result.source.mean(axis=1))

    smooth, compact, sparser = rates("h1-h1"), rates("compact"), rates("compact", 0.3)
    points = in_sorted_order(mesh, points)
    assert compact.sum() == pytest.approx(1, abs=0.25)
    assert np.linalg.norm(compact @ points / compact.sum() - [4, 4, 1]) < 1
    is_downwind = points[:, 0] > 11
    assert smooth[is_downwind].any()
    assert not compact[is_downwind].any()
    assert np.count_nonzero(sparser) < np.count_nonzero(compact) < np.count_nonzero(smooth) / 2


def test_a_solver_forgets_the_bound():
    problem = plain_problem(VERTICES)
    with spacetime.Solver(
        with_options(problem, nonnegative=True), solver_parameters=TIGHT
    ) as solver:
        solver.solve()
        result = solver.solve(regularisation=problem.regularisation)
    expected = spacetime.solve(problem, solver_parameters=TIGHT).source
    assert result.norm(result.source - expected) < 1e-8 * result.norm(expected)
