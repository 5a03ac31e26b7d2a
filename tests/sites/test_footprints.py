"""Footprints against the forward run, which shares only its matrices with them."""

import firedrake as fd
import numpy as np
import pytest
from examples import LOWER, UPPER, in_sorted_order, random_readings
from folders import ROOM

import spacetime
from spacetime.discrete.model import DiscreteTransport
from spacetime.discrete.observations import Observations
from spacetime.sites.dispersion.mesh import marching, scratch
from spacetime.sites.dispersion.mesh.flow import Flow
from spacetime.sites.dispersion.mesh.region import MeshRegion
from spacetime.sites.dispersion.protocol import AIR_PARAMETERS, MIXING, SPEED, TURN, Emission
from spacetime.solvers.tensor import panels
from spacetime.solvers.tensor.distribution import multiply

pytestmark = pytest.mark.three_ranks


def box(wind, **more):
    mesh = spacetime.box_mesh(LOWER, UPPER, (6, 7, 5))
    x, _, z = fd.SpatialCoordinate(mesh)
    given = {"initial": x * z, "concentration": {1: lambda t: t * z}, "flux": {5: 0.1}}
    return spacetime.Transport(mesh, 0.05, wind, open_boundaries=[2, 3, 4], **given, **more)


def turning(speed):
    return spacetime.Series.from_compass([0, 1, 2], speed * np.array([1, 0.6, 1]), [270, 200, 120])


def identity_error(transport, readings, time, tolerance=1e-8):
    model = DiscreteTransport(transport, time)
    seen, sites = Observations(readings, model), MeshRegion(model, None, 1)
    flow = Flow(transport, model, seen, may_divide=False)
    footprints = flow.footprints(sites, tolerance)
    points = transport.mesh.coordinates.dat.data_ro
    source = 2 + np.sin(points @ [[3], [5], [7]] + 4 * time.times)
    levels = [each.dat.data_ro for each in spacetime.march(transport, time, source)]
    expected = seen.modelled(np.column_stack(levels))

    loads = multiply(model.matrix(model.mass), model.vertices, source)
    rates = model.vertices.allgather(loads[:, 1:] + loads[:, :-1])[sites.order] / 2
    found = (footprints.readings_of(rates).reshape(time.steps, -1) + flow.without_source()).T
    return np.nanmax(abs(found - expected)) / np.nanmax(abs(expected)), footprints


@pytest.mark.parametrize(
    "wind", [turning(0.2), turning(2.0), (1.0, 0.5, 0.0)], ids=["turning", "supg", "steady"]
)
def test_on_a_box_with_gaps_decay_and_given_values(wind):
    time = spacetime.TimeGrid(0, 2, 9)
    assert identity_error(box(wind, decay=0.3), random_readings(time, 13, True), time)[0] < 1e-5


@pytest.mark.slow
def test_for_a_moving_sensor_and_a_wind_that_does_not_separate():
    time, transport = spacetime.TimeGrid(0, 2, 4), box(turning(0.2))
    x = fd.SpatialCoordinate(transport.mesh)[0]
    wavy = spacetime.Transport(transport.mesh, 0.5, lambda t: (0, fd.sin(x - t), 0))
    still = random_readings(spacetime.TimeGrid(0, 2, 12), 3)
    path = spacetime.Series([0, 2], [LOWER, UPPER])
    readings = spacetime.Readings(still.positions, still.times, still.values, paths={"1": path})
    for each in (transport, wavy):
        assert identity_error(each, readings, time)[0] < 1e-5


@pytest.mark.slow
def test_on_a_gmsh_mesh_in_a_turning_wind():
    mesh, names = spacetime.read_gmsh(ROOM / "room.msh.gz")
    transport = spacetime.Transport(
        mesh,
        0.5,
        turning(2.0),
        concentration={names["inlet"]: 0.1},
        open_boundaries=[names["outlet"]],
    )
    time = spacetime.TimeGrid(0, 2, 5)
    readings = random_readings(time, 5, lower=(0.5, 0.5, 2.0), upper=(2.0, 2.0, 2.5))
    assert identity_error(transport, readings, time)[0] < 1e-5


def test_footprints_die_when_the_air_has_left():
    mesh, time = spacetime.box_mesh(LOWER, UPPER, (9, 4, 3)), spacetime.TimeGrid(0, 12, 120)
    wind = spacetime.Series([0, 12], [[1, 0, 0], [1.2, 0, 0]])
    transport = spacetime.Transport(mesh, 0.1, wind, open_boundaries=[1, 2])
    error, footprints = identity_error(transport, random_readings(time, 8), time, 1e-4)
    assert error < 3e-3
    assert max(block.count for block in footprints.blocks) < 8 * 40


def test_footprints_in_a_file_respond_as_those_in_memory(monkeypatch):
    time, random = spacetime.TimeGrid(0, 2, 9), np.random.default_rng(0)
    case = box(turning(2.0)), random_readings(time, 13, True), time
    _, in_memory = identity_error(*case)
    for module in (marching, scratch):
        monkeypatch.setattr(module, "MOST_HELD", 0)
    error, in_file = identity_error(*case)
    assert isinstance(in_file, scratch.FootprintsInFile)
    assert error < 1e-5
    for places in (1, 9, 9, 1):
        given = random.uniform(LOWER, UPPER, (places, 3)), *random.uniform(size=(2, 9, 2))
        np.testing.assert_array_equal(in_file.respond(*given), in_memory.respond(*given))


