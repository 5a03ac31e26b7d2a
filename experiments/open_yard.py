"""Seeded yards whose readings come from the closed form in a half space, so no mesh made them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import spacetime

UPPER, VERTICES = (48.0, 32.0, 16.0), (25, 17, 9)
DIFFUSIVITY = np.array([1.0, 1.0, 0.5])
STEP, READ_EVERY, LEAK_SIZE, ABSOLUTE_NOISE = 10.0, 5.0, 0.5, 0.003
TICK = 0.25  # seconds between puffs
OLDEST_PUFF = 400.0
OPEN_FACES = (1, 2, 3, 4, 6)


@dataclass(frozen=True)
class TrueLeak:
    start: float
    end: float
    path: Callable[[np.ndarray], np.ndarray]
    rate: Callable[[np.ndarray], np.ndarray]

    def means(self) -> np.ndarray:
        """x, y, z and the rate, from its start to its end."""
        times = np.linspace(self.start, self.end, 401)
        return np.append(self.path(times).mean(axis=0), self.rate(times).mean())


@dataclass(frozen=True)
class Yard:
    time: "spacetime.TimeGrid"
    wind: "spacetime.Series"
    readings: "spacetime.Readings"
    leaks: list[TrueLeak]

    def problem(
        self, mesh: Any, degrees: float = 0.0, speed: float = 1.0, mixing: float = 1.0
    ) -> "spacetime.Problem":
        """The stated wind may be turned and scaled from the true one, and the diffusivity too."""
        wind = (self.wind.values @ [1, 1j, 0]) * speed * np.exp(1j * np.radians(degrees))
        stated = spacetime.Series(
            self.wind.times, np.column_stack([wind.real, wind.imag, 0 * wind.real])
        )
        transport = spacetime.Transport(
            mesh, mixing * DIFFUSIVITY, stated, open_boundaries=OPEN_FACES
        )
        return spacetime.Problem(transport, self.time, self.readings)


def yard_mesh(**more: Any) -> Any:
    return spacetime.box_mesh((0, 0, 0), UPPER, VERTICES, **more)


def random_yard(
    seed: int,
    leaks: int | list[TrueLeak] | None = None,
    sensors: int | None = None,
    noise: float | None = None,
    steps: int = 30,
) -> Yard:
    """What is not given is drawn: 0 to 4 leaks, 6 to 30 sensors, and 1% to 20% of noise."""
    random, duration = np.random.default_rng(seed), STEP * steps
    count = int(random.choice(5, p=[0.1, 0.3, 0.3, 0.15, 0.15]))
    sensors, noise = sensors or int(random.integers(6, 31)), noise or 0.01 * 20 ** random.uniform()
    moments = np.linspace(0, duration, steps + 1)
    swing = random.uniform(25, 65) * np.sin(2 * np.pi * moments / random.uniform(200, 450))
    speed = np.full(len(moments), random.uniform(0.25, 0.5))
    wind = spacetime.Series.from_compass(moments, speed, random.uniform(0, 360) + swing)
    positions = random.uniform([8, 6, 1], [40, 27, 8], (sensors, 3))
    if not isinstance(leaks, list):
        leaks = _random_leaks(random, count if leaks is None else leaks, duration)

    times = np.arange(0, duration + READ_EVERY / 2, READ_EVERY)
    clean = sum(
        (plume(leak, wind, positions, times) for leak in leaks), np.zeros((len(times), sensors))
    )
    values = clean + np.hypot(ABSOLUTE_NOISE, noise * clean) * random.standard_normal(clean.shape)
    readings = spacetime.Readings(
        positions, times, values, absolute_noise=ABSOLUTE_NOISE, relative_noise=noise
    )
    return Yard(spacetime.TimeGrid(0, duration, steps), wind, readings, leaks)


def steady_leak(point: Any, rate: float, start: float = 0, end: float = 300) -> TrueLeak:
    return TrueLeak(start, end, lambda t: np.tile(point, (len(t), 1)), lambda t: rate + 0 * t)


def _random_leaks(random: np.random.Generator, count: int, duration: float) -> list[TrueLeak]:
    """At least 6 m apart. A fifth move, a fifth vary, and three in ten switch on or off."""
    centres: list[np.ndarray] = []
    while len(centres) < count:
        centre = random.uniform([12, 9, 1], [36, 23, 6])
        if all(np.linalg.norm(centre - other) > 6 for other in centres):
            centres.append(centre)
    return [_random_leak(random, centre, duration) for centre in centres]


def _random_leak(random: np.random.Generator, centre: np.ndarray, duration: float) -> TrueLeak:
    kind = random.choice(["steady", "moves", "varies", "switches"], p=[0.3, 0.2, 0.2, 0.3])
    reach = np.array([4, 4, min(centre[2] - 0.7, 2)]) * (kind == "moves")
    drift, bend = random.uniform(-1, 1, 3) * reach, random.uniform(-0.4, 0.4, 3) * reach * [1, 1, 0]
    level, depth = random.uniform(10, 35), random.uniform(0.2, 0.6) * (kind == "varies")
    waves, phase = random.uniform(0.5, 1.5), random.uniform(0, 2 * np.pi)
    start = max(random.uniform(-0.15, 0.5), 0) if kind == "switches" else 0
    end = min(start + random.uniform(0.25, 0.7), 1) if kind == "switches" else 1

    def path(times: np.ndarray) -> np.ndarray:
        shares = times[:, None] / duration
        return centre + drift * (2 * shares - 1) + bend * np.sin(np.pi * shares)

    def rate(times: np.ndarray) -> np.ndarray:
        return level * (1 + depth * np.sin(2 * np.pi * waves * times / duration + phase))

    return TrueLeak(start * duration, end * duration, path, rate)


def plume(
    leak: TrueLeak, wind: "spacetime.Series", positions: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """(times, sensors): a sum of Gaussian puffs and of their images below the ground."""
    ticks = np.arange(0, times[-1] + TICK / 2, TICK)
    drift = np.vstack([[0, 0, 0], TICK * wind.at(ticks[:-1] + TICK / 2).cumsum(axis=0)])
    born = ticks[:-1] + TICK / 2
    masses = TICK * leak.rate(born) * ((born > leak.start) & (born < leak.end))
    origins = leak.path(born) - (drift[1:] + drift[:-1]) / 2
    values = np.zeros((len(times), len(positions)))
    for row, time in enumerate(times):
        live = (born < time) & (born > time - OLDEST_PUFF) & (masses > 0)
        variances = LEAK_SIZE**2 + 2 * np.outer(time - born[live], DIFFUSIVITY)
        centres = origins[live] + drift[round(time / TICK)]
        heights = masses[live] / np.sqrt((2 * np.pi) ** 3 * variances.prod(axis=1))
        for image in (centres, centres * [1, 1, -1]):
            exponents = np.sum((positions[:, None] - image) ** 2 / variances, axis=2) / 2
            values[row] += np.exp(-exponents) @ heights
    return values
