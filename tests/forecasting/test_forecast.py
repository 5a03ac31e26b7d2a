import csv
import json
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest
from examples import LOWER, TIGHT, UPPER, plain_problem, shaken_mesh
from folders import DATA

import spacetime
from spacetime.discrete.model import DiscreteTransport
from spacetime.forecasting.marching import _time_grid

POSITIONS = np.random.default_rng(0).uniform(LOWER, UPPER, (15, 3))
CASE = """
domain = { box = [[0, 0, 0], [4, 2, 2]], vertices = [7, 4, 4] }
time = { steps = 6, unit = "min" }
transport = { diffusivity = 0.3, velocity = { file = "wind.csv" }, capacity = 2 }
boundary = { xmin = "open", xmax = "open" }
sensors = { positions = "sensors.csv", readings = "readings.csv", background = 2, factor = 4 }
regularisation = { beta_time = 100, beta_space = 1e-3, region = "x < 3" }
"""


def known_source_run(mesh, steps):
    """A steady, uniform source costs no penalty, so exact readings give it exactly."""
    transport = spacetime.Transport(
        mesh, 0.3, (1.0, 0, 0), concentration={1: 0.5}, open_boundaries=[2], decay=0.2
    )
    time = spacetime.TimeGrid(0, steps / 10, steps)
    return transport, time, spacetime.simulate(transport, time, 2.0, POSITIONS)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", [spacetime.Box, spacetime.box_mesh])
def test_it_equals_a_longer_simulation(kind, shared_folder):
    mesh = kind(LOWER, UPPER, (5, 4, 3))
    expected = known_source_run(mesh, 10)[2].values[4:]
    problem = spacetime.Problem(*known_source_run(mesh, 4), spacetime.Regularisation(1e-3, 1e-2))
    result = spacetime.solve(problem, solver_parameters=TIGHT)
    result.save(shared_folder, plots=False)
    for start in (result, spacetime.load(shared_folder)):
        for source in ("hold", "2", 2.0):
            found = spacetime.forecast(start, 1.0, source=source, samples=0)
            assert found.readings == pytest.approx(expected, rel=1e-7)
        assert found.times == pytest.approx(np.arange(4, 11) / 10)
    stopped = spacetime.forecast(result, 1.0, source="stop", samples=0)
    transport = replace(problem.transport, concentration={1: 0.0})
    added = spacetime.simulate(transport, spacetime.TimeGrid(0.4, 1, 6), 2.0, POSITIONS).values
    assert stopped.readings == pytest.approx(expected - added, rel=1e-7)


@pytest.mark.parallel
def test_the_band_is_the_posterior_of_the_later_readings(shared_folder):
    """Stopped, the source leaves readings that are a linear quantity of the last concentration."""
    result = spacetime.solve(plain_problem())
    result.save(shared_folder, plots=False)
    found = spacetime.forecast(spacetime.load(shared_folder), 0.8, source="stop", samples=150)
    model = DiscreteTransport(result.problem.transport, result.problem.time)
    weights = np.zeros(result.source.shape)
    weights[:, -1] = model.space.locate(result.sensors.positions)[0].toarray()[
        4, model.vertices.own
    ]
    with spacetime.Posterior(result) as posterior:
        expected = posterior.interval(concentration=weights)
    assert found.readings[0, 4] == pytest.approx(expected.value)
    assert (found.high - found.low)[0, 4] == pytest.approx(2 * 1.645 * expected.deviation, rel=0.2)


@pytest.mark.three_ranks
def test_a_stored_mesh_keeps_its_boundaries(shared_folder):
    mesh = shaken_mesh((4, 4, 4))
    result = spacetime.solve(plain_problem(mesh=mesh), intervals=False)
    result.save(shared_folder / "first", plots=False)
    spacetime.load(shared_folder / "first").save(shared_folder / "again", plots=False)
    stored = spacetime.load(shared_folder / "again")

    def moments(mesh):
        x, y, z = fd.SpatialCoordinate(mesh)
        return [fd.assemble((x + 3 * y + 7 * z) * fd.ds(marker)) for marker in range(1, 7)]

    assert moments(stored.mesh) == pytest.approx(moments(mesh))


