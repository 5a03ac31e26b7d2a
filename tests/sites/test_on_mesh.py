"""Leaks from closed-form plumes, which no mesh made."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from leak_study import matched
from open_yard import TrueLeak, plume, random_yard, steady_leak, yard_mesh

import spacetime

PLACE = (21.3, 14.7, 2.6)


@pytest.fixture(scope="module")
def mesh():
    return yard_mesh()


def with_values(yard, values, **more):
    old = yard.readings
    noise = {"absolute_noise": old.absolute_noise, "relative_noise": old.relative_noise}
    return replace(
        yard, readings=spacetime.Readings(old.positions, old.times, values, **noise | more)
    )


def assert_found(yard, result, within=1.0):
    assert len(result.table) == len(yard.leaks)
    pairs = matched(np.array([leak.means() for leak in yard.leaks]), result.table)
    truth, best, low, high = pairs.transpose(1, 0, 2)
    assert np.linalg.norm((best - truth)[:, :3], axis=1).max() < within
    np.testing.assert_allclose(best[:, 3], truth[:, 3], rtol=0.2)
    assert ((low <= truth) & (truth <= high)).mean() >= 0.75
    assert (high - low)[:, :3].max() < 3 * within


@pytest.mark.slow
def test_two_leaks_that_switch_and_their_candidates(mesh):
    leaks = [steady_leak(PLACE, 30, 0, 185), steady_leak((31, 20.5, 4.4), 14, 94, 300)]
    yard = random_yard(1, leaks, 20, 0.03)
    candidates = {"far": (10, 5, 1), "tank": PLACE, "next to it": (24, 14.7, 2.6)}
    result = spacetime.locate(yard.problem(mesh), candidates=candidates)
    assert_found(yard, result)
    np.testing.assert_allclose(
        result.table[["start", "end"]].tolist(), [[0, 185], [94, 300]], atol=4
    )
    assert result.probabilities.argmax(axis=1).tolist() == [1, 3]
    assert result.probabilities.max(axis=1).min() > 0.95
    assert result.rates[0, 0, 20:].tolist() == [0] * 10


def test_a_leak_that_comes_back_is_one_leak(mesh):
    yard = random_yard(
        2, [steady_leak(PLACE, 20, 20, 90), steady_leak(PLACE, 20, 190, 260)], 15, 0.03
    )
    result = spacetime.locate(yard.problem(mesh))
    [leak] = result.table
    assert (leak["start"], leak["end"]) == pytest.approx((20, 260), abs=4)
    assert leak["rate"] == pytest.approx(20 * 140 / 240, rel=0.15)
    assert result.rates[0, 0, 11:17].max() < 2


def test_backgrounds_gaps_and_unstated_noise_in_any_units(mesh):
    yard = random_yard(3, [steady_leak(PLACE, 20)], 16, 0.03)
    backgrounds = np.linspace(1.8, 2.2, 16)
    values = 1e6 * (yard.readings.values + backgrounds)
    values[10:30, 3] = values[:, 5] = np.nan
    more = {"background": "estimate", "factor": 1e-15, "absolute_noise": 0, "relative_noise": 0}
    result = spacetime.locate(with_values(yard, values, **more).problem(mesh))
    assert_found(replace(yard, leaks=[steady_leak(PLACE, 20e-9)]), result)
    # Where the plume is nearly steady, the model's error passes for background.
    allowed = 0.01 + 0.15 * yard.readings.values.mean(axis=0)
    assert np.delete(abs(result.sensors.background / 1e6 - backgrounds) < allowed, 5).all()


def test_the_detection_limit_is_what_it_says(mesh):
    yard = random_yard(4, 0, 12, 0.03)
    empty = spacetime.locate(yard.problem(mesh))
    assert len(empty.table) == 0
    vertex = np.linalg.norm(empty.vertices - (22, 14, 2), axis=1).argmin()
    leak = steady_leak(empty.vertices[vertex], empty.detection_limit[vertex])
    signal = plume(leak, yard.wind, yard.readings.positions, yard.readings.times)
    for share, count in ((0.4, 0), (1.5, 1)):
        problem = with_values(yard, yard.readings.values + share * signal).problem(mesh)
        assert len(spacetime.locate(problem).table) == count


def test_places_that_the_sensors_cannot_tell_apart_both_show(mesh):
    """Sensors along a steady wind see a leak and its mirror image alike."""
    yard = random_yard(5, 0, 6, 0.05)
    wind, times = spacetime.Series([0, 300], [[0.4, 0, 0]] * 2), yard.readings.times
    positions = [(x, 16, z) for x in (20, 28, 36) for z in (2, 6)]
    clean = plume(steady_leak((16, 21, 3), 20), wind, np.array(positions), times)
    readings = spacetime.Readings(
        positions, times, clean + 20 * yard.readings.values, absolute_noise=0.06
    )
    problem = replace(yard, wind=wind, readings=readings).problem(mesh)
    result = spacetime.locate(problem)
    [leak], sides = result.table, result.draws[0, :, 1]
    assert leak["y_low"] < 12.5 < 19.5 < leak["y_high"]
    assert min(np.mean(sides < 14), np.mean(sides > 18)) > 0.1

    north = spacetime.locate(problem, region=fd.SpatialCoordinate(mesh)[1] > 17.5)
    assert north.table["y_low"][0] > 17
    assert np.isnan(north.detection_limit[north.vertices[:, 1] < 17]).all()


@pytest.mark.slow
def test_gas_that_comes_back_into_the_mesh_is_no_certain_leak(mesh):
    """The closed form has no boundary, and the light wind lets its gas return."""
    places = (18.3, 13.1, 2.6), (29.0, 19.4, 4.2)
    yard = random_yard(0, [steady_leak(place, 20, 0, 1000) for place in places], 20, 0.03, 100)
    result = spacetime.locate(yard.problem(mesh))
    doubts = " ".join(text for text in result.report["warnings"] if "open boundary" in text)
    found = np.array(result.table[["x", "y", "z"]].tolist())
    is_true = np.linalg.norm(found[:, None] - places, axis=2).min(axis=1) < 1
    assert is_true.sum() == 2
    assert [f"source {k} " not in doubts for k in result.table["source"]] == is_true.tolist()


@pytest.mark.slow
def test_moving_can_be_forbidden_or_required(mesh):
    still = random_yard(6, [steady_leak(PLACE, 20)], 10, 0.05).problem(mesh)
    assert [spacetime.locate(still, moving=each).report["moving"] for each in ("auto", True)] == [
        [],
        [1],
    ]
    leak = TrueLeak(
        0, 300, lambda t: PLACE + np.outer(t - 150, [0.02, 0.01, 0]), lambda t: 20 + 0 * t
    )
    moving = random_yard(6, [leak], 16, 0.03).problem(mesh)
    assert [spacetime.locate(moving, moving=each).report["moving"] for each in ("auto", False)] == [
        [1],
        [],
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("air", "name", "value"),
    [
        ({"degrees": 10}, "vane_offset_degrees", 10),
        ({"speed": 1.2}, "velocity_factor", 1 / 1.2),
        ({"mixing": 2}, "diffusivity_factor", 0.5),
    ],
)
def test_an_error_in_the_stated_air_is_fitted(mesh, air, name, value):
    yard = random_yard(7, [steady_leak(PLACE, 20)], 20, 0.03)
    result = spacetime.locate(yard.problem(mesh, **air))
    assert_found(yard, result)
    assert result.report["calibrated"][name] == pytest.approx(value, rel=0.12)


def test_steps_that_are_far_too_long_are_named():
    mesh, time = (
        spacetime.box_mesh((0, 0, 0), (80, 30, 30), (81, 31, 4)),
        spacetime.TimeGrid(0, 80, 2),
    )
    transport = spacetime.Transport(mesh, 8.0, (1.0, 0, 0), open_boundaries=[1, 2])
    readings = spacetime.Readings([(50, 15, 2)], time.times, np.zeros((3, 1)), absolute_noise=0.01)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("spacetime.sites.dispersion.mesh.flow.MOST_SUBSTEPS", 2)
        [warning] = spacetime.locate(spacetime.Problem(transport, time, readings)).report[
            "warnings"
        ]
    assert "the steps are too long" in warning


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"moving": "yes"}, "moving must be"),
        ({"seed": -1}, "seed"),
        ({"candidates": {"a": (1, 2)}}, "candidate a needs"),
        ({"candidates": {"a": (1, 2, 90)}}, "candidate a at .* is outside"),
        ({"region": [(90, 0, 0), (99, 9, 9)]}, "no vertex"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    mesh = spacetime.box_mesh((0, 0, 0), (48, 32, 16), (7, 5, 3))
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.locate(random_yard(0, 0, 6).problem(mesh), **settings)


def test_footprints_that_would_not_fit_are_refused_before_they_are_marched(mesh, monkeypatch):
    monkeypatch.setattr("spacetime.runtime.memory.available_bytes", lambda comm: 0.45e9)
    monkeypatch.setattr("spacetime.sites.dispersion.mesh.marching._march", None)
    with pytest.raises(spacetime.InputError, match=r"footprints of 900 readings .* need about"):
        spacetime.locate(random_yard(0, 0, 30).problem(mesh))
