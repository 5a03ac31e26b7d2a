"""The flow, the mixing and the mesh in the answer and in the intervals of a field."""

from dataclasses import replace

import numpy as np
import pytest
from folders import DATA
from scipy.special import k0

import spacetime
from spacetime.case.file import read_case
from spacetime.discrete.variations import varied_transport

BOUNDED = spacetime.Regularisation(nonnegative=True)


def image(asked=BOUNDED, turn=0.0, mixing=1.0, count=41):
    """The closed-form plumes of two points, in a wind of 1 and a diffusivity of 0.02."""
    pixels = (np.mgrid[:30, :30].reshape(2, -1).T + 0.5) / 30
    wind, values = np.array([np.cos(turn), np.sin(turn)]) / (0.04 * mixing), 0
    for place, rate in (((0.2, 0.3), 1.0), ((0.3, 0.7), 0.5)):
        offsets = pixels - place
        distances = np.linalg.norm(offsets, axis=1) / (0.04 * mixing)
        values += rate * np.exp(offsets @ wind) * k0(distances) / (0.04 * np.pi * mixing)
    values += 0.05 * np.random.default_rng(0).standard_normal(len(pixels))
    box = spacetime.Box((0, 0), (1, 1), (count, count))
    transport = spacetime.Transport(box, 0.02, (1, 0), open_boundaries=[1, 2, 3, 4])
    readings = spacetime.Readings(pixels, None, values, absolute_noise=0.05)
    return spacetime.Problem(transport, spacetime.Steady(), readings, asked)


def as_exact(problem):
    return replace(problem, transport=replace(problem.transport, exact=True))


@pytest.mark.parallel
@pytest.mark.slow
def test_an_image_with_a_bound_corrects_the_wind():
    problem = image(turn=np.radians(12), mixing=0.6)
    result, stated = spacetime.solve(problem), spacetime.solve(as_exact(problem))
    report, found = result.report, result.report["corrections"]
    assert found["turn"] == pytest.approx(12, abs=2.5)
    assert found["mixing"] / found["speed"] == pytest.approx(0.6, rel=0.2)
    assert report["rate_low"] < 1.5 < report["rate_high"]
    assert report["misfit"] < stated.report["misfit"] / 2
    assert result.problem.transport.exact and "corrections" not in stated.report


@pytest.mark.slow
def test_a_correction_whose_solve_fails_is_taken_back(monkeypatch):
    problem, iterate = image(turn=np.radians(12)), spacetime.Solver._iterate
    stated = spacetime.solve(as_exact(problem))

    def failing(solver, *arguments, **more):
        outcome = iterate(solver, *arguments, **more)
        is_corrected = solver.system_solver.discrete.problem.transport.exact
        return replace(outcome, failure="it stalls") if is_corrected else outcome

    monkeypatch.setattr(spacetime.Solver, "_iterate", failing)
    result = spacetime.solve(problem)
    assert result.norm(result.source - stated.source) < 1e-9 * result.norm(stated.source)
    assert result.report["corrections"]["turn"] == 0 < 8 < result.report["corrections"]["turn_high"]


def test_a_solver_starts_from_the_stated_transport_again():
    numbers = spacetime.Regularisation(1.0, 1e-6)
    with spacetime.Solver(problem := image(turn=np.radians(12))) as solver:
        assert solver.solve().report["corrections"]["turn"] > 6
        again = solver.solve(regularisation=numbers)
    expected = spacetime.solve(replace(problem, regularisation=numbers))
    assert "corrections" not in expected.report
    assert again.norm(again.source - expected.source) < 1e-4 * again.norm(expected.source)


def test_a_source_of_either_sign_tells_nothing_of_the_flow():
    problem = image(spacetime.Regularisation(), turn=np.radians(12))
    result, stated = spacetime.solve(problem), spacetime.solve(as_exact(problem))
    np.testing.assert_array_equal(result.source, stated.source)
    assert result.report["corrections"]["turn_high"] == pytest.approx(16.4, abs=0.1)
    assert result.report["rate_high"] > stated.report["rate_high"]


def pulse(exact=False):
    box, time = spacetime.Box((0, 0), (1, 1), (17, 17)), spacetime.TimeGrid(0, 1, 24)
    given = dict.fromkeys([1, 2, 3, 4], 0.0)
    transport = spacetime.Transport(box, 0.05, (0.6, 0.2), concentration=given, exact=exact)
    bell = np.exp(-np.sum((box.points - (0.35, 0.4)) ** 2, axis=1) / 0.03)
    positions = np.random.default_rng(0).uniform(0.05, 0.95, (150, 2))
    readings = spacetime.simulate(
        transport, time, np.outer(bell, 1 + time.times), positions, noise=0.01
    )
    return spacetime.Problem(transport, time, readings)


