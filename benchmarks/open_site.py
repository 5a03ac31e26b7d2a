"""Times `spacetime locate` as a whole command, on weeks of an open site with eight sensors."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from locate import whole_command

sys.path.insert(0, str(Path(__file__).parents[1] / "experiments"))

import puff_site

PLACES, EVENTS_A_WEEK = 4, 14
# The sensors' noise in ppm, and the g/s of a vent that is always on.
VARIANTS = {"quiet sensors": (0.03, 0.0), "noisy sensors": (0.3, 0.0), "a vent too": (0.03, 0.3)}


def site(weeks: int, noise: float, vent: float) -> puff_site.PuffSite:
    random, made = np.random.default_rng(0), puff_site.random_site(0, 168 * weeks, 0, 0)
    angles = np.arange(8) * np.pi / 4
    made.sensors = np.column_stack([60 * np.cos(angles), 45 * np.sin(angles), 2.4 + 0 * angles])
    made.equipment = np.array(
        [[-30, 15, 1.5], [25, -15, 1.5], [28, 18, 2.5], [-25, -18, 2], [0, 0, 5], [0, 25, 1]]
    )
    made.noise, rates = noise, np.zeros((PLACES + 1, made.minutes))
    for start in np.linspace(0, made.minutes, EVENTS_A_WEEK * weeks, endpoint=False).astype(int):
        first = start + random.integers(400)
        rates[random.integers(PLACES), first : first + random.integers(60, 300)] = (
            10 ** random.uniform(-0.3, 0.7)
        )
    rates[PLACES] = vent
    pairs = zip(made.equipment, rates, strict=False)
    made.sources = [puff_site.TrueSource("steady", *pair) for pair in pairs if pair[1].any()]
    return made


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weeks", type=int, default=1)
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--only", choices=VARIANTS, help="one variant in place of all")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in [flags.only] if flags.only else VARIANTS:
            case = puff_site.write_case(site(flags.weeks, *VARIANTS[name]), Path(scratch, name))
            whole_command(case, case.parent / "out", flags.ranks, 1)


if __name__ == "__main__":
    main()
