"""One and two dimensions: against manufactured solutions, closed forms, and a 3D slab."""

import convergence
import firedrake as fd
import numpy as np
import pytest
from examples import TIGHT, assert_same_source
from folders import DATA

import spacetime

pytestmark = pytest.mark.parallel
LU = {"operator": "assembled", "solver_parameters": TIGHT | {"pc_type": "lu"}, "intervals": False}
in_one_and_two = pytest.mark.parametrize("axes", [1, 2])
MESHES = {
    "line": lambda: spacetime.Box([0], [4], [33]),
    "box": lambda: spacetime.Box([0, 0], [4, 2], [17, 9]),
    "interval": lambda: fd.IntervalMesh(30, 4),
    "rectangle": lambda: fd.RectangleMesh(12, 7, 4, 2, diagonal="crossed"),
    "gmsh": lambda: spacetime.read_gmsh(DATA / "meshes/pond-22.msh")[0],
}


@in_one_and_two
@pytest.mark.parametrize("scheme", convergence.SCHEMES[:2])
@pytest.mark.slow
def test_marching_has_second_order(axes, scheme):
    coarse, fine = (convergence.marched_error(cells, *scheme, axes) for cells in (16, 32))
    assert np.log2(coarse / fine) > 1.85


@in_one_and_two
@pytest.mark.slow
def test_the_optimality_system_has_second_order(axes):
    coarse, fine = (np.array(convergence.inverted_errors(cells, axes)) for cells in (8, 16))
    assert np.log2(coarse / fine).min() > 1.85


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.slow
def test_all_operators_and_preconditioners_agree(name):
    mesh, time = MESHES[name](), spacetime.TimeGrid(0, 2, 8)
    axes, random = len(fd.SpatialCoordinate(mesh)), np.random.default_rng(0)
    inflow = 11 if name == "gmsh" else 1
    transport = spacetime.Transport(mesh, 0.5, [0.5, 0][:axes], concentration={inflow: 0.1})
    positions = random.uniform(0, [4, 1.3][:axes], (60, axes))
    readings = spacetime.Readings(positions, time.times, random.uniform(size=(9, 60)))
    problem = spacetime.Problem(transport, time, readings, spacetime.Regularisation(1e-2, 1e-2))
    exact = spacetime.solve(problem, **LU)
    # Two levels in space need a lattice.
    coarse = {"schwarz_coarsen_space": 1 if name in ("rectangle", "gmsh") else 2}
    for pc, more in [
        ("ColumnSchwarzPC", {}),
        ("RepresenterPC", {}),
        ("SchwarzPC", {"schwarz_levels": 2, "schwarz_space_parts": 2} | coarse),
    ]:
        options = TIGHT | {"pc_type": "python", "pc_python_type": f"spacetime.{pc}"} | more
        for operator in ("tensor", "assembled"):
            how = {"operator": operator, "solver_parameters": options, "intervals": False}
            assert_same_source(spacetime.solve(problem, **how), exact)


@pytest.mark.parametrize("name", ["pond-22.msh", "pond-41-binary.msh"])
def test_triangles_from_gmsh_keep_their_area_and_names(name):
    mesh, markers = spacetime.read_gmsh(DATA / "meshes" / name, refine=1)
    assert markers == {"inflow": 11, "outflow": 12}
    x, _ = fd.SpatialCoordinate(mesh)
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(8 - 0.16)
    assert fd.assemble(x * fd.ds(12)) == pytest.approx(8)


def leak_readings(axes, place, rate, positions, times):
    """The closed form for a steady leak from t = 0, in a flow of 0.5 with the diffusivity 0.05."""
    ages = times[:, None, None] * (np.arange(2000) + 0.5) / 2000 + 1e-12
    offsets = positions - place
    squares = (offsets[:, :1] - 0.5 * ages) ** 2 + np.sum(offsets[:, 1:] ** 2, axis=1)[:, None]
    puffs = np.exp(-squares / (0.2 * ages)) / (0.2 * np.pi * ages) ** (axes / 2)
    values = rate * times[:, None] * puffs.mean(axis=2)
    noise = 0.01 * values.max()
    values += noise * np.random.default_rng(0).standard_normal(values.shape)
    return spacetime.Readings(positions, times, values, absolute_noise=noise)


@in_one_and_two
@pytest.mark.slow
def test_locate_finds_a_leak(axes):
    place, time = np.array([1.5, 0.2][:axes]), spacetime.TimeGrid(0, 10, 40)
    box = spacetime.Box([0, -2][:axes], [6, 2][:axes], [61, 41][:axes])
    transport = spacetime.Transport(box, 0.05, [0.5, 0][:axes], open_boundaries=[1, 2])
    rows = [(x, y) for x in (1.1, 2.2, 3, 4.5) for y in (-0.4, 0.1, 0.6)[: 2 * axes - 1]]
    readings = leak_readings(axes, place, 3.0, np.array(rows)[:, :axes], time.times)
    [leak] = spacetime.locate(spacetime.Problem(transport, time, readings)).table
    assert [leak[name] for name in "xy"[:axes]] == pytest.approx(place, abs=0.1)
    assert leak["rate"] == pytest.approx(3, rel=0.1)
    assert "z" not in leak.dtype.names
