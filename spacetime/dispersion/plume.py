"""The dispersion over open ground: in each step, the steady plume of that step's wind.

C = q / (2 pi u s_y s_z) exp(-y^2 / 2 s_y^2) (exp(-(z - h)^2 / 2 s_z^2) + exp(-(z + h)^2 / 2 s_z^2))

The crosswind Gaussian is bent into a circle, so that it holds in a calm too. Lengths are metres.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from ..problem.readings import Readings
from ..runtime.native import native
from .ground import Ground
from .protocol import (
    DEPTH,
    LAG,
    MIXING,
    SPEED,
    TURN,
    AirPrior,
    Emission,
    ErrorPrior,
    ErrorSizes,
    Response,
)

# docs/model.md gives the origin of each constant.
NEUTRAL_WIDTH, NEUTRAL_DEPTH = 0.17, 0.095  # shares of the distance
DEPTH_WITH_WIDTH = 0.5  # the power of a fitted factor on the width that the depth shares
DRIFT, MEANDER = 0.5, 0.25  # m/s: the speed that remains in a calm, and the gusts across the wind
USUAL_LAG, LAG_SPREAD = 5.0, 15.0  # seconds
TRAVEL_TIMES = 120.0, 480.0  # seconds, as in the kernel
SPAN, LONGEST_PAUSE, REFERENCE = 14400.0, 1800.0, 3600.0  # seconds
FEWEST_STEPS = 60  # of a span
ERROR_MEMORY = 300.0  # seconds
MOST_GUSTS = 10  # samples of the wind in a step
SEGMENT, MOST_SEGMENTS = 4.0, 40  # metres of a beam that one point stands for
# m/s: below the first a direction says ever less, and below the second gas may be anywhere.
LIGHT_WIND, STAGNANT = 2.0, 0.8
TYPICAL_ERRORS = ErrorSizes(0.25, 0.2, 0.1, 0.1, 0.25, 1.0)
NOISE_CAUTION = 2.0
BEAM_ERRORS = 0.5  # times those of a point sensor: a beam averages over eddies
AREA_ERRORS = 3.0  # times those of a point: a real area is no round Gaussian
ERROR_SPREADS = ErrorSizes(0.4, 0.1, 0.15, 0.2, 0.2, 0.1)


class Weather(NamedTuple):
    """The wind as u + iv at any times, and for each step the factor on the plume's depth."""

    times: np.ndarray
    wind: np.ndarray
    depths: np.ndarray | None  # None if the sun is not known


