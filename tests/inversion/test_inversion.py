import gc
from dataclasses import replace

import appendix
import firedrake as fd
import numpy as np
import pytest
from examples import (
    LOWER,
    TIGHT,
    UPPER,
    difference,
    in_sorted_order,
    plain_problem,
    random_readings,
)
from folders import DATA

import spacetime
from spacetime.case.file import read_case

pytestmark = pytest.mark.parallel
both_operators = pytest.mark.parametrize("operator", ["tensor", "assembled"])
FIELDS = ("concentration", "adjoint", "source")


@both_operators
@pytest.mark.three_ranks
def test_small_box_matches_the_reference(operator):
    case = read_case(DATA / "small-box/case.toml")
    problem = spacetime.Problem(
        case.build_transport(), case.time, case.readings, case.regularisation
    )
    result = spacetime.solve(problem, operator=operator, solver_parameters=TIGHT)
    expected = np.genfromtxt(DATA / "small-box/expected.csv", delimiter=",", names=True)
    expected.sort(order=["x", "y", "z", "t"])
    for field in FIELDS:
        values = in_sorted_order(problem.transport.mesh, getattr(result, field)).ravel()
        assert abs(values - expected[field]).max() < 1e-6 * abs(expected[field]).max()


@both_operators
@pytest.mark.parametrize("penalty", ["h1-h1", "h1-l2"])
@pytest.mark.slow
def test_boundary_data_and_gaps_match_a_dense_construction(operator, penalty):
    vertices, velocity, time = (4, 3, 3), (1.0, -0.5, 0.3), spacetime.TimeGrid(0.2, 0.8, 4)
    mesh = spacetime.box_mesh(LOWER, UPPER, vertices)
    x, y, z = fd.SpatialCoordinate(mesh)
    transport = spacetime.Transport(
        mesh,
        0.7,
        velocity,
        initial=1 + x * z,
        concentration={1: lambda t: 1 + t * y},
        flux={6: lambda t: 3 * t * t},
    )
    readings = random_readings(time, gaps=True)
    regularisation = spacetime.Regularisation(1e-3, 1e-2, penalty)
    problem = spacetime.Problem(transport, time, readings, regularisation)
    result = spacetime.solve(problem, operator=operator, solver_parameters=TIGHT)

    box = appendix.Box(LOWER, UPPER, vertices)
    x, y, z = box.points.T
    given = np.array([1 + x * z, *(1 + t * y for t in time.times[1:])])
    flux_loads = np.outer(np.diff(time.times**3), box.face_load(z == UPPER[2]))
    data = (readings.values[1:] + readings.values[:-1]) / 2
    expected = appendix.solve(
        box,
        time.times,
        0.7,
        velocity,
        x == LOWER[0],
        given,
        flux_loads,
        readings.positions,
        data,
        regularisation,
    )
    for field, values in zip(FIELDS, expected, strict=True):
        assert difference(in_sorted_order(mesh, getattr(result, field)), values.T) < 1e-7
    modelled = expected[0] @ box.evaluation(readings.positions).T
    misfit = np.sqrt(np.nanmean(((modelled[1:] + modelled[:-1]) / 2 - data) ** 2))
    assert result.report["misfit"] == pytest.approx(misfit, rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"ksp_type": "gmres", "pc_type": "asm", "sub_pc_type": "ilu", "ksp_gmres_restart": 200},
        {"mat_type": "aij", "pc_type": "fieldsplit", "ksp_gmres_restart": 200},
    ],
)
def test_petscs_own_solvers_work_on_the_assembled_operator(options):
    problem = plain_problem()
    expected = spacetime.solve(problem, solver_parameters=TIGHT)
    result = spacetime.solve(problem, operator="assembled", solver_parameters=TIGHT | options)
    assert result.norm(result.source - expected.source) < 1e-6 * result.norm(expected.source)


def test_each_rank_can_solve_on_a_communicator_of_its_own(comm):
    together = spacetime.solve(plain_problem((6, 6, 6)), solver_parameters=TIGHT).report
    mesh = spacetime.box_mesh(LOWER, UPPER, (6, 6, 6), comm=fd.COMM_SELF)
    weights = (1e-3, 1e-2) if comm.rank == 0 else (1.0, 1.0)
    alone = spacetime.solve(plain_problem(mesh=mesh, weights=weights), solver_parameters=TIGHT)
    report = comm.bcast(alone.report)
    assert report["ranks"] == 1
    assert report["source_norm"] == pytest.approx(together["source_norm"], rel=1e-8)


def test_a_level_comes_back_as_a_firedrake_function():
    result = spacetime.solve(plain_problem())
    np.testing.assert_array_equal(result.function("source", 2).dat.data_ro, result.source[:, 2])


