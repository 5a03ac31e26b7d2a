import json
import re
import shutil
import sys

import h5py
import numpy as np
import pytest
from folders import DATA

import spacetime
from spacetime.cli.arguments import split_petsc_options

SMALL_BOX = DATA / "small-box/case.toml"
PLUME = DATA.parent.parent / "demos/cases/moving-plume"
on_one_and_two_ranks = pytest.mark.parametrize("ranks", [1, 2])


@pytest.mark.slow
def test_moving_plume_follows_the_true_track(launch, tmp_path):
    done = launch("spacetime", "invert", PLUME / "case.toml", "--out", tmp_path, ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("source norm") == 1
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["source_norm"] == pytest.approx(3.9699, abs=1e-4)
    assert (report["ranks"], report["unknowns"], report["converged"]) == (2, 3 * 33**4, True)
    assert {"mesh", "data", "setup", "solve", "output", "total"} <= set(report["seconds"])
    assert (tmp_path / "source.png").read_bytes().startswith(b"\x89PNG")
    with h5py.File(tmp_path / "result.h5") as file:
        vertices, source = file["vertices"][:], file["source"][:]
    track = np.loadtxt(PLUME / "true-track.csv", delimiter=",", skiprows=1)[:, 1:]
    distances = np.linalg.norm(vertices[source.argmax(axis=1)] - track, axis=1)
    assert (round(np.median(distances), 2), round(distances.max(), 2)) == (0.17, 0.28)
    # Peaks snap to vertices, so the field and the track between them are compared too.
    true = 5 * np.exp(-2 * np.sum((vertices - track[:, None]) ** 2, axis=2))
    assert np.linalg.norm(source - true) < 0.25 * np.linalg.norm(true)
    found = spacetime.load(tmp_path).tracks
    found = np.array(found[found["track"] == 1][["x", "y", "z"]].tolist())
    assert np.median(np.linalg.norm(found - track, axis=1)) < 0.1


@on_one_and_two_ranks
@pytest.mark.slow
def test_a_sensor_outside_gives_one_message_and_status_2_on_every_rank(launch, tmp_path, ranks):
    folder = shutil.copytree(SMALL_BOX.parent, tmp_path / "case")
    sensors = folder / "sensors.csv"
    sensors.write_text(sensors.read_text().replace("S002,1.705", "S002,2.05"))
    script = f"spacetime invert {folder}/case.toml --out {tmp_path}/out; echo status $?"
    done = launch("sh", "-c", script, ranks=ranks)
    assert done.stdout.count("status 2") == ranks
    assert done.stderr.startswith("error: sensor S002 at (2.05, -0.715, -0.291) is outside")
    assert done.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.toml"], "cannot read absent.toml"),
        ([SMALL_BOX, "--operator", "dense"], "invalid choice"),
        ([SMALL_BOX, "--out", SMALL_BOX], "it is a file"),
        ([SMALL_BOX, "-columns_direct_ksp_type", "nonsense"], "nonsense"),
    ],
)
@pytest.mark.slow
def test_bad_input_under_mpi_gives_one_line(launch, tmp_path, words, message):
    done = launch("spacetime", "invert", "--out", tmp_path, *words, ranks=2)
    assert done.returncode == 2
    assert message in done.stderr
    assert done.stderr.count("\n") == 1


@on_one_and_two_ranks
@pytest.mark.slow
def test_not_converging_gives_status_3(launch, tmp_path, ranks):
    done = launch(
        "spacetime", "invert", SMALL_BOX, "--out", tmp_path, "-ksp_max_it", 2, ranks=ranks
    )
    assert done.returncode == 3
    assert done.stderr.count("did not converge") == 1
    assert json.loads((tmp_path / "report.json").read_text())["converged"] is False


@pytest.mark.slow
def test_petsc_shows_the_preconditioner_and_its_events(launch, tmp_path):
    words = ["--out", tmp_path, "--no-plots", "-ksp_view", "-log_view", "-columns_sweeps", 3]
    done = launch("spacetime", "invert", SMALL_BOX, *words, "-colums_sweeps", 2, ranks=2)
    assert done.returncode == 0
    for expected in ("343 time columns of 9 levels; 3 sweep", "on 1 of 2 ranks", "ColumnsSweep"):
        assert expected in done.stdout
    assert done.stderr == "warning: nothing used the option -colums_sweeps\n"


def test_a_run_killed_while_writing_leaves_the_earlier_result(launch, tmp_path):
    spacetime.load(DATA / "format-1.h5").save(tmp_path, plots=False)
    earlier = {path: path.read_bytes() for path in tmp_path.iterdir()}
    script = (
        "import os, matplotlib.figure, spacetime.cli.main as cli\n"
        "matplotlib.figure.Figure.savefig = lambda *a, **k: os.kill(os.getpid(), 9)\n"
        "cli.main()"
    )
    done = launch(sys.executable, "-c", script, "invert", SMALL_BOX, "--out", tmp_path)
    assert done.returncode == -9
    assert list(tmp_path.glob(".unfinished-*/result.h5"))
    assert earlier == {path: path.read_bytes() for path in earlier}


def test_petsc_options_are_told_from_ours():
    words = "invert -ksp_view a.toml -ksp_rtol 1e-8 --noise -1 -shift -0.5 -log_view --out x -h"
    ours, petscs = split_petsc_options(words.split())
    assert " ".join(ours) == "invert a.toml --noise -1 --out x -h"
    assert " ".join(petscs) == "-ksp_view -ksp_rtol 1e-8 -shift -0.5 -log_view"


@pytest.mark.slow
def test_a_closed_pipe_an_options_file_and_a_colon_lose_nothing(launch, tmp_path):
    (tmp_path / "options").write_text("-ksp_rtol 1e-9\n")
    script = 'spacetime invert "$0" --out "$1" --no-plots -options_file "$2" | head -1'
    out, views = tmp_path / "run 12:30", tmp_path / "views"
    done = launch("bash", "-o", "pipefail", "-c", script, SMALL_BOX, out, tmp_path / "options")
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads((out / "report.json").read_text())["residual"] < 1e-9
    assert launch("spacetime", "plot", out, "--out", views).returncode == 0
    [link] = set(re.findall(r">([^<>:]*):/", (views / "result.xdmf").read_text()))
    assert (views / link).samefile(out / "result.h5")


def test_check_tells_of_each_table_and_boundary(launch):
    printed = launch("spacetime", "check", DATA / "faults/zone-in-title/case.toml").stdout
    wind = printed.rpartition("wind.csv")[2]
    for line in (
        "rows: +8 used; left out: none",
        "span: +2025-06-14T11:00:00.00:00 to",
        "zone: +-04:00",
        "units: +none",
        "range: +speed 4, direction 180 to 270",
        "areas: +xmin ",
    ):
        assert re.search(line, wind), printed
