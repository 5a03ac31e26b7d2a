"""init, check, simulate and plot, and runs that are stopped or fail."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from conftest import CLEAN_ENVIRONMENT
from folders import DATA
from mpi4py import MPI

import spacetime
from spacetime.results.folder import ResultFolder

SMALL_BOX = DATA / "small-box/case.toml"
ROOT = DATA.parent.parent
ROOM = ROOT / "demos/cases/room"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


def patched(patch):
    """The command, after these statements."""
    return [sys.executable, "-c", f"import spacetime.cli.main as cli\n{patch}\nexit(cli.main())"]


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_load_nothing_heavy(launch, flag):
    done = launch("spacetime", flag, PYTHONPROFILEIMPORTTIME="1")
    assert (done.returncode, "spacetime" in done.stdout) == (0, True)
    assert not re.search(r"\b(numpy|mpi4py|firedrake)\b", done.stderr)


def test_init_and_simulate_replace_nothing(launch, tmp_path):
    (tmp_path / "readings.csv").write_text("mine")
    for words in (["init", tmp_path], ["simulate", SMALL_BOX, "--source", "1", "--out", tmp_path]):
        done = launch("spacetime", *words)
        assert (done.returncode, "exists already" in done.stderr) == (2, True)
    assert contents(tmp_path) == {"readings.csv": b"mine"}


@pytest.mark.slow
def test_simulate_writes_readings_that_check_reads(launch, tmp_path):
    (tmp_path / "sensors.csv").write_text("name,x,y,z\n007,0.5,0.5,0.5\n=A1,1,1,1\n")
    (tmp_path / "case.toml").write_text("""
        domain = { box = [[0, 0, 0], [1, 1, 1]], vertices = [3, 3, 3] }
        transport = { diffusivity = 1 }
        [time]
        start = 2024-05-31T14:00:00+02:00
        end = "2024-05-31 14:00Z"
        unit = "h"
        steps = 2
        [sensors]
        positions = "sensors.csv"
        readings = "readings.csv"
        background = 2
        factor = 4
    """)
    case = tmp_path / "case.toml"
    done = launch("spacetime", "simulate", case, "--source", "8*t", "--out", tmp_path, ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    header, *rows = (line.split(",") for line in (tmp_path / "readings.csv").read_text().split())
    assert (header, rows[1][0]) == (["time", "'007", "'=A1"], "2024-05-31T13:00:00+00:00")
    # In a closed box the concentration is 4 t^2.
    np.testing.assert_allclose(np.array(rows)[:, 1].astype(float), [2, 3, 6])

    done = launch("spacetime", "check", case, ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    for line in (
        r"unknowns: +243 ",
        r"memory: +about 0.7 GB",
        r"readings: +6, ",
        r"2 \(007, =A1\)",
    ):
        assert len(re.findall(line, done.stdout)) == 1


def test_a_problem_too_large_for_the_memory_is_refused(launch, tmp_path):
    (tmp_path / "case.toml").write_text(
        SMALL_BOX.read_text().replace("7, 7, 7", "7000, 7000, 7000")
    )
    done = launch(
        "spacetime", "invert", tmp_path / "case.toml", "--out", tmp_path, ranks=2, timeout=60
    )
    assert done.returncode == 2
    assert re.fullmatch(
        r"error: 343,000,000,000 vertices at 9 time levels need .* GB.*\n", done.stderr
    )


def test_plot_draws_a_stored_result_and_leaves_it_alone(launch, tmp_path):
    shutil.copy(DATA / "format-1.h5", tmp_path / "result.h5")
    done = launch("spacetime", "plot", tmp_path, ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    files = contents(tmp_path)
    assert {"report.html", "source.png", "tracks.csv", "result.xdmf"} < set(files)
    assert files["result.h5"] == (DATA / "format-1.h5").read_bytes()


@pytest.mark.slow
def test_the_room_is_solved_quickly_and_its_leak_is_followed(launch, tmp_path):
    done = launch(
        "spacetime", "invert", ROOM / "case.toml", "--out", tmp_path, "--no-plots", ranks=2
    )
    assert (done.returncode, done.stderr) == (0, "")
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["unknowns"] >= 3 * 25 * 20000
    assert report["iterations"] <= 30
    tracks = np.loadtxt(tmp_path / "tracks.csv", delimiter=",", skiprows=1)
    t, _, x, y, z, _ = tracks[tracks[:, 1] == 1].T
    assert len(t) > 20
    assert np.median(np.linalg.norm([x - 1.5 - t / 24, y - 0.9, z - 1], axis=0)) < 0.3


@pytest.fixture
def earlier(tmp_path):
    with ResultFolder(tmp_path, MPI.COMM_SELF) as staged:
        shutil.copy(DATA / "format-1.h5", staged.path("result.h5"))
        staged.path("report.json").write_text(json.dumps({"format": 1}))
    return contents(tmp_path)


# Holds the last rank in an iteration until a signal comes.
PAUSE = """
import os, pathlib, time
from mpi4py import MPI
import spacetime.runtime.interruption as module
calls, is_requested = [], module.is_requested
def pause(comm):
    calls.append(None)
    if len(calls) == int(os.environ["CALL"]) and comm.rank == comm.size - 1:
        pathlib.Path(os.environ["PAUSED"]).symlink_to(str(os.getpid()))
        while not module._received:
            time.sleep(0.01)
        time.sleep(2.5)  # longer than mpiexec would wait
    return is_requested(comm)
