"""The dispersion among buildings. A moment's reading mixes the footprints of the directions near
its wind, and is divided by its speed. docs/buildings.md has the formulas."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....problem.readings import Readings
from ....runtime.checks import point_text
from ....runtime.native import native
from ...wind.field import SWAY
from ...wind.site_winds import DIRECTIONS
from ..ground import Ground
from ..open_air import MEANDER, OpenAir, Weather
from ..protocol import DEPTH, LAG, MIXING, SPEED, TURN, Emission, Response
from .library import Library

LEAST_SWAY = 0.4 * DIRECTIONS[1]  # less would show the steps between the directions
EDGE_SWAY = np.radians(15)
LEVELS_APART = np.log(2.5)  # about the logarithm of the ratio of their diffusivities
# Bounds on carrying the two levels' ratio further.
LOWEST_LEVEL, HIGHEST_LEVEL, LARGEST_LOG_RATIO = -1.4, 0.5, 4.0
ERROR_PERIODS = 4  # of the flow's error, in a full turn of the wind
NEGLIGIBLE = 1e-4  # of a moment's weights
COARSE = 3.0  # cells of the core
PLACES_AT_ONCE = 64
# A Gaussian area, as its centre and a hexagon: exact for polynomials of degree 5.
_ring = 2 * np.exp(1j * np.pi * np.arange(6) / 3)
AREA_POINTS = np.column_stack([np.append(0, _ring.real), np.append(0, _ring.imag), np.zeros(7)])
AREA_WEIGHTS = np.array([1 / 2, *[1 / 12] * 6], np.float32)


class Mix(NamedTuple):
    """For each moment. The weights are by direction, and hold the friction velocity."""

    weights: (
        np.ndarray
    )  # (4, moments, directions): of the value, the plume edge, by turn and by width
    level: np.ndarray  # of the mixing: -1 for the first of the library, and 0 for the second
    slowness: np.ndarray
    change: np.ndarray


class AmongBuildings(OpenAir):
    def __init__(
        self,
        levels: np.ndarray,
        weather: Weather,
        readings: Readings,
        region: Ground,
        library: Library,
        wind_per_friction: float,
    ) -> None:
        """`wind_per_friction` is u / u* at the height of the weather's wind."""
        super().__init__(levels, weather, readings, region)
        self.library, self._wind_per_friction = library, wind_per_friction
        self._delayed = lru_cache(256)(self._delay)
        self._scanned: np.ndarray | None = None

    def _unit_response(
        self, span: slice, air: np.ndarray, emission: Emission
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mix, found = self._mix(span, air), self._footprints(emission.points, emission.size, 4)
        moments = len(mix.level)
        # For each level of mixing: the value and its derivatives by the place, then by the weights.
        if len(found) == 1:
            parts = np.empty((2, 8, moments, found.shape[-1]), np.float32)
            own = np.ascontiguousarray(found[0].transpose(2, 0, 1, 3))
            np.matmul(mix.weights[0], own, out=parts[:, :5])
            np.matmul(mix.weights[1:], own[:, :1], out=parts[:, 5:])
        else:
            weights = mix.weights.reshape(4, len(found), self._gusts, -1)
            own = found.transpose(3, 1, 0, 2, 4)
            parts = np.concatenate([weights[0] @ own, weights[1:] @ own[:, :1]], axis=1)
        parts = np.ascontiguousarray(parts, np.float32).reshape(2, 8, moments, -1)
        log_ratio, level = _log_ratio(*parts[:, 0]), mix.level.repeat(parts.shape[3])
        by_depth = ((level > LOWEST_LEVEL) & (level < HIGHEST_LEVEL)) / np.float32(LEVELS_APART)
        rows = log_ratio.ravel(), level, by_depth, np.exp(level * log_ratio.ravel())
        unit = np.empty((9, *log_ratio.shape), np.float32)
        native(__package__, "mix.c").call(
            "blend", level.size, parts, *rows, np.exp(log_ratio), LARGEST_LOG_RATIO, unit
        )
        return unit, mix.slowness.astype(float), mix.change

    def couple(
        self, span: slice, air: np.ndarray, places: np.ndarray, size: float, rates: np.ndarray
    ) -> np.ndarray:
        return self.mixed(span, air, self._values(places, size), rates)

    def scan(self, span: slice, air: np.ndarray, rates: np.ndarray) -> Iterator[np.ndarray]:
        if self._scanned is None:
            self._scanned = self._values(self.region.places, 0.0)
        yield self.mixed(span, air, self._scanned, rates)

    def mixed(
        self, span: slice, air: np.ndarray, values: np.ndarray, rates: np.ndarray
    ) -> np.ndarray:
        """`couple`, for places whose footprints are (directions, levels, sensors, places)."""
        mix, out = self._mix(span, air), np.zeros((len(rates), *values.shape[2:]), np.float32)
        flat = values.reshape(len(DIRECTIONS), -1)
        steps = np.flatnonzero(rates)
        for own in np.array_split(steps, len(steps) * self._gusts * flat.shape[1] // 2**17 + 1):
            moments = (own[:, None] * self._gusts + np.arange(self._gusts)).ravel()
            both = (mix.weights[0, moments] @ flat).reshape(len(moments), 2, out[0].size)
            unit = both[:, 1] * np.exp(
                mix.level[moments, None] * _log_ratio(both[:, 0], both[:, 1])
            )
            unit *= (rates[moments // self._gusts, None] / self._gusts).astype(np.float32)
            out[own] = unit.reshape(len(own), self._gusts, *out.shape[1:]).sum(axis=1)
        return out

    def lasting_errors(
        self, span: slice, points: np.ndarray, size: float, response: Response
    ) -> np.ndarray:
        """The computed flow errs in the same way whenever the wind is the same."""
        angles = ERROR_PERIODS * self._delayed(span.start, span.stop, 0.0)[0][:: self._gusts, None]
        shape = np.sqrt(response.values * response.plume_edge)
        return np.array([shape, shape * np.cos(angles), shape * np.sin(angles)])

    def directions_used(self, air: np.ndarray) -> list[int]:
        weights = np.concatenate([self._mix(span, air).weights[0] for span in self.spans])
        return np.flatnonzero(
            (weights / weights.sum(1, keepdims=True)).max(0) > NEGLIGIBLE
        ).tolist()

    def doubts(self, air: np.ndarray, emissions: Sequence[Emission]) -> list[str]:
        grid, found = self.library.winds.grid, []
        for point in (each.points.mean(axis=0) for each in emissions):
            local = grid.from_site(point)
            size = max(np.interp(local[a], grid.centres[a], grid.widths[a]) for a in (0, 1))
            if size > COARSE * grid.cell_size and self.region.is_on_site(point[None])[0]:
                found.append(
                    f"the wind's cells are {size:.0f} m wide around the source at "
                    f"{point_text(np.round(point, 1))}; a candidate there would make them finer"
                )
        return found

    def _mixing(self, air: np.ndarray) -> dict[str, float]:
        sway = np.hypot(LEAST_SWAY, SWAY * np.exp(min(air[MIXING], 5)))
        level = np.clip(air[DEPTH] / LEVELS_APART, LOWEST_LEVEL, HIGHEST_LEVEL)
        return {
            "sway_degrees": float(np.degrees(sway)),
            "diffusivity_factor": float(np.exp(level * LEVELS_APART)),
        }

    def _footprints(self, points: np.ndarray, size: float, parts: int) -> np.ndarray:
        """As `Library.at` gives them. After the derivatives comes that by the size's logarithm."""
        if not size:
            found = self.library.at(points, parts)
            return np.concatenate([found, 0 * found[:, :1]], axis=1) if parts > 1 else found
        offsets = size * AREA_POINTS @ self.library.winds.grid.rotation
        found = self.library.at((points[:, None] + offsets).reshape(-1, 3), parts)
        found = found.reshape(len(points), len(offsets), *found.shape[1:])
        mean = np.tensordot(AREA_WEIGHTS, found, (0, 1))
        if parts == 1:
            return mean
        outward = (AREA_WEIGHTS[:, None] * offsets).astype(np.float32)
        return np.concatenate(
            [mean, np.tensordot(outward, found[:, :, 1:], ([0, 1], [1, 2]))[:, None]], 1
        )

    def _values(self, places: np.ndarray, size: float) -> np.ndarray:
        values = np.empty((*self.library.shape, len(places)), np.float32)
        for first in range(0, len(places), PLACES_AT_ONCE):
            own = slice(first, first + PLACES_AT_ONCE)
            values[..., own] = np.moveaxis(self._footprints(places[own], size, 1)[:, 0], 0, -1)
        return values

    def _mix(self, span: slice, air: np.ndarray) -> Mix:
        angles, squares, log_depths, change = self._delayed(span.start, span.stop, air[0, LAG])
        parts = np.linspace(air[0], air[1], len(change), endpoint=False, dtype=np.float32).T
        turned, swayed = angles + parts[TURN], SWAY**2 * np.exp(2 * np.minimum(parts[MIXING], 5))
        variances = swayed + LEAST_SWAY**2 + MEANDER**2 / squares
        slowness = squares**-0.5 * np.exp(-parts[SPEED, 0])
        rows = np.cos(turned), np.sin(turned), variances, 4 * variances + EDGE_SWAY**2, swayed
        wind = np.array([*rows, self._wind_per_friction * slowness], np.float32)
        weights = np.empty((4, len(DIRECTIONS), len(change)), np.float32)
        native(__package__, "mix.c").call("weigh", len(change), wind, len(DIRECTIONS), weights)
        level = np.clip((parts[DEPTH] + log_depths) / LEVELS_APART, LOWEST_LEVEL, HIGHEST_LEVEL)
        return Mix(weights.swapaxes(1, 2), level.astype(np.float32), slowness, change)

    def _delay(self, start: int, stop: int, lag: float) -> tuple[np.ndarray, ...]:
        winds, squares, (_, depths), change = self._measured(start, stop, lag)
        angles = np.angle(winds[0]) - self.library.winds.grid.turn
        return *(each.astype(np.float32) for each in (angles, squares, np.log(depths))), change


def _log_ratio(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.clip(np.log((high + 1e-20) / (low + 1e-20)), -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)
