"""What the search works on: the data, their stated noise, and their footprints."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..discrete.forward import march_model
from ..discrete.model import DiscreteTransport
from ..discrete.observations import Observations
from ..runtime.errors import InputError
from .footprints import Footprints


@dataclass(frozen=True, eq=False)
class Survey:
    """Arrays are (steps, sensors). Concentrations count in `unit`, and so do rates."""

    footprints: Footprints
    unit: float
    data: np.ndarray  # what leaks and backgrounds must explain; zero in a gap
    exists: np.ndarray
    given: np.ndarray  # what the initial and boundary values cause
    positions: np.ndarray
    absolute_variance: np.ndarray
    relative_variance: np.ndarray
    stated_background: np.ndarray  # for each sensor
    estimates_background: bool

    @classmethod
    def of(cls, model: DiscreteTransport, seen: Observations, footprints: Footprints) -> "Survey":
        readings, exists, sites = seen.readings, seen.means.exists, footprints.sites
        given = np.nan_to_num(without_source(model, seen))
        data = np.nan_to_num(seen.data - given)
        noise = readings.factor * readings.absolute_noise
        unit = float(max(abs(data - seen.offsets(seen.data - given) * exists).max(), noise.max()))
        unit = unit or 1.0
        # Neighbouring steps share a reading. This share of its variance is what counts over many.
        weights = seen.means.weights.tocsr()
        share = (weights @ weights.sum(axis=0)).reshape(exists.shape).T
        points = sites.points[np.argsort(sites.order)]
        return cls(
            footprints,
            unit,
            np.ascontiguousarray(data.T) / unit,
            np.ascontiguousarray(exists.T),
            np.ascontiguousarray(given.T) / unit,
            np.array([seen.rows_at(step) @ points for step in range(model.time.steps)]),
            share * (noise / unit) ** 2,
            share * readings.relative_noise**2,
            readings.factor * readings.background / unit,
            readings.estimates_background,
        )

    @cached_property
    def typical_rate(self) -> float:
        """The rate at which a steady leak at a middling place would cause readings of this size."""
        footprints, sites = self.footprints, self.footprints.sites
        rows = np.flatnonzero(sites.is_allowed[sites.kept] & ~sites.is_fixed[sites.kept])
        responses = footprints.summed(np.ones(footprints.steps), rows[:: len(rows) // 300 + 1])
        sizes = np.linalg.norm(responses[self.exists.ravel()].astype(float), axis=0)
        if not sizes.any():
            raise InputError("no leak in the region could reach a sensor")
        means = self.data.sum(axis=0) / np.maximum(self.exists.sum(axis=0), 1)
        signal = np.linalg.norm((self.data - means * self.estimates_background) * self.exists)
        return float((signal or 1.0) / max(np.median(sizes), sizes.max() / 1000))


def without_source(model: DiscreteTransport, seen: Observations) -> np.ndarray:
    """(sensors, steps): the data that the initial and boundary values alone would give."""
    times = model.time.times
    parts = [model.initial, *map(model.boundary_values, times[1:])]
    parts += map(model.flux_load, times[:-1], times[1:])
    if not model.mesh.comm.allreduce(int(any(part.any() for part in parts))):
        return 0 * seen.data
    levels = list(march_model(model, 0.0, None))
    return seen.modelled(np.column_stack(levels))