module.is_requested = pause
"""


@pytest.mark.parametrize(
    ("ranks", "number", "to_launcher", "iterates"),
    [
        (1, signal.SIGINT, True, True),
        (1, signal.SIGINT, True, False),
        (2, signal.SIGTERM, False, True),
        (2, signal.SIGTERM, True, True),
    ],
)
@pytest.mark.slow
def test_a_signal_keeps_the_iterate_and_resume_goes_on(
    launch, tmp_path, tmp_path_factory, earlier, ranks, number, to_launcher, iterates
):
    """By default so small a system is factorised, and has no fourth iteration to stop in."""
    words = ["invert", str(SMALL_BOX), "--out", str(tmp_path), "--no-plots", "-ksp_rtol", "1e-10"]
    words += ["-pc_python_type", "spacetime.ColumnSchwarzPC"] if iterates else []
    command = [ROOT / "run", *(["mpiexec", "-n", "2"] if ranks > 1 else []), *patched(PAUSE)]
    paused = tmp_path_factory.mktemp("signal") / "paused"
    process = subprocess.Popen(
        command + words,
        env=CLEAN_ENVIRONMENT | {"PAUSED": str(paused), "CALL": "4" if iterates else "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        deadline = time.monotonic() + 200
        while not paused.is_symlink() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        os.kill(process.pid if to_launcher else int(paused.readlink().name), number)
        _, errors = process.communicate(timeout=60)
    finally:
        process.kill()
    assert (process.returncode, errors.count("--resume")) == (3, 1), errors
    files = contents(tmp_path)
    assert files.pop("interrupted.h5")
    assert files == earlier

    reached = spacetime.load(tmp_path / "interrupted.h5").residual
    done = launch("spacetime", *words, "--resume")
    assert (done.returncode, done.stderr) == (0, "")
    if iterates:
        first = float(re.search(r"iteration +0: residual (\S+)", done.stdout)[1])
        assert first == pytest.approx(reached, rel=0.01)
        assert first < 0.1
    assert not (tmp_path / "interrupted.h5").exists()
    expected = np.genfromtxt(DATA / "small-box/expected.csv", delimiter=",", names=True)
    expected.sort(order=["t", "x", "y", "z"])
    with h5py.File(tmp_path / "result.h5") as file:
        np.testing.assert_allclose(file["source"][:].ravel(), expected["source"], atol=1e-5)


# What each does to the run, its exit status, and its message.
MISHAPS = {
    "full disk": (
        """
import h5py, resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
create = h5py.File.__init__
def limited(*arguments, **more):
    resource.setrlimit(resource.RLIMIT_FSIZE, (60000, 60000))
    create(*arguments, **more)
h5py.File.__init__ = limited
""",
        2,
        "error: cannot write the results to .*: File too large\n",
    ),
    "fault on one rank": (
        """
import scipy.sparse
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 1:
    scipy.sparse.vstack = lambda *arguments, **more: 1 / 0
""",
        1,
        "error on rank 1: ZeroDivisionError.*",
    ),
}


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.slow
def test_a_mishap_ends_all_ranks_and_damages_nothing(launch, tmp_path, earlier, mishap):
    patch, status, message = MISHAPS[mishap]
    done = launch(*patched(patch), "invert", SMALL_BOX, "--out", tmp_path, ranks=2, timeout=100)
    assert done.returncode == status
    assert re.fullmatch(message, done.stderr, re.DOTALL)
    assert contents(tmp_path) == earlier
    assert len(list(tmp_path.iterdir())) == len(earlier) + 1  # the manifest


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="needs a folder that even root cannot write")
def test_an_unwritable_folder_is_refused_before_the_work(launch):
    done = launch("spacetime", "invert", SMALL_BOX, "--out", "/proc/results", ranks=2)
    assert (done.returncode, "Solving" in done.stdout) == (2, False)
    assert re.fullmatch("error: cannot write the results to /proc/results: .*\n", done.stderr)


def test_a_kill_between_the_renames_mixes_no_two_runs(launch, tmp_path, earlier):
    patch = """
import os, pathlib
replace = pathlib.Path.replace
pathlib.Path.replace = lambda old, new: (replace(old, new), os.kill(os.getpid(), 9))
"""
    done = launch(*patched(patch), "invert", SMALL_BOX, "--out", tmp_path, "--no-plots")
    assert done.returncode == -9
    assert list(contents(tmp_path)) == ["result.h5"]
    with h5py.File(tmp_path / "result.h5") as file:
        assert file["source"].shape == (9, 343)


def test_resume_with_nothing_saved_starts_from_the_beginning(launch, tmp_path):
    words = "--vertices 5 --sensors 3 --data-refinement 1 --no-plots --resume --out"
    done = launch("python", "demos/example1.py", *words.split(), tmp_path)
    assert done.returncode == 0 and "starts from the beginning" in done.stdout


def test_a_request_to_stop_during_the_start_ends_the_run_in_order(launch):
    program = """if True:
        import os, signal
        from spacetime.cli import Command

        class Signalled(Command):
            def start_firedrake(self):
                os.kill(os.getpid(), signal.SIGUSR1)
                super().start_firedrake()
                print("started")

        raise SystemExit(Signalled("").run(lambda command: print("ran"), []))
    """
    done = launch("python", "-c", program)
    assert (done.returncode, done.stdout) == (130, "started\n")
    assert done.stderr == "error: the run was interrupted\n"
