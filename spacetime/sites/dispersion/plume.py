"""The dispersion over open ground: in each step, the steady plume of that step's wind.

C = q / (2 pi u s_y s_z) exp(-y^2 / 2 s_y^2) (exp(-(z - h)^2 / 2 s_z^2) + exp(-(z + h)^2 / 2 s_z^2))

The crosswind Gaussian is bent into a circle, so that it holds in a calm too. Lengths are metres.

The formula is that of Seinfeld and Pandis (Atmospheric Chemistry and Physics, 2016, chapter 18).
"""

from functools import lru_cache

import numpy as np

from ...problem.readings import Readings
from ...runtime.native import native
from .ground import Ground
from .open_air import MEANDER, OpenAir, Weather, beam_counts
from .protocol import LAG, MIXING, SPEED, Emission

# docs/model.md gives the origin of each constant.
NEUTRAL_WIDTH, NEUTRAL_DEPTH = 0.18, 0.09  # shares of the distance
TRAVEL_TIMES, WIDEST = (120.0, 480.0), 1.0  # as in the kernel


class Plume(OpenAir):
    depth_with_width = True

    def __init__(
        self, levels: np.ndarray, weather: Weather, readings: Readings, region: Ground
    ) -> None:
        super().__init__(levels, weather, readings, region)
        self._points = _read_points(readings)
        self._origin = self.sensors[0] * [1, 1, 0]  # map coordinates would not fit single precision
        self._means = [_trailing_mean(weather, seconds) for seconds in TRAVEL_TIMES]
        self._delayed = lru_cache(256)(self._delay)
        self._plume = native(__package__, "plume.c")

    def _unit_response(
        self, span: slice, air: np.ndarray, emission: Emission
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        wind, slowness, change = self._delayed(span.start, span.stop, float(air[0, LAG]))
        moments, sensors = len(change), len(self.sensors)
        unit = np.empty((9, moments, sensors), np.float32)
        self._plume.call(
            "respond",
            *(moments, wind, air, len(self._points), self._points),
            *(len(emission.points), np.subtract(emission.points, self._origin, order="C")),
            *(float(emission.size), sensors, unit),
        )
        return unit, slowness * np.exp(-air[0, SPEED]), change

    def couple(
        self, span: slice, air: np.ndarray, places: np.ndarray, size: float, rates: np.ndarray
    ) -> np.ndarray:
        wind = self._delayed(span.start, span.stop, float(air[0, LAG]))[0]
        out = np.zeros((len(rates), len(self.sensors), len(places)), np.float32)
        self._plume.call(
            "couple",
            *(wind.shape[1], wind, air, len(self._points), self._points, len(places)),
            np.ascontiguousarray((places - self._origin).T, np.float32),
            *(float(size), self._gusts, len(self.sensors), rates.astype(np.float32), out),
        )
        return out

    def _mixing(self, air: np.ndarray) -> dict[str, float]:
        """The plume's width and depth in neutral air, as shares of the distance."""
        factor = float(np.exp(min(air[MIXING], WIDEST)))
        return {"width": NEUTRAL_WIDTH * factor, "depth": NEUTRAL_DEPTH * factor}

    def _delay(
        self, start: int, stop: int, lag: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernel's rows, 1 / speed, and the change of the wind's logarithm in a step."""
        winds, squares, factors, change = self._measured(start, stop, lag, *self._means)
        rows = np.empty((9, len(change)), np.float32)
        rows[0:6:2], rows[1:6:2], rows[6] = winds.real, winds.imag, (slowness := squares**-0.5)
        rows[7:] = (factors * [[NEUTRAL_WIDTH], [NEUTRAL_DEPTH]]) ** 2
        meander = MEANDER**2 / squares
        rows[7] += meander
        rows[8] *= 1 + meander / NEUTRAL_WIDTH**2  # the gusts of a light wind lift the gas too
        return rows, slowness, change


def _trailing_mean(weather: Weather, seconds: float) -> np.ndarray:
    shifts = seconds * (np.arange(8) + 0.5) / 8
    return np.mean(
        [np.interp(weather.times - each, weather.times, weather.wind) for each in shifts], 0
    )


def _read_points(readings: Readings) -> np.ndarray:
    counts = beam_counts(readings)
    points, owners = readings.along_beams(counts)[0], np.repeat(range(len(counts)), counts)
    points[:, :2] -= (readings.positions[0, :2] + readings.ends[0, :2]) / 2
    # Gaussians 0.4 of their spacing wide sum to an even line.
    blurs = (0.4 * readings.lengths / counts) ** 2
    return np.column_stack([points, blurs[owners], 1 / counts[owners], owners]).astype(np.float32)
