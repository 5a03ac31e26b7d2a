import firedrake  # noqa: F401
import numpy as np
import pytest
import shapely
from folders import SHARED
from scipy.interpolate import RegularGridInterpolator
from shapely import affinity

import spacetime
from spacetime.case.file import read_case
from spacetime.flow.cfd_file import CfdField
from spacetime.problem.buildings import Building, Buildings
from spacetime.sites.wind.grid import WindGrid, grid_around
from spacetime.sites.wind.momentum import WindSolver

CORNERS = np.array([[-30, -30, 2], [30, 30, 2], [-30, 30, 2], [30, -30, 2.0]])
HALL = Building("hall", shapely.box(-7.3, -10.6, 6.1, 9.2), 8.7)
STATION = SHARED / "cases/station"


def test_open_ground_keeps_the_logarithmic_wind():
    planes = np.linspace(0, 400, 21), np.linspace(0, 400, 21), 60 * np.linspace(0, 1, 13) ** 1.7
    grid = WindGrid(np.zeros(3), 0.0, planes, np.zeros((20, 20, 12), bool), 8.0, 0.0)
    wind, z = WindSolver(grid, 0.1).solve(0.5), grid.centres[2]
    expected = np.outer(np.log((z + 0.1) / 0.1) / 0.4, [np.cos(0.5), np.sin(0.5), 0])
    np.testing.assert_allclose(wind.in_cells[16, 14], expected, rtol=0.01, atol=0.02)
    np.testing.assert_allclose(wind.viscosity[16, 14], 0.4 * (z + 0.1), rtol=0.02)


@pytest.mark.parametrize("degrees", [0, 140])
def test_the_wind_has_no_divergence_crosses_no_wall_and_turns_back_in_the_wake(degrees):
    tank = Building("tank", shapely.Point(-22, 24).buffer(6), 12)
    grid = grid_around(Buildings([HALL, tank]), CORNERS)
    wind = WindSolver(grid, 0.05).solve(np.radians(degrees))
    widths = np.ix_(*grid.widths)
    divergence = sum(np.diff(wind[axis], axis=axis) / widths[axis] for axis in range(3))
    assert abs(divergence).max() < 1e-3 * abs(wind.u).max() / grid.cell_size
    for axis in range(3):
        for side in (np.s_[:-1], np.s_[1:]):
            assert not wind[axis][*[np.s_[:]] * axis, side][grid.is_solid].any()
    assert not wind.w[..., 0].any()
    behind = RegularGridInterpolator(grid.centres, wind.in_cells)(
        grid.from_site(np.array([11, 0, 2]))
    )
    assert degrees or behind[0, 0] < 0


def test_the_grid_turns_with_the_site_and_its_planes_lie_on_the_walls():
    straight = grid_around(Buildings([HALL]), CORNERS)
    volumes = np.prod(np.meshgrid(*straight.widths, indexing="ij"), axis=0)
    assert volumes[straight.is_solid].sum() == pytest.approx(13.4 * 19.8 * 8.7, rel=1e-3)
    places = CORNERS.copy()
    places[:, :2] = shapely.get_coordinates(
        affinity.rotate(shapely.multipoints(CORNERS), 30, (0, 0))
    )
    hall = HALL._replace(outline=affinity.rotate(HALL.outline, 30, (0, 0)))
    turned = grid_around(Buildings([hall]), places + 0)
    assert np.degrees(turned.turn) == pytest.approx(30)
    assert np.array_equal(turned.is_solid, straight.is_solid)


def test_a_large_site_is_coarsened_with_a_notice_and_a_huge_one_refused():
    [notice] = grid_around(Buildings([HALL]), CORNERS * [8, 8, 1]).notices
    assert "480 m across" in notice
    assert "coarsened" in notice
    with pytest.raises(spacetime.InputError, match=r"3000 m across.*too coarse"):
        grid_around(Buildings([HALL]), CORNERS * [50, 50, 1])
    with pytest.raises(spacetime.InputError, match="same coordinates"):
        grid_around(Buildings([HALL]), CORNERS + np.array([5e5, 5e6, 0]))


def test_a_building_that_the_cells_miss_is_named():
    mast = Building("mast", shapely.Point(20.3, -20.3).buffer(0.05), 9)
    [notice] = grid_around(Buildings([HALL, mast]), CORNERS).notices
    assert notice.endswith("thinner or lower: mast")


@pytest.mark.skipif(not STATION.exists(), reason="the shared station is absent")
def test_the_wind_at_the_station_is_that_of_openfoam():
    grid = read_case(STATION / "case.toml").outdoors.grid
    wind, friction = WindSolver(grid, 0.05).solve(np.pi / 4), 3 * 0.4 / np.log(201)
    points = np.mgrid[-41:42:2, -41:42:2, 0.5:12:2].reshape(3, -1).T
    ours = [
        friction * RegularGridInterpolator(grid.centres, each)(grid.from_site(points))
        for each in (wind.in_cells, wind.viscosity)
    ]
    velocity, viscosity = (
        CfdField(STATION / "flow.vtu", (k,), 1, (1, 3)).at(points) for k in ("U", "nut")
    )
    is_air = ~np.isnan(viscosity[:, 0])
    assert np.linalg.norm((ours[0] - velocity)[is_air]) < 0.15 * np.linalg.norm(velocity[is_air])
    assert 0.8 < np.median((ours[1] / viscosity[:, 0])[is_air]) < 1.25
