import json
import shutil

import firedrake
import numpy as np
import pytest
import shapely
import tunnel_study
from field_study import matches, seconds
from folders import SHARED
from shapely import affinity

import spacetime
from spacetime.case.file import read_case
from spacetime.cli.main import main
from spacetime.discrete.forward import march_model, read_by
from spacetime.discrete.model import DiscreteTransport
from spacetime.flow.cfd_file import CfdField

STATION, TUNNEL = SHARED / "cases/station", SHARED / "field-data/aij-h"
OUTLINES = {
    "hall <b>": (shapely.box(-10, -2, 8, 10), 8),
    "tank": (shapely.Point(14, -12).buffer(5), 8),
}
SENSORS, LEAK = 30 * np.exp(2j * np.pi * (np.arange(7) + 0.2) / 7), -4 - 7j
CASE = """
[outdoors]
gas = "methane"
wind = "wind.csv"
wind_height = 10
buildings = "buildings.geojson"
[sensors]
positions = "sensors.csv"
readings = "readings.csv"
unit = "ppm"
absolute_noise = 0.05
"""


def write_site(folder, degrees=0.0, turns=1.0, sensors=SENSORS):
    """Three hours in which the wind goes round."""
    folder.mkdir(exist_ok=True)
    turn, minutes = np.exp(1j * np.radians(degrees)), np.arange(181)
    winds = 3 * turn * np.exp(2j * np.pi * turns * minutes / 180 + 0.2j * turns * np.sin(minutes))
    tables = {
        "wind": ["time,u,v", *(f"{60 * k},{w.real},{w.imag}" for k, w in enumerate(winds))],
        "sensors": [
            "name,x,y,z",
            *(f"S{k},{p.real},{p.imag},2" for k, p in enumerate(turn * sensors)),
        ],
        "leaks": ["x,y,z,rate", f"{(turn * LEAK).real},{(turn * LEAK).imag},1.5,0.8"],
    }
    for name, rows in tables.items():
        (folder / f"{name}.csv").write_text("\n".join(rows) + "\n")
    features = [
        {
            "type": "Feature",
            "properties": {"name": name, "height": height},
            "geometry": shapely.geometry.mapping(affinity.rotate(outline, degrees, (0, 0))),
        }
        for name, (outline, height) in OUTLINES.items()
    ]
    collection = {"type": "FeatureCollection", "features": features}
    (folder / "buildings.geojson").write_text(json.dumps(collection))
    (folder / "case.toml").write_text(CASE)


@pytest.fixture
def command(monkeypatch, coarse_wind):
    def run(folder, words):
        monkeypatch.chdir(folder)
        monkeypatch.setattr("sys.argv", ["spacetime", *words.split()])
        assert main() == 0

    return run


@pytest.mark.slow
def test_a_turned_site_has_its_leak_turned_and_its_page_shows_buildings_and_wind(command, tmp_path):
    found = {}
    for degrees in (0, 30, 120):
        write_site(folder := tmp_path / str(degrees), degrees)
        if degrees:
            shutil.copy(tmp_path / "0/readings.csv", folder)
        else:
            command(folder, "simulate case.toml --leaks leaks.csv --out readings.csv")
        command(folder, "locate case.toml --out out" + " --no-plots" * (degrees != 30))
        [leak] = spacetime.load(folder / "out").table
        found[degrees] = (leak["x"] + 1j * leak["y"]) * np.exp(-1j * np.radians(degrees))
        assert leak["rate_low"] < 0.8 < leak["rate_high"]
    assert max(abs(each - LEAK) for each in found.values()) < 1.5
    assert max(abs(each - found[0]) for each in found.values()) < 1

    command(tmp_path, "plot 30/out --out again")
    page, wind = (tmp_path / "again/report.html").read_text(), spacetime.load("30/out").wind
    assert "The wind among the buildings" in page
    assert page.count("data:image/png") == 7
    velocity = CfdField(tmp_path / "again/wind.vtu", ("velocity",), 1, (3,))
    angle = np.radians(wind.direction)
    inside, upwind = velocity.at(
        np.array([[-3, 3, 2], [70 * np.sin(angle), 70 * np.cos(angle), 10]])
    )
    assert np.isnan(inside).all()
    np.testing.assert_allclose(upwind, [-3 * np.sin(angle), -3 * np.cos(angle), 0], atol=0.3)


