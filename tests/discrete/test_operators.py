from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from examples import dense, difference, general_problem, plain_problem

from spacetime.discrete.operators import assembled, right_hand_side, tensor
from spacetime.discrete.optimality import DiscreteProblem

pytestmark = [pytest.mark.parallel, pytest.mark.three_ranks]


def assert_operators_equal(problem):
    discrete = DiscreteProblem(problem)
    system = discrete.system
    operators = tensor(discrete, {}), assembled(discrete, {})
    matrices = [dense(each.matrix.mult, system) for each in operators]
    sides = [right_hand_side(discrete, each) for each in operators]
    sides = [system.vertices.allgather(rhs) for rhs in sides]
    # Row by row, because the source equation's entries are far smaller than the others.
    assert np.max(abs(matrices[0] - matrices[1]).max(axis=1) / abs(matrices[1]).max(axis=1)) < 1e-12
    assert difference(*sides) < 1e-12
    assert operators[1].matrix.getBlockSize() == 3


@pytest.mark.parametrize("penalty", ["h1-h1", "h1-l2"])
@pytest.mark.slow
def test_operators_are_equal_with_variable_coefficients_and_boundary_data(penalty):
    assert_operators_equal(general_problem(penalty))


@pytest.mark.slow
def test_operators_are_equal_for_a_velocity_given_by_its_fluxes():
    problem = plain_problem(vertices=(3, 2, 3), steps=2)
    mesh = problem.transport.mesh
    velocity = fd.Function(fd.FunctionSpace(mesh, "RT", 1)).interpolate(fd.SpatialCoordinate(mesh))
    transport = replace(problem.transport, velocity=velocity, diffusivity=fd.CellDiameter(mesh))
    assert_operators_equal(replace(problem, transport=transport))


@pytest.mark.parametrize("steps", [1, 7, 8, 15, 23, 40, 70])
@pytest.mark.slow
def test_operators_are_equal_however_the_levels_fill_the_vector_registers(steps):
    discrete = DiscreteProblem(plain_problem(vertices=(3, 3, 2), steps=steps))
    x = discrete.system.create_vector(np.random.default_rng(0).normal(size=discrete.system.shape))
    results = []
    for operator in (tensor, assembled):
        y = discrete.system.create_vector()
        operator(discrete, {}).matrix.mult(x, y)
        results.append(discrete.system.vertices.allgather(y.array_r))
    assert difference(*results) < 1e-12
