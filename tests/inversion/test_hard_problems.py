"""Long, flat and weakly determined problems with default settings. Readings are closed forms."""

import numpy as np
import pytest
import solver_study
import vortex

import spacetime

LU = {"operator": "assembled", "solver_parameters": {"pc_type": "lu"}}
COLUMNS = {"pc_python_type": "spacetime.ColumnSchwarzPC"}


def plume(points, times, rate, place, velocity, mixing, width):
    """(times, points): a Gaussian source of this deviation in an unbounded line or plane."""
    values = []
    for time in times:
        moments = (np.arange(800) + 0.5) / 800 * time
        variances = width**2 + 2 * np.outer(time - moments, mixing)
        offsets = points[:, None] - place(moments) - np.outer(time - moments, velocity)
        puffs = np.prod(np.exp(-(offsets**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances), 2)
        values.append(time * np.mean(puffs * rate(moments), axis=1))
    return np.array(values)


def pulse(amount, middle, deviation):
    scale = amount / (deviation * np.sqrt(2 * np.pi))
    return lambda t: scale * np.exp(-(((t - middle) / deviation) ** 2) / 2)


def noisy(points, times, values):
    noise = 0.01 * values.max()
    values = values + noise * np.random.default_rng(0).standard_normal(values.shape)
    return spacetime.Readings(points, times, values, absolute_noise=noise)


def differs(result, exact):
    return result.norm(result.source - exact.source) / exact.norm(exact.source)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_river_with_cells_of_125_by_30_by_2_metres():
    gauges, time = np.array([[400, 1500, 2500, 3500, 4500.0]]).T, spacetime.TimeGrid(0, 12000, 24)
    values = plume(gauges, time.times, pulse(100, 2000, 400), lambda _: 800, [0.5], [20], 60) / 60
    readings = noisy(np.c_[gauges, [[15, 1]] * 5], time.times, values)
    box = spacetime.Box((0, 0, 0), (5000, 30, 2), (41, 2, 2))
    transport = spacetime.Transport(box, 20.0, (0.5, 0, 0), open_boundaries=[1, 2])
    problem = spacetime.Problem(transport, time, readings)
    result = spacetime.solve(problem)
    assert result.report["amount_low"] < 100 < result.report["amount_high"]
    assert differs(result, spacetime.solve(problem, **LU)) < 1e-3


def test_an_aquifer_one_metre_thick():
    wells = np.array([(x, y) for x in (300, 450, 600, 750) for y in (140, 200, 260)], float)
    time = spacetime.TimeGrid(0, 1600, 24)
    values = plume(wells, time.times, pulse(500, 400, 120), lambda _: 200, [0.5, 0], [10, 1], 30)
    readings = noisy(np.c_[wells, np.full(12, 0.5)], time.times, values / 0.3)
    box = spacetime.Box((0, 0, 0), (1000, 400, 1), (33, 17, 2))
    transport = spacetime.Transport(
        box, (3, 0.3, 0.3), (0.15, 0, 0), capacity=0.3, open_boundaries=[1, 2]
    )
    report = spacetime.solve(spacetime.Problem(transport, time, readings)).report
    assert report["amount_low"] < 500 < report["amount_high"]
    assert report["misfit"] < 0.01 * values.max() / 0.3


@pytest.mark.parametrize(
    ("thickness", "height"),
    [
        (1e-3, 0.5),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [(1, 0.5), (0.03, 0.5), (0.03, 0), (1, 0)]
        ),
    ],
)
def test_a_slab(thickness, height):
    def place(t):
        return np.stack([0.5 + 0.2 * t, 0.35 + 0.15 * t], -1)

    random, time = np.random.default_rng(0), spacetime.TimeGrid(0, 2, 32)
    points = random.uniform((0.1, 0.1), (1.9, 0.9), (100, 2))
    values = plume(
        points, time.times, lambda t: np.sin(np.pi * t / 2) ** 2, place, [1, 0.1], [0.01] * 2, 0.08
    )
    values *= 1 + 0.01 * random.standard_normal(values.shape)
    positions = np.c_[points, np.full(100, height * thickness)]
    readings = spacetime.Readings(positions, time.times, values, relative_noise=0.01)
    box = spacetime.Box((0, 0, 0), (2, 1, thickness), (49, 25, 2))
    transport = spacetime.Transport(box, 0.01, (1, 0.1, 0), open_boundaries=[1, 2, 3, 4])
    report = spacetime.solve(spacetime.Problem(transport, time, readings)).report
    assert report["amount_low"] < thickness < report["amount_high"]
    if (thickness, height) == (1, 0):
        pytest.xfail("sensors on the floor barely see the top of a thick slab: 9% too much")
    assert report["amount"] == pytest.approx(thickness, rel=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize("weights", [(1e-7, 1e-7), (1e-9, 1e-9), (1e-3, 1e-6), (1e-3, 1e-8)])
@pytest.mark.slow
def test_twelve_sensors_and_weak_weights(weights):
    box, time = spacetime.Box((0, 0, 0), (2, 1, 1), (9, 5, 5)), spacetime.TimeGrid(0, 2, 8)
    squares = [((box.points - [0.5 + 0.2 * t, 0.5, 0.5]) ** 2).sum(1) for t in time.times]
    truth = np.exp(-np.transpose(squares) / 0.08) * np.sin(np.pi * time.times / 2) ** 2
    transport = spacetime.Transport(box, 0.1, (1, 0.1, 0), open_boundaries=[1, 2, 3, 4])
    sensors = np.random.default_rng(1).uniform((0.6, 0.2, 0.2), (1.9, 0.8, 0.8), (12, 3))
    readings = spacetime.simulate(transport, time, truth, sensors, noise=0.01)
    problem = spacetime.Problem(transport, time, readings, spacetime.Regularisation(*weights))
    assert differs(spacetime.solve(problem), spacetime.solve(problem, **LU)) < 1e-4


@pytest.mark.slow
def test_an_initial_concentration_in_a_slab_with_holes_seen_only_later():
    """The layout of hIPPYlib's tutorial, in a vortex, on a slab of one layer."""
    problem, amount = vortex.puff_problem(vortex.yard(20, 0.05), 1e-3, slice(10, None))
    result = spacetime.solve(problem, intervals=False)
    assert result.residual < 1e-6
    assert result.report["initial_amount"] == pytest.approx(amount, rel=0.1)


def flat_problem(vertices, upper, sensors, steps, **bound):
    box, time = spacetime.Box([0] * len(upper), upper, vertices), spacetime.TimeGrid(0, 1, steps)
    velocity = np.eye(len(upper))[0]
    transport = spacetime.Transport(box, 0.05, velocity, open_boundaries=[1, 2])
    shape = np.exp(-np.sum((box.points / upper - 0.4)[:, :-1] ** 2, axis=1) / 0.02)
    positions = np.random.default_rng(0).uniform(0, upper, (sensors, len(upper)))
    truth = np.outer(shape, np.sin(np.pi * time.times) ** 2)
    readings = spacetime.simulate(transport, time, truth, positions, noise=0.02)
    weight = 1e-7 * sensors / np.prod(upper)
    return spacetime.Problem(
        transport, time, readings, spacetime.Regularisation(weight, weight, **bound)
    )


@pytest.mark.parallel
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.slow
def test_the_sweeps_serve_flat_cells(nonnegative):
    problem = flat_problem((25, 13, 3), (2, 1, 1e-3), 400, 6, nonnegative=nonnegative)
    result = spacetime.solve(problem, solver_parameters=COLUMNS, intervals=False)
    assert result.iterations <= (60 if nonnegative else 12)
    if nonnegative:
        assert result.source.min() == 0
    assert differs(result, spacetime.solve(problem, intervals=False, **LU)) < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(200, 212))
@pytest.mark.slow
def test_the_default_agrees_with_lu_on_a_drawn_problem(seed):
    difference, text = solver_study.compare(seed)
    assert difference < solver_study.AGREEMENT, text
