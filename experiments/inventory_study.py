"""Scores the inventory on seeded months from puff_site.py. docs/operations.md has the results."""

import argparse
import logging

import numpy as np
from mpi4py import MPI
from puff_site import PuffSite, TrueSource, random_site
from site_study import FIRST_SEED, located

DAY = 1440


def random_month(seed: int, interval: int) -> PuffSite:
    """4 to 8 sensors; 4 to 16 leaks, of about 1.5 g/s and 2.5 hours; in one month of five a vent
    that never stops; and up to five days without readings, beside the usual faults."""
    site, random = random_site(seed, hours=720, sources=0), np.random.default_rng([seed, 4])
    count = min(int(random.integers(4, 9)), len(site.sensors))
    site.sensors = site.sensors[np.linspace(0, len(site.sensors), count, False).astype(int)]
    rates, shares = np.zeros((len(site.equipment), site.minutes)), random.dirichlet(np.ones(6))
    for _ in range(random.integers(4, 17)):
        start, length = random.integers(site.minutes), max(int(150 * random.lognormal(0, 0.9)), 10)
        rates[random.choice(6, p=shares), start : start + length] += 1.5 * random.lognormal(0, 0.8)
    rates[0] += (random.uniform() < 0.2) * random.uniform(0.1, 0.5)
    places = site.equipment + random.normal(0, [1, 1, 0.15], site.equipment.shape)
    site.sources = [
        TrueSource("steady", p, r) for p, r in zip(places, rates, strict=True) if r.any()
    ]
    first = int(random.integers(25 * DAY))
    site.lost = first, first + int(random.choice([0, 1, 5]) * random.uniform() * DAY)
    # Averaged rows would hide that a logger holds its values.
    site.interval, site.faults = interval, [f for f in site.faults if f != "held" or interval == 1]
    return site


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--months", type=int, default=50, help="(%(default)s)")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="seed (%(default)s)")
    parser.add_argument("--interval", type=int, default=5, help="in minutes (%(default)s)")
    flags, comm, own = parser.parse_args(), MPI.COMM_WORLD, []
    logging.getLogger("spacetime").setLevel(logging.ERROR)
    for seed in range(flags.first, flags.first + flags.months)[comm.rank :: comm.size]:
        site = random_month(seed, flags.interval)
        leaks, truth = located(site), 60 * sum(each.rates.sum() for each in site.sources)
        own.append([leaks.report[f"amount{end}"] / truth for end in ("", "_low", "_high")])
        print(
            "seed {}: {:.2f} ({:.2f} to {:.2f}) of {:.0f} kg,".format(seed, *own[-1], truth / 1e3),
            f"{leaks.inventory['unseen'][0] / truth:.2f} unseen, {len(leaks.table)} events,",
            f"{len(site.sensors)} sensors, {sum(leaks.seconds.values()):.0f} s, {site.faults}",
            flush=True,
        )
    if (scores := comm.reduce(own)) is not None:
        found, low, high = np.transpose(scores)
        ratios = high / np.maximum(low, 1e-9)
        print(f"the interval holds the total in {np.sum((low <= 1) & (high >= 1))} of {len(low)}")
        print(f"too low in {np.sum(high < 1)}; found a median {np.median(found):.2f} of the total")
        print(
            f"upper over lower end: median {np.median(ratios):.2f}, {np.sum(ratios <= 3)} within 3"
        )


if __name__ == "__main__":
    main()
