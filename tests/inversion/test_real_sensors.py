from dataclasses import replace

import numpy as np
import pytest
from examples import TIGHT, assert_same_source, general_problem, plain_problem

import spacetime

pytestmark = pytest.mark.parallel
both_operators = pytest.mark.parametrize("operator", ["tensor", "assembled"])


def solve(problem, values=None, operator="tensor", positions=None, **more):
    old = problem.readings
    positions = old.positions if positions is None else positions
    readings = spacetime.Readings(
        positions, old.times, old.values if values is None else values, **more
    )
    return spacetime.solve(
        replace(problem, readings=readings), operator=operator, solver_parameters=TIGHT
    )


def test_a_background_and_a_factor_are_taken_off():
    problem = plain_problem()
    background, factor = np.arange(12.0), np.linspace(1, 5, 12)
    raw = background + problem.readings.values / factor
    assert_same_source(solve(problem, raw, background=background, factor=factor), solve(problem))


@both_operators
def test_estimated_backgrounds_leave_no_mean_misfit(operator):
    problem = general_problem()
    estimated = solve(
        problem, problem.readings.values + 50 * np.arange(12), operator, background="estimate"
    )
    # The best backgrounds are those that, once given, leave each sensor's misfit a mean of zero.
    background = estimated.sensors.background - 50 * np.arange(12)
    given = solve(problem, background=background)
    assert_same_source(estimated, given)
    assert (
        np.nanmax(abs(given.sensors.mean(given.sensors.measured - given.sensors.modelled))) < 1e-7
    )


def test_half_the_variance_counts_as_two_sensors():
    problem = plain_problem()
    old, noise = problem.readings, np.r_[np.ones(11), 0.5**0.5]
    twice = [*range(12), 11]
    # The weights have a mean of 1, so 12 sensors weigh 12/13 of what 13 do.
    scaled = replace(
        problem, regularisation=spacetime.Regularisation(1e-3 * 13 / 12, 1e-2 * 13 / 12)
    )
    doubled = solve(scaled, old.values[:, twice], positions=old.positions[twice])
    assert_same_source(solve(problem, absolute_noise=noise), doubled)


@both_operators
def test_a_sensor_that_hops_is_a_sensor_for_each_stop(operator):
    problem = plain_problem()
    stops, values = problem.readings.positions[[2, 5, 7]], np.array([0.3, 0.9, 0.5])
    # Each stop is read at both ends of its step, and the hop between takes no time to speak of.
    times = np.repeat(problem.time.times, 2)[1:-1] + np.array([0, -1e-10, 1e-10, -1e-10, 1e-10, 0])
    path = spacetime.Series(times, np.repeat(stops, 2, axis=0))
    drone = spacetime.Readings(
        [[9, 9, 9]], times, np.repeat(values, 2)[:, None], ["d"], paths={"d": path}
    )
    still = spacetime.Readings.from_records(
        stops, np.repeat(range(3), 2), times, np.repeat(values, 2)
    )
    assert_same_source(
        *(
            spacetime.solve(
                replace(problem, readings=r), operator=operator, solver_parameters=TIGHT
            )
            for r in (drone, still)
        )
    )


def test_a_simulated_drone_reads_what_it_flies_through():
    problem = plain_problem()
    stops, time = problem.readings.positions[:4], problem.time
    flight = {"paths": {"0": spacetime.Series(time.times, stops)}}
    drone = spacetime.simulate(problem.transport, time, 1.0, [[9, 9, 9]], **flight)
    still = spacetime.simulate(problem.transport, time, 1.0, stops)
    np.testing.assert_allclose(drone.values[:, 0], still.values.diagonal())


@pytest.mark.slow
def test_the_sensitivity_is_what_a_steady_source_adds_to_the_readings(comm):
    problem = plain_problem((5, 4, 4))
    wind = spacetime.Series([0, 0.6], [[4, 0, 0], [-2, 3, 0]])
    problem = replace(problem, transport=replace(problem.transport, velocity=wind))
    result = spacetime.solve(problem)
    source = 2 + np.sin(problem.transport.mesh.coordinates.dat.data_ro @ [3, 5, 7])
    steady = np.outer(source, np.ones(4))
    read = spacetime.simulate(
        problem.transport, problem.time, steady, problem.readings.positions
    ).values
    expected = ((read[1:] + read[:-1]) / 2).sum(axis=1).mean()
    assert comm.allreduce(result.sensitivity @ (result.volumes * source)) == pytest.approx(
        expected, 1e-5
    )
