"""Marching on the column kernels, against PETSc's steps."""

import firedrake as fd
import numpy as np
import pytest
from examples import LOWER, UPPER, random_readings

import spacetime
from spacetime.discrete import forward, sensitivity, windows
from spacetime.discrete.model import DiscreteTransport
from spacetime.discrete.observations import Observations

pytestmark = pytest.mark.parallel
TIME = spacetime.TimeGrid(0, 1, 37)


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    monkeypatch.setattr(windows, "LENGTHS", [16])


def readings_and_sensitivity(velocity):
    box = spacetime.Box(LOWER, UPPER, (9, 8, 7), grading=(2, 1, 1))
    x, y, z = fd.SpatialCoordinate(box)
    given = {"initial": x * z, "concentration": {1: lambda t: t * z}, "flux": {5: lambda t: t}}
    transport = spacetime.Transport(box, 0.3, velocity, **given)
    sensors = random_readings(TIME, gaps=True)
    readings = spacetime.simulate(transport, TIME, lambda t: fd.sin(9 * t + y), sensors.positions)
    return readings.values, Observations(sensors, DiscreteTransport(transport, TIME)).sensitivity


@pytest.mark.parametrize("velocity", [(1, 0.5, 0), lambda t: (1 - 2 * t, t * t, 0)])
@pytest.mark.slow
def test_windows_give_what_steps_do(velocity, monkeypatch):
    expected = readings_and_sensitivity(velocity)
    monkeypatch.setattr(windows, "FEWEST_VERTICES", 0)
    for module in (forward, sensitivity):
        monkeypatch.setattr(module, "StepMatrices", None)
    found = readings_and_sensitivity(velocity)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-7)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-5 * expected[1].max())


def test_steps_take_over_from_a_window_that_fails(monkeypatch):
    expected, solve = readings_and_sensitivity((1, 0.5, 0)), windows.Windows.solve
    monkeypatch.setattr(windows, "FEWEST_VERTICES", 0)
    monkeypatch.setattr(
        windows.Windows,
        "solve",
        lambda self, window, *more: None if window.start else solve(self, window, *more),
    )
    for found, values in zip(readings_and_sensitivity((1, 0.5, 0)), expected, strict=True):
        np.testing.assert_allclose(found, values, atol=1e-7)
