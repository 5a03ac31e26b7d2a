import firedrake  # noqa: F401
import numpy as np
import pytest
import shapely
from mpi4py import MPI

import spacetime
from spacetime.problem.buildings import Building, Buildings
from spacetime.sites.dispersion.buildings.dispersion import AmongBuildings
from spacetime.sites.dispersion.buildings.library import Library
from spacetime.sites.dispersion.buildings.region import BuiltGround
from spacetime.sites.dispersion.buildings.steady import SteadyTransport
from spacetime.sites.dispersion.open_air import Weather
from spacetime.sites.dispersion.protocol import AIR_PARAMETERS, LAG, Emission, Row
from spacetime.sites.wind import site_winds
from spacetime.sites.wind.field import SCHMIDT, Wind
from spacetime.sites.wind.grid import WindGrid, grid_around
from spacetime.sites.wind.interpolation import rows_at
from spacetime.sites.wind.site_winds import DIRECTIONS, SiteWinds

SENSORS = np.array([[22, 3, 2], [-20, 14, 2], [3, -21, 3.0]])
HALL = shapely.Polygon([(-8, -6), (7, -1), (4, 8), (-11, 3)])
BUILDINGS, LEAK = Buildings([Building("hall", HALL, 8)]), np.array([[-4.3, -9.1, 1.4]])


def readings(positions=SENSORS, ends=None):
    return spacetime.Readings(positions, [], np.empty((0, len(positions))), ends=ends)


def library(buildings=BUILDINGS, roughness=0.05, sensors=SENSORS, comm=MPI.COMM_WORLD):
    winds = SiteWinds(grid_around(buildings, SENSORS), roughness, comm)
    return Library(winds, readings(sensors), 11)


class EvenWinds(SiteWinds):
    """A speed of 2, and a diffusivity of 2.5 at the first level of mixing."""

    def __getitem__(self, number):
        (x, y, z), angle = self.grid.is_solid.shape, DIRECTIONS[number]
        u, v = np.full((x + 1, y, z), 2 * np.cos(angle)), np.full((x, y + 1, z), 2 * np.sin(angle))
        cells = np.ones((x, y, z))
        return Wind(u, v, np.zeros((x, y, z + 1)), 2.5 * SCHMIDT * cells, 0 * cells, 0.0)


@pytest.mark.slow
def test_without_buildings_the_library_is_the_closed_form():
    flat = np.concatenate([[-60, -45, -36], np.arange(-30, 31, 2), [36, 45, 60]])
    planes = flat, flat, np.array([0, 1, 2, 3, 4, 6, 8, 10, 13, 17, 22, 30, 42.0])
    grid = WindGrid(np.array([2, 1, 0.0]), 0.3, planes, np.zeros((36, 36, 12), bool), 8.0, 0.0)
    found = Library(EvenWinds(grid, 0.05, MPI.COMM_SELF), readings(), 6)
    found.open()
    places = np.random.default_rng(0).uniform([-12, -12, 0], [12, 12, 5], (40, 3))
    along = np.column_stack([np.cos(DIRECTIONS + 0.3), np.sin(DIRECTIONS + 0.3), 0 * DIRECTIONS])
    exact = 0
    for image in (places, places * [1, 1, -1]):
        offsets = SENSORS - image[:, None]
        distances = np.linalg.norm(offsets, axis=2)[:, None]
        behind = distances - np.einsum("psk,dk->pds", offsets, along)
        exact = exact + np.exp(-2 * behind / 5) / (4 * np.pi * 2.5 * distances)
    errors = (found.at(places, 1)[:, 0, :, 0] - exact) / exact.max(axis=1, keepdims=True)
    assert abs(errors).max() < 0.08
    assert np.sqrt(np.mean(errors**2)) < 0.015


@pytest.mark.parametrize("number", [0, 13, 22])
def test_what_is_emitted_leaves_the_domain(coarse_wind, number):
    winds = library().winds
    grid, wind = winds.grid, winds[number]
    load = rows_at(grid.planes, grid.is_solid, grid.from_site(LEAK))
    field = SteadyTransport(grid.planes).solve(wind[:3], [wind.diffusivity], load, False)[..., 0, 0]
    leaving = 0
    for axis, side in [(0, 0), (0, -1), (1, 0), (1, -1), (2, -1)]:
        outward, own = wind[axis].take(side, axis) * (1 if side else -1), field.take(side, axis)
        # Each square's two triangles share the diagonal that points downwind and up.
        rising, falling = own[1:, 1:] + own[:-1, :-1], own[:-1, 1:] + own[1:, :-1]
        downwind = np.delete([np.cos(DIRECTIONS[number]), np.sin(DIRECTIONS[number]), 1], axis)
        means = (rising + falling + (rising if downwind.prod() >= 0 else falling)) / 6
        areas = np.outer(*(each for k, each in enumerate(grid.widths) if k != axis))
        leaving += np.sum(np.maximum(outward, 0) * means * areas)
    assert leaving == pytest.approx(1, abs=0.01)


