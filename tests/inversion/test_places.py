"""Histories at listed places, from closed-form plumes."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import minimize

import spacetime
from spacetime.case.file import read_case
from spacetime.inversion.places.bounded import BoundedCost

PLACES = {"works": (150, 220), "depot": (200, 120), "mill": (120, 300)}
WELLS = np.array([(x, y) for x in (320, 480, 640) for y in (110, 170, 230, 290)], float)
TIMES, MOMENTS = np.arange(20, 1601, 40.0), np.arange(1, 1600, 2.0)
RATES = {"works": 300.0 * (abs(MOMENTS - 400) < 150), "depot": 100.0 * (abs(MOMENTS - 250) < 100)}
AMOUNTS = [90_000, 20_000, 0]


def plume(place, rates, wells=WELLS, speed=0.5, turn=0.0, mixing=1.0, times=TIMES):
    """Gaussian puffs, in an aquifer that holds 3 m3 of water under each m2."""
    ages = np.maximum(times[:, None, None] - MOMENTS, 1e-6)
    x, y = (wells - place).T[:, None, :, None]
    x, y = x - speed * np.cos(turn) * ages, y - speed * np.sin(turn) * ages
    shape = np.exp(-(x**2 / 10 + y**2) / (4 * mixing * ages)) / (4 * np.pi * mixing * ages)
    return 2 * shape @ rates / np.sqrt(10) / 3


def aquifer(places=PLACES, rates=RATES, wells=WELLS, comm=MPI.COMM_WORLD, cells=(50, 32), **true):
    clean = sum(plume(PLACES[name], own, wells, **true) for name, own in rates.items())
    values = clean + 0.002 * np.random.default_rng(0).standard_normal((len(TIMES), len(wells)))
    box = spacetime.Box((0, 0), (1000, 400), [count + 1 for count in cells], comm)
    return spacetime.Problem(
        spacetime.Transport(box, (30, 3), (1.5, 0), capacity=3, open_boundaries=[1, 2, 3, 4]),
        spacetime.TimeGrid(0, 1600, 40),
        spacetime.Readings(wells, TIMES, values, absolute_noise=0.002),
        spacetime.Regularisation(places=places),
    )


def assert_held(result, amounts=AMOUNTS, error=0.05):
    found, low, high = result.places.amounts.T
    assert (low <= amounts).all() and (amounts <= high).all()
    assert found == pytest.approx(amounts, abs=error * max(amounts))
    assert result.report["amount"] == pytest.approx(found.sum())


@pytest.mark.three_ranks
@pytest.mark.slow
def test_two_places_emit_and_one_is_silent_on_any_number_of_ranks():
    result = spacetime.solve(aquifer())
    assert_held(result)
    assert (result.places.amounts[:2, 1] > 0.7 * np.array(AMOUNTS[:2])).all()
    assert not result.places.is_confused.any()
    rate, low, high = result.places.rates[0]
    assert result.times[rate > 150][[0, -1]] == pytest.approx([250, 550], abs=40)
    assert low[10] < 300 < high[10] < 450 and high[22] < 60
    alone = spacetime.solve(aquifer(comm=MPI.COMM_SELF))
    assert result.places.amounts == pytest.approx(alone.places.amounts, rel=1e-3, abs=10)


def test_a_wrong_flow_is_corrected_unless_it_is_exact():
    problem = aquifer(speed=0.57, turn=np.radians(-6), mixing=1.5)
    result = spacetime.solve(problem)
    assert_held(result)
    found = result.report["corrections"]
    assert (found["speed"], found["mixing"]) == pytest.approx((1.14, 1.5), rel=0.04)
    assert found["turn"] == pytest.approx(-6, abs=0.5)
    stated = spacetime.solve(replace(problem, transport=replace(problem.transport, exact=True)))
    assert "corrections" not in stated.report
    assert stated.report["misfit"] > 5 * result.report["misfit"]


def test_one_well_cannot_tell_the_speed_and_the_interval_allows_for_that():
    places, rates, well = {"works": PLACES["works"]}, {"works": RATES["works"]}, WELLS[[6]]
    problem = aquifer(places, rates, well, speed=0.58)
    low, high = spacetime.solve(problem).places.amounts[0, 1:]
    assert low < AMOUNTS[0] < high
    exact = spacetime.solve(replace(problem, transport=replace(problem.transport, exact=True)))
    assert high - low > 1.2 * np.ptp(exact.places.amounts[0, 1:])


def test_places_on_one_streamline_are_said_to_be_confused(caplog):
    places = {"works": PLACES["works"], "yard": (135, 220)}
    result = spacetime.solve(aquifer(places, {"works": RATES["works"]}, WELLS[[6, 10]]))
    assert "cannot tell works from yard" in caplog.text
    assert (result.places.amounts[:, 1] == 0).all()
    assert (result.places.amounts[:, 2] > AMOUNTS[0]).all()
    assert 0.6 * AMOUNTS[0] < result.report["amount_low"] < AMOUNTS[0]


@pytest.mark.parametrize("listed", [(200, 200), (205, 213), (196, 188, 60)])
@pytest.mark.slow
def test_a_wide_source_that_is_listed_a_little_off_puts_no_blame_on_others(listed):
    """The aquifer of `spacetime init`: 500 kg from a bell with a deviation of 25 m."""
    problem = read_case(Path(spacetime.__file__).parent / "cli/aquifer/case.toml").build_problem()
    places = {"works": listed, "depot": (159, 81), "mill": (119, 306)}
    result = spacetime.solve(
        replace(problem, regularisation=spacetime.Regularisation(places=places))
    )
    assert_held(result, [500_000, 0, 0])
    assert result.places.amounts[0, 1] > 300_000


def test_a_place_that_no_well_sees_has_no_upper_bound(tmp_path):
    result = spacetime.solve(aquifer(PLACES | {"below": (950, 200)}))
    assert np.isinf(result.places.amounts[:, 2]).tolist() == [False, False, False, True]
    result.save(tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["amount_high"] is None and "hardly see below" in report["warnings"][0]
    assert "hardly see below" in (tmp_path / "report.html").read_text()


def test_noise_alone_shows_no_release_and_rules_out_only_large_ones():
    found, low, high = spacetime.solve(aquifer(rates={})).places.amounts.T
    assert not found.any() and not low.any()
    assert (high > 30).all() and (high < 5000).all()


def test_a_source_that_is_not_listed_is_told_of(caplog):
    spacetime.solve(aquifer({"mill": PLACES["mill"]}))
    assert "a place may be missing" in caplog.text


def test_a_mesh_that_is_too_coarse_says_so_and_widens_the_interval(caplog):
    places, rates = {"works": PLACES["works"]}, {"works": RATES["works"]}
    fine = spacetime.solve(aquifer(places, rates)).places.amounts[0]
    assert "too coarse" not in caplog.text
    coarse = spacetime.solve(aquifer(places, rates, cells=(14, 7))).places.amounts[0]
    assert "too coarse" in caplog.text
    assert coarse[1] < AMOUNTS[0] < coarse[2]
    assert coarse[0] - coarse[1] > 3 * (fine[0] - fine[1])


@pytest.mark.parametrize("kind", ["background", "period", "initial", "path"])
@pytest.mark.slow
def test_readings_of_other_kinds(kind):
    problem = aquifer()
    transport, values, more = problem.transport, problem.readings.values, {}
    if kind == "background":
        values, more = (values + np.arange(12) / 10) / 4, {"background": "estimate", "factor": 4}
    elif kind == "period":
        shifted = (TIMES + offset for offset in np.arange(-90, 91, 20))
        values = sum(plume(PLACES[n], r, times=t) for t in shifted for n, r in RATES.items()) / 10
        values[-3:], more = np.nan, {"period": 200}
    elif kind == "initial":
        given = {"initial": 0.5, "concentration": {1: 0.5}, "open_boundaries": [2]}
        values, transport = values + 0.5, replace(transport, **given)
    else:
        path = spacetime.Series([0, 1600], [(300, 230), (700, 200)])
        on_path = sum(plume(PLACES[n], r, path.at(TIMES)).diagonal() for n, r in RATES.items())
        values, more = np.column_stack([values[:, :-1], on_path]), {"paths": {"11": path}}
    readings = spacetime.Readings(WELLS, TIMES, values, absolute_noise=0.002, **more)
    result = spacetime.solve(replace(problem, transport=transport, readings=readings))
    assert_held(result)
    if kind == "background":
        assert result.sensors.background == pytest.approx(np.arange(12) / 40, abs=0.002)


@pytest.mark.parallel
@pytest.mark.slow
def test_a_wind_that_turns_in_three_dimensions():
    wind = spacetime.Series.from_compass([0, 20, 40], [1, 1.5, 1], [250, 290, 260])
    time, moments = spacetime.TimeGrid(0, 40, 20), np.arange(0.025, 40, 0.05)
    carried = np.cumsum(wind.at(moments), axis=0) * 0.05
    sensors = np.random.default_rng(0).uniform((10, 2, 0), (18, 10, 3), (12, 3))
    values = np.zeros((20, 12))
    for k, now in enumerate(range(39, 800, 40)):
        sent = np.flatnonzero((abs(moments - 15) < 8) & (moments < moments[now]))
        ages = moments[now] - moments[sent]
        for height in (1.0, -1.0):  # the ground reflects
            offsets = sensors[:, None] - (4, 6, height) - (carried[now] - carried[sent])
            puffs = np.exp(-np.sum(offsets**2, axis=2) / (2 * ages)) / (2 * np.pi * ages) ** 1.5
            values[k] += 0.05 * puffs.sum(axis=1)
    box = spacetime.Box((0, -2, 0), (22, 14, 8), (23, 17, 9))
    result = spacetime.solve(
        spacetime.Problem(
            spacetime.Transport(box, 0.5, wind, open_boundaries=[1, 2, 3, 4, 6]),
            time,
            spacetime.Readings(sensors, time.times[1:], values, absolute_noise=1e-4),
            spacetime.Regularisation(places={"vent": (4, 6, 1), "tank": (5, 1, 1)}),
        )
    )
    assert_held(result, [16, 0], error=0.1)


def test_steady_places_and_a_radius():
    """Downstream of a reach that emits evenly, a river holds the rate over its discharge."""
    river, gauges = spacetime.Box([0], [100], [201]), np.arange(2.0, 100, 4)[:, None]
    values = np.clip((gauges[:, 0] - 20) / 20, 0, 1) * 6 / 2 + (gauges[:, 0] > 72) * 2 / 2
    result = spacetime.solve(
        spacetime.Problem(
            spacetime.Transport(river, 0.1, [2], open_boundaries=[1, 2], exact=True),
            spacetime.Steady(),
            spacetime.Readings(gauges, None, values, absolute_noise=0.01),
            spacetime.Regularisation(places={"field": (30, 10), "ditch": (55,), "pipe": (72,)}),
        )
    )
    rows = result.report["places"]
    assert [row["rate"] for row in rows] == pytest.approx([6, 0, 2], abs=0.05)
    assert [row["rate_low"] > 0 for row in rows] == [True, False, True]


@pytest.mark.slow
def test_the_command_its_tables_and_a_forecast(launch, tmp_path):
    problem = aquifer()
    names = ["=works", "dépôt", "3 mill"]
    rows = [f"{name},{x},{y}" for name, (x, y) in zip(names, PLACES.values(), strict=True)]
    (tmp_path / "sites.csv").write_text("\n".join(["name,x,y", *rows]))
    wells = [f"W{k},{x},{y}" for k, (x, y) in enumerate(WELLS)]
    (tmp_path / "wells.csv").write_text("\n".join(["name,x,y", *wells]))
    header = ",".join(["time", *(f"W{k}" for k in range(12))])
    table = np.column_stack([TIMES, problem.readings.values])[:20]
    np.savetxt(tmp_path / "readings.csv", table, delimiter=",", header=header, comments="")
    (tmp_path / "case.toml").write_text("""
        domain = { box = [[0, 0], [1000, 400]], vertices = [51, 33] }
        time = { end = 780, steps = 20 }
        transport = { capacity = 3, velocity = [1.35, 0], diffusivity = [30, 3] }
        boundary = { xmin = "open", xmax = "open" }
        sensors = { positions = "wells.csv", readings = "readings.csv", absolute_noise = 0.002 }
        regularisation = { places = "sites.csv" }
    """)
    assert "at =works, dépôt, 3 mill" in launch("spacetime", "check", tmp_path / "case.toml").stdout
    done = launch("spacetime", "invert", tmp_path / "case.toml", "--out", out := tmp_path / "out")
    assert (done.returncode, done.stderr) == (0, "")

    def read(name):
        with (out / name).open(encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))

    places, histories = read("places.csv"), read("histories.csv")
    assert list(places[0])[:4] == ["name", "amount", "amount_low", "amount_high"]
    assert [row["name"] for row in places] == ["'=works", "dépôt", "'3 mill"]
    assert [float(row["share"]) for row in places] == pytest.approx([9 / 11, 2 / 11, 0], abs=0.03)
    assert list(histories[0]) == ["time", "name", "rate", "rate_low", "rate_high"]
    rates = [float(row["rate"]) for row in histories if row["name"] == "dépôt"]
    assert np.trapezoid(rates, dx=39) == pytest.approx(float(places[1]["amount"]))
    assert (out / "histories.png").exists()

    stored = spacetime.load(out)
    assert stored.places.names == names
    ahead = spacetime.forecast(stored, 1170, source="stop")
    expected = sum(plume(PLACES[name], own, times=ahead.times) for name, own in RATES.items())
    assert abs(ahead.readings - expected).max() < 0.05 * expected.max()


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"places": {}}, "at least one name"),
        ({"places": {"far": (2000, 0)}}, r"place far at \(2000, 0\) is outside"),
        ({"places": {"odd": (1, 2, 3, 4)}}, "finite x and y"),
        ({"places": PLACES, "region": [[0, 0], [1, 1]]}, "a region is out of place"),
        ({"places": PLACES, "recover": "both"}, "out of place"),
    ],
)
def test_what_is_refused(asked, message):
    with pytest.raises(spacetime.InputError, match=message):
        spacetime.solve(replace(aquifer(), regularisation=spacetime.Regularisation(**asked)))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_profile_is_that_of_a_general_optimiser(sign):
    random = np.random.default_rng(0)
    matrix, data = random.uniform(size=(12, 6)), 3 * random.uniform(size=12)
    cost = BoundedCost(matrix.T @ matrix, matrix.T @ data, np.zeros(6))
    assert 0 < np.count_nonzero(cost.best) < 6
    least, weights = np.sum((matrix @ cost.best - data) ** 2), sign * np.array([1.0, 1, 1, 1, 0, 1])
    within = {"type": "ineq", "fun": lambda x: least + 2.7 - np.sum((matrix @ x - data) ** 2)}
    found = minimize(lambda x: -weights @ x, cost.best, bounds=[(0, None)] * 6, constraints=within)
    assert cost.furthest(weights, 2.7) == pytest.approx(-found.fun, rel=5e-3)
