"""A user's terms and an unknown flux, against dense constructions and manufactured solutions."""

from dataclasses import replace
from itertools import combinations

import appendix
import firedrake as fd
import numpy as np
import pytest
from examples import LOWER, TIGHT, UPPER, difference, in_sorted_order, plain_problem

import spacetime

VERTICES, STEPS, FLOOR = (4, 3, 3), 4, 5
SOLVERS = {
    "columns": TIGHT,
    "representers": {"ksp_rtol": 1e-11, "pc_python_type": "spacetime.RepresenterPC"},
    "schwarz": {
        "ksp_rtol": 1e-11,
        "pc_python_type": "spacetime.SchwarzPC",
        "schwarz_time_parts": 2,
    },
    "lu": {"ksp_rtol": 1e-11, "pc_type": "lu"},
}


def own_terms(u, w):
    """None is symmetric but the first, so a wrong adjoint would show."""
    return 2 * u * w * fd.ds(FLOOR) + 0.3 * u.dx(0) * w * fd.ds(FLOOR) + 0.4 * u.dx(1) * w * fd.dx


def on_the_floor(box):
    """<u, w>, <grad u, grad w> along the floor, and <du/dx, w>."""
    found = np.zeros((3, len(box.points), len(box.points)))
    for corners in (list(face) for cell in box.cells for face in combinations(cell, 3)):
        if np.allclose(box.points[corners, 2], LOWER[2]):
            hats = np.linalg.inv(np.column_stack([np.ones(3), box.points[corners, :2]]))
            area, place = 1 / abs(2 * np.linalg.det(hats)), np.ix_(corners, corners)
            found[0][place] += area * (1 + np.eye(3)) / 12
            found[1][place] += area * hats[1:].T @ hats[1:]
            found[2][place] += area / 3 * hats[1]
    return found


def dense_system(problem):
    """The appendix's, as (field, level, vertex) twice, and which unknowns are given."""
    box, times = appendix.Box(LOWER, UPPER, VERTICES), problem.time.times
    fixed = np.isclose(box.points[:, 0], LOWER[0]) | np.isclose(box.points[:, 1], UPPER[1])
    zeros, values = np.zeros((len(times), len(box.points))), problem.readings.values
    flow = 0.7, (1.0, -0.5, 0.3), fixed, zeros, zeros
    seen = problem.readings.positions, (values[1:] + values[:-1]) / 2
    matrix, rhs = appendix.system(box, times, *flow, *seen, problem.regularisation)
    return box, matrix.reshape((3, *zeros.shape) * 2), rhs, fixed


def problem_on(kind):
    return plain_problem(steps=STEPS, mesh=kind(LOWER, UPPER, VERTICES))


def ways():
    for kind in (spacetime.Box, spacetime.box_mesh):
        for name in ("columns", "representers", "schwarz"):
            yield pytest.param(kind, "tensor", name, id=f"{kind.__name__}-{name}")
        yield pytest.param(kind, "assembled", "lu", id=f"{kind.__name__}-assembled")


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "operator", "solver"), list(ways()))
@pytest.mark.slow
def test_own_terms_give_the_dense_constructions_source(kind, operator, solver):
    problem = problem_on(kind)
    box, matrix, rhs, fixed = dense_system(problem)
    mass, _, along = on_the_floor(box)
    added = problem.time.step / 2 * (2 * mass + 0.3 * along + box.matrices((0, 0.4, 0))[2])
    for step in range(STEPS):
        for level in (step, step + 1):
            matrix[0, step + 1, :, 0, level] += added * ~fixed[:, None]
            matrix[1, step, :, 1, level] += added.T * ~fixed[:, None]
    expected = np.linalg.solve(matrix.reshape(rhs.size, -1), rhs).reshape(3, STEPS + 1, -1)[2]

    problem = replace(problem, transport=replace(problem.transport, terms=[own_terms]))
    result = spacetime.solve(problem, operator=operator, solver_parameters=SOLVERS[solver])
    assert difference(in_sorted_order(problem.transport.mesh, result.source).T, expected) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "operator", "solver"), list(ways()))
