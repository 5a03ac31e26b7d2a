"""The dispersion on a mesh: footprints, and how errors in the transport would change them."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import lru_cache

import numpy as np

from ..protocol import (
    AIR_PARAMETERS,
    LAG,
    MIXING,
    SPEED,
    TURN,
    Emission,
    Response,
)
from .flow import Flow
from .footprints import Footprints

# docs/model.md gives the origin of each constant.
# The mesh's error grows as the square of a cell over the distance from a leak, or over its plume's
# deviation. It has begun to at these numbers of cells.
NEAR, WIDE, MOST_GROWTH = 5.0, 1.7, 20.0
FAINT = 0.3  # below this share of the typical signal, errors fall only as the signal's square root
CENTRE = 0.1  # the share of a Gaussian that its centre stands for
# The footprints are marched again once the air is this far from theirs, but only so often.
LINEAR_RANGE, MOST_MARCHES = np.array([np.radians(4), 0.13, 0.25, np.inf, np.inf]), 5
NOTABLE = {"velocity": 1.15, "diffusivity": 1.5}  # factors on what is stated
KEPT_VALUES, VALUES_AT_ONCE = 5e7, 2_500_000  # of the scans


class MeshDispersion:
    """The logarithm of each reading is taken as linear in the air, around that of `flow`."""

    def __init__(self, flow: Flow, footprints: Footprints) -> None:
        self._flow, self._footprints, self._marches = flow, footprints, 1
        self.region = region = footprints.region
        self.spans = [slice(0, footprints.steps)]
        paths = flow.sensor_paths(region)
        self._paths = paths[:1] if (paths == paths[0]).all() else paths
        self.sensors, self.half_lengths = self._paths.mean(axis=0), flow.seen.readings.lengths / 2
        self._sensitivities = np.zeros((AIR_PARAMETERS, footprints.steps, footprints.sensors))
        self._scans = _scans(footprints)
        self._around: list[Emission] = []

    def respond(
        self,
        span: slice,
        air: np.ndarray,
        emission: Emission,
        rate_terms: np.ndarray,
        path_terms: np.ndarray,
    ) -> Response:
        points, size, rates, _ = emission
        by_value, by_slope = np.vstack([rates, rate_terms]).T, (rates * path_terms).T
        rows = self._footprints.respond(points, by_value, by_slope).astype(float)
        by_size, first = 0 * rows[0], by_value.shape[1]
        if size:
            rows *= CENTRE
            for around in self._around_of(points, size):
                part = (1 - CENTRE) / 6 * self._footprints.respond(around, by_value, by_slope)
                rows += part
                by_size += (around - points).mean(axis=0) @ part[first : first + 3]
        factors = self._factors(air)
        rows, by_size = rows.reshape(-1, *factors.shape) * factors, by_size.reshape(factors.shape)
        values = rows[0]
        plume_edge = values + _faint(values) * self._error_growth(span, points, size)
        by_air = self._sensitivities * values
        parts = [values, plume_edge, by_size * factors], by_air, rows[first:], rows[1:first]
        return Response(np.concatenate(parts))

    def couple(
        self, span: slice, air: np.ndarray, places: np.ndarray, size: float, rates: np.ndarray
    ) -> np.ndarray:
        weights = self.region.interpolation(places)
        if size:
            weights = CENTRE * weights
            for around in self._around_of(places, size):
                weights += (1 - CENTRE) / 6 * self.region.interpolation(around)
        rows = np.unique(weights.indices)
        values = weights[:, rows].astype(np.float32) @ self._footprints.summed(rates, rows)
        return self._shaped(values, air)

    def scan(self, span: slice, air: np.ndarray, rates: np.ndarray) -> Iterator[np.ndarray]:
        values = self._scans((rates / rates.max()).tobytes())
        for some in np.array_split(values, -(-values.size // VALUES_AT_ONCE)):
            yield self._shaped(some * float(rates.max()), air)

    def lasting_errors(
        self, span: slice, points: np.ndarray, size: float, response: Response
    ) -> np.ndarray:
        return (response.values * self._error_growth(span, points, size))[None]

    def _error_growth(self, span: slice, points: np.ndarray, size: float) -> np.ndarray:
        cells = self.region.size_at(points)[:, None]
        distances = np.linalg.norm(self._paths - points[:, None], axis=2) + cells / 100
        widths = self._flow.plume_widths(distances) / self.region.spacing_at(
            points[len(points) // 2]
        )
        growth = np.maximum((NEAR * cells / distances) ** 2, (WIDE / widths.min(axis=-1)) ** 2)
        return np.hypot(1, np.minimum(growth, MOST_GROWTH))

    def rise(self, rates: np.ndarray) -> np.ndarray:
        return 0 * rates

    def about(self, air: np.ndarray, emissions: Sequence[Emission]) -> "MeshDispersion":
        is_far = (abs(air - self._flow.air) > LINEAR_RANGE).any() and self._marches < MOST_MARCHES
        if not emissions or not (is_far or self._differs(emissions)):
            return self
        other = copy(self)
        if is_far:
            other._flow, other._marches = self._flow.with_air(air), self._marches + 1
            other._footprints = other._flow.footprints(self.region)
            other._scans = _scans(other._footprints)
        other._sensitivities = other._flow.sensitivities(self.region, emissions)
        other._around = list(emissions)
        return other

    def doubts(self, air: np.ndarray, emissions: Sequence[Emission]) -> list[str]:
        factors = zip(("velocity", "diffusivity"), np.exp(air[[SPEED, MIXING]]), strict=True)
        return [
            f"the readings fit the {name} times {factor:.2f}, which is used"
            for name, factor in factors
            if emissions and not 1 / NOTABLE[name] < factor < NOTABLE[name]
        ] + self._flow.doubts(self.region, self.sensors, emissions)

    def calibration(
        self,
        air: np.ndarray,
        deviations: np.ndarray,
        events: Sequence[tuple[float, float, np.ndarray]],
    ) -> dict[str, object]:
        step = self._flow.time.step
        return {
            "vane_offset_degrees": -np.degrees(air[TURN]),
            "vane_offset_deviation": np.degrees(deviations[TURN]),
            "velocity_factor": np.exp(air[SPEED]),
            "velocity_deviation": deviations[SPEED],
            "diffusivity_factor": np.exp(air[MIXING]),
            "diffusivity_deviation": deviations[MIXING],
            "lag": step * air[LAG],
            "lag_deviation": step * deviations[LAG],
            "substeps": self._flow.substeps,
        }

    def _factors(self, air: np.ndarray) -> np.ndarray:
        change = (air.mean(axis=0) - self._flow.air) @ self._sensitivities.reshape(
            AIR_PARAMETERS, -1
        )
        return np.exp(np.clip(change, -3, 3)).reshape(self._sensitivities.shape[1:])

    def _shaped(self, values: np.ndarray, air: np.ndarray) -> np.ndarray:
        """From (places, readings)."""
        factors = self._factors(air).astype(np.float32)[..., None]
        return np.multiply(values.T.reshape(*factors.shape[:2], -1), factors, order="C")

    def _around_of(self, points: np.ndarray, size: float) -> list[np.ndarray]:
        """Six points that have a Gaussian's variance, together with its centre."""
        offsets = size * np.sqrt(3 / (1 - CENTRE)) * np.vstack([np.eye(3), -np.eye(3)])
        return [np.clip(points + each, self.region.lower, self.region.upper) for each in offsets]

    def _differs(self, emissions: Sequence[Emission]) -> bool:
        """Whether the sensitivities were found for other emissions."""
        return len(emissions) != len(self._around) or any(
            np.linalg.norm(new.points.mean(axis=0) - old.points.mean(axis=0))
            > self.region.resolution / 2
            or abs(new.rates - old.rates).sum() > 0.3 * old.rates.sum()
            for new, old in zip(emissions, self._around, strict=True)
        )


def _scans(footprints: Footprints) -> Callable[[bytes], np.ndarray]:
    """From the bytes of rates to (places, readings). The search asks for a few again and again."""
    rows = footprints.region.scanned_rows
    most = int(np.clip(KEPT_VALUES / (len(rows) * footprints.size), 3, 6))
    return lru_cache(most)(lambda rates: footprints.summed(np.frombuffer(rates), rows))


def _faint(values: np.ndarray) -> np.ndarray:
    """The scale of the mesh's error. It does not vanish where a passing plume's signal does."""
    by_step, by_sensor = (np.sqrt(np.mean(values**2, axis, keepdims=True)) for axis in (1, 0))
    passing = by_step * by_sensor / (np.sqrt(np.mean(by_step**2)) + 1e-300)
    return np.sqrt(FAINT * by_step * np.maximum(abs(values), passing))