def test_an_older_file_has_a_forecast_but_no_band():
    stored = spacetime.load(DATA / "format-1.h5")
    initial = stored.function("concentration", len(stored.times) - 1)
    transport = spacetime.Transport(stored.mesh, 1.0, (0.2, 0, 0), initial, open_boundaries=[2])
    found = spacetime.forecast(stored, 2 * stored.times[-1], source="stop", transport=transport)
    time = spacetime.TimeGrid(*found.times[[0, -1]], len(found.times) - 1)
    expected = spacetime.simulate(transport, time, 0.0, stored.sensors.positions).values
    assert found.readings == pytest.approx(expected + stored.sensors.background)
    assert "invert it again" in found.no_band
    assert np.isnan(found.low).all()


def test_what_is_refused(tmp_path):
    problem = plain_problem()
    changing = replace(problem.transport, velocity=lambda t: (t, 0, 0))
    result = spacetime.solve(replace(problem, transport=changing), intervals=False)
    result.save(tmp_path, plots=False)
    other = plain_problem((3, 3, 3)).transport
    for start, until, more, message in (
        (result, 0.5, {}, "after the last reading"),
        (result, "noon", {}, "must be a"),
        (result, 1e12, {}, "End the forecast sooner"),
        (result, 1, {"transport": other}, "another mesh"),
        (spacetime.load(tmp_path), 1, {}, "keeps its velocity only as text"),
        (spacetime.load(DATA / "leaks-format-1.h5"), 1, {}, "simulate --leaks"),
    ):
        with pytest.raises(spacetime.InputError, match=message):
            spacetime.forecast(start, until, **more)


@pytest.mark.slow
def test_the_command_reads_the_case_again(launch, tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    (tmp_path / "sensors.csv").write_text("name,x,y,z\n=a,1,1,1\nb,3,1,0.5\n")
    stamps = [f"2024-05-31T14:{minute:02}:00Z" for minute in range(13)]
    wind = "".join(f"{stamp},{0.3 + k / 50},0\n" for k, stamp in enumerate(stamps))
    (tmp_path / "wind.csv").write_text("time,u,v\n" + wind)
    rows = "".join(f"{stamp},{2 + k / 7},{2 + k**2 / 90}\n" for k, stamp in enumerate(stamps[:7]))
    (tmp_path / "readings.csv").write_text("time,=a,b\n" + rows)
    results, out = tmp_path / "results", tmp_path / "forecast"
    assert launch("spacetime", "invert", tmp_path / "case.toml", "--out", results).returncode == 0
    page = (results / "report.html").read_text()
    for words in (
        "file = wind.csv",
        "boundary xmax",
        "firedrake ",
        "need not add up",
        "90% interval",
    ):
        assert words in page

    done = launch("spacetime", "forecast", results, "--until", stamps[10], "--out", out)
    assert (done.returncode, "the source stays as it was" in done.stdout) == (0, True)
    table = list(csv.DictReader((out / "forecast.csv").read_text().splitlines()))
    assert [row["sensor"] for row in table] == ["'=a", "b"] * 5
    assert table[-1]["date"] == "2024-05-31T14:10:00+00:00"
    assert float(table[0]["value"]) == pytest.approx(2 + 6 / 7, rel=0.05)
    assert all(float(row["low"]) < float(row["value"]) < float(row["high"]) for row in table)
    assert json.loads((out / "forecast.json").read_text())["steps"] == 4
    with h5py.File(out / "forecast.h5") as file:
        assert np.array_equal(
            file["concentration"][0], spacetime.load(results).concentration[:, -1]
        )
    assert {path.suffix for path in Path(out).iterdir()} == {
        ".csv",
        ".h5",
        ".json",
        ".png",
        ".xdmf",
    }

    done = launch("spacetime", "forecast", results, "--until", "60", "--out", out)
    assert (done.returncode, "needs its wind up to" in done.stderr) == (2, True)


def test_a_date_without_an_offset_is_in_the_zone_of_the_case():
    result = spacetime.load(DATA / "format-1.h5")
    origin = {"origin": "2025-06-01T19:00:00+00:00", "unit": "h"}
    result.settings |= {"calendar": origin, "zone": "America/Chicago"}
    assert _time_grid(result, "2025-06-01 20:00", 0).end == 6
    assert _time_grid(result, "2025-06-01 20:00Z", 0).end == 1