class Plume:
    has_memory, moving_cost, area_cost = False, 25.0, 4.0

    def __init__(
        self, levels: np.ndarray, weather: Weather, readings: Readings, region: Ground
    ) -> None:
        """`levels` are the ends of equal steps, in seconds."""
        self.region, self._weather = region, weather
        self._step = step = float(np.median(np.diff(levels)))
        steps, interval = len(levels) - 1, np.median(np.diff(weather.times))
        self._gusts = gusts = int(np.clip(round(step / interval), 1, MOST_GUSTS))
        self._moments = levels[:-1, None] + step * (np.arange(gusts) + 0.5) / gusts
        self._points = _read_points(readings)
        speeds = abs(np.interp(self._moments, weather.times, weather.wind)).mean(axis=1)
        self._unsteadiness = np.hypot(1, LIGHT_WIND / np.hypot(speeds, DRIFT))
        self._averaging = np.where(readings.lengths > SEGMENT, BEAM_ERRORS, 1.0)
        self._means = [_trailing_mean(weather, seconds) for seconds in TRAVEL_TIMES]
        self._delayed = lru_cache(256)(self._delay)
        self._kernels = native(__package__, "plume.c")
        self.sensors = (readings.positions + readings.ends) / 2

        count = max(round(steps / max(SPAN / step, FEWEST_STEPS)), 1)
        cuts = np.linspace(0, steps, count + 1).round().astype(int).tolist()
        self.spans = [slice(*ends) for ends in pairwise(cuts)]
        self.longest_pause = LONGEST_PAUSE / step
        self.reference_steps = int(np.clip(round(REFERENCE / step), 1, np.diff(cuts).min()))
        depth = 0.2 if weather.depths is not None else 0.3
        self.air_prior = AirPrior(
            site=np.array([np.radians(5), 0.1, 0.3, 0.2, LAG_SPREAD / step]),
            freedom=np.array([4.0, 30, 30, 30, 10]),
            source=np.array([np.radians(2), 0, 0.15, 0.15, 0]),
            span=np.array([np.radians(1.5), 0, 0.3, depth, 0]),
        )
        self.error_prior = ErrorPrior(
            TYPICAL_ERRORS,
            ERROR_SPREADS,
            memory=ERROR_MEMORY / step,
            is_skewed=True,
            gain=0.15,
            faint_gain=0.0,
            bearing=np.radians(3),
            reach=region.extent / 4,
            scale=0.1,
            caution=1.0,
            noise_caution=NOISE_CAUTION,
        )

    def respond(
        self,
        span: slice,
        air: np.ndarray,
        emission: Emission,
        rate_terms: np.ndarray,
        path_terms: np.ndarray,
    ) -> Response:
        wind, change = self._wind(span, air)
        moments, sensors = wind.shape[1], len(self.sensors)
        path = np.empty((3, moments // self._gusts, self._gusts), np.float32)
        path[:] = (emission.points - self._origin).T[..., None]
        out = np.zeros((sensors, 9, moments), np.float32)
        points = len(self._points), self._points
        self._kernels.call("respond", moments, wind, *points, path, float(emission.size), out)

        # The kernel's rows, and then the derivative by the lag.
        unit = np.empty((10, moments, sensors), np.float32)
        unit[:9] = out.transpose(1, 2, 0)
        unit[1] += (STAGNANT * wind[6, :, None]) ** 4 * out[:, 1].max(axis=0)[:, None]
        unit[9] = unit[0] * change.real[:, None] - unit[6] * change.imag[:, None]
        if self._gusts > 1:
            unit = unit.reshape(10, -1, self._gusts, sensors).mean(axis=2)
        own = unit * np.repeat(emission.rates, sensors).reshape(-1, sensors)
        by_air = own[[6, 0, 7, 8, 9]]
        by_air[SPEED] *= -1
        by_air[MIXING] += DEPTH_WITH_WIDTH * own[8]
        by_path = own[2:5]
        if len(path_terms) > 1:
            by_path = (path_terms[:, None, :, None] * by_path).reshape(-1, *own.shape[1:])
        return Response(own[0], own[1], rate_terms[..., None] * unit[0], by_path, own[5], by_air)

    def couple(
        self, span: slice, air: np.ndarray, places: np.ndarray, size: float, rates: np.ndarray
    ) -> np.ndarray:
        wind = self._wind(span, air)[0]
        out = np.zeros((len(rates), len(self.sensors), len(places)), np.float32)
        self._kernels.call(
            "couple",
            *(wind.shape[1], wind, len(self._points), self._points, len(places)),
            np.ascontiguousarray((places - self._origin).T, np.float32),
            *(float(size), self._gusts, len(self.sensors), rates.astype(np.float32), out),
        )
        return out

    def scan(self, span: slice, air: np.ndarray, rates: np.ndarray) -> np.ndarray:
        return self.couple(span, air, self.region.places, 0.0, rates)

    def error_growth(self, span: slice, points: np.ndarray, size: float) -> float:
        return AREA_ERRORS if size else 1.0

    def unsteadiness(self, span: slice) -> np.ndarray:
        return self._unsteadiness[span, None] * self._averaging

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
        names = "start", "end", "width", "depth"
        mixing = [(start, end, *map(float, self.spreads(own))) for start, end, own in events]
        return {
            # Directions count clockwise, so this is what to add to the vane's.
            "vane_offset_degrees": float((180 - np.degrees(air[TURN])) % 360 - 180),
            "vane_offset_deviation": float(np.degrees(deviations[TURN])),
            "lag_seconds": USUAL_LAG + self._step * air[LAG],
            "lag_deviation": self._step * deviations[LAG],
            "mixing": [dict(zip(names, each, strict=True)) for each in mixing],
            "follows_the_sun": self._weather.depths is not None,
        }

    def spreads(self, air: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plume's width and depth in neutral air, as shares of the distance."""
        mixing, depth = np.minimum(air[MIXING], 5), np.minimum(air[DEPTH], 5)
        return NEUTRAL_WIDTH * np.exp(mixing), NEUTRAL_DEPTH * np.exp(
            depth + DEPTH_WITH_WIDTH * mixing
        )

    @property
    def _origin(self) -> np.ndarray:
        """Map coordinates would not fit single precision."""
        return self.sensors[0] * [1, 1, 0]

    def _wind(self, span: slice, air: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's rows, and the change of the wind's logarithm in a step."""
        winds, rows, change = self._delayed(span.start, span.stop, float(air[0, LAG]))
        parts = air[0, :, None] + (air[1] - air[0])[:, None] * (
            np.arange(len(change)) / len(change)
        )
        winds, (width, depth) = (
            winds * np.exp(1j * parts[TURN].astype(np.float32)),
            self.spreads(parts),
        )
        whole = np.empty((10, len(change)), np.float32)
        whole[0:6:2], whole[1:6:2], whole[6] = (
            winds.real,
            winds.imag,
            rows[0] * np.exp(-air[0, SPEED]),
        )
        whole[7], whole[8], whole[9] = width**2, rows[1], rows[2] * depth**2
        return whole, change

    def _delay(
        self, start: int, stop: int, lag: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weather, nudge = self._weather, self._step / 20
        moments = self._moments[start:stop].ravel() - USUAL_LAG - self._step * lag
        # Interpolation would copy the whole record.
        first, last = np.searchsorted(weather.times, [moments[0] - nudge, moments[-1] + nudge])
        near = slice(max(first - 1, 0), last + 1)
        earlier, later, *means = (
            np.interp(moments + shift, weather.times[near], each[near])
            for shift, each in (
                (-nudge, weather.wind),
                (nudge, weather.wind),
                *((0, m) for m in self._means),
            )
        )
        wind = (earlier + later) / 2
        squares, rows = abs(wind) ** 2 + DRIFT**2, np.ones((3, len(wind)))
        rows[0], rows[1] = squares**-0.5, MEANDER**2 / squares
        if weather.depths is not None:
            rows[2] = np.repeat(weather.depths[start:stop] ** 2, self._gusts)
        change = (later - earlier) * (self._step / (2 * nudge)) * wind.conj() / squares
        return np.array([wind, *means]), rows, change


def _trailing_mean(weather: Weather, seconds: float) -> np.ndarray:
    shifts = seconds * (np.arange(8) + 0.5) / 8
    return np.mean(
        [np.interp(weather.times - each, weather.times, weather.wind) for each in shifts], 0
    )


def _read_points(readings: Readings) -> np.ndarray:
    counts = np.clip(np.ceil(readings.lengths / SEGMENT), 1, MOST_SEGMENTS).astype(int)
    points, owners = readings.along_beams(counts)[0], np.repeat(range(len(counts)), counts)
    points[:, :2] -= (readings.positions[0, :2] + readings.ends[0, :2]) / 2
    # Gaussians 0.4 of their spacing wide sum to an even line.
    blurs = (0.4 * readings.lengths / counts) ** 2
    return np.column_stack([points, blurs[owners], 1 / counts[owners], owners]).astype(np.float32)
