"""Scores `locate` on seeded open sites from puff_site.py. docs/outdoors.md has the results."""

import argparse
import logging
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from puff_site import PuffSite, TrueSource, random_site, write_case
from scipy.optimize import linear_sum_assignment

import spacetime

FIRST_SEED = 1000  # the constants were tuned on the seeds below this one
NEAR = 15.0  # metres, beyond its own interval, within which a source counts as found
HOUR = 60


def located(site: PuffSite) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        return spacetime.locate_site(write_case(site, Path(folder)), comm=MPI.COMM_SELF)


def limit_at(leaks: Any, place: np.ndarray) -> float:
    return leaks.detection_limit[np.linalg.norm(leaks.vertices - place, axis=1).argmin()]


def hourly_rate(source: TrueSource) -> float:
    """Its highest mean over an hour, which is what the limit is for."""
    return float(np.convolve(source.rates, np.ones(HOUR) / HOUR, "same").max())


def pairs(truth: list[TrueSource], found: np.ndarray) -> dict[int, int]:
    """From true sources to found ones."""
    distances = np.zeros((len(truth), len(found)))
    gaps = distances.copy()
    for k, source in enumerate(truth):
        x, y, _ = source.place
        distances[k] = np.hypot(found["x"] - x, found["y"] - y)
        outside = [
            np.clip(v, found[f"{n}_low"], found[f"{n}_high"]) - v
            for n, v in zip("xy", (x, y), strict=True)
        ]
        gaps[k] = np.hypot(*outside) - source.radius
    own = linear_sum_assignment(distances + 1e6 * (gaps > NEAR))
    return {int(a): int(b) for a, b in zip(*own, strict=True) if gaps[a, b] <= NEAR}


def score(seed: int) -> tuple[Counter[str], list[float], str]:
    site = random_site(seed)
    leaks, counts = located(site), Counter({"sites": 1, "minutes": site.minutes})
    truth, found = (
        [s for s in site.sources if s.kind != "neighbour"],
        leaks.sources[~leaks.sources["off_site"]],
    )
    matches, errors, notes = pairs(truth, found), [], []
    counts["false sources"] = len(found) - len(matches)
    counts[leaks.report["status"]] = 1
    counts["sound and empty"] = not site.sources and not site.faults
    counts["of those clear"] = counts["sound and empty"] * counts["clear"]
    for k, source in enumerate(truth):
        ratio = hourly_rate(source) / limit_at(leaks, source.place)
        counts.update({"sources": 1, "found": k in matches, "above the limit": ratio >= 1})
        counts["found above the limit"] += ratio >= 1 and k in matches
        counts["hidden by clear"] += ratio >= 3 and counts["clear"]
        counts["any source under clear"] += counts["clear"]
        counts["of those above 1 g/s"] += counts["clear"] and hourly_rate(source) > 1
        if k not in matches:
            notes.append(f"missed {source.kind} at {ratio:.1f} limits")
            continue
        row = found[matches[k]]
        errors.append(float(np.hypot(row["x"] - source.place[0], row["y"] - source.place[1])))
        for name, value in zip(
            ("x", "y", "amount"), (*source.place[:2], 60 * source.rates.sum()), strict=True
        ):
            counts[f"holds {name}"] += row[f"{name}_low"] <= value <= row[f"{name}_high"]
        for event in leaks.table[leaks.table["source"] == row["source"]]:
            first, last = (round(event[end] / 60 + 0.5) for end in ("start", "end"))
            # For the part of a row in which the source was on, with its pauses.
            on = np.flatnonzero(source.rates[first:last])
            rate = source.rates[first:last][on[0] : on[-1] + 1].mean() if on.size else 0
            counts.update(
                {"events": 1, "holds rate": event["rate_low"] <= rate <= event["rate_high"]}
            )
            counts["rate within 2"] += rate / 2 < event["rate"] < 2 * rate
            notes.append(
                f"{source.kind} {errors[-1]:.0f} m x{event['rate'] / (rate or np.nan):.2f}"
            )
    seconds = sum(leaks.seconds.values())
    return (
        counts,
        errors,
        f"{seconds:.1f} s, {counts['false sources']} false, {site.faults}, {notes}",
    )


def score_limit(seed: int) -> tuple[Counter[str], list[float], str]:
    """Adds a leak of the stated rate to an empty site, for an hour, at a random place and time."""
    site, random = (
        random_site(seed, hours=12, sources=0, faults=0),
        np.random.default_rng([seed, 3]),
    )
    empty = located(site)
    is_stated = np.isfinite(empty.detection_limit) & (empty.vertices[:, 2] < 6)
    counts = Counter(
        {"stated share": is_stated.sum() / np.sum(empty.vertices[:, 2] < 6), "sites": 1}
    )
    if not is_stated.any():
        return counts, [], "no limit is stated"
    vertex, start = random.choice(np.flatnonzero(is_stated)), random.integers(site.minutes - HOUR)
    rates = np.zeros(site.minutes)
    rates[start : start + HOUR] = empty.detection_limit[vertex]
    site.sources = [TrueSource("steady", empty.vertices[vertex], rates)]
    leaks = located(site)
    is_found = (leaks.table["start"] < 60 * (start + HOUR)) & (leaks.table["end"] > 60 * start)
    counts.update({"leaks at the limit": 1, "found": is_found.any(), leaks.report["status"]: 1})
    return (
        counts,
        [],
        f"{rates.max():.2g} g/s: {leaks.report['status']}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=200, help="(%(default)s)")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="seed (%(default)s)")
    parser.add_argument("--limit", action="store_true", help="test the stated detection limit")
    flags, comm, own = parser.parse_args(), MPI.COMM_WORLD, []
    logging.getLogger("spacetime").setLevel(logging.ERROR)
    for seed in range(flags.first, flags.first + flags.sites)[comm.rank :: comm.size]:
        own.append((score_limit if flags.limit else score)(seed))
        print(f"seed {seed}: {own[-1][2]}", flush=True)
    if (scores := comm.reduce(own)) is None:
        return
    counts = {
        name: sum(each[0][name] for each in scores)
        for name in dict.fromkeys(n for each in scores for n in each[0])
    }
    print(", ".join(f"{name}: {count:g}" for name, count in counts.items()))
    if errors := [error for each in scores for error in each[1]]:
        weeks = counts["minutes"] / 10080
        print(f"{10 * counts['false sources'] / weeks:.1f} false sources in ten site-weeks")
        print(f"median error {np.median(errors):.1f} m")


if __name__ == "__main__":
    main()
