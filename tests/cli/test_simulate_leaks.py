import numpy as np
import pytest
from mpi4py import MPI

from spacetime.cli.main import main

OUTDOORS = """
[outdoors]
gas = "methane"
wind = "wind.csv"
[sensors]
positions = "sensors.csv"
readings = "readings.csv"
unit = "ppm"
background = 2
"""
ROOM = """
domain = { box = [[-12, -12, -12], [20, 12, 12]], vertices = [33, 25, 25] }
time = { end = 40, steps = 20 }
transport = { diffusivity = 1, velocity = [1, 0, 0] }
sensors = { positions = "sensors.csv" }
boundary = { xmin = "open", xmax = "open" }
"""
WIND = "time,u,v\n2025-06-01T00:00Z,3,0\n2025-06-01T00:20Z,3,0\n"
PPM = 16.043 * 101300 / (8.31446 * 288) * 1e-6


@pytest.fixture
def simulate(shared_folder, monkeypatch, capfd):
    def run(leaks, case=OUTDOORS, sensors="A,50,0,2\nB,50,9,2\nC,-50,0,2"):
        files = {"leaks.csv": leaks, "case.toml": case, "wind.csv": WIND}
        if MPI.COMM_WORLD.rank == 0:
            for name, text in (files | {"sensors.csv": f"name,x,y,z\n{sensors}\n"}).items():
                (shared_folder / name).write_text(text)
        monkeypatch.chdir(shared_folder)
        words = "spacetime simulate case.toml --leaks leaks.csv --noise 0 --force --out out.csv"
        monkeypatch.setattr("sys.argv", words.split())
        if main():
            return capfd.readouterr().err
        found = np.genfromtxt("out.csv", delimiter=",", skip_header=1)[:, 1:]
        MPI.COMM_WORLD.barrier()
        return found

    return run


@pytest.mark.parallel
def test_open_ground_gives_the_documented_plume_and_no_background(simulate):
    found = simulate("x,y,z,rate\n0,0,1,0.5\n")
    speed, squared = np.hypot(3, 0.8), 50**2 + 1.2**2
    spread = 0.18**2 + (0.25 / speed) ** 2
    across = spread * squared / (1 + np.sqrt(0.000675 * 50)) ** 2 + 1.2**2
    upward = spread / 4 * squared / 1.075 + 0.4**2
    expected = 0.5 / (2 * np.pi * speed * np.sqrt(across * upward)) / PPM
    expected *= np.exp(-1 / (2 * upward)) + np.exp(-9 / (2 * upward))
    assert found.shape == (21, 3)
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-3)
    assert found[:, 2].max() < 1e-9


def test_rates_in_their_units_between_their_times(simulate):
    steady = simulate("x,y,z,rate\n0,0,1,1\n")[0, 0]
    times = "2025-06-01T00:05Z,2025-06-01T02:08:30+02:00"
    found = simulate(f"start,end,x,y,z,rate (kg/h)\n{times},0,0,1,3.6\n")[:, 0]
    np.testing.assert_allclose(found / steady, [0] * 5 + [0.5, 1, 1, 1] + [0] * 12, atol=1e-6)
    for title, rate in (("rate_g_s", 1), ("rate_m3_s", 1e-6 / PPM), ("Rate in g/min", 60)):
        assert simulate(f"x,y,z,{title}\n0,0,1,{rate}\n")[0, 0] == pytest.approx(steady, 1e-4)


def test_a_roughness_gives_the_wind_its_logarithm(simulate):
    def reading(keys):
        return simulate(
            "x,y,z,rate\n0,0,1,1\n", OUTDOORS.replace("[sensors]", f"{keys}\n[sensors]")
        )

    slower = np.hypot(3 * np.log(1 + 2 / 0.3) / np.log(1 + 10 / 0.3), 0.8) / np.hypot(3, 0.8)
    ratio = reading("wind_height = 10\nroughness = 0.3")[0, 0] / reading("roughness = 0.3")[0, 0]
    assert 0.8 / slower < ratio < 1 / slower  # a light wind also meanders more


@pytest.mark.parallel
def test_a_leak_on_a_mesh_gives_the_closed_form(simulate):
    found = simulate("x,y,z,rate,start\n0.3,0.2,0.1,2,5\n", ROOM, "A,8,0,0\nB,6,3,1")
    offsets = np.array([[8, 0, 0], [6, 3, 1]]) - [0.3, 0.2, 0.1]
    distances = np.linalg.norm(offsets, axis=1)
    expected = 2 * np.exp((offsets[:, 0] - distances) / 2) / (4 * np.pi * distances)
    np.testing.assert_allclose(found[-1], expected, rtol=0.05)
    assert not found[:3].any()


@pytest.mark.parametrize(
    ("leaks", "message"),
    [
        ("x,y,z,rate\n0,0,1,-1\n", "is no rate"),
        ("x,y,z,rate (scfh)\n0,0,1,1\n", "'scfh', which is no unit of rate"),
        ("x,y,z,rate,unit\n0,0,1,1,kg/h\n", "'unit' cannot be used"),
        ("x,y,z,rate,duration\n0,0,1,1,5\n", "'duration' cannot be used"),
        ("x,y,z,rate\n0,0,-1,1\n", "below the ground"),
        ("x,y,z,rate,start\n0,0,1,1,300\n", "one has dates with a time zone, the other numbers"),
        ("x,y,z,rate,start,end\n0,0,1,1,2025-06-01T00:05Z,2025-06-01T00:04Z\n", "must end after"),
    ],
)
def test_what_cannot_be_used_is_refused(simulate, leaks, message):
    assert message in simulate(leaks)
