"""H1-L2 with almost no beta_space, as in the paper's Example 2."""

import logging
import signal
from dataclasses import replace

import example2
import numpy as np
import paper
import pytest
from mpi4py import MPI

import spacetime
from spacetime.inversion.memory import needed_bytes
from spacetime.inversion.steady.sums import Sums
from spacetime.runtime.interruption import deferred_signals

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# Naming the preconditioner keeps a small system from being factorised.
ITERATIVE = {"pc_python_type": "spacetime.ColumnSchwarzPC"}


def example(vertices, sensors, **more):
    model, time = paper.transport(vertices), spacetime.TimeGrid(0, 1, vertices - 1)
    weights = spacetime.Regularisation(*example2.EXAMPLE.weights["h1-l2"], "h1-l2", **more)
    problem = paper.problem(example2.EXAMPLE, model, time, sensors=sensors)
    return replace(problem, regularisation=weights)


def distance(result, expected):
    return result.norm(result.source - expected.source) / result.norm(expected.source)


def direct(problem):
    return spacetime.solve(problem, operator="assembled", solver_parameters=DIRECT)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("sensors", "operator", "options"),
    [
        (4, "tensor", {}),
        (4, "tensor", ITERATIVE),
        (14, "tensor", ITERATIVE),
        (14, "assembled", {"pc_type": "bjacobi"}),
    ],
)
@pytest.mark.slow
def test_the_source_agrees_with_a_direct_solve(sensors, operator, options):
    problem = example(6, sensors)
    result = spacetime.solve(problem, operator=operator, solver_parameters=options)
    assert distance(result, direct(problem)) < 1e-3


def with_gaps(problem, offsets=0.0, **more):
    known = problem.readings
    is_gap = np.random.default_rng(0).random(known.values.shape) < 0.1
    values = np.where(is_gap, np.nan, known.values) + offsets
    return replace(
        problem, readings=spacetime.Readings(known.positions, known.times, values, **more)
    )


@pytest.mark.slow
def test_it_agrees_in_a_region_and_with_gaps():
    problem = with_gaps(example(6, 4, region=[[-1.5, -1.5, -2], [1.5, 2, 2]]))
    assert distance(spacetime.solve(problem, solver_parameters=ITERATIVE), direct(problem)) < 1e-3


def test_unknown_backgrounds_change_nothing():
    problem, offsets = example(5, 4), np.random.default_rng(1).uniform(0, 0.1, 4**3)
    posed = (with_gaps(problem, each, background="estimate") for each in (0.0, offsets))
    assert distance(*map(spacetime.solve, posed)) < 1e-3


@pytest.mark.parallel
def test_sparse_sensors_take_a_few_hundred_iterations(by_columns):
    # Without the preconditioner for steady sources it takes thousands.
    assert spacetime.solve(example(13, 7)).iterations < 600


@pytest.mark.parallel
def test_a_small_residual_is_not_called_converged_while_steady_patterns_are_unsettled():
    posed = example(6, 4)
    problem, nearby = (
        replace(posed, regularisation=spacetime.Regularisation(1e-5, weight, "h1-l2"))
        for weight in (1e-12, 1.1e-12)
    )
    guess, expected = direct(nearby), direct(problem)
    options = ITERATIVE | {"ksp_rtol": 1e-5, "ksp_max_it": 50}
    with (
        spacetime.Solver(problem, solver_parameters=options) as solver,
        pytest.raises(spacetime.ConvergenceError, match="steady patterns") as caught,
    ):
        solver.solve(guess=guess)
    assert caught.value.result.residual < 1e-5
    assert distance(caught.value.result, expected) > 1e-2
    with pytest.raises(spacetime.ConvergenceError, match="after 5 iterations"):
        spacetime.solve(posed, solver_parameters=ITERATIVE | {"ksp_max_it": 5})


def test_a_notice_names_a_weight_that_keeps_steady_patterns_out(caplog):
    problem = example(6, 4)
    swamped = spacetime.solve(problem)
    assert "about 1e-04 would keep them out" in caplog.text
    caplog.clear()
    advised = replace(problem.regularisation, beta_space=1e-4)
    result = spacetime.solve(replace(problem, regularisation=advised))
    assert "would keep them out" not in caplog.text
    assert result.norm(result.source) < swamped.norm(swamped.source) / 10


def test_inner_options_reach_the_solves():
    options = {"inner_ksp_type": "gcr", "inner_ksp_max_it": 3, "ksp_max_it": 12}
    counts = []
    with spacetime.Solver(example(6, 4), solver_parameters=options) as solver:
        assert solver.ksp.type == "gcr"
        solver.ksp.setMonitor(lambda ksp, iteration, norm: counts.append(iteration))
        with pytest.raises(spacetime.ConvergenceError):
            solver.solve()
    assert max(counts) == 3


def test_an_interrupted_solve_goes_on_from_its_result(monkeypatch, caplog):
    problem = example(6, 4)
    caplog.set_level(logging.INFO, "spacetime")

    def signal_at_first_news(line):
        if "times their goal" in line.msg:
            signal.raise_signal(signal.SIGUSR1)

    with monkeypatch.context() as patch, deferred_signals():
        patch.setattr(logging.getLogger("spacetime"), "filters", [signal_at_first_news])
        with pytest.raises(spacetime.Interrupted) as stop:
            spacetime.solve(problem, solver_parameters=ITERATIVE)
    assert stop.value.result.iterations > 0
    with spacetime.Solver(problem, solver_parameters=ITERATIVE) as solver:
        assert distance(solver.solve(guess=stop.value.result), direct(problem)) < 1e-3


def test_the_many_vectors_count_against_the_memory(monkeypatch, by_columns):
    problem = example(13, 7)
    enough = needed_bytes(13**3, 13, 1, "tensor", "ColumnSchwarzPC", True)
    monkeypatch.setattr("spacetime.runtime.memory.available_bytes", lambda comm: 1.01 * enough)
    with pytest.raises(spacetime.InputError, match="larger beta_space"):
        spacetime.solve(problem)


@pytest.mark.parallel
@pytest.mark.parametrize(("bytes_of_a_sum", "held"), [(2e8, [2]), (1e9, [])])
def test_room_for_two_sums_on_one_rank_or_for_none_gives_the_same_source(
    monkeypatch, bytes_of_a_sum, held
):
    """The sums may take half of the spare gigabyte."""
    problem, counts, make_room = example(7, 3), [], Sums.make_room
    monkeypatch.setattr("spacetime.inversion.system_solver.spare_beside_fgmres", lambda *_: 1e9)
    monkeypatch.setattr(Sums, "needed_bytes", lambda self, count: count * bytes_of_a_sum)
    monkeypatch.setattr(Sums, "make_room", lambda self, n: (counts.append(n), make_room(self, n)))
    tight = spacetime.solve(problem, solver_parameters=ITERATIVE)
    assert MPI.COMM_WORLD.allreduce(counts) == held
    assert distance(tight, direct(problem)) < 1e-3
