"""Scores `locate --update` on sites from puff_site.py. docs/operations.md has the results."""

import argparse
import json
import logging
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from puff_site import PuffSite, TrueSource, excess, random_site, write_case
from site_study import FIRST_SEED, located

import spacetime

QUARTER, IN_TIME, LIMITS = 15, 30, 3.0
REACHED = 5.0  # deviations of the noise


class Logger:
    """Writes a site's rows bit by bit, and updates its result."""

    def __init__(self, site: PuffSite, folder: Path) -> None:
        self._case, self._out = write_case(site, folder), folder / "out"
        files = folder / "readings.csv", folder / "wind.csv"
        self._lines = {file: file.read_text().splitlines(keepends=True) for file in files}

    def update(self, minutes: int) -> Any:
        for file, lines in self._lines.items():
            file.write_text("".join(lines[: 1 + minutes]))
        return spacetime.update_site(self._case, self._out, plots=False, comm=MPI.COMM_SELF)

    def alerts(self) -> list[dict[str, Any]]:
        return list(map(json.loads, (self._out / "alerts.jsonl").read_text().splitlines()))


def agrees(one: Any, other: Any) -> bool:
    """Whether they are on together for most of their time, and their intervals meet."""
    shared = min(one["end"], other["end"]) - max(one["start"], other["start"])
    return shared > max(each["end"] - each["start"] for each in (one, other)) / 2 and all(
        one[f"{name}_low"] <= other[f"{name}_high"] and other[f"{name}_low"] <= one[f"{name}_high"]
        for name in ("x", "y", "rate", "amount")
    )


def score_day(seed: int, folder: Path, every: int) -> Counter[str]:
    site = random_site(seed, hours=24, sources=1 + seed % 3)
    logger, whole = Logger(site, folder), located(site)
    for minutes in range(every, site.minutes + 1, every):
        leaks = logger.update(minutes)
    alerts = logger.alerts()
    keys = [(a["kind"], a["id"], a["equipment"], a["time"], a["text"]) for a in alerts]
    counts = Counter(each["kind"] for each in alerts)
    counts["withdrawn"] = sum("withdrawn" in each["text"] for each in alerts)
    counts["repeated"] = len(keys) - len(set(keys))
    counts["events of one run"], counts["events of updates"] = len(whole.table), len(leaks.table)
    counts["in both"] = sum(any(agrees(a, b) for b in leaks.table) for a in whole.table)
    ends = leaks.report["amount_low"], leaks.report["amount_high"]
    counts["totals agree"] = int(ends[0] <= whole.report["amount"] <= ends[1])
    return counts


def score_alert(seed: int, folder: Path, every: int) -> Counter[str]:
    """A leak starts at a random place that has a detection limit, in a site's second half day."""
    site, random = random_site(seed, 24, sources=0, faults=0), np.random.default_rng([seed, 3])
    empty = located(site)
    stated = np.flatnonzero(np.isfinite(empty.detection_limit) & (empty.vertices[:, 2] < 6))
    if not stated.size:
        return Counter({"no limit": 1})
    vertex, start = random.choice(stated), int(random.integers(720, 960))
    rates = LIMITS * empty.detection_limit[vertex] * (np.arange(site.minutes) >= start)
    site.sources = [TrueSource("steady", empty.vertices[vertex], rates)]
    reached = int((excess(site) > REACHED * site.noise).any(axis=1).argmax())
    # Three hours after it reaches a sensor, it rises threefold.
    rates[(rise := reached + 180) :] *= 3
    is_reached = (excess(site) > 3 * REACHED * site.noise).any(axis=1) & (rates > rates[start])
    logger, counts = Logger(site, folder), Counter({"leaks": 1})
    logger.update(start)
    logger.update(reached + IN_TIME)
    counts["alerts in time"] = int(any(each["kind"] == "started" for each in logger.alerts()))
    logger.update(rise)
    if is_reached.any() and (told := logger.alerts()):
        logger.update(int(is_reached.argmax()) + IN_TIME)
        kinds = {each["kind"] for each in logger.alerts()[len(told) :]}
        counts.update({"rises": 1, "rises told in time": bool(kinds & {"increased", "started"})})
        counts["as increased"] = int("increased" in kinds)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=6, help="(%(default)s)")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="seed (%(default)s)")
    parser.add_argument("--every", type=int, default=QUARTER, help="in minutes (%(default)s)")
    parser.add_argument("--alerts", action="store_true", help="test how soon an alert comes")
    flags, comm, own = parser.parse_args(), MPI.COMM_WORLD, []
    logging.getLogger("spacetime").setLevel(logging.ERROR)
    for seed in range(flags.first, flags.first + flags.sites)[comm.rank :: comm.size]:
        with tempfile.TemporaryDirectory() as folder:
            own.append(
                (score_alert if flags.alerts else score_day)(seed, Path(folder), flags.every)
            )
        print(f"seed {seed}: {dict(own[-1])}", flush=True)
    if (scores := comm.reduce(own)) is not None:
        print(dict(sum(scores, Counter())))


if __name__ == "__main__":
    main()