@pytest.mark.parallel
@pytest.mark.slow
def test_the_mesh_has_the_same_wind_and_loses_no_gas(command, shared_folder, comm):
    if comm.rank == 0:
        write_site(shared_folder, 20, 0, np.append(SENSORS, [30 - 8j, 2 - 7j]))
        mesh = "[domain]\nvertices = [25, 25, 7]\n[time]\nsteps = 6\n"
        (shared_folder / "mesh.toml").write_text(CASE + mesh)
    command(shared_folder, "simulate case.toml --leaks leaks.csv --noise 0 --out readings.csv")
    case = read_case(shared_folder / "mesh.toml")
    transport, leak = case.build_transport(), np.exp(1j * np.radians(20)) * LEAK
    model = DiscreteTransport(transport, case.time)
    rows = model.space.locate(np.array([[leak.real, leak.imag, 1.5]]))[0]
    model.add_leaks(rows, lambda start, end: np.array([0.8 * (end - start)]))
    levels = list(march_model(model, 0.0, None))
    on_mesh = (read_by(case.readings, model, iter(levels)) / case.readings.factor)[1:].mean(axis=0)
    by_library = np.loadtxt("readings.csv", delimiter=",", skiprows=1)[:, 1:].mean(axis=0)
    is_seen = by_library > by_library.max() / 10
    assert is_seen.sum() > 1
    assert (abs(np.log(on_mesh[is_seen] / by_library[is_seen])) < np.log(2)).all()

    velocity = sum(float(series[-1]) * field for series, field in model.velocity.modes)
    outward = firedrake.dot(velocity, firedrake.FacetNormal(transport.mesh))
    gas = model.space.function(levels[-1], "gas")
    assert firedrake.assemble(abs(outward) * firedrake.ds((5, 7))) < 1e-2
    leaving = firedrake.assemble(firedrake.max_value(outward, 0) * gas * firedrake.ds)
    assert leaving == pytest.approx(0.8, rel=0.01)


@pytest.mark.slow
def test_the_all_at_once_method_runs_among_buildings(command, tmp_path, capsys):
    write_site(tmp_path, 0, 0.5, np.append(SENSORS, 20 * np.exp(1j * np.arange(0, 5, 0.25))))
    more = (
        '[domain]\nvertices = [25, 25, 6]\n[time]\nsteps = 12\n[regularisation]\nregion = "z < 4"'
    )
    (tmp_path / "case.toml").write_text(CASE + more)
    command(tmp_path, "simulate case.toml --leaks leaks.csv --out readings.csv")
    command(tmp_path, "check case.toml")
    assert "buildings:      2 (hall <b>, tank), 8 m high" in capsys.readouterr().out
    command(tmp_path, "invert case.toml --no-plots")
    result = spacetime.load(tmp_path / "results")
    assert not shapely.contains_xy(
        OUTLINES["hall <b>"][0].buffer(-1), *result.vertices[result.vertices[:, 2] < 6].T[:2]
    ).any()
    peak = result.vertices[result.source.mean(axis=1).argmax()]
    assert abs(peak[0] + 1j * peak[1] - LEAK) < 10


@pytest.mark.slow
@pytest.mark.skipif(not STATION.exists(), reason="the shared station is absent")
def test_the_stations_ten_releases(launch, tmp_path):
    words = "locate", STATION / "case.toml", "--out", tmp_path, "--no-plots"
    assert launch("spacetime", *words, ranks=2, timeout=900).returncode == 0
    leaks, releases = spacetime.load(tmp_path), tunnel_study.rows(STATION / "releases.csv")
    table = leaks.table.copy()
    for name in ("start", "end"):
        table[name] += seconds(leaks.settings["calendar"]["origin"])
    pairs = matches(releases, table)
    assert (len(pairs), len(table) <= 11) == (10, True)
    found = table[[pairs[k] for k in range(10)]]
    x, y, rate = tunnel_study.columns(releases, ["x", "y", "rate_g_s"]).T
    assert np.median(np.hypot(found["x"] - x, found["y"] - y)) <= 3.5
    assert np.sum(abs(np.log(found["rate"] / rate)) <= np.log(2)) >= 9
    for name, true in {"x": x, "y": y, "rate": rate}.items():
        assert np.sum((found[f"{name}_low"] <= true) & (true <= found[f"{name}_high"])) >= 8


@pytest.mark.slow
@pytest.mark.skipif(not TUNNEL.exists(), reason="the shared wind-tunnel data are absent")
def test_the_gas_behind_a_tower_in_a_wind_tunnel(launch, tmp_path):
    tunnel_study.write_case(TUNNEL, tmp_path)
    words = tmp_path / "case.toml", "--leaks", tmp_path / "leaks.csv", "--out", tmp_path
    assert launch("spacetime", "simulate", *words, "--noise", 0, ranks=2).returncode == 0
    assert tunnel_study.gas_scores(TUNNEL, tmp_path / "readings.csv")[1] >= 0.65
