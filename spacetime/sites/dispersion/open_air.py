"""What the dispersions outdoors share: each step has the steady state of that step's wind."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from ...problem.readings import Readings
from ...runtime.native import native
from .ground import Ground
from .protocol import LAG, TURN, Emission, Response, Row

# docs/model.md gives the origin of each constant.
DRIFT, MEANDER = 0.8, 0.25  # m/s: the speed that remains in a calm, and the gusts across the wind
USUAL_LAG = 5.0  # seconds
SPAN = 14400.0  # seconds
FEWEST_STEPS = 60  # of a span
AVERAGING_POWER = 0.2  # of the time, by which a mean plume widens
MOST_GUSTS = 10  # samples of the wind in a step
SEGMENT, MOST_SEGMENTS = 4.0, 40  # metres of a beam that one point stands for
RECENT_BYTES = 2e7  # of responses that are kept, since trials leave most sources as they are


class Weather(NamedTuple):
    """The wind as u + iv at any times, and for each step the factors on the plume's spreads."""

    times: np.ndarray
    wind: np.ndarray
    stability: np.ndarray | None  # (2, steps), on the width and the depth; None without the sun
    buoyancy: float = 0.0  # the flux of one g/s of the gas, in m^4/s^3


class OpenAir(ABC):
    depth_with_width = False  # whether a plume's depth goes with its width, or has its own factor

    def __init__(
        self, levels: np.ndarray, weather: Weather, readings: Readings, region: Ground
    ) -> None:
        """`levels` are the ends of equal steps, in seconds."""
        self.region, self._weather = region, weather
        self.step = step = float(np.median(np.diff(levels)))
        steps, interval = len(levels) - 1, np.median(np.diff(weather.times))
        self._gusts = gusts = int(np.clip(round(step / interval), 1, MOST_GUSTS))
        # A mean over more than a minute is widened by the turns of the wind that are not resolved.
        self._widening = max(step / gusts / 60, 1) ** AVERAGING_POWER
        self._moments = levels[:-1, None] + step * (np.arange(gusts) + 0.5) / gusts
        self.speeds = abs(np.interp(self._moments, weather.times, weather.wind)).mean(axis=1)
        self._usual_speed = float(np.hypot(np.median(self.speeds), DRIFT))
        self._recent: dict[tuple[object, ...], np.ndarray] = {}
        self._kernels = native(__package__, "steps.c")
        self.sensors = (readings.positions + readings.ends) / 2
        self.half_lengths = readings.lengths / 2

        count = max(round(steps / max(SPAN / step, FEWEST_STEPS)), 1)
        cuts = np.linspace(0, steps, count + 1).round().astype(int).tolist()
        self.spans = [slice(*ends) for ends in pairwise(cuts)]

    def respond(
        self,
        span: slice,
        air: np.ndarray,
        emission: Emission,
        rate_terms: np.ndarray,
        path_terms: np.ndarray,
    ) -> Response:
        shape = emission.points.tobytes(), emission.size, id(emission.tiles)
        key = span.start, span.stop, air.tobytes(), shape
        if (unit := self._recent.pop(key, None)) is None:
            unit = self._step_means(span, air, emission)
        self._recent[key] = unit
        if len(self._recent) > RECENT_BYTES / unit.nbytes:
            del self._recent[next(iter(self._recent))]
        terms = [np.ascontiguousarray(each) for each in (path_terms, rate_terms)]
        rows = np.empty((Row.BY_PATH + 3 * len(path_terms) + len(rate_terms), *unit.shape[1:]))
        self._kernels.call(
            "with_rates",
            *(*unit.shape[1:], unit, emission.rates),
            *(len(path_terms), terms[0], len(rate_terms), terms[1], rows),
        )
        return Response(rows)

    def _step_means(self, span: slice, air: np.ndarray, emission: Emission) -> np.ndarray:
        if (tiles := emission.tiles) is not None:
            parts = (
                Emission(emission.points + o, tiles.size, emission.rates) for o in tiles.offsets
            )
            means = [self._step_means(span, air, each) for each in parts]
            return np.tensordot(tiles.shares.astype(np.float32), means, 1)
        unit, slowness, change = self._unit_response(span, air, emission)
        rows = np.empty((Row.BY_PATH + 3, *unit.shape[1:]), np.float32)
        self._kernels.call(
            "by_air", *unit.shape[1:], unit, DRIFT * slowness, change, self.depth_with_width, rows
        )
        if self._gusts == 1:
            return rows
        return rows.reshape(len(rows), -1, self._gusts, len(self.sensors)).mean(axis=2)

    @abstractmethod
    def _unit_response(
        self, span: slice, air: np.ndarray, emission: Emission
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a unit rate, (9, moments, sensors): the value, the plume edge, and the derivatives by
        x, y, z, the size, the turn, the width and the depth.

        Then for each moment 1 / speed, and the change of the wind's logarithm in a step.
        """

    @abstractmethod
    def couple(
        self, span: slice, air: np.ndarray, places: np.ndarray, size: float, rates: np.ndarray
    ) -> np.ndarray: ...

    @abstractmethod
    def _mixing(self, air: np.ndarray) -> dict[str, float]:
        """In the user's terms."""

    def scan(self, span: slice, air: np.ndarray, rates: np.ndarray) -> Iterator[np.ndarray]:
        yield self.couple(span, air, self.region.places, 0.0, rates)

    def lasting_errors(
        self, span: slice, points: np.ndarray, size: float, response: Response
    ) -> np.ndarray:
        return response.values[None]

    def rise(self, rates: np.ndarray) -> np.ndarray:
        """The final rise 21.4 F^(3/4) / U of Briggs (1975), in the record's usual wind."""
        return 21.4 * (self._weather.buoyancy * rates) ** 0.75 / self._usual_speed

    def about(self, air: np.ndarray, emissions: Sequence[Emission]) -> Self:
        return self

    def doubts(self, air: np.ndarray, emissions: Sequence[Emission]) -> list[str]:
        return []

    def calibration(
        self,
        air: np.ndarray,
        deviations: np.ndarray,
        events: Sequence[tuple[float, float, np.ndarray]],
    ) -> dict[str, object]:
        return {
            # Directions count clockwise, so this is what to add to the vane's.
            "vane_offset_degrees": float((180 - np.degrees(air[TURN])) % 360 - 180),
            "vane_offset_deviation": float(np.degrees(deviations[TURN])),
            "lag_seconds": USUAL_LAG + self.step * air[LAG],
            "lag_deviation": self.step * deviations[LAG],
            "mixing": [{"start": a, "end": b, **self._mixing(own)} for a, b, own in events],
            "follows_the_sun": self._weather.stability is not None,
        }

    def _measured(
        self, start: int, stop: int, lag: float, *further: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each moment of these steps: the wind, and `further` series at its times; the squared
        speed; factors on the width and the depth; and the change in a step of the wind's log."""
        weather, nudge = self._weather, self.step / 20
        moments = self._moments[start:stop].ravel() - USUAL_LAG - self.step * lag
        # Interpolation would copy the whole record.
        first, last = np.searchsorted(weather.times, [moments[0] - nudge, moments[-1] + nudge])
        near = slice(max(first - 1, 0), last + 1)
        earlier, later, *means = (
            np.interp(moments + shift, weather.times[near], each[near])
            for shift, each in (
                (-nudge, weather.wind),
                (nudge, weather.wind),
                *((0, m) for m in further),
            )
        )
        wind = (earlier + later) / 2
        squares, factors = abs(wind) ** 2 + DRIFT**2, np.ones((2, len(wind)))
        if weather.stability is not None:
            factors = np.repeat(weather.stability[:, start:stop], self._gusts, axis=1)
        factors[0] *= self._widening
        change = (
            (later - earlier)
            * (self.step / (2 * nudge))
            * wind.conj()
            / (abs(wind) ** 2 + MEANDER**2)
        )
        return np.array([wind, *means]), squares, factors, change


def beam_counts(readings: Readings) -> np.ndarray:
    """The points that stand for each sensor."""
    return np.clip(np.ceil(readings.lengths / SEGMENT), 1, MOST_SEGMENTS).astype(int)
