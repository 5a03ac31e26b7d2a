"""One problem of a kind that users bring, with default settings. whole_runs.py times them."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import spacetime
from spacetime.cli import Command

sys.path.insert(0, str(Path(__file__).parents[1] / "experiments"))


def initial() -> "spacetime.Problem":
    """7,900 vertices, and 80 sensors that read 16 times."""
    import vortex

    return vortex.puff_problem(vortex.yard(92), "auto", slice(10, None, 2))[0]


def aquifer() -> "spacetime.Problem":
    """1.2 million unknowns, and 12 wells."""
    box, time = spacetime.Box((0, 0), (1000, 400), (101, 41)), spacetime.TimeGrid(0, 1600, 96)
    transport = spacetime.Transport(box, (30, 3), (1.5, 0), capacity=3, open_boundaries=[1, 2])
    wells = [(x, y) for x in (300, 450, 600, 750) for y in (140, 200, 260)]
    source = np.outer(blob(box, (200, 200), 30), np.exp(-(((time.times - 400) / 170) ** 2)))
    return observed(transport, time, source, np.array(wells))


def places() -> "spacetime.Problem":
    """The same aquifer with three listed places, and a stated flow that is 10% too slow."""
    problem = aquifer()
    listed = {"works": (200, 200), "depot": (150, 120), "mill": (250, 290)}
    return replace(
        problem,
        transport=replace(problem.transport, velocity=(1.35, 0)),
        regularisation=spacetime.Regularisation(places=listed),
    )


def film() -> "spacetime.Problem":
    """100 by 100 pixels, and 50 frames."""
    box, time = spacetime.Box((0, 0), (1, 1), (101, 101)), spacetime.TimeGrid(0, 1, 49)
    transport = spacetime.Transport(box, 0.005, (0.5, 0.1), open_boundaries=[1, 2, 3, 4])
    source = np.transpose([blob(box, (0.2 + 0.3 * t, 0.3 + 0.3 * t), 0.05) for t in time.times])
    return observed(transport, time, source, pixels(100))


def image() -> "spacetime.Problem":
    """100,000 pixels in a steady state, with a bound and a common background."""
    box = spacetime.Box((0, 0), (1, 1), (317, 317))
    transport = spacetime.Transport(box, 0.005, (1, 0.2), open_boundaries=[1, 2, 3, 4])
    source = blob(box, (0.2, 0.3), 0.01) + 0.5 * blob(box, (0.5, 0.7), 0.01)
    plain = observed(transport, spacetime.Steady(), source[:, None], pixels(316))
    old = plain.readings
    noise = {"absolute_noise": old.absolute_noise, "background": "common"}
    readings = spacetime.Readings(old.positions, None, old.values + 1, **noise)
    asked = spacetime.Regularisation(nonnegative=True)
    return spacetime.Problem(transport, plain.time, readings, asked)


def blob(box: "spacetime.Box", middle: tuple[float, float], width: float) -> np.ndarray:
    return np.exp(-np.sum((box.points - middle) ** 2, axis=1) / (2 * width**2))


def pixels(count: int) -> np.ndarray:
    return (np.mgrid[:count, :count].reshape(2, -1).T + 0.5) / count


def observed(
    transport: "spacetime.Transport",
    time: "spacetime.TimeGrid",
    source: np.ndarray,
    positions: np.ndarray,
) -> "spacetime.Problem":
    clean = spacetime.simulate(transport, time, source, positions).values
    noise = 0.01 * clean.max()
    values = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)
    times = None if time.is_steady else time.times
    readings = spacetime.Readings(positions, times, values, absolute_noise=noise)
    return spacetime.Problem(transport, time, readings)


PROBLEMS = {each.__name__: each for each in (initial, aquifer, places, film, image)}

if __name__ == "__main__":
    command = Command(str(__doc__))
    command.parser.add_argument("problem", choices=PROBLEMS)
    raise SystemExit(command.run(lambda own: own.invert(PROBLEMS[own.arguments.problem]())))
