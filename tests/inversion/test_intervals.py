import json
from dataclasses import replace

import appendix
import numpy as np
import pytest
from examples import LOWER, TIGHT, UPPER, in_sorted_order, plain_problem

import spacetime

VERTICES, STEPS = (4, 3, 3), 4


class Dense:
    """The plain problem's Hessian, from the paper's appendix."""

    def __init__(self, problem):
        box, times, readings = (
            appendix.Box(LOWER, UPPER, VERTICES),
            problem.time.times,
            problem.readings,
        )
        fixed = np.isclose(box.points[:, 0], LOWER[0]) | np.isclose(box.points[:, 1], UPPER[1])
        zeros = np.zeros((len(times), len(box.points)))
        data = (readings.values[1:] + readings.values[:-1]) / 2
        flow = 0.7, (1.0, -0.5, 0.3), fixed, zeros, zeros
        matrix, rhs = appendix.system(
            box, times, *flow, readings.positions, data, problem.regularisation
        )
        inverse = np.linalg.inv(matrix)
        concentration, _, source = (inverse @ rhs).reshape(3, *zeros.shape)
        size, step = zeros.size, problem.time.step
        self.covariance = inverse[-size:, -size:]
        self.state = -np.linalg.solve(matrix[:size, :size], matrix[:size, -size:])
        read = concentration @ box.evaluation(readings.positions).T
        cost = step * np.sum(((read[1:] + read[:-1]) / 2 - data) ** 2)
        cost += source.ravel() @ matrix[-size:, -size:] @ source.ravel()
        self.scale = cost / (data.size - 1)
        durations = step * np.array([0.5, *[1] * (STEPS - 1), 0.5])
        self.amount = np.outer(durations, box.matrices((0, 0, 0))[0].sum(axis=1)).ravel()
        self.source = source.ravel()

    def variance(self, weights):
        return self.scale * weights @ self.covariance @ weights


def amount_weights(result):
    return np.outer(result.volumes, result.counted_durations)


@pytest.mark.three_ranks
@pytest.mark.parametrize("penalty", ["h1-h1", "h1-l2"])
def test_the_variance_of_the_amount_is_that_of_a_dense_construction(penalty):
    problem = plain_problem(VERTICES, STEPS)
    problem = replace(problem, regularisation=spacetime.Regularisation(1e-3, 1e-1, penalty))
    report, dense = spacetime.solve(problem).report, Dense(problem)
    assert report["amount"] == pytest.approx(dense.amount @ dense.source, rel=1e-5)
    assert report["amount_deviation"] ** 2 == pytest.approx(dense.variance(dense.amount), rel=1e-4)
    assert report["amount_high"] - report["amount"] > 1.645 * report["amount_deviation"]
    assert report["amount_low"] + report["amount_high"] == pytest.approx(2 * report["amount"])


