"""Leaks that are tried on an open site, in hours of its wind, and what each sensor gains."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy.signal import lfilter

from ...case.file import Case
from ...problem.readings import Readings
from ...problem.series import Series
from ...runtime.errors import InputError, shared_map
from ..dispersion.buildings.dispersion import AmongBuildings
from ..dispersion.protocol import AIR_PARAMETERS, LAG
from ..inference.coverage import spread_out, usual_places
from ..inference.detection import evidence
from ..inference.timing.levels import Levels
from ..open_dispersion import open_dispersion
from ..outdoors import open_case
from ..priors.outdoors import open_priors
from ..screening.anemometers import site_wind
from ..screening.open_record import DRIFT_MEMORY, SHORTEST_STEP
from ..screening.record import Record
from .prospects import ExactReadings

PLACES, PLACES_AMONG_BUILDINGS = 48, 18  # at least one for each piece of equipment
TRIALS, FEWEST_WINDOWS, MOST_WINDOWS = 1.2e6, 24, 400  # the first counts steps times places
# A wind that is logged more slowly gets a meander: seconds, radians, and its memory in seconds.
SLOW_LOGGING, MEANDER, MEANDER_MEMORY = 600.0, 0.2, 600.0
MOST_MISSING = 0.1  # of the wind, in a window that is used


class TrialLeaks:
    """`case.readings` must state their noise and their background."""

    def __init__(self, case: Case, comm: MPI.Comm, random: np.random.Generator) -> None:
        self._case, self._comm, self._outdoors = case, comm, open_case(case)
        steps = int((case.time.end - case.time.start) / SHORTEST_STEP) + 1
        self._levels = case.time.start + SHORTEST_STEP * (np.arange(steps + 1) - 0.5)
        winds = {name: _gusty(each, random) for name, each in self._outdoors.anemometers.items()}
        self._wind = site_wind(winds, self._levels)
        self.length, self._rate = round(case.plan.duration / SHORTEST_STEP), case.plan.rate or 0.0
        known = np.append(0, self._wind.is_known.cumsum())
        counts = known[self.length :] - known[: -self.length]
        self._starts = np.flatnonzero(counts >= (1 - MOST_MISSING) * self.length)
        if not self._starts.size:
            raise InputError("the wind is nowhere known for as long as the leak's duration")
        self.site = self.with_sensors(case.readings)
        self.points, self.owners = self._leak_places(random)
        self._footprints: np.ndarray | None = None

    def with_sensors(self, readings: Readings) -> ExactReadings:
        case, shape = (
            replace(self._case, readings=readings),
            (len(self._levels) - 1, len(readings.names)),
        )
        dispersion = open_dispersion(case, self._outdoors, self._levels, self._wind, self._comm)
        noise, wind = readings.factor * readings.absolute_noise, self._wind
        zero, exists, background, noise, relative, drift = (
            np.broadcast_to(each, shape)
            for each in (
                *(0.0, wind.is_known[:, None], readings.factor * readings.background),
                *(noise, readings.relative_noise, noise / 3),
            )
        )
        middles = self._levels[1:] - SHORTEST_STEP / 2
        record = Record(
            *(self._levels, zero, exists, exists & False, background, zero, noise, relative, drift),
            *(DRIFT_MEMORY / SHORTEST_STEP, drift),
            wind=np.where(wind.is_known, np.interp(middles, wind.times, wind.wind), np.nan),
        )
        timing = Levels.over(dispersion.spans, dispersion.step)
        return ExactReadings(
            record, dispersion, open_priors(dispersion), timing, {}, False, self._comm
        )

    def prepare(self) -> None:
        """Among buildings, one forward solve for each leak serves any number of places."""
        if isinstance(built := self.site.dispersion, AmongBuildings):
            directions = built.directions_used(np.zeros((2, AIR_PARAMETERS)))
            found = built.library.of_leaks(self.points, directions)
            self._footprints = np.ascontiguousarray(np.moveaxis(found, 0, -1))

    def windows(self, random: np.random.Generator) -> list[tuple[slice, np.ndarray]]:
        """Spread evenly over the record, each with its own error of the air."""
        count = int(np.clip(TRIALS / self.length / len(self.points), FEWEST_WINDOWS, MOST_WINDOWS))
        ranks = (np.arange(count) + random.random(count)) / count * len(self._starts)
        prior = self.site.priors.air
        airs = np.hypot(prior.site, prior.span) * np.ones((count, 1))
        airs *= random.standard_normal(airs.shape) * (np.arange(AIR_PARAMETERS) != LAG)
        starts = self._starts[ranks.astype(int)].tolist()
        return [
            (slice(k, k + self.length), np.array([air, air]))
            for k, air in zip(starts, airs, strict=True)
        ]

    def gains(self, windows: list[tuple[slice, np.ndarray]]) -> np.ndarray:
        """(sensors, windows, leaks)"""
        found = shared_map(self._comm, lambda own: evidence(self._ratios(*own)).sum(0), windows)
        return np.stack(found, axis=1)

    def histories(
        self, windows: list[tuple[slice, np.ndarray]], layouts: list[list[int]]
    ) -> Iterator[np.ndarray]:
        """For each window, (layouts, steps, leaks): the evidence so far."""
        used = sorted({sensor for layout in layouts for sensor in layout})
        members = np.array([np.isin(used, layout) for layout in layouts], np.float32)
        for own in windows:
            gains = evidence(self._ratios(*own)[:, used]).cumsum(axis=0)
            yield np.tensordot(members, gains, (1, 1))

    def _ratios(self, steps: slice, air: np.ndarray) -> np.ndarray:
        dispersion, record = self.site.dispersion, self.site.record
        rates = self._rate * self._wind.is_known[steps]
        if isinstance(dispersion, AmongBuildings) and self._footprints is not None:
            values = dispersion.mixed(steps, air, self._footprints, rates)
        else:
            values = dispersion.couple(steps, air, self.points, 0.0, rates)
        clean = np.hypot(record.noise[0], record.relative_noise[0] * record.background[0])
        return values / (self.site.priors.errors.noise_caution * clean[:, None]).astype(np.float32)

    def _leak_places(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """With the number of each one's candidate, or -1."""
        region, listed = self.site.dispersion.region, list(self._case.leaks.candidates.values())
        count = PLACES_AMONG_BUILDINGS if self._outdoors.buildings else PLACES
        if not listed:
            places = spread_out(usual_places(self.site), count)
            return places, np.full(len(places), -1)
        owners = np.repeat(np.arange(len(listed)), max(count // len(listed), 1))
        radii = np.array([listed[k].radius for k in owners])[:, None] * [0.5, 0.5, 0]
        points = np.array([listed[k].position for k in owners])
        points += np.hypot(self.site.priors.place.equipment, radii) * random.standard_normal(
            points.shape
        )
        violations = region.violations(points)
        return points - violations[:, :1] * violations[:, 1:], owners


def _gusty(wind: Series, random: np.random.Generator) -> Series:
    """Where a slow log has rows, a wind for each minute."""
    if (interval := np.median(np.diff(wind.times))) < SLOW_LOGGING:
        return wind
    times = np.arange(wind.times[0], wind.times[-1] + 1, SHORTEST_STEP)
    vectors, keep = wind.values[:, :2] @ [1, 1j], np.exp(-SHORTEST_STEP / MEANDER_MEMORY)
    turns = lfilter(
        [MEANDER * np.sqrt(1 - keep**2)], [1, -keep], random.standard_normal(len(times))
    )
    angles = np.interp(times, wind.times, np.unwrap(np.angle(vectors))) + turns
    speeds = np.interp(times, wind.times, abs(vectors))
    gaps = np.diff(wind.times, prepend=wind.times[0])[
        wind.times.searchsorted(times).clip(max=len(vectors) - 1)
    ]
    values = np.column_stack([speeds * np.cos(angles), speeds * np.sin(angles), 0 * speeds])
    return Series(times[gaps <= 2 * interval], values[gaps <= 2 * interval])
