"""A full diffusivity tensor and a capacity, against closed forms and manufactured solutions."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from examples import LOWER, TIGHT, UPPER, assert_same_source, difference, plain_problem

import spacetime
from spacetime.case.file import read_case

TENSOR = np.array([[0.5, 0.3, 0.0], [0.3, 0.4, -0.1], [0.0, -0.1, 0.3]])


@pytest.mark.parallel
@pytest.mark.slow
def test_a_puff_spreads_along_the_tensors_axes_and_is_held_back_by_the_capacity():
    box, capacity, wind = spacetime.Box([-3] * 3, [3] * 3, [25] * 3), 4.0, np.array([1.0, 0, 0])
    x = fd.SpatialCoordinate(box)
    transport = spacetime.Transport(
        box, TENSOR, wind, fd.exp(-fd.dot(x, x)), capacity=capacity, open_boundaries=range(1, 7)
    )
    positions = np.random.default_rng(0).integers(-5, 6, (40, 3)) / 4
    read = spacetime.simulate(transport, spacetime.TimeGrid(0, 2, 10), 0.0, positions).values[-1]

    def closed_form(tensor):
        spread, offsets = np.eye(3) + 8 * tensor / capacity, positions - 2 * wind / capacity
        squares = np.einsum("si,ij,sj->s", offsets, np.linalg.inv(spread), offsets)
        return np.exp(-squares) / np.sqrt(np.linalg.det(spread))

    assert difference(read, closed_form(TENSOR)) < 0.03
    assert difference(read, closed_form(np.diag(TENSOR.diagonal()))) > 0.1


@pytest.mark.parametrize("size", [1.0, 0.01])
@pytest.mark.slow
def test_fields_of_both_reproduce_a_linear_solution(size):
    """It lies in P1, so any consistent scheme is exact. With the small size, SUPG is on."""
    mesh = spacetime.box_mesh(LOWER, UPPER, (4, 4, 3))
    x, wind = fd.SpatialCoordinate(mesh), fd.as_vector([1.0, 0.5, 0])
    tensor, capacity = size * (1 + x[0] + x[2]) * fd.as_matrix(TENSOR), 2 + x[1]

    def exact(t):
        return 3 * t + x[0] + 2 * x[1] - x[2]

    source = 3 * capacity + fd.div(wind * exact(0) - tensor * fd.grad(exact(0)))
    given = dict.fromkeys(range(1, 7), exact)
    transport = spacetime.Transport(mesh, tensor, wind, exact(0), given, capacity=capacity)
    *_, last = spacetime.march(transport, spacetime.TimeGrid(0, 1, 3), source)
    assert fd.errornorm(exact(1), last) < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize("diffusivity", [0.7, 0.01])
@pytest.mark.slow
def test_a_capacity_scales_the_source_and_nothing_else(diffusivity):
    plain = replace(plain_problem(), regularisation=spacetime.Regularisation())
    plain = replace(plain, transport=replace(plain.transport, diffusivity=diffusivity, decay=0.2))
    scaled = {"diffusivity": 50 * diffusivity * np.eye(3), "velocity": (50, -25, 15), "decay": 10}
    held = replace(plain, transport=replace(plain.transport, capacity=50, **scaled))
    expected, result = (spacetime.solve(each, solver_parameters=TIGHT) for each in (plain, held))
    assert result.report["amount_high"] == pytest.approx(50 * expected.report["amount_high"], 1e-3)
    result.source /= 50
    assert_same_source(result, expected)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"diffusivity": np.triu(TENSOR)}, "must be symmetric"),
        ({"diffusivity": TENSOR - 0.2 * np.eye(3)}, "lowest diffusivity"),
        ({"diffusivity": [[1, 0], [0, 1]]}, "3 components"),
        ({"capacity": 0}, "capacity must be"),
    ],
)
def test_what_is_refused(changed, message):
    problem = plain_problem()
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.march(replace(problem.transport, **changed), problem.time, 0.0)


def test_a_case_in_years(tmp_path, launch):
    (tmp_path / "wells.csv").write_text("name,x,y,z\nMW1,10,5,1\nMW2,20,5,1\n")
    (tmp_path / "samples.csv").write_text(
        "date,MW1,MW2\n2016-01-01,<0.5,ND<1\n2018-01-01,3,<1\n2020-01-01,4,2\n"
    )
    (tmp_path / "case.toml").write_text("""
        domain = { box = [[0, 0, 0], [30, 10, 2]], vertices = [4, 3, 3] }
        time = { steps = 4, unit = "yr" }
        [transport]
        diffusivity = [[5, "1 + x/30", 0], ["1 + x/30", 2, 0], [0, 0, 0.1]]
        capacity = "0.3 * (1 + z)"
        [sensors]
        positions = "wells.csv"
        readings = { file = "samples.csv", below_limit = "half" }
    """)
    assert read_case(tmp_path / "case.toml").time.end == pytest.approx(4)
    done = launch("spacetime", "check", tmp_path / "case.toml")
    assert "3, taken as half the limit (MW1: 1, MW2: 2)" in done.stdout
    assert done.stdout.endswith("The case is ready.\n")
