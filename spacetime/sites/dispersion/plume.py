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
from .open_air import MEANDER, OpenAir, Weather, air_by_moment, beam_counts
from .protocol import DEPTH, LAG, MIXING, SPEED, TURN, Emission

# docs/model.md gives the origin of each constant.
NEUTRAL_WIDTH, NEUTRAL_DEPTH = 0.2, 0.095  # shares of the distance
TRAVEL_TIMES = 120.0, 480.0  # seconds, as in the kernel


class Plume(OpenAir):
    depth_with_width = 0.9

    def __init__(
        self, levels: np.ndarray, weather: Weather, readings: Readings, region: Ground
    ) -> None:
        super().__init__(levels, weather, readings, region)
        self._points = _read_points(readings)
        self._means = [_trailing_mean(weather, seconds) for seconds in TRAVEL_TIMES]
        self._delayed = lru_cache(256)(self._delay)
        self._kernels = native(__package__, "plume.c")

    def _unit_response(
        self, span: slice, air: np.ndarray, emission: Emission
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        wind, change = self._wind(span, air)
        moments, sensors = wind.shape[1], len(self.sensors)
        path = np.empty((3, moments // self._gusts, self._gusts), np.float32)
        path[:] = (emission.points - self._origin).T[..., None]
        out = np.zeros((sensors, 9, moments), np.float32)
        points = len(self._points), self._points
        self._kernels.call("respond", moments, wind, *points, path, float(emission.size), out)
        unit = np.empty((10, moments, sensors), np.float32)
        unit[:9] = out.transpose(1, 2, 0)
        return unit, wind[6], change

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

    def _mixing(self, air: np.ndarray) -> dict[str, float]:
        return dict(zip(("width", "depth"), map(float, self.spreads(air)), strict=True))

    def spreads(self, air: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plume's width and depth in neutral air, as shares of the distance."""
        mixing, depth = np.minimum(air[MIXING], 5), np.minimum(air[DEPTH], 5)
        return NEUTRAL_WIDTH * np.exp(mixing), NEUTRAL_DEPTH * np.exp(
            depth + self.depth_with_width * mixing
        )

    @property
    def _origin(self) -> np.ndarray:
        """Map coordinates would not fit single precision."""
        return self.sensors[0] * [1, 1, 0]

    def _wind(self, span: slice, air: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's rows, and the change of the wind's logarithm in a step."""
        winds, rows, change = self._delayed(span.start, span.stop, float(air[0, LAG]))
        parts = air_by_moment(air, len(change))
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
        whole[7], whole[8], whole[9] = rows[2] * width**2, rows[1], rows[3] * depth**2
        return whole, change

    def _delay(
        self, start: int, stop: int, lag: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        winds, squares, factors, change = self._measured(start, stop, lag, *self._means)
        return winds, np.array([squares**-0.5, MEANDER**2 / squares, *factors**2]), change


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