@pytest.mark.parallel
@pytest.mark.slow
def test_footprints_are_the_forward_run_and_a_stopped_library_goes_on(coarse_wind, monkeypatch):
    found, traced, trace = library(roughness=0.07), [], Library._trace

    def stopping(self, number):
        if number >= 20 and limit:
            raise spacetime.InputError("stopped")
        traced.append(number)
        trace(self, number)

    monkeypatch.setattr(Library, "_trace", stopping)
    limit = True
    with pytest.raises(spacetime.InputError, match="stopped"):
        found.open()
    limit = False
    for _ in range(2):
        (found := library(roughness=0.07)).open()
    assert sorted(MPI.COMM_WORLD.allreduce(traced)) == list(range(36))
    forward = found.of_leaks(LEAK, [1, 9, 17, 25, 33])[0, 1::8]
    np.testing.assert_allclose(found.at(LEAK, 1)[0, 0, 1::8], forward, atol=0.02 * forward.max())

    higher = Buildings([Building("hall", HALL, 9)])
    changed = [
        library(higher, 0.07),
        library(roughness=0.08),
        library(roughness=0.07, sensors=SENSORS + 0.1),
    ]
    assert found.is_stored
    assert not any(each.is_stored for each in changed)


def test_footprints_that_were_zeroed_in_part_are_made_again(coarse_wind):
    (found := library(roughness=0.07)).open()
    before = found.at(LEAK, 1)
    if MPI.COMM_WORLD.rank == 0:
        content = found._path().read_bytes()
        found._path().unlink()
        found._path().write_bytes(content[:200].ljust(len(content), b"\0"))
    found = library(roughness=0.07)
    assert not found.is_stored
    found.open()
    np.testing.assert_allclose(found.at(LEAK, 1), before, atol=1e-3 * before.max())


def test_a_damaged_wind_is_computed_again_and_a_changed_model_too(
    coarse_wind, monkeypatch, tmp_path
):
    winds = library().winds
    first = winds[3]
    (winds.folder / "wind-03.npz").write_bytes(b"PK\x03\x04 cut short")
    assert np.array_equal(winds[3].u, first.u)
    (tmp_path / "model.py").write_text("other")
    monkeypatch.setattr(site_winds, "MODEL", [tmp_path / "model.py"])
    assert library().winds.folder != winds.folder
    monkeypatch.setenv("SPACETIME_SITES", str(tmp_path / "model.py"))
    with pytest.raises(spacetime.InputError, match="Set SPACETIME_SITES"):
        library()


def ground(grid):
    corners = np.array([-40, -40, 0.0]), np.array([40, 40, 11.0])
    return BuiltGround(*corners, lambda x, y, z: z < 11, 42, BUILDINGS, grid)


def test_the_way_out_of_a_building_is_through_its_nearest_wall_or_its_roof(coarse_wind):
    region, wall = ground(library().winds.grid), np.array([-0.5, -3.5, 0])
    inward = np.array([-1, 3, 0]) / np.sqrt(10)
    points = np.array([wall + 0.5 * inward + [0, 0, 1], [-2, 1, 7], [-2, 1, 9], [20, 0, 1]])
    expected = [[0.5, *inward], [1, 0, 0, -1], [0] * 4, [0] * 4]
    np.testing.assert_allclose(region.violations(points), expected, atol=1e-9)
    assert region.usual_heights(points).tolist() == [1.5, 9.5, 9.5, 1.5]
    assert not region.violations(region.places)[:, 0].round(9).any()


@pytest.mark.parametrize(("size", "moves", "gusts"), [(0.0, 0, 1), (2.5, 0, 1), (0.0, 1, 2)])
@pytest.mark.slow
def test_derivatives_are_those_of_differences(coarse_wind, size, moves, gusts):
    found, steps = library(), 40
    found.open()
    times = 60 * np.arange(-2 * gusts, (steps + 2) * gusts) / gusts
    weather = Weather(times, (5 + np.sin(times / 400)) * np.exp(1j * times / 350), None)
    levels, region = 60.0 * np.arange(steps + 1), ground(found.winds.grid)
    dispersion = AmongBuildings(levels, weather, readings(), region, found, 9.0)
    span, ones, air = slice(0, steps), np.ones((1, steps)), np.full((2, AIR_PARAMETERS), 0.2)
    points = LEAK + moves * np.outer(np.arange(steps), [0.0, 0.001, 0])[: steps if moves else 1]

    def respond(air=air, shift=0.0, size=size):
        return dispersion.respond(span, air, Emission(points + shift, size, ones[0]), ones, ones)

    def check(derivative, changed, tolerance=0.02):
        difference = (changed(0.01).values - changed(-0.01).values) / 0.02
        assert np.linalg.norm(derivative - difference) <= tolerance * np.linalg.norm(difference)

    response = respond()
    for k, unit in enumerate(np.eye(AIR_PARAMETERS)):
        check(
            response.rows[Row.BY_AIR + k],
            lambda h, u=unit: respond(air + h * u),
            0.1 if k == LAG else 0.02,
        )
    for k, unit in enumerate(np.eye(3)):
        check(response.rows[Row.BY_PATH + k], lambda h, u=unit: respond(shift=h * u))
    check(response.rows[Row.BY_SIZE], lambda h: respond(size=size * np.exp(h)))
    if not moves:
        coupled = dispersion.couple(span, air, points, size, ones[0])[..., 0]
        np.testing.assert_allclose(coupled, response.values, rtol=1e-3, atol=1e-9)