@pytest.mark.parametrize("most_held", [0, 1e9])
def test_the_kept_sum_of_steady_steps_responds_as_each_step_does(monkeypatch, most_held):
    time, random = spacetime.TimeGrid(0, 2, 9), np.random.default_rng(0)
    for module in (marching, scratch):
        monkeypatch.setattr(module, "MOST_HELD", most_held)
    _, found = identity_error(box(turning(2.0)), random_readings(time, 13, True), time)
    rates = np.array([0, 0.3, 1, 1, 1, 0, 1, 0.8, 0])[:, None]
    given = [(each, rates * [2, 5], rates * 3) for each in random.uniform(LOWER, UPPER, (5, 1, 3))]
    by_step = [found.respond(*each) for each in given]
    monkeypatch.setattr("spacetime.sites.dispersion.mesh.footprints.LONG", 4)
    for each, expected in zip(given, by_step, strict=True):
        np.testing.assert_allclose(found.respond(*each), expected, atol=1e-5 * expected.max())
    assert found._sums


def test_in_a_steady_wind_some_sensors_footprints_die_before_the_others():
    mesh, time = spacetime.box_mesh(LOWER, UPPER, (17, 3, 3)), spacetime.TimeGrid(0, 3, 60)
    transport = spacetime.Transport(mesh, 0.05, (1, 0, 0), open_boundaries=[1, 2])
    positions = np.linspace(UPPER, LOWER, 70)
    readings = spacetime.Readings(positions, time.times, np.ones((61, 70)))
    assert identity_error(transport, readings, time, 1e-4)[0] < 3e-3


def test_a_direct_solve_takes_over_from_an_iteration_that_fails(monkeypatch):
    monkeypatch.setattr(panels, "MOST_PRODUCTS", 1)
    time = spacetime.TimeGrid(0, 2, 3)
    assert identity_error(box(turning(0.2)), random_readings(time), time)[0] < 1e-5


def test_interpolation_is_exact_for_quadratics_and_finds_the_regions_edge():
    mesh = spacetime.box_mesh((0, 0, 0), (6, 6, 6), (7, 7, 7))
    x, _, z = fd.SpatialCoordinate(mesh)
    model = DiscreteTransport(spacetime.Transport(mesh, 1.0), spacetime.TimeGrid(0, 1, 1))
    sites = MeshRegion(model, fd.And(z < 3.7, x > -1), 1)
    np.testing.assert_array_equal(sites.points, in_sorted_order(mesh, mesh.coordinates.dat.data_ro))

    def quadratic(points):
        return (points @ [1, 2, -1]) ** 2 + points[:, 1] ** 2

    points = np.random.default_rng(0).uniform(1, [5, 5, 3.7], (50, 3))
    matrix, distances = sites.interpolation(points), sites.violations(points)[:, 0]
    np.testing.assert_allclose(
        matrix @ quadratic(sites.points[sites.kept]), quadratic(points), 1e-4
    )
    assert not distances.any()
    beyond = sites.violations(np.array([[4, 3, 3.9], [4, 6.5, 1], [4, 3, -0.25]]))[:, 0]
    np.testing.assert_allclose(beyond, [0.2, 0.5, 0.25])


def windy_box(steps):
    mesh, time = (
        spacetime.box_mesh((0, 0, 0), (12, 10, 6), (13, 11, 7)),
        spacetime.TimeGrid(0, 24, steps),
    )
    wind = spacetime.Series.from_compass([0, 24], [0.9, 0.9], [280, 240])
    transport = spacetime.Transport(mesh, 0.6, wind, open_boundaries=[1, 2, 3, 4, 6])
    sensors = [(7, 4, 1), (8, 6.5, 2), (9, 5, 3)]
    readings = spacetime.Readings(sensors, time.times, np.ones((steps + 1, 3)))
    model = DiscreteTransport(transport, time)
    return Flow(transport, model, Observations(readings, model)), MeshRegion(model, None, 3)


def readings_from(flow, region, emission):
    none = np.zeros((len(emission.rates), 0))
    found = flow.footprints(region, 1e-5).respond(emission.points, emission.rates[:, None], none)
    return found.reshape(len(emission.rates), -1)


def test_long_steps_are_divided_and_give_the_means_of_short_ones():
    (long, region), (short, _) = windy_box(3), windy_box(9)
    assert (long.substeps, short.substeps) == (3, 1)
    place, rates = np.array([[3.2, 4.4, 1.5]]), np.array([1.0, 0.0, 2.0])
    expected = readings_from(short, region, Emission(place, 0, np.repeat(rates, 3)))
    found = readings_from(long, region, Emission(place, 0, rates))
    np.testing.assert_allclose(
        found, expected.reshape(3, 3, -1).mean(axis=1), atol=1e-3 * found.max()
    )


@pytest.mark.parametrize("part", [TURN, SPEED, MIXING])
def test_the_sensitivities_to_the_air_are_those_of_footprints_marched_again(part):
    (flow, region), change = windy_box(12), 0.02 * np.eye(AIR_PARAMETERS)[part]
    emission = Emission(np.array([[3.2, 4.4, 1.5]]), 0, np.ones(12))
    more, less = (
        readings_from(flow.with_air(each), region, emission) for each in (change, -change)
    )
    expected = np.log(more[4:] / less[4:]) / 0.04
    found = flow.sensitivities(region, [emission])[part, 4:]
    np.testing.assert_allclose(found, expected, atol=0.15 * abs(expected).max())
