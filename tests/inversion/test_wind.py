"""Coefficients that change in time, strong convection, and open boundaries."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from examples import LOWER, TIGHT, UPPER, difference, in_sorted_order, plain_problem

import spacetime
from spacetime.discrete.model import DiscreteTransport
from spacetime.discrete.optimality import DiscreteProblem

OPEN = (1, 2, 3, 4, 6)


def final_error(vertices, steps, diffusivity, stabilisation):
    mesh = spacetime.box_mesh((0, 0, 0), (1, 1, 1), [vertices] * 3)
    x = fd.SpatialCoordinate(mesh)
    mixing = fd.Constant(diffusivity) * fd.as_vector([1, 2, 1 + x[2]])

    def wind(t):
        return (1 + x[2]) * fd.as_vector([fd.cos(3 * t), fd.sin(3 * t), 0])

    def solution(t):
        return fd.sin(2 * x[0] + t) * fd.cos(x[1] - x[2] - 2 * t)

    def source(t):
        moment = fd.variable(t)
        exact = solution(moment)
        flux = wind(t) * exact - fd.elem_mult(mixing, fd.grad(exact))
        return fd.diff(exact, moment) + fd.div(flux) + 0.5 * exact

    transport = spacetime.Transport(
        mesh,
        mixing,
        wind,
        initial=solution(fd.Constant(0.0)),
        concentration=dict.fromkeys(range(1, 7), solution),
        decay=0.5,
        stabilisation=stabilisation,
    )
    *_, last = spacetime.march(transport, spacetime.TimeGrid(0, 1, steps), source)
    return np.sqrt(fd.assemble((last - solution(fd.Constant(1.0))) ** 2 * fd.dx(degree=4)))


@pytest.mark.parametrize(("diffusivity", "stabilisation"), [(0.5, "none"), (1e-4, "auto")])
@pytest.mark.slow
def test_second_order_with_a_turning_wind(diffusivity, stabilisation):
    # Stabilisation that was not consistent would give first order.
    errors = [final_error(n + 1, 2 * n, diffusivity, stabilisation) for n in (4, 8, 16)]
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.2)


@pytest.mark.parametrize("step", [2.0, 60.0])
@pytest.mark.slow
def test_a_point_source_gives_the_closed_form_plume(step):
    mesh = spacetime.box_mesh((-15, -27, 0), (66, 33, 24), (55, 41, 17), grading=(1, 1, 4))
    wind, mixing = np.array([3.0, 0.5, 0]), np.array([1.5, 1.5, 0.5])
    transport = spacetime.Transport(mesh, mixing, wind, open_boundaries=OPEN)
    time = spacetime.TimeGrid(0, max(60, 4 * step), int(max(60 / step, 4)))
    volumes = DiscreteTransport(transport, time).volumes
    is_source = np.linalg.norm(mesh.coordinates.dat.data_ro, axis=1) < 1e-9
    source = np.outer(is_source / volumes, np.ones(time.steps + 1))
    points = np.array([[25, 4, 2], [40, 6.5, 0.5], [40, 12, 3], [55, 4, 5], [62, 10, 2]])
    readings = spacetime.simulate(transport, time, source, points)

    # With each axis divided by the root of its diffusivity; the ground doubles it.
    offsets, drift = points / np.sqrt(mixing), wind / np.sqrt(mixing)
    distances = np.linalg.norm(offsets, axis=1)
    exponent = (offsets @ drift - distances * np.linalg.norm(drift)) / 2
    expected = 2 * np.exp(exponent) / (4 * np.pi * distances * np.sqrt(mixing.prod()))
    np.testing.assert_allclose(readings.values[-1], expected, rtol=0.1)


@pytest.mark.parallel
def test_open_boundaries_let_nothing_in_and_hold_nothing_back():
    mesh = spacetime.box_mesh((0, 0, 0), (1, 1, 1), (6, 3, 3))
    wind = spacetime.Series([0, 40, 41, 80], [[2, 0, 0]] * 2 + [[-4, 0, 0]] * 2)
    transport = spacetime.Transport(mesh, 0.05, wind, open_boundaries=[1, 2])
    levels = list(spacetime.march(transport, spacetime.TimeGrid(0, 80, 80), 3.0))
    # In a steady state the wind carries out all that is emitted.
    assert 2 * fd.assemble(levels[40] * fd.ds(2)) == pytest.approx(3)
    assert 4 * fd.assemble(levels[80] * fd.ds(1)) == pytest.approx(3)


@pytest.mark.parallel
def test_stabilisation_is_on_only_where_the_peclet_number_calls_for_it():
    problem = plain_problem((9, 4, 4))
    mesh = problem.transport.mesh
    assert DiscreteTransport(problem.transport, problem.time).balance.streamline_time is None
    x = fd.SpatialCoordinate(mesh)[0]
    mixed = spacetime.Transport(mesh, fd.conditional(x < 0.5, 1, 1 / 80), (2, 0, 0))
    tau = DiscreteTransport(mixed, problem.time).balance.streamline_time.space
    is_downwind = fd.Function(tau.function_space()).interpolate(x).dat.data_ro > 0.5
    # h / (2 v) (1 - 1 / Pe), with h = 1/8 and Pe = 10
    np.testing.assert_allclose(tau.dat.data_ro, is_downwind * 0.9 / 32)


def windy_problem(velocity, steps=4):
    problem = plain_problem((3, 3, 3), steps)
    mesh = problem.transport.mesh
    mixing = spacetime.Series([0, 0.6], [0.02, 0.04])
    transport = spacetime.Transport(
        mesh, mixing, velocity(*fd.SpatialCoordinate(mesh)), open_boundaries=OPEN
    )
    return replace(problem, transport=transport)


def assert_minimises_the_cost(problem, result):
    """Marching, which shares nothing with the adjoint, finds no slope at the solution.

    The discrete adjoint is exact only for fully implicit steps, so they must be nearly that.
    """
    time, readings, weights = problem.time, problem.readings, problem.regularisation
    discrete = DiscreteProblem(problem)
    theta = discrete.model.balance.implicitness
    data = (readings.values[1:] + readings.values[:-1]) / 2

    def cost(source):
        at = spacetime.simulate(problem.transport, time, source, readings.positions).values
        misfit = time.step * np.sum((theta * at[1:] + (1 - theta) * at[:-1] - data) ** 2)
        return misfit + np.dot([weights.beta_time, weights.beta_space], discrete.roughness(source))

    change = np.cos(
        result.problem.transport.mesh.coordinates.dat.data_ro @ [[3], [5], [7]] + 4 * time.times
    )
    slopes = [cost(f + change) - cost(f - change) for f in (result.source, 0 * result.source)]
    assert abs(slopes[0]) < 1e-4 * abs(slopes[1])


@pytest.mark.parallel
@pytest.mark.slow
def test_both_operators_agree_in_a_turning_wind_and_minimise_the_cost():
    table = spacetime.Series.from_compass([0, 0.3, 0.6], [6e3, 4e3, 8e3], [270, 200, 100])
    problem = windy_problem(lambda x, y, z: table)
    tensor, assembled = (
        spacetime.solve(problem, operator=name, solver_parameters=TIGHT)
        for name in ("tensor", "assembled")
    )
    assert DiscreteTransport(problem.transport, problem.time).balance.implicitness > 0.999
    assert tensor.norm(tensor.source - assembled.source) < 1e-8 * tensor.norm(tensor.source)
    assert_minimises_the_cost(problem, tensor)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_wind_that_does_not_separate_needs_the_assembled_operator():
    problem = windy_problem(lambda x, y, z: lambda t: [fd.sin(3 * t - z), 0, 0], steps=6)
    problem = replace(
        problem, transport=replace(problem.transport, diffusivity=0.5, stabilisation="none")
    )
    with pytest.raises(spacetime.InputError, match="Use the assembled operator"):
        spacetime.solve(problem)
    result = spacetime.solve(problem, operator="assembled", solver_parameters=TIGHT)

    z, mesh = fd.SpatialCoordinate(problem.transport.mesh)[2], problem.transport.mesh
    closed = replace(problem.transport, open_boundaries=())
    expanded = replace(
        closed, velocity=lambda t: [fd.sin(3 * t) * fd.cos(z) - fd.cos(3 * t) * fd.sin(z), 0, 0]
    )
    last, separated = (
        list(spacetime.march(each, problem.time, 1.0))[-1] for each in (closed, expanded)
    )
    assert fd.errornorm(last, separated) < 1e-8
    levels = spacetime.march(problem.transport, problem.time, result.source)
    marched = np.transpose([level.dat.data_ro for level in levels])
    assert difference(*(in_sorted_order(mesh, c) for c in (marched, result.concentration))) < 1e-8


def test_a_series_gives_its_mean_over_each_step_and_must_cover_them():
    series = spacetime.Series([2, 0, 0.5, 1, 1.5], [2, 0, 4, 0, np.nan])
    assert series.step_means(spacetime.TimeGrid(0, 2, 2)).tolist() == [2, 1]
    with pytest.raises(spacetime.InputError, match="runs from 0 to 2, but is needed at 3"):
        series.step_means(spacetime.TimeGrid(0, 3, 3))
    from_west = spacetime.Series.from_compass([0, 1], [2, 3], [270, 0])
    np.testing.assert_allclose(from_west.values, [[2, 0, 0], [0, -3, 0]], atol=1e-15)


@pytest.mark.parametrize("peclet", [1, 10, 100])
def test_strong_convection_needs_few_iterations(peclet, by_columns):
    problem = plain_problem(mesh=spacetime.box_mesh(LOWER, UPPER, (17, 25, 13)), steps=8, count=100)
    transport = replace(problem.transport, diffusivity=1.16 / 16 / (2 * peclet))
    assert spacetime.solve(replace(problem, transport=transport)).iterations <= 40