@pytest.mark.parallel
def test_the_models_doubt_is_that_of_solving_again_in_other_flows():
    result, stated = spacetime.solve(pulse()), spacetime.solve(pulse(exact=True))
    variance = 0
    for part, deviation in (("turn", np.radians(10)), ("speed", 0.15), ("mixing", 0.4)):
        varied = replace(
            result.problem, transport=varied_transport(result.problem.transport, {part: 0.01})
        )
        shift = spacetime.solve(varied, intervals=False).report["amount"] - result.report["amount"]
        variance += (shift / 0.01 * deviation) ** 2
    margin, without = (
        each.report["amount_high"] - each.report["amount"] for each in (result, stated)
    )
    assert margin**2 - without**2 == pytest.approx(1.645**2 * variance, rel=0.05)
    with spacetime.Posterior(result) as posterior:
        own = posterior.interval(np.outer(result.volumes, result.counted_durations))
    assert own.high - own.value == pytest.approx(margin, rel=0.03)


def test_a_forecasts_band_holds_the_readings_of_another_flow():
    problem = pulse()
    true = varied_transport(problem.transport, {"speed": 0.12, "mixing": -0.3})
    bell = np.exp(-np.sum((true.mesh.points - (0.35, 0.4)) ** 2, axis=1) / 0.03)
    time, positions = spacetime.TimeGrid(0, 1.5, 36), problem.readings.positions
    values = spacetime.simulate(true, time, np.outer(bell, time.times <= 1), positions).values
    readings = spacetime.Readings(positions, time.times[:25], values[:25], relative_noise=0.01)
    held = []
    for posed in (problem, as_exact(problem)):
        ahead = spacetime.forecast(
            spacetime.solve(replace(posed, readings=readings)), 1.5, source="stop"
        )
        held.append(np.mean((ahead.low <= values[24:]) & (values[24:] <= ahead.high)))
    assert held[0] > 0.8 and held[1] < 0.5


@pytest.mark.parallel
def test_the_map_gives_the_share_of_a_release_that_is_counted(comm, shared_folder):
    problem = pulse()
    few = problem.readings.positions[:8]
    asked, shares = spacetime.Regularisation(1e-5, 1e-2, "h1-l2"), []
    for place in (few[0], (0.9, 0.2)):
        bell = np.exp(-np.sum((problem.transport.mesh.points - place) ** 2, axis=1) / 0.01)
        source = np.outer(bell, np.ones(25))
        readings = spacetime.simulate(problem.transport, problem.time, source, few)
        result = spacetime.solve(replace(problem, readings=readings, regularisation=asked))
        counted = comm.allreduce(bell @ result.volumes), result.report["amount"]
        sums = (np.outer(bell + sign * result.determined, np.ones(25)) for sign in (1, -1))
        mapped = np.subtract(*(result.norm(each) ** 2 for each in sums)) / 4  # their inner product
        assert mapped == pytest.approx(counted[1], abs=0.05 * counted[0])
        shares.append(counted[1] / counted[0])
    assert max(shares) > 2 * min(shares)
    result.save(shared_folder)
    assert (shared_folder / "determined.png").exists()
    assert spacetime.load(shared_folder).determined is not None


def test_solve_warns_as_save_does_and_only_once(caplog, tmp_path):
    result = spacetime.solve(image(count=9))
    assert caplog.text.count("the mesh is too coarse") == 1
    assert "the mesh is too coarse" in " ".join(result.save(tmp_path, plots=False)["warnings"])
    assert caplog.text.count("the mesh is too coarse") == 1
    assert result.report["rate_low"] < 1.5 < result.report["rate_high"]


def test_automatic_weights_reach_a_small_stated_noise(by_columns):
    box, time = spacetime.Box((0, 0), (1, 1), (41, 41)), spacetime.TimeGrid(0, 1, 8)
    transport = spacetime.Transport(box, 0.03, (0.5, 0.1), open_boundaries=[1, 2, 3, 4])
    source = np.outer(np.exp(-np.sum((box.points - 0.4) ** 2, axis=1) / 0.04**2), time.times)
    random = np.random.default_rng(0)
    clean = spacetime.simulate(transport, time, source, random.uniform(0.05, 0.95, (150, 2)))
    noise = 0.001 * clean.values.max()
    values = clean.values + noise * random.standard_normal(clean.values.shape)
    readings = spacetime.Readings(clean.positions, time.times, values, absolute_noise=noise)
    result = spacetime.solve(spacetime.Problem(transport, time, readings), intervals=False)
    assert 0.3 < result.report["misfit"] / (noise / np.sqrt(2)) < 1.1


@pytest.mark.slow
def test_the_groundwater_cases_interval_holds_its_truth(caplog):
    case = read_case(DATA / "wrong-model/groundwater-false-leak/case.toml")
    report = spacetime.solve(case.build_problem()).report
    assert report["amount_low"] < 125_300 < report["amount_high"]
    assert "the mesh is too coarse" in caplog.text
