"""The readings as data with independent noise, and how they follow from a concentration."""

import numpy as np
import scipy.sparse as sp

from ...discrete.model import DiscreteTransport
from ...discrete.sensors import evaluation_matrix, still_rows
from ...discrete.step_means import ON_LEVEL
from ...problem.readings import Readings
from ...problem.time_grid import TimeGrid


class Data:
    """A datum is the mean of one sensor's readings within an `interval` of time.

    The model is read at the very times of those readings, so sparse samples are not smeared.
    `rows` take a concentration to the points that are read, and `in_time` takes those values, by
    level and then by row, to the data.
    """

    def __init__(self, readings: Readings, model: DiscreteTransport, interval: float) -> None:
        time, (sensors, times, values) = model.time, readings.records
        if not time.is_steady:
            margin = ON_LEVEL * interval
            is_kept = (times > time.start - margin) & (times < time.end + margin)
            sensors, times, values = sensors[is_kept], times[is_kept], values[is_kept]
        if not len(values):
            raise readings.none_within(time)
        slots = 0 * sensors if time.is_steady else np.round((times - time.start) / interval)
        keys, owners, counts = np.unique(
            np.column_stack([sensors, slots]), return_inverse=True, return_counts=True, axis=0
        )
        means = sp.csr_array((1 / counts[owners], (owners, np.arange(len(owners)))))
        self.readings, self.sensors, self.counts = readings, keys[:, 0].astype(int), counts
        self.times = means @ times
        factors = readings.factor[self.sensors]
        self.values = factors * (means @ values - readings.background[self.sensors])
        self.rows, row_of = _rows(readings, model, sensors, times)
        self.in_time = means @ _at_times(time, times, readings.period, row_of, self.rows.shape[0])
        # (data, unknown backgrounds)
        self.backgrounds = np.zeros((len(keys), 0))
        if readings.shares_background:
            self.backgrounds = factors[:, None]
        elif readings.estimates_background:
            self.backgrounds = 1.0 * (self.sensors[:, None] == np.unique(self.sensors))

    def of(self, read: np.ndarray) -> np.ndarray:
        """(data, columns), from (levels, rows, columns)."""
        return self.in_time @ read.reshape(-1, read.shape[2])

    def stated_variances(self, modelled: np.ndarray) -> np.ndarray:
        """Relative noise is taken of the model: of the readings, it would favour the low ones."""
        readings, own = self.readings, self.sensors
        whole = modelled + readings.factor[own] * readings.background[own]
        absolute = readings.factor[own] * readings.absolute_noise[own]
        return (absolute**2 + (readings.relative_noise[own] * whole) ** 2) / self.counts


def _rows(
    readings: Readings, model: DiscreteTransport, sensors: np.ndarray, times: np.ndarray
) -> tuple[sp.csr_array, np.ndarray]:
    """One for each sensor that stands still and each reading on a path; and each reading's row."""
    still = np.flatnonzero(~np.isin(readings.names, list(readings.paths)))
    parts = [still_rows(model.space, readings, still)] if still.size else []
    row_of = np.searchsorted(still, sensors)
    for name in readings.paths:
        sensor = readings.names.index(name)
        if (own := np.flatnonzero(sensors == sensor)).size:
            row_of[own] = sum(part.shape[0] for part in parts) + np.arange(len(own))
            points = readings.position_at(sensor, times[own])
            parts.append(evaluation_matrix(model.space, points, [name] * len(own)))
    return sp.vstack(parts, format="csr"), row_of


def _at_times(
    time: TimeGrid, times: np.ndarray, period: float | None, row_of: np.ndarray, rows: int
) -> sp.csr_array:
    """(readings, levels and rows): linear between the levels, and averaged over any period."""
    shape, numbers = (len(times), time.levels * rows), np.arange(len(times))
    if time.is_steady:
        return sp.csr_array((np.ones(len(times)), (numbers, row_of)), shape)
    count = int(np.ceil(2 * period / time.step)) if period else 1
    moments = times + (period or 0) * ((np.arange(count)[:, None] + 0.5) / count - 0.5)
    at = np.clip((moments - time.start) / time.step, 0, time.steps)
    before = np.minimum(at.astype(int), time.steps - 1)
    weights, levels = np.array([before + 1 - at, at - before]), np.array([before, before + 1])
    places = np.broadcast_to(numbers, weights.shape).ravel(), (levels * rows + row_of).ravel()
    return sp.csr_array((weights.ravel() / count, places), shape)
