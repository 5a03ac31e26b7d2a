"""The solve in the space of the data, against LU on Firedrake's own matrix."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from examples import LOWER, TIGHT, UPPER, assert_same_source, general_problem, random_readings

import spacetime

pytestmark = [pytest.mark.parallel, pytest.mark.three_ranks]
LU = {"operator": "assembled", "solver_parameters": TIGHT | {"pc_type": "lu"}, "intervals": False}
REPRESENTERS = TIGHT | {"pc_type": "python", "pc_python_type": "spacetime.RepresenterPC"}
REGION = (0.3, -0.5, 0.7), (0.7, 0.0, 1.1)


def penalised(problem, **options):
    return replace(problem, regularisation=replace(problem.regularisation, **options))


def read(problem, **options):
    old = problem.readings
    names = [f"s{k}" for k in range(len(old.positions))]
    new = spacetime.Readings(old.positions, old.times, old.values, names, **options)
    return replace(problem, readings=new)


def in_wind(problem, wind, diffusivity=0.02):
    mesh = problem.transport.mesh
    transport = spacetime.Transport(mesh, diffusivity, wind, open_boundaries=range(1, 7))
    return replace(problem, transport=transport)


PATH = spacetime.Series([0.2, 0.8], [(0.1, -0.9, 0.6), (0.9, 0.4, 1.1)])
ENDS = np.where(np.arange(12)[:, None] % 2, (0.5, 0.0, 1.0), np.nan)
KINDS = {
    "plain": lambda p: p,
    "h1-l2": lambda p: penalised(p, penalty="h1-l2"),
    "weak": lambda p: penalised(p, beta_time=1e-7, beta_space=1e-9),
    "region": lambda p: penalised(p, region=REGION),
    "strong convection": lambda p: in_wind(p, (1.0, 0.3, 0)),
    "changing wind": lambda p: in_wind(p, lambda t: (fd.sin(3 * t), 0.2, 0), 0.3),
    "beams": lambda p: read(p, ends=ENDS),
    "a moving sensor": lambda p: read(p, paths={"s2": PATH}),
    "backgrounds": lambda p: read(p, background="estimate"),
    "a common background": lambda p: read(p, background="common"),
    "initial": lambda p: penalised(p, recover="initial", beta_initial=1e-3),
    "initial in strong convection": lambda p: KINDS["initial"](in_wind(p, (3.0, 0.3, 0))),
    "initial and source": lambda p: penalised(p, recover="both", beta_initial=1e-3),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_it_is_nearly_the_systems_inverse(kind):
    problem = KINDS[kind](general_problem(vertices=(6, 5, 4), steps=4))
    result = spacetime.solve(problem, solver_parameters=REPRESENTERS, intervals=False)
    exact = spacetime.solve(problem, **LU)
    assert result.iterations <= 8
    assert result.norm(result.concentration - exact.concentration) < 1e-7 * result.norm(
        exact.concentration
    )
    if problem.regularisation.recover != "initial":
        assert_same_source(result, exact)


def test_without_the_dense_matrix():
    problem = general_problem(vertices=(6, 5, 4), steps=4)
    result = spacetime.solve(problem, solver_parameters=REPRESENTERS | {"representers_dense": 0})
    assert_same_source(result, spacetime.solve(problem, **LU))


@pytest.mark.parametrize("background", [0.0, "estimate"])
@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.slow
def test_with_a_bound_in_strong_convection(background, is_dense, monkeypatch):
    mesh, time = spacetime.box_mesh(LOWER, UPPER, (6, 7, 5)), spacetime.TimeGrid(0, 2, 6)
    transport = spacetime.Transport(mesh, 0.02, (1.0, 0.3, 0), open_boundaries=[1, 2, 3, 4])
    old = random_readings(time, gaps=True)
    readings = spacetime.Readings(old.positions, old.times, old.values - 0.4, background=background)
    weights = spacetime.Regularisation(1e-4, 1e-4, region=REGION, nonnegative=True)
    problem = spacetime.Problem(transport, time, readings, weights)
    free = spacetime.solve(penalised(problem, nonnegative=False))
    assert mesh.comm.allreduce(np.count_nonzero(free.source < 0))
    by_multigrid = TIGHT | {"pc_python_type": "spacetime.ColumnSchwarzPC"}
    monkeypatch.setattr("spacetime.inversion.nonnegative.has_small_region", lambda _: is_dense)
    result = spacetime.solve(problem, solver_parameters=REPRESENTERS)
    assert_same_source(result, spacetime.solve(problem, solver_parameters=by_multigrid))
    if is_dense:  # one solve with no source, and one that confirms the set
        assert result.iterations <= 8


@pytest.mark.parametrize(("sensors", "name"), [(12, "RepresenterPC"), (3000, "ColumnSchwarzPC")])
def test_the_default_goes_by_the_number_of_sensors(sensors, name):
    time = spacetime.TimeGrid(0, 1, 12)
    transport = spacetime.Transport(spacetime.Box(LOWER, UPPER, (13, 13, 13)), 0.7, (1, 0, 0))
    weights = spacetime.Regularisation(1e-3, 1e-3)
    problem = spacetime.Problem(transport, time, random_readings(time, sensors), weights)
    options = spacetime.solve(problem, intervals=False).settings["solver"]["options"]
    assert options["pc_python_type"] == f"spacetime.{name}"
