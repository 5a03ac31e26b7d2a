"""Times `spacetime locate --update` and `spacetime plan` as whole commands, on one rank."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np
from locate import ENVIRONMENT
from open_site import site

sys.path.insert(0, str(Path(__file__).parents[1] / "experiments"))

import plan_study
import puff_site

WEEK = 10080
QUARTER, UPDATES, APART = 15, 12, 120  # minutes between the updates that are timed


def timed(*words: object) -> float:
    started = perf_counter()
    command = ["spacetime", *map(str, words)]
    subprocess.run(command, env=ENVIRONMENT, check=True, capture_output=True)
    return perf_counter() - started


def time_updates(weeks: int, folder: Path, prepares: bool) -> None:
    """Through the record's last day, which has two leaks. Earlier weeks have four each."""
    made, out = site(weeks, 0.03, 0), folder / "out"
    for source in made.sources:
        source.rates[:-WEEK] *= np.arange(made.minutes - WEEK) % WEEK < 2 * WEEK / 7
    case = puff_site.write_case(made, folder)
    lines = {n: (folder / n).read_bytes().splitlines(True) for n in ("readings.csv", "wind.csv")}

    def update(minutes_short: int) -> float:
        for name, own in lines.items():
            (folder / name).write_bytes(b"".join(own[: len(own) - minutes_short]))
        return timed("locate", case, "--update", "--no-plots", "--out", out)

    if not out.exists():
        print(f"{weeks} weeks, the first run: {update(UPDATES * APART):.0f} s", flush=True)
    if prepares:
        return
    seconds = []
    for left in range(UPDATES * APART - APART, -1, -APART):
        update(left + QUARTER)
        seconds.append(update(left))
    report = json.loads((out / "report.json").read_text())
    phases = ", ".join(f"{name} {value:.1f}" for name, value in report["seconds"].items())
    print(f"{QUARTER} more minutes: median {median(seconds):.1f} s, at most {max(seconds):.1f} s")
    print(f"the last: {report['leaks']} leaks, {report['peak_memory_mb']:.0f} MB ({phases})")


def time_plan(folder: Path) -> None:
    made = plan_study.lopsided_site(0)
    places = np.meshgrid(plan_study.X, plan_study.Y, plan_study.HEIGHT)
    made.sensors = np.stack(places, axis=-1).reshape(-1, 3)
    case = plan_study.write_plan_case(made, 4 * made.noise, folder)
    seconds = timed("plan", case, "--sensors", 8, "--out", folder / "plan")
    print(f"8 sensors from {len(made.sensors)} places: {seconds:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weeks", type=int, default=5, help="that are stored; 0 for the plan")
    parser.add_argument("--folder", type=Path, help="keeps the first run, or takes it up")
    parser.add_argument("--prepare", action="store_true", help="stop after the first run")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if flags.weeks:
            time_updates(flags.weeks, flags.folder or Path(scratch), flags.prepare)
        else:
            time_plan(Path(scratch))


if __name__ == "__main__":
    main()