@pytest.mark.slow
def test_a_flux_is_the_dense_constructions(kind, operator, solver):
    problem = problem_on(kind)
    box, matrix, rhs, fixed = dense_system(problem)
    (mass, stiffness, _), step = on_the_floor(box), problem.time.step
    in_space = 1e-2 * (stiffness + mass / np.sum(np.subtract(UPPER, LOWER) ** 2))
    matrix[2], matrix[0, :, :, 2] = 0, 0
    for first in range(STEPS):
        for level in (first, first + 1):
            matrix[0, first + 1, :, 2, level] = -step / 2 * mass * ~fixed[:, None]
            for row in (first, first + 1):
                share, sign = (step / 3, 1) if row == level else (step / 6, -1)
                matrix[2, row, :, 1, level] -= share * mass
                matrix[2, row, :, 2, level] += 1e-3 * sign / step * mass + share * in_space
    for level in range(STEPS + 1):
        matrix[2, level, :, 2, level] += np.diag(~mass.any(axis=1))
    inverse = np.linalg.inv(matrix.reshape(rhs.size, -1))
    expected = (inverse @ rhs).reshape(3, STEPS + 1, -1)[2]

    asked = replace(problem.regularisation, recover="flux", boundary=[FLOOR])
    problem = replace(problem, regularisation=asked)
    result = spacetime.solve(problem, operator=operator, solver_parameters=SOLVERS[solver])
    assert difference(in_sorted_order(problem.transport.mesh, result.flux).T, expected) < 1e-7
    weights, report = np.outer(result.counted_durations, mass.sum(axis=1)).ravel(), result.report
    assert report["amount"] == pytest.approx(weights @ expected.ravel())
    variance = weights @ inverse[-weights.size :, -weights.size :] @ weights
    assert report["amount_deviation"] ** 2 == pytest.approx(report["error_scale"] * variance, 1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("diffusivity", [1.0, 0.01])
def test_own_terms_reproduce_a_linear_solution(diffusivity):
    """It lies in P1, so any consistent scheme is exact. With the small diffusivity, SUPG is on."""
    mesh = spacetime.box_mesh(LOWER, UPPER, (4, 4, 3))
    x, space = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 1)
    u, w = fd.TrialFunction(space), fd.TestFunction(space)

    def exact(t):
        return 3 * t + x[0] + 2 * x[1] - x[2]

    transport = spacetime.Transport(
        mesh,
        diffusivity,
        (1.0, 0.5, 0),
        exact(0),
        dict.fromkeys([1, 2, 3, 4, 6], exact),
        {FLOOR: lambda t: diffusivity + 2 * exact(t)},
        terms=[2 * u * w * fd.ds(FLOOR), (0.5 * u + 0.4 * u.dx(1)) * w * fd.dx],
        stabilisation="streamline",
    )
    *_, last = spacetime.march(transport, spacetime.TimeGrid(0, 1, 3), lambda t: 5.8 + exact(t) / 2)
    assert fd.errornorm(exact(1), last) < 1e-9


@pytest.mark.parallel
def test_a_manufactured_flux_is_neared_as_the_cells_and_the_weights_shrink():
    """C = exp(-t / 2) cos(x) exp(-sqrt(1/2) y) solves the heat equation, heated through y = 0."""
    rate, errors = np.sqrt(0.5), []
    positions = np.random.default_rng(0).uniform(0, (np.pi, 0.5), (150, 2))
    for count in (9, 17):
        box, time = (
            spacetime.Box((0, 0), (np.pi, 1), (2 * count - 1, count)),
            spacetime.TimeGrid(0, 1, count),
        )
        x, y = fd.SpatialCoordinate(box)
        shape = fd.cos(x) * fd.exp(-rate * y)
        given = {4: lambda t, shape=shape: fd.exp(-t / 2) * shape}
        transport = spacetime.Transport(box, 1.0, initial=shape, concentration=given)
        read = np.cos(positions[:, 0]) * np.exp(-rate * positions[:, 1] - time.times[:, None] / 2)
        asked = spacetime.Regularisation(
            count**-2.0, 0.1 * count**-2.0, recover="flux", boundary=[3]
        )
        problem = spacetime.Problem(
            transport, time, spacetime.Readings(positions, time.times, read), asked
        )
        points, flux = (
            in_sorted_order(box, v) for v in (box.points, spacetime.solve(problem).flux)
        )
        on_wall = points[:, 1] == 0
        assert not flux[~on_wall].any()
        expected = rate * np.outer(np.cos(points[on_wall, 0]), np.exp(-time.times / 2))
        errors.append(difference(flux[on_wall], expected))
    assert errors[1] < min(0.03, errors[0] / 2)


def test_an_own_term_costs_few_more_iterations(by_columns):
    box, time = spacetime.Box([0] * 3, [1] * 3, [13] * 3), spacetime.TimeGrid(0, 1, 12)
    positions, counts = np.random.default_rng(0).uniform(0, 1, (400, 3)), []
    for terms in ([], [own_terms]):
        transport = spacetime.Transport(box, 0.3, (1, 0, 0), open_boundaries=[1, 2], terms=terms)
        readings = spacetime.simulate(transport, time, fd.SpatialCoordinate(box)[0], positions)
        problem = spacetime.Problem(transport, time, readings, spacetime.Regularisation(1e-2, 1e-2))
        counts.append(spacetime.solve(problem, intervals=False).iterations)
    assert counts[1] <= 1.2 * counts[0]