def test_readings_of_zero_give_no_source():
    problem = plain_problem()
    readings = problem.readings
    nothing = spacetime.Readings(readings.positions, readings.times, 0 * readings.values)
    result = spacetime.solve(replace(problem, readings=nothing))
    assert result.converged
    assert result.norm(result.source) == 0


def test_stopping_early_raises_and_keeps_the_iterate(by_columns):
    with pytest.raises(spacetime.ConvergenceError, match="after 2 iterations") as caught:
        spacetime.solve(plain_problem((7, 7, 7)), solver_parameters={"ksp_max_it": 2})
    assert not caught.value.result.converged
    assert 1e-6 < caught.value.result.residual < 1


def test_a_solver_that_only_claims_to_converge_is_caught(by_columns):
    with pytest.raises(spacetime.ConvergenceError, match="true residual"):
        spacetime.solve(plain_problem((7, 7, 7)), solver_parameters={"ksp_type": "preonly"})


def test_slow_progress_brings_long_restarts():
    problem = plain_problem((7, 7, 7))
    # The sweeps' order, and so each count, follows the processor's vector width. Only over a long
    # solve is the gap between the two methods far wider than that.
    weak = {"columns_damping": 0.01, "columns_direct_pc_type": "jacobi", "ksp_rtol": 1e-8}
    with spacetime.Solver(problem, solver_parameters=weak) as solver:
        iterations = solver.solve().iterations
        assert solver.ksp.getType() == "fgmres"
    with pytest.raises(spacetime.ConvergenceError):
        short = {"ksp_gcr_restart": 2, "ksp_type": "gcr", "ksp_max_it": iterations}
        spacetime.solve(problem, solver_parameters=weak | short)


def test_quick_progress_keeps_short_restarts(by_columns):
    with spacetime.Solver(plain_problem((7, 7, 7))) as solver:
        solver.solve()
        assert solver.ksp.getPythonType().endswith("MinimalResidual")


@pytest.mark.parallel
@pytest.mark.parametrize("steps", [4, 19])
def test_the_iteration_without_vectors_is_petscs_gcr(by_columns, steps):
    """With any right-hand side and first guess, also in the constrained rows."""
    found = []
    for options in ({}, {"ksp_gcr_restart": 1}):
        with spacetime.Solver(plain_problem((7, 6, 5), steps), solver_parameters=options) as solver:
            ksp, constrained = solver.ksp, solver.system_solver.system.constrained
            x, b = ksp.getOperators()[0].createVecs()
            x.array, b.array = np.random.default_rng(ksp.comm.rank).normal(size=(2, x.local_size))
            if options:  # GCR would take an iteration to get there
                x.array[constrained] = b.array[constrained]
            ksp.setInitialGuessNonzero(True)
            ksp.setConvergenceHistory()
            ksp.setMonitor(lambda ksp, *_: ksp.buildResidual().destroy())
            ksp.rtol = 1e-10
            ksp.solve(b, x)
            assert ksp.is_converged
            found.append((ksp.type, ksp.getConvergenceHistory()[:4], x.array.copy()))
    (ours, norms, values), (petscs, expected_norms, expected) = found
    assert (ours, petscs) == ("python", "gcr")
    assert norms == pytest.approx(expected_norms, rel=1e-2)
    assert abs(values - expected).max() < 1e-7 * abs(expected).max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_type": "nonsense"}, "nonsense"),
        ({"ksp_type": "bicg"}, "bicg cannot be used.*transpose"),
        ({"pc_type": "ilu"}, "assembled operator"),
        ({"pc_python_type": "spacetime.Nonsense"}, "Nonsense"),
        ({"ksp_rtol": "small"}, "small"),
        ({"columns_sweeps": 0}, "-columns_sweeps must be a whole number, at least 1"),
        ({"columns_damping": "much"}, "-columns_damping must be a number"),
        ({"columns_precision": "half"}, "single, double"),
        ({"columns_coarse_sweeps": -1}, "-columns_coarse_sweeps"),
        ({"columns_direct_pc_type": "nonsense"}, "nonsense"),
    ],
)
def test_bad_options_are_refused_on_every_rank(options, message):
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.solve(plain_problem((9, 11, 9)), solver_parameters=options)


def test_a_bad_option_is_named_whenever_garbage_is_collected():
    usual, problem = gc.get_threshold(), plain_problem((9, 11, 9))
    gc.set_threshold(2, 1000, 1000)
    try:
        with pytest.raises(spacetime.InputError, match="nonsense"):
            spacetime.solve(problem, solver_parameters={"columns_direct_pc_type": "nonsense"})
    finally:
        gc.set_threshold(*usual)
    assert gc.isenabled()


def test_readings_outside_the_time_window_are_refused():
    with pytest.raises(spacetime.InputError, match="no sensor has readings between"):
        spacetime.solve(replace(plain_problem(), time=spacetime.TimeGrid(5, 6, 3)))
