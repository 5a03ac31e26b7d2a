from dataclasses import replace

import appendix
import firedrake as fd
import numpy as np
import pytest
from examples import LOWER, TIGHT, UPPER, difference, in_sorted_order, plain_problem

import spacetime

VERTICES, STEPS, BETA = (4, 3, 3), 4, 0.02


def dense_solution(problem, guess):
    """The appendix's system, with the rows of the given initial values replaced."""
    box, readings = appendix.Box(LOWER, UPPER, VERTICES), problem.readings
    fixed = np.isclose(box.points[:, 0], LOWER[0]) | np.isclose(box.points[:, 1], UPPER[1])
    zeros = np.zeros((STEPS + 1, len(box.points)))
    data = (readings.values[1:] + readings.values[:-1]) / 2
    flow = 0.7, (1.0, -0.5, 0.3), fixed, zeros, zeros
    matrix, rhs = appendix.system(
        box, problem.time.times, *flow, readings.positions, data, problem.regularisation
    )
    mass, stiffness, _ = box.matrices((0, 0, 0))
    blocks, free = matrix.reshape((3, *zeros.shape) * 2), np.flatnonzero(~fixed)
    blocks[0, 0, free, 0, 0], blocks[0, 0, free, 1, 0] = BETA * stiffness[free], -mass[free]
    rhs[free] = BETA * stiffness[free] @ guess(*box.points.T)
    if problem.regularisation.recover == "initial":
        matrix[-zeros.size :] = np.eye(len(rhs))[-zeros.size :]
    return np.linalg.solve(matrix, rhs).reshape(3, *zeros.shape)


@pytest.mark.parallel
@pytest.mark.parametrize("recover", ["initial", "both"])
@pytest.mark.parametrize(
    "how",
    [
        {"solver_parameters": {"ksp_rtol": 1e-11}},
        {"solver_parameters": TIGHT | {"pc_python_type": "spacetime.RepresenterPC"}},
        {"solver_parameters": TIGHT},
        {"solver_parameters": TIGHT | {"pc_python_type": "spacetime.SchwarzPC"}},
        {"solver_parameters": TIGHT, "operator": "assembled"},
    ],
)
@pytest.mark.slow
def test_it_equals_a_dense_solve(recover, how):
    def guess(x, y, z):
        return x * (UPPER[1] - y)

    problem = plain_problem(VERTICES, STEPS)
    mesh = problem.transport.mesh
    problem = replace(
        problem,
        transport=replace(problem.transport, initial=guess(*fd.SpatialCoordinate(mesh))),
        regularisation=replace(problem.regularisation, recover=recover, beta_initial=BETA),
    )
    result = spacetime.solve(problem, **how)
    concentration, _, source = dense_solution(problem, guess)
    assert difference(in_sorted_order(mesh, result.concentration).T, concentration) < 1e-8
    assert pytest.approx(source, abs=1e-7) == in_sorted_order(mesh, result.source).T


def puff_problem(recover, vertices=17, sensors=200):
    """The readings are the closed form for a puff of unit mass, released at t = -0.5."""
    time, wind, mixing = spacetime.TimeGrid(0, 1, 16), np.array([1.0, 0.3, 0.0]), 0.2
    positions = np.random.default_rng(0).uniform(-1.9, 1.9, (sensors, 3))
    ages = time.times[:, None] + 0.5
    offsets = positions - ([-1.0, -0.3, 0.0] + ages[..., None] * wind)
    values = np.exp(-np.sum(offsets**2, axis=2) / (4 * mixing * ages))
    values *= (4 * np.pi * mixing * ages) ** -1.5
    values *= 1 + 0.01 * np.random.default_rng(1).standard_normal(values.shape)
    box = spacetime.Box([-2.5] * 3, [2.5] * 3, [vertices] * 3)
    transport = spacetime.Transport(box, mixing, wind, concentration=dict.fromkeys(range(1, 7), 0))
    readings = spacetime.Readings(positions, time.times, values, relative_noise=0.01)
    return spacetime.Problem(transport, time, readings, spacetime.Regularisation(recover=recover))


@pytest.mark.parallel
def test_a_puff_released_before_the_first_reading():
    result = spacetime.solve(puff_problem("initial"))
    report = result.report
    assert report["initial_amount"] == pytest.approx(1, rel=0.05)
    assert report["initial_amount_low"] < 1 < report["initial_amount_high"]
    assert report["amount"] == 0


def test_a_puff_is_told_from_a_source():
    report = spacetime.solve(puff_problem("both")).report
    assert report["initial_amount_low"] < 1 < report["initial_amount_high"]
    assert report["amount_low"] < 0 < report["amount_high"]
    assert abs(report["amount"]) < 0.2 * report["initial_amount"]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"recover": "all"}, "recover must be"),
        ({"beta_initial": 1.0}, "beta_initial needs recover"),
        ({"recover": "initial", "nonnegative": True}, "recovers none"),
        ({"recover": "both", "beta_initial": 0}, "above 0"),
    ],
)
def test_what_is_refused(asked, message):
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.Regularisation(**asked)
