"""Times `spacetime locate` as a whole command, and one footprint against a forward run."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "experiments"))

import open_yard

import spacetime

# Taken before MPI starts: what it adds would stop a child's mpiexec.
ENVIRONMENT = dict(os.environ)
CASE = Path(__file__).parents[1] / "tests/data/yards/01/case.toml"
REPEATS = 3


def write_case(folder: Path, yard: open_yard.Yard) -> None:
    readings, wind = yard.readings, yard.wind
    names = [f"S{name}" for name in readings.names]
    tables = {
        "sensors": ("name,x,y,z", np.column_stack([names, readings.positions])),
        "readings": (
            ",".join(["time", *names]),
            np.column_stack([readings.times, readings.values]),
        ),
        "wind": ("time,u,v,w", np.column_stack([wind.times, wind.values])),
    }
    for name, (titles, rows) in tables.items():
        np.savetxt(folder / f"{name}.csv", rows, "%s", ",", header=titles, comments="")
    text = CASE.read_text().replace("end = 300", f"end = {yard.time.end}")
    (folder / "case.toml").write_text(text.replace("steps = 30", f"steps = {yard.time.steps}"))


def whole_command(case: Path, out: Path, ranks: int, repeats: int) -> dict:
    words = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + ["spacetime", "locate", str(case)]
    seconds = []
    for _ in range(repeats):
        started = perf_counter()
        subprocess.run([*words, "--out", out], env=ENVIRONMENT, check=True, capture_output=True)
        seconds.append(perf_counter() - started)
    report = json.loads((out / "report.json").read_text())
    phases = ", ".join(f"{name} {value:.1f}" for name, value in report["seconds"].items())
    print(
        f"{case.parent.name}: {median(seconds):.1f} s, {report['peak_memory_mb']:,.0f} MB, "
        f"{report['leaks']} leak(s) ({phases})",
        flush=True,
    )
    return report


def forward_seconds(yard: open_yard.Yard) -> float:
    """With its matrices assembled already, and to the tolerance of the footprints."""
    problem, seconds = yard.problem(open_yard.yard_mesh()), []
    for _ in range(REPEATS + 1):
        started = perf_counter()
        list(
            spacetime.march(
                problem.transport, problem.time, 1.0, solver_parameters={"ksp_rtol": 7e-4}
            )
        )
        seconds.append(perf_counter() - started)
    return median(seconds[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="*", help="further case files to time, once each")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--steps", type=int, nargs="*", default=[300], help="of long records")
    flags = parser.parse_args()
    del sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        for case in flags.cases:
            whole_command(case, Path(scratch), flags.ranks, 1)
        reports = {}
        for steps in dict.fromkeys([*flags.steps, 30]):
            places = (18.3, 13.1, 2.6), (29.0, 19.4, 4.2)
            leaks = [open_yard.steady_leak(place, 20.0, 0, 10.0 * steps) for place in places]
            yard, folder = (
                open_yard.random_yard(0, leaks, 20, 0.03, steps),
                Path(scratch, f"{steps} steps"),
            )
            folder.mkdir()
            write_case(folder, yard)
            repeats = REPEATS if steps == 30 else 1
            reports[steps] = whole_command(folder / "case.toml", folder, flags.ranks, repeats)
    footprint, forward = (
        reports[30]["seconds"]["footprints"] / reports[30]["readings"],
        forward_seconds(yard),
    )
    print(f"one footprint: {1e3 * footprint:.2f} ms; a forward run: {1e3 * forward:.0f} ms")


if __name__ == "__main__":
    main()
