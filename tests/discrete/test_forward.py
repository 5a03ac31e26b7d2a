import firedrake as fd
import numpy as np
import pytest
from examples import LOWER, UPPER, difference, in_sorted_order, plain_problem

import spacetime


def final_error(vertices, steps, solution):
    """The L2 error at the end, with all data derived from the function solution(x, t)."""
    mesh = spacetime.box_mesh((0, 0, 0), (1, 1, 1), [vertices] * 3)
    x, normal = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    diffusivity, velocity = 1 + x[0] / 2, fd.as_vector([1 + x[0], x[2] - x[1] / 2, 0.5])

    def source(t):
        moment = fd.variable(t)
        exact = solution(x, moment)
        return fd.diff(exact, moment) + fd.div(velocity * exact - diffusivity * fd.grad(exact))

    transport = spacetime.Transport(
        mesh,
        diffusivity,
        velocity,
        initial=solution(x, fd.Constant(0.0)),
        concentration=dict.fromkeys([1, 3, 6], lambda t: solution(x, t)),
        flux=dict.fromkeys(
            [2, 4, 5], lambda t: diffusivity * fd.dot(fd.grad(solution(x, t)), normal)
        ),
    )
    *_, last = spacetime.march(transport, spacetime.TimeGrid(0, 1, steps), source)
    error = last - solution(x, fd.Constant(1.0))
    return np.sqrt(fd.assemble(error**2 * fd.dx(degree=4)))


@pytest.mark.parallel
def test_second_order_in_space():
    def linear_in_time(x, t):
        return (1 + t) * fd.sin(x[0] + 2 * x[1]) * fd.cos(x[2])

    errors = [final_error(vertices, 8, linear_in_time) for vertices in (5, 9, 17)]
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.15)


@pytest.mark.slow
def test_second_order_in_time():
    # Linear in space, with a linear source, so that P1 makes no error of its own.
    def linear_in_space(x, t):
        return fd.sin(3 * t) * (1 + x[0] - 2 * x[1] + x[2])

    errors = [final_error(4, steps, linear_in_space) for steps in (16, 32, 64)]
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.05)


@pytest.mark.parallel
def test_marching_the_recovered_source_gives_the_recovered_concentration():
    problem = plain_problem((5, 5, 5), steps=5)
    result = spacetime.solve(problem, solver_parameters={"ksp_rtol": 1e-11})
    levels = spacetime.march(problem.transport, problem.time, result.source)
    marched = np.transpose([level.dat.data_ro for level in levels])
    mesh = problem.transport.mesh
    assert difference(*(in_sorted_order(mesh, c) for c in (marched, result.concentration))) < 1e-8


def uniform_readings(comm, **noise):
    """In a closed box, a source of 2 gives the concentration 1 + 2 t everywhere."""
    transport = spacetime.Transport(
        spacetime.box_mesh(LOWER, UPPER, (4, 4, 4), comm), 1.0, initial=1
    )
    positions = np.random.default_rng(0).uniform(LOWER, UPPER, (500, 3))
    return spacetime.simulate(transport, spacetime.TimeGrid(0, 1, 9), 2.0, positions, **noise)


@pytest.mark.parallel
def test_noise_is_relative_normal_and_the_same_on_any_ranks(comm):
    clean, noisy = uniform_readings(comm), uniform_readings(comm, noise=0.05, seed=3)
    np.testing.assert_allclose(clean.values.T - 2 * clean.times, 1, rtol=1e-9)
    relative = noisy.values / clean.values - 1
    assert relative.std(axis=1) == pytest.approx(np.full(10, 0.05), rel=0.12)
    assert abs(relative.mean()) < 0.003
    alone = uniform_readings(fd.COMM_SELF, noise=0.05, seed=3)
    np.testing.assert_allclose(noisy.values, alone.values, rtol=1e-9)
    assert difference(uniform_readings(comm, noise=0.05, seed=4).values, noisy.values) > 0.05


@pytest.mark.parallel
def test_a_source_of_the_wrong_shape_on_one_rank_is_refused_on_all(comm):
    problem = plain_problem()
    owned = len(problem.transport.mesh.coordinates.dat.data_ro)
    source = np.ones((owned + (comm.rank == 0), problem.time.steps + 1))
    with pytest.raises(spacetime.InputError, match="each owned vertex"):
        list(spacetime.march(problem.transport, problem.time, source))
