"""Automatic weights, and the same answer in any units."""

from dataclasses import replace
from itertools import count

import firedrake as fd
import numpy as np
import pytest
from examples import difference, in_sorted_order

import spacetime
from spacetime.inversion import outer_solver

POSITIONS = np.random.default_rng(0).uniform(0, 1, (150, 3))


def posed(
    length=1.0, time=1.0, mass=1.0, east=0.0, start=0.0, noise=0.02, base=0.0, comm=fd.COMM_WORLD
):
    """A drifting leak and its true source, with these values for 1 m, 1 s and 1 g."""
    mesh = spacetime.box_mesh([east] * 3, [east + length] * 3, [9] * 3, comm)
    transport = spacetime.Transport(
        mesh,
        0.1 * length**2 / time,
        np.array([0.5, 0.2, 0]) * length / time,
        initial=base,
        concentration={1: base, 3: base},
    )
    grid, levels = spacetime.TimeGrid(start, start + time, 8), np.linspace(0, 1, 9)
    points = (mesh.coordinates.dat.data_ro - east) / length
    squares = np.sum((points[:, None] - 0.3 - np.outer(levels, [0.4, 0.3, 0.2])) ** 2, axis=2)
    source = np.exp(-squares / 0.08) * mass / length**3 / time
    readings = spacetime.simulate(transport, grid, source, east + length * POSITIONS, noise=noise)
    return spacetime.Problem(transport, grid, readings), source


def error(result, source):
    return result.norm(result.source - source) / result.norm(source)


@pytest.fixture
def by_trials(monkeypatch):
    """This problem is about as quick either way."""
    monkeypatch.setattr("spacetime.inversion.solver.has_few_data", lambda _: False)


@pytest.fixture(params=["trials", "likelihood"])
def way(request, monkeypatch):
    is_few = request.param == "likelihood"
    monkeypatch.setattr("spacetime.inversion.solver.has_few_data", lambda _: is_few)
    return request.param


@pytest.mark.parametrize("is_stated", [True, False])
@pytest.mark.parametrize("noise", [0.02, 0.3])
@pytest.mark.slow
def test_the_choice_is_nearly_the_best(noise, is_stated, way):
    problem, source = posed(noise=noise)
    old = problem.readings
    readings = old if is_stated else spacetime.Readings(old.positions, old.times, old.values)
    with spacetime.Solver(replace(problem, readings=readings)) as solver:
        result = solver.solve()
        chosen = result.problem.regularisation
        others = [
            solver.solve(
                regularisation=spacetime.Regularisation(k * chosen.beta_time, k * chosen.beta_space)
            )
            for k in (0.1, 0.3, 3, 10, 100)
        ]
    assert error(result, source) < 1.3 * min(error(other, source) for other in others)
    choice = result.report["weight_choice"]
    if way == "trials":
        assert (choice["noise"] is not None) == is_stated
        assert len(choice["trials"]) <= 6
    else:
        assert ("marginal likelihood" in choice["rule"], choice["iterations"]) == (True, 0)


@pytest.mark.slow
def test_more_stated_noise_brings_larger_weights_and_a_given_weight_stays(way):
    problem, _ = posed()
    old = problem.readings

    def chosen(noise):
        readings = spacetime.Readings(old.positions, old.times, old.values, absolute_noise=noise)
        weights = spacetime.Regularisation(beta_time=1e-5)
        return spacetime.solve(replace(problem, readings=readings, regularisation=weights)).report

    low, high = chosen(1e-3), chosen(1e-2)
    assert low["beta_time"] == high["beta_time"] == 1e-5
    assert high["beta_space"] > 5 * low["beta_space"]
    if way == "trials":
        assert high["misfit"] == pytest.approx(1e-2 / np.sqrt(2), rel=0.3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "units",
    [
        {"length": 1e-3, "time": 1 / 3600},
        {"mass": 1e6, "length": 1e3, "time": 86400.0},
        {"mass": 1e-30},
        {"east": 5.4e6, "start": 1.7e9},
    ],
)
@pytest.mark.slow
def test_other_units_and_ranks_give_the_same_source(units, way):
    (plain, plain_source), (other, source) = posed(comm=fd.COMM_SELF), posed(**units)
    expected, result = spacetime.solve(plain), spacetime.solve(other)
    found = in_sorted_order(other.transport.mesh, result.source)
    factor = in_sorted_order(other.transport.mesh, source).max() / plain_source.max()
    assert difference(found / factor, in_sorted_order(plain.transport.mesh, expected.source)) < 1e-4
    assert abs(result.iterations - expected.iterations) <= 3


@pytest.mark.parallel
def test_a_large_background_does_not_hide_the_sources_error(by_columns):
    weights = spacetime.Regularisation(1e-5, 1e-4)
    results = [
        spacetime.solve(replace(posed(noise=0, base=base)[0], regularisation=weights))
        for base in (0, 100)
    ]
    plain, raised = (in_sorted_order(r.problem.transport.mesh, r.source) for r in results)
    assert difference(raised, plain) < 1e-4


@pytest.mark.parallel
@pytest.mark.usefixtures("by_trials", "by_columns")
def test_an_interrupted_search_goes_on_where_it_stopped(shared_folder, monkeypatch, caplog, comm):
    problem, _ = posed()
    whole = spacetime.solve(problem).report
    asked = count()
    with monkeypatch.context() as patch, pytest.raises(spacetime.Interrupted) as stop:
        late = whole["weight_choice"]["iterations"]
        patch.setattr(outer_solver, "is_requested", lambda comm: next(asked) >= late)
        spacetime.solve(problem)
    stop.value.result.save(shared_folder)
    stored = spacetime.load(shared_folder / "interrupted.h5")
    done = len(stored.report["weight_choice"]["trials"])

    for readings, skipped in ((problem.readings, done), (posed(noise=0.03)[0].readings, 0)):
        caplog.clear()
        with caplog.at_level("INFO", "spacetime"), spacetime.Solver(problem) as solver:
            report = solver.solve(readings=readings, guess=stored).report
        tried = comm.bcast(caplog.text.count("of any noise fitted"))
        assert tried == len(report["weight_choice"]["trials"]) - skipped
        if skipped:
            assert report["beta_space"] == whole["beta_space"]
            assert report["source_norm"] == pytest.approx(whole["source_norm"], rel=1e-4)
