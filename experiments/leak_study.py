"""Scores `locate`: on seeded closed-form yards, or on folders with a case.toml and a truth.csv."""

import argparse
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import open_yard
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import spacetime
from spacetime.cli import Command

NAMES = ["x", "y", "z", "rate"]
# The constants were tuned on the seeds below this one.
FIRST_SEED = 1000
# Degrees on the stated wind, and factors on its speed and on the diffusivity.
WRONG_AIRS = [(10, 1, 1), (-10, 1, 1), (0, 1.2, 1), (0, 0.8, 1), (0, 1, 2)]


def matched(truth: np.ndarray, table: np.ndarray) -> np.ndarray:
    """(pairs, 4, 4): the true value, the estimate and its bounds, each for x, y, z and the rate."""
    found = np.reshape(
        [[[leak[n + end] for n in NAMES] for end in ("", "_low", "_high")] for leak in table],
        (-1, 3, 4),
    )
    true, paired = linear_sum_assignment(cdist(truth[:, :3], found[:, 0, :3]))
    return np.concatenate([truth[true, None], found[paired]], axis=1)


def true_means(path: Path) -> np.ndarray:
    rows = np.reshape([line.split(",") for line in path.read_text().split()[1:]], (-1, 6)).astype(
        float
    )
    sources = [rows[rows[:, 1] == number, 2:] for number in np.unique(rows[:, 1])]
    return np.reshape([((each[1:] + each[:-1]) / 2).mean(axis=0) for each in sources], (-1, 4))


def cases(flags: Any, comm: Any) -> Iterator[tuple[str, "spacetime.Problem", np.ndarray]]:
    """This rank's share, each for it alone."""
    from mpi4py import MPI

    from spacetime.case.file import read_case

    for folder in flags.folders[comm.rank :: comm.size]:
        problem = read_case(folder / "case.toml", MPI.COMM_SELF).build_problem(MPI.COMM_SELF)
        yield folder.name, problem, true_means(folder / "truth.csv")
    mesh = open_yard.yard_mesh(comm=MPI.COMM_SELF)
    seeds = range(flags.first, flags.first + flags.cases)
    for seed in () if flags.folders else seeds[comm.rank :: comm.size]:
        yard = open_yard.random_yard(seed, seed % 2 + 1 if flags.wrong_air else flags.leaks)
        air = WRONG_AIRS[seed % len(WRONG_AIRS)] if flags.wrong_air else ()
        yield (
            f"seed {seed}",
            yard.problem(mesh, *air),
            np.reshape([k.means() for k in yard.leaks], (-1, 4)),
        )


def main(command: Command) -> None:
    from mpi4py import MPI

    logging.getLogger("spacetime").setLevel(logging.ERROR)
    own = []
    for name, problem, truth in cases(command.arguments, MPI.COMM_WORLD):
        result = spacetime.locate(problem)
        table = result.table
        own.append((len(truth), len(table), matched(truth, table)))
        print(
            f"{name}: {len(table)} found of {len(truth)} in {sum(result.seconds.values()):.1f} s",
            flush=True,
        )
    if (scores := MPI.COMM_WORLD.reduce(own)) is None:
        return
    true, found = np.array([each[:2] for each in scores]).T
    truth, best, low, high = np.concatenate([each[2] for each in scores]).transpose(1, 0, 2)
    distances = np.linalg.norm((best - truth)[:, :3], axis=1)
    print(f"right count: {np.sum(true == found)} of {len(true)}; too many: {np.sum(found > true)}")
    for count in np.unique(true):
        print(
            f"  with {count} leak(s): {np.sum(found[true == count] == count)} of "
            f"{np.sum(true == count)}"
        )
    print(f"empty yards with a leak: {np.sum(found[true == 0] > 0)} of {np.sum(true == 0)}")
    print(
        f"position error of {len(truth)} leaks: median {np.median(distances):.2f}, most "
        f"{distances.max():.2f}"
    )
    errors = best[:, 3] / truth[:, 3] - 1
    print(
        f"rate error: median {np.median(abs(errors)):.1%}, with its sign {np.median(errors):+.1%}"
    )
    holds, widths = ((low <= truth) & (truth <= high)).mean(axis=0), np.median(high - low, axis=0)
    for name, share, width in zip(NAMES, holds, widths, strict=True):
        print(
            f"{name}: the interval holds the truth {share:.0%} of the time; median width "
            f"{width:.2f}"
        )


if __name__ == "__main__":
    command = Command(__doc__, argparse.ArgumentParser(description=__doc__))
    command.parser.add_argument("folders", type=Path, nargs="*")
    command.parser.add_argument("--cases", type=int, default=120, help="(%(default)s)")
    command.parser.add_argument("--first", type=int, default=FIRST_SEED, help="seed (%(default)s)")
    command.parser.add_argument("--leaks", type=int, help="in each yard (0 to 4, by the seed)")
    command.parser.add_argument("--wrong-air", action="store_true", help="with 1 or 2 leaks")
    sys.exit(command.run(main))