@pytest.mark.slow
def test_locate_and_the_public_forms_have_the_terms_too():
    problem = plain_problem(steps=STEPS)
    problem = replace(problem, transport=replace(problem.transport, terms=[own_terms]))
    for asked in ({}, {"recover": "flux", "boundary": [FLOOR]}):
        posed = replace(problem, regularisation=replace(problem.regularisation, **asked))
        forms, result = spacetime.space_time_forms(posed), spacetime.solve(posed)
        solution = fd.Function(forms.space)
        fd.solve(forms.state + forms.adjoint + forms.source == forms.load, solution, forms.bcs)
        assert difference(forms.fields(solution)[2], result.flux if asked else result.source) < 1e-5

    box, time = spacetime.Box((0, 0), (10, 6), (31, 19)), spacetime.TimeGrid(0, 20, 20)
    wall = [lambda u, w: 2 * u * w * fd.ds(3) + 0.1 * u * w * fd.dx]
    transport = spacetime.Transport(box, 0.3, (0.5, 0), open_boundaries=[1, 2], terms=wall)
    x, y = fd.SpatialCoordinate(box)
    leak = fd.exp(-((x - 3) ** 2 + (y - 2) ** 2) / 0.16) / (0.16 * np.pi)
    positions = np.random.default_rng(0).uniform((1, 0.5), (9, 5), (25, 2))
    readings = spacetime.simulate(transport, time, leak, positions, noise=0.01)
    [row] = spacetime.locate(spacetime.Problem(transport, time, readings), moving=False).table
    assert (row["x"], row["y"], row["rate"]) == pytest.approx((3, 2, 1), rel=0.1)


@pytest.mark.slow
def test_a_flux_from_a_case_file_with_automatic_weights(launch, tmp_path):
    text = """
        domain = { box = [[0, 0], [100, 20]], vertices = [41, 17] }
        time = { steps = 30, end = 300 }
        transport = { diffusivity = 1.0, velocity = [1, 0] }
        boundary = { xmin = "open", xmax = "open" %s }
        sensors = { positions = "sensors.csv", readings = "readings.csv", absolute_noise = 0.002 }
    """
    cap = ', ymin = { flux = "0.1 * exp(-(x - 40)^2 / 100 - (t - 120)^2 / 1600)" }'
    rows = [f"S{x}-{y},{x},{y}" for x in range(10, 100, 10) for y in (2, 8)]
    (tmp_path / "sensors.csv").write_text("\n".join(["name,x,y", *rows]))
    (tmp_path / "true.toml").write_text(text % cap)
    asked = 'regularisation = { recover = "flux", boundary = "ymin", nonnegative = true }'
    (tmp_path / "case.toml").write_text(text % "" + asked)
    launch("spacetime", "simulate", tmp_path / "true.toml", "--source", "0", "--out", tmp_path)
    done = launch("spacetime", "invert", tmp_path / "case.toml", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    result, truth = spacetime.load(tmp_path / "out"), 0.1 * np.pi * 10 * 40
    assert result.report["amount"] == pytest.approx(truth, rel=0.05)
    assert result.report["amount_low"] < truth < result.report["amount_high"]
    vertex, level = np.unravel_index(result.flux.argmax(), result.flux.shape)
    assert (*result.vertices[vertex], result.times[level]) == pytest.approx((40, 0, 120), abs=10)


def test_samples_of_a_flux_have_its_variance():
    problem = plain_problem(steps=STEPS)
    asked = replace(problem.regularisation, recover="flux", boundary=[FLOOR], beta_space=1.0)
    result = spacetime.solve(replace(problem, regularisation=asked))
    weights = np.outer(result.volumes, result.counted_durations)
    with spacetime.Posterior(result) as posterior:
        amounts = [np.vdot(weights, each.source) for each in posterior.samples(200)]
    assert np.std(amounts) == pytest.approx(result.report["amount_deviation"], rel=0.15)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda u, w: w * fd.dx, "bilinear form"),
        (lambda u, w: u * w, "bilinear form"),
        (lambda u, w: u * u * w * fd.dx, "must be linear"),
        (lambda u, w: fd.jump(u) * fd.jump(w) * fd.dS, "over all cells"),
        (lambda u, w: u * w * fd.ds(9), "no boundary 9"),
    ],
)
def test_terms_that_are_refused(term, message):
    with pytest.raises(spacetime.InputError, match=message):
        replace(plain_problem().transport, terms=[term])


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"recover": "flux"}, "needs a boundary"),
        ({"boundary": [FLOOR]}, "needs a boundary"),
        ({"recover": "flux", "boundary": [1]}, "given concentration"),
        ({"recover": "flux", "boundary": [7]}, "no boundary 7"),
    ],
)
def test_fluxes_that_are_refused(asked, message):
    with pytest.raises(spacetime.InputError, match=message):
        replace(plain_problem(), regularisation=spacetime.Regularisation(**asked))


@pytest.mark.slow
def test_the_demo_finds_the_amount_only_with_its_wall(launch):
    done = launch("python", "demos/absorbing_wall.py")
    with_term, without = (float(line.split()[-3]) for line in done.stdout.splitlines())
    assert with_term == pytest.approx(4, rel=0.05)
    assert without < 3.2
