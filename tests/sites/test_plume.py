from datetime import UTC, datetime

import numpy as np
import pytest

import spacetime
from spacetime.sites.dispersion import plume
from spacetime.sites.dispersion.ground import Ground
from spacetime.sites.dispersion.open_air import Weather
from spacetime.sites.dispersion.protocol import AIR_PARAMETERS, LAG, Emission, Row
from spacetime.sites.dispersion.stability import solar_elevations, spread_factors

STEPS, STILL = 12, np.zeros((2, AIR_PARAMETERS))
SPAN, ONES, NONE = slice(0, STEPS), np.ones((1, STEPS)), np.zeros((0, STEPS))


def dispersion(sensors, wind, ends=None, origin=(0, 0, 0)):
    levels, corner = 60.0 * np.arange(STEPS + 1), np.array([200, 200, 10.0])
    readings = spacetime.Readings(
        np.add(sensors, origin), [], np.empty((0, len(sensors))), ends=ends
    )
    ground = Ground(origin - corner * [1, 1, 0], origin + corner, lambda x, y, z: z < 9, 100.0)
    return plume.Plume(levels, Weather(levels, wind + 0 * levels, None), readings, ground)


def values(model, place, air=STILL, size=0.0):
    emission = Emission(np.array([place], float), size, ONES[0])
    return model.respond(SPAN, air, emission, NONE, ONES)


def test_all_that_is_emitted_passes_a_ring_around_the_source():
    angles, heights = np.linspace(-np.pi, np.pi, 360, endpoint=False), np.arange(0.25, 40, 0.5)
    ring = [(60 * np.cos(a), 60 * np.sin(a), z) for a in angles for z in heights]
    found = values(dispersion(ring, 5j), (0, 0, 3)).values[0].sum()
    assert found * 5 * 0.5 * (2 * np.pi * 60 / 360) == pytest.approx(1, abs=0.01)


def test_it_is_the_textbook_plume_near_its_axis():
    sensors = np.array([(80, y, z) for y in (0, 6, -12) for z in (0, 2, 7)], float)
    _, y, z = sensors.T
    # Draxler's and Briggs's bends, the first size, and the meander.
    spread = np.hypot(0.18, 0.25 / 6)
    wide = np.hypot(80 * spread / (1 + 0.9 * (80 / 4 / 300) ** 0.5), 1.2)
    deep = np.hypot(80 * spread / 2 / 1.12**0.5, 0.4)
    vertical = sum(np.exp(-((z + sign * 2) ** 2) / (2 * deep**2)) for sign in (-1, 1))
    expected = np.exp(-(y**2) / (2 * wide**2)) * vertical / (2 * np.pi * 6 * wide * deep)
    np.testing.assert_allclose(values(dispersion(sensors, 6), (0, 0, 2)).values[5], expected, 0.03)


def test_the_derivatives_are_those_of_the_values():
    sensors = [(40, 9, 2), (25, -6, 1), (70, 25, 4)]
    model, place = (
        dispersion(sensors, 3 * np.exp(0.02j * np.arange(STEPS + 1))),
        np.array([1, 2, 3]),
    )
    base = STILL + 0.1 * np.eye(AIR_PARAMETERS)[LAG]
    found = values(model, place, base, 4.0)

    def assert_slope(derivatives, changed, step=0.01):
        expected = (changed(step).values - changed(-step).values)[2:-1] / (2 * step)
        np.testing.assert_allclose(derivatives[2:-1], expected, atol=0.05 * abs(expected).max())

    for derivatives, axis in zip(found.rows[Row.BY_PATH :], np.eye(3), strict=True):
        assert_slope(
            derivatives, lambda by, axis=axis: values(model, place + by * axis, base, 4.0), 0.1
        )
    for derivatives, part in zip(
        found.rows[Row.BY_AIR : Row.BY_PATH], np.eye(AIR_PARAMETERS), strict=True
    ):
        assert_slope(derivatives, lambda by, part=part: values(model, place, base + by * part, 4.0))
    assert_slope(found.rows[Row.BY_SIZE], lambda by: values(model, place, base, 4 * np.exp(by)))
    assert (found.plume_edge >= found.values).all()


def test_many_places_at_once_in_map_coordinates():
    origin, places = np.array([5e5, 6e6, 0]), np.array([(0.1, 2.2, 1), (-20.3, 5.4, 4)])
    sensors, wind = [(40, 9, 2), (25, -6, 1)], 3 * np.exp(0.05j * np.arange(STEPS + 1))
    far = dispersion(sensors, wind, origin=origin).couple(
        SPAN, STILL, origin + places, 0.0, ONES[0]
    )
    for k, place in enumerate(places):
        np.testing.assert_allclose(
            far[..., k], values(dispersion(sensors, wind), place).values, 1e-3
        )


def test_a_beam_reads_the_mean_along_it():
    line = np.linspace((40, -30, 2), (50, 30, 2), 200)
    beam = values(dispersion(line[:1], 3, line[-1:]), (0, 3, 1)).values[0, 0]
    assert beam == pytest.approx(values(dispersion(line, 3), (0, 3, 1)).values[0].mean(), rel=0.02)


def test_the_sun_stands_where_the_almanac_has_it():
    def elevation(longitude, latitude, *date):
        seconds = datetime(*date, tzinfo=UTC).timestamp()
        return solar_elevations(np.array(seconds), longitude, latitude)

    assert elevation(0, 51.48, 2025, 6, 21, 12, 2) == pytest.approx(90 - 51.48 + 23.44, abs=0.1)
    assert elevation(-105, 40.6, 2022, 12, 21, 18, 58) == pytest.approx(90 - 40.6 - 23.44, abs=0.1)
    assert elevation(151.2, -33.9, 2025, 3, 20, 14, 3) == pytest.approx(-56.1, abs=0.3)


def test_a_plume_is_deep_on_a_calm_noon_and_shallow_on_a_calm_night():
    factors = spread_factors(np.array([70, -20, 40, -20]), np.array([1, 1, 8, 8]))
    np.testing.assert_allclose(factors[0] ** 2, [0.22 / 0.08, 0.04 / 0.08, 1, 1])
    np.testing.assert_allclose(factors[1] ** 2, [0.20 / 0.06, 0.016 / 0.06, 1, 1])