@pytest.mark.parallel
def test_a_quantity_of_the_concentration():
    problem = plain_problem(VERTICES, STEPS)
    result, dense, mesh = spacetime.solve(problem), Dense(problem), problem.transport.mesh
    weights = np.outer(mesh.coordinates.dat.data_ro[:, 2], [0, 0, 1, 0, 2])
    with spacetime.Posterior(result, solver_parameters=TIGHT) as posterior:
        found = posterior.interval(concentration=weights)
        with pytest.raises(spacetime.InputError, match=r"broadcast to \(owned vertices, levels\)"):
            posterior.interval(result.volumes)
    gradient = in_sorted_order(mesh, weights).T.ravel() @ dense.state
    assert found.value == pytest.approx(gradient @ dense.source, rel=1e-5)
    assert found.deviation**2 == pytest.approx(dense.variance(gradient), rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize(("penalty", "weights"), [("h1-h1", (1e-3, 1e-2)), ("h1-l2", (1e-2, 10))])
def test_200_samples_agree_with_the_variance(penalty, weights, comm):
    problem = plain_problem(VERTICES, STEPS)
    problem = replace(problem, regularisation=spacetime.Regularisation(*weights, penalty))
    result, dense = spacetime.solve(problem), Dense(problem)
    with spacetime.Posterior(result) as posterior:
        sources = np.array([each.source for each in posterior.samples(200)])
    amounts = comm.allreduce(np.tensordot(sources, amount_weights(result)))
    variance = dense.variance(dense.amount)
    # The variance of 200 samples has a relative deviation of 0.1.
    assert amounts.var(ddof=1) == pytest.approx(variance, rel=0.3)
    assert amounts.mean() == pytest.approx(result.report["amount"], abs=3 * (variance / 200) ** 0.5)
    pointwise = in_sorted_order(problem.transport.mesh, sources.var(axis=0, ddof=1)).T.ravel()
    assert np.mean(pointwise / dense.covariance.diagonal()) == pytest.approx(dense.scale, rel=0.1)


@pytest.mark.three_ranks
def test_the_ranks_change_neither_the_bounds_nor_the_samples(comm):
    from mpi4py import MPI

    found = []
    for each in (comm, MPI.COMM_SELF):
        mesh = spacetime.box_mesh(LOWER, UPPER, VERTICES, each)
        result = spacetime.solve(plain_problem(mesh=mesh))
        with spacetime.Posterior(result, solver_parameters=TIGHT) as posterior:
            [sample] = posterior.samples(1, seed=3)
        found.append(
            [result.rate_bounds, result.report["amount_low"], in_sorted_order(mesh, sample.source)]
        )
    for shared, alone in zip(*found, strict=True):
        assert shared == pytest.approx(alone, rel=1e-3, abs=1e-3 * np.max(np.abs(alone)))


def drifting_bell(points, time):
    return np.exp(-np.sum((points[:, None] - np.outer(time.times - 0.5, [1, 1, 0])) ** 2, axis=2))


def from_a_finer_mesh(sensors, steps=8, **asked):
    def transport(vertices):
        box = spacetime.Box([-2] * 3, [2] * 3, [vertices] * 3)
        return spacetime.Transport(box, 0.5, (1, 0, 0), open_boundaries=range(1, 7))

    fine, time = transport(17), spacetime.TimeGrid(0, 1, 16)
    positions = np.random.default_rng(0).uniform(-1.8, 1.8, (sensors, 3))
    source = drifting_bell(fine.mesh.points, time)
    readings = spacetime.simulate(fine, time, source, positions, noise=0.02)
    time = spacetime.TimeGrid(0, steps / 8, steps)
    return spacetime.Problem(transport(9), time, readings, spacetime.Regularisation(**asked))


@pytest.mark.parametrize("asked", [{}, {"nonnegative": True}, {"penalty": "h1-l2"}])
@pytest.mark.slow
def test_the_intervals_hold_the_truth_and_narrow_with_more_sensors(asked):
    truth, widths = 5.45, []  # pi^1.5, less the 2% that lie outside the box
    for sensors in (20, 300):
        result = spacetime.solve(from_a_finer_mesh(sensors, **asked))
        low, high = result.report["amount_low"], result.report["amount_high"]
        assert low < truth < high
        assert (result.rate_bounds[0] < truth).all()
        assert (result.rate_bounds[1] > truth).all()
        widths.append(high - low)
    assert widths[1] < min(widths[0] / 2, truth)


def test_time_after_the_last_reading_is_marked_and_not_counted(tmp_path, caplog):
    asked = {"beta_time": 1e-3, "beta_space": 1e-2}
    expected = spacetime.solve(from_a_finer_mesh(100, **asked)).report
    result = spacetime.solve(from_a_finer_mesh(100, steps=24, **asked))
    report = result.save(tmp_path, plots=False)
    assert report["last_reading"] == 1
    for key in ("amount", "amount_low", "amount_high"):
        assert report[key] == pytest.approx(expected[key], rel=0.02)
    assert "the readings end by t = 1 of 3" in caplog.text
    table = np.genfromtxt(tmp_path / "emission.csv", delimiter=",", names=True)
    assert table["after_last_reading"].tolist() == [0] * 9 + [1] * 16
    assert table["amount"][8:] == pytest.approx(report["amount"])
    assert np.isnan(table["rate_low"]).tolist() == [False] * 9 + [True] * 16
    assert result.tracks["time"].max() == 1
    assert json.loads((tmp_path / "report.json").read_text())["seconds"]["intervals"] > 0
    assert np.array_equal(spacetime.load(tmp_path).rate_bounds, result.rate_bounds, equal_nan=True)


def test_what_has_no_interval_says_why():
    problem = plain_problem(VERTICES, STEPS)
    compact = spacetime.Regularisation(1e-3, 1e-2, "compact", nonnegative=True)
    readings = problem.readings
    silent = spacetime.Readings(readings.positions, readings.times, 0 * readings.values)
    for changed, cause in (
        ({"regularisation": compact}, "compact"),
        ({"readings": silent}, "no noise"),
    ):
        result = spacetime.solve(replace(problem, **changed))
        assert cause in result.report["no_intervals"]
        assert "amount_low" not in result.report
        assert result.rate_bounds is None


def test_silent_sensors_rule_out_no_more_than_their_noise_allows():
    problem, highs = plain_problem(VERTICES, STEPS), []
    positions, times, values = (
        getattr(problem.readings, k) for k in ("positions", "times", "values")
    )
    for noise in (0.1, 0.2):
        silent = spacetime.Readings(positions, times, 0 * values, absolute_noise=noise)
        highs.append(spacetime.solve(replace(problem, readings=silent)).report["amount_high"])
    assert highs[0] > 0
    assert highs[1] == pytest.approx(2 * highs[0])
