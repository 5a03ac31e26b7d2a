"""Replays seeded months through `locate --update`, with all that goes wrong on a site.

docs/operations.md has the results.
"""

import argparse
import json
import logging
import os
import re
import resource
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from typing import Any
from unittest.mock import patch
from zoneinfo import ZoneInfo

import numpy as np
from inventory_study import random_month
from mpi4py import MPI
from puff_site import write_case
from site_study import FIRST_SEED

import spacetime

ZONE, INTERVAL = "Europe/Berlin", 5  # minutes
STARTS = datetime(2025, 10, 12, tzinfo=UTC), datetime(2025, 3, 16, tzinfo=UTC)  # the clocks change
HOUR = 60 // INTERVAL  # rows
SETTLED = 96 * 3600.0  # seconds, after which an event that is over must never change


class Loggers:
    """They write local time, into a file a day that is later archived, or into one short file."""

    def __init__(self, seed: int, folder: Path, random: np.random.Generator) -> None:
        site = random_month(seed, INTERVAL)
        site.states_location = False  # the dates move, and the sun would not follow
        self.case, self.is_daily = write_case(site, folder), seed % 4 < 2
        self.truth = 60 * sum(each.rates.sum() for each in site.sources)
        text = re.sub(r'"(readings|wind)\.csv"', r'"\1*.csv"', self.case.read_text())
        self.case.write_text(text + f'[time]\nzone = "{ZONE}"\n')
        self._tables, self.rows = {}, site.minutes // INTERVAL
        moments = (STARTS[seed % 2] + timedelta(minutes=INTERVAL * k) for k in range(self.rows))
        stamps = [f"{each.astimezone(ZoneInfo(ZONE)):%Y-%m-%d %H:%M}" for each in moments]
        dead = int(random.integers(2 * 24 * HOUR, self.rows - 2 * 24 * HOUR))
        self.dead = range(dead, dead + int(random.integers(3, 30)) * HOUR)
        for name in ("readings", "wind"):
            titles, *rows = (folder / f"{name}.csv").read_text().splitlines()
            rows = [f"{t},{row.partition(',')[2]}" for t, row in zip(stamps, rows, strict=True)]
            if name == "readings":
                rows = ["" if k in self.dead else row for k, row in enumerate(rows)]
            (folder / f"{name}.csv").write_text("\n".join([titles, *filter(None, rows), ""]))
            for k in random.integers(1, self.rows, 8).tolist():
                rows[k] = rows[k][: random.integers(5, 20)]
            self._tables[name] = titles, rows
        self._days = [each[:10] for each in stamps]

    def write(self, rows: int, late: int) -> None:
        """The last `late` readings have not come yet."""
        folder = self.case.parent
        for name, (titles, lines) in self._tables.items():
            for path in folder.glob(f"{name}*.csv"):
                path.unlink()
            first = max(rows - (72 if self.is_daily else 24) * HOUR, 0)
            first = self._days.index(self._days[first]) if self.is_daily else first
            files: dict[str, list[str]] = {}
            for k in range(first, rows - late * (name == "readings")):
                files.setdefault(self._days[k] * self.is_daily, [titles]).append(lines[k])
            for day, own in files.items():
                (folder / f"{name}{day}.csv").write_text("\n".join(filter(None, own)) + "\n")


@contextmanager
def killed(after: int) -> Iterator[None]:
    """At one of the moments at which a file takes its place."""
    calls, replace = count(), os.replace

    def replace_or_stop(*given: Any) -> None:
        if next(calls) == after:
            raise KeyboardInterrupt
        replace(*given)

    with suppress(KeyboardInterrupt), patch("os.replace", replace_or_stop):
        yield


@contextmanager
def with_full_disk(room: int) -> Iterator[None]:
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with suppress(spacetime.InputError):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def score(seed: int, folder: Path, hours: float) -> Counter[str]:
    random = np.random.default_rng([seed, 7])
    loggers, out, delivered = Loggers(seed, folder, random), folder / "out", list[Any]()
    whole = spacetime.locate_site(loggers.case, comm=MPI.COMM_SELF).report
    counts, settled, rows = Counter({"months": 1}), set[tuple[Any, ...]](), 0

    def update() -> Any:
        options = {"plots": False, "on_alert": delivered.append, "comm": MPI.COMM_SELF}
        return spacetime.update_site(loggers.case, out, **options)

    while rows < loggers.rows:
        rows = min(rows + int(random.uniform(0.2, 1.8) * hours * HOUR), loggers.rows)
        is_late = rows < loggers.rows and rows > 24 * HOUR and random.uniform() < 0.1
        loggers.write(rows, int(random.integers(1, HOUR)) * is_late)
        if (mishap := random.uniform()) < 0.1:
            counts["kills" if mishap < 0.05 else "full disks"] += 1
            with killed(int(random.integers(10))) if mishap < 0.05 else with_full_disk(10**5):
                update()
        leaks = update()
        table, counts["updates"] = leaks.table, counts["updates"] + 1
        events = table[["id", "start", "end", "amount"]]
        counts["settled events lost"] += len(settled - set(events.tolist()))
        settled = set(
            events[(table["end"] < leaks.times[-1] - SETTLED) & ~table["ongoing"]].tolist()
        )
        if rows in loggers.dead and rows > loggers.dead.start + HOUR:
            counts.update({"without data": 1, "of those clear": leaks.report["status"] == "clear"})

    alerts = list(map(json.loads, (out / "alerts.jsonl").read_text().splitlines()))
    keys = [(a["kind"], a["id"], a["equipment"], a["time"], a["text"]) for a in alerts]
    counts.update(each["kind"] for each in alerts)
    counts["withdrawn"] = sum("withdrawn" in each["text"] for each in alerts)
    counts["repeated"] = len(keys) - len(set(keys))
    counts["delivered once"] = int(sorted(map(str, delivered)) == sorted(map(str, alerts)))
    own = leaks.report
    counts["totals agree"] = int(
        own["amount_low"] <= whole["amount"] <= own["amount_high"]
        and whole["amount_low"] <= own["amount"] <= whole["amount_high"]
    )
    counts["total held"] = int(own["amount_low"] <= loggers.truth <= own["amount_high"])
    ratio = own["amount"] / whole["amount"]
    print(
        f"seed {seed}: {ratio:.2f} of one run, {own['leaks']} events for {whole['leaks']}", end=""
    )
    print(f", {dict(counts)}", flush=True)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--months", type=int, default=10, help="(%(default)s)")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="seed (%(default)s)")
    parser.add_argument("--hours", type=float, default=6, help="between updates (%(default)s)")
    flags, comm, own = parser.parse_args(), MPI.COMM_WORLD, Counter[str]()
    logging.getLogger("spacetime").setLevel(logging.ERROR)
    for seed in range(flags.first, flags.first + flags.months)[comm.rank :: comm.size]:
        with tempfile.TemporaryDirectory() as folder:
            own.update(score(seed, Path(folder), flags.hours))
    if (scores := comm.gather(own)) is not None:
        print({name: sum(each[name] for each in scores) for name in own})


if __name__ == "__main__":
    main()
