"""The exact solve for a source on a few vertices, against LU on Firedrake's own matrix."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from examples import LOWER, TIGHT, UPPER, assert_same_source, general_problem, random_readings

import spacetime

pytestmark = [pytest.mark.parallel, pytest.mark.three_ranks]
LU = {"ksp_type": "preonly", "pc_type": "lu"}
REGION = (0.3, -0.5, 0.7), (0.7, 0.0, 1.1)


def confined(problem, **options):
    return replace(
        problem, regularisation=replace(problem.regularisation, region=REGION, **options)
    )


def solved(problem):
    with spacetime.Solver(problem, solver_parameters=TIGHT) as solver:
        return solver.solve(), type(solver.ksp.pc.getPythonContext()).__name__


@pytest.mark.parametrize("penalty", ["h1-h1", "h1-l2"])
def test_it_is_the_systems_inverse(penalty):
    problem = confined(general_problem(penalty, (6, 7, 5), 4), beta_space=1.0)
    result, name = solved(problem)
    assert (name, result.iterations) == ("RegionPC", 1)
    assert_same_source(result, spacetime.solve(problem, operator="assembled", solver_parameters=LU))


@pytest.mark.parametrize("background", [0.0, "estimate"])
def test_with_a_bound_in_strong_convection(background):
    mesh, time = spacetime.box_mesh(LOWER, UPPER, (6, 7, 5)), spacetime.TimeGrid(0, 2, 6)
    transport = spacetime.Transport(mesh, 0.02, (1.0, 0.3, 0), open_boundaries=[1, 2, 3, 4])
    old = random_readings(time, gaps=True)
    readings = spacetime.Readings(old.positions, old.times, old.values - 0.4, background=background)
    weights = spacetime.Regularisation(1e-4, 1e-4)
    problem = confined(spacetime.Problem(transport, time, readings, weights), nonnegative=True)
    result, name = solved(problem)
    assert name == "RegionPC"
    free = spacetime.solve(confined(problem, nonnegative=False))
    assert mesh.comm.allreduce(np.count_nonzero(free.source < 0))
    by_multigrid = TIGHT | {"pc_python_type": "spacetime.ColumnSchwarzPC"}
    assert_same_source(result, spacetime.solve(problem, solver_parameters=by_multigrid))


def test_a_changing_wind_is_left_to_the_default():
    problem = confined(general_problem(vertices=(6, 7, 5)))
    transport = spacetime.Transport(problem.transport.mesh, 1.0, lambda t: (fd.sin(t), 0, 0))
    assert solved(replace(problem, transport=transport))[1] == "ColumnSchwarzPC"
