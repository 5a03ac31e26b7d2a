"""How often the intervals of `invert` hold the truth. Readings come from a mesh twice as fine."""

import argparse
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parent.parent / "demos"))
import paper

import spacetime
from spacetime.cli import Command

# A problem, its true rates, and the readings of half as long again, with the source held.
Trial = tuple["spacetime.Problem", np.ndarray, np.ndarray]
# At most: the angle, and the logarithms of the factors on the speed and on the mixing.
WRONG = np.array([np.radians(15), 0.2, 0.7])


def trials(
    source: paper.Source,
    transport: Callable[[int], "spacetime.Transport"],
    vertices: int,
    positions: np.ndarray,
    noise: float,
    seeds: Iterable[int],
) -> Iterator[Trial]:
    steps, fine = vertices - 1, transport(2 * vertices - 1)
    time, longer = spacetime.TimeGrid(0, 1, steps), spacetime.TimeGrid(0, 1.5, 3 * steps)
    values = paper.at_vertices(source, fine, longer)
    values[:, 2 * steps :] = values[:, [2 * steps]]
    clean = spacetime.simulate(fine, longer, values, positions).values[::2]
    volumes = lattice_volumes(fine.mesh.points, 2 * vertices - 1)
    rates = MPI.COMM_WORLD.allreduce(volumes @ values[:, : 2 * steps + 1])
    for seed in seeds:
        errors = noise * np.random.default_rng(seed).standard_normal((vertices, len(positions)))
        readings = spacetime.Readings(
            positions, time.times, clean[:vertices] * (1 + errors), relative_noise=noise
        )
        yield spacetime.Problem(transport(vertices), time, readings), rates, clean[steps:]


def lattice_volumes(points: np.ndarray, vertices: int) -> np.ndarray:
    """The trapezoidal rule on the paper's cube."""
    cell = 2 * paper.L / (vertices - 1)
    return np.where(np.isclose(abs(points), paper.L), cell / 2, cell).prod(axis=1)


def drawn(seed: int, vertices: int, sensors: int | None = None) -> Iterator[Trial]:
    """One to three bells that move and pulse, in any wind, seen by 20 to 800 scattered sensors."""
    random = np.random.default_rng([1, seed])
    count, width = random.integers(1, 4), random.uniform(0.3, 1.5)
    (first, last), phases = random.uniform(-1.6, 1.6, (2, count, 3)), random.uniform(0, 6, count)
    flow = 10 ** random.uniform(-0.7, 0), random.uniform(-2, 2, 3)
    faces = dict.fromkeys(range(1, 7), 0.0)

    def source(x: np.ndarray, t: float) -> np.ndarray:
        squares = np.sum((x[:, None] - first * (1 - t) - last * t) ** 2, axis=2)
        return np.exp(-squares / width**2) @ (1 + 0.8 * np.sin(5 * t + phases))

    # In half of the cases, the stated flow and mixing are wrong.
    wrong = np.random.default_rng([2, seed]).uniform(-1, 1, 3) * WRONG * (seed % 4 > 1)

    def transport(vertices: int) -> "spacetime.Transport":
        box = spacetime.Box([-paper.L] * 3, [paper.L] * 3, [vertices] * 3)
        if seed % 2:
            return spacetime.Transport(box, *flow, open_boundaries=list(faces))
        return spacetime.Transport(box, *flow, concentration=faces)

    positions = random.uniform(-1.9, 1.9, (sensors or random.choice([20, 60, 200, 800]), 3))
    for problem, rates, later in trials(source, transport, vertices, positions, 0.02, [seed]):
        (u, v, w), cosine, sine = np.exp(wrong[1]) * flow[1], np.cos(wrong[0]), np.sin(wrong[0])
        velocity = cosine * u - sine * v, sine * u + cosine * v, w
        stated = replace(
            problem.transport, diffusivity=np.exp(wrong[2]) * flow[0], velocity=velocity
        )
        yield replace(problem, transport=stated), rates, later


def score(trial: Trial, asked: "spacetime.Regularisation", forecasts: bool) -> list[float]:
    problem, rates, later = trial
    result = spacetime.solve(replace(problem, regularisation=asked))
    report, truth, (low, high) = result.report, rates[1:-1].sum(), result.rate_bounds
    truth = (truth + rates[[0, -1]].mean()) / (len(rates) - 1)
    error, in_forecast = report["amount"] - truth, np.nan
    if forecasts:
        ahead = spacetime.forecast(result, 1.5)
        in_forecast = np.mean((ahead.low <= later) & (later <= ahead.high))
    return [
        report["amount_low"] <= truth <= report["amount_high"],
        abs(error) <= 1.645 * report["amount_deviation"],
        abs(error) / truth,
        (report["amount_high"] - report["amount_low"]) / truth,
        np.mean((low <= rates[::2]) & (rates[::2] <= high)),
        in_forecast,
    ]


def show(name: str, scores: list[list[float]]) -> None:
    table = np.array(scores, float)
    held, by_gaussian, _, _, band, ahead = table.mean(axis=0)
    error, width = np.median(table[:, 2:4], axis=0)
    cells = [f"{each:.0%}" for each in (held, by_gaussian)] + [f"{error:.1%}", f"{width:.0%}"]
    cells += [f"{table[:, 3].max():.0%}", f"{band:.0%}", "" if np.isnan(ahead) else f"{ahead:.0%}"]
    if MPI.COMM_WORLD.rank == 0:
        print(f"| {name} | {len(table)} | {' | '.join(cells)} |", flush=True)


def exact_transport(vertices: int) -> "spacetime.Transport":
    return replace(paper.transport(vertices), exact=True)


def run(command: Command) -> None:
    logging.getLogger("spacetime").setLevel(logging.ERROR)
    flags, usual = command.arguments, spacetime.Regularisation()
    if flags.cases == "paper":
        for number in (1, 2, 3):
            source = import_module(f"example{number}").EXAMPLE.source
            for count in (6, 14):
                posed = source, exact_transport, flags.vertices, paper.sensor_grid(count), 0.01
                runs = trials(*posed, range(flags.seeds or 3))
                show(f"Example {number}, {count}³ sensors", [score(t, usual, False) for t in runs])
        return
    seeds, bounded = (
        range(flags.first, flags.first + (flags.seeds or 60)),
        replace(usual, nonnegative=True),
    )
    for name, asked, sensors in (
        ("Drawn", usual, None),
        ("Drawn, `h1-l2`", replace(usual, penalty="h1-l2"), None),
        ("Drawn, `nonnegative`, 150 sensors", bounded, 150),
    ):
        cases = (trial for seed in seeds for trial in drawn(seed, flags.vertices, sensors))
        scores = [score(trial, asked, asked is usual) for trial in cases]
        show(name, scores)
        show(
            "  of those, in a wrong flow",
            [s for k, s in zip(seeds, scores, strict=True) if k % 4 > 1],
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", choices=["paper", "drawn"])
    parser.add_argument("--vertices", type=int, default=25, help="along each axis; odd")
    parser.add_argument("--seeds", type=int, help="3 for the paper's, and 60 drawn cases")
    parser.add_argument("--first", type=int, default=1000, help="lower seeds were tuned on")
    raise SystemExit(Command("", parser).run(run))
