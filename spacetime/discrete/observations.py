"""The readings as the discrete problem sees them: a datum for each sensor and step."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..problem.readings import Readings
from .model import DiscreteTransport
from .sensitivity import sensitivity
from .sensors import evaluation_matrix, still_rows
from .step_means import StepMeans


class Observations:
    """`data` are concentrations, (sensors, steps), NaN in a gap.

    The misfit has a row of `evaluation` and of `weights` for each sensor that stands still, and
    one for each step of a sensor that moves. `earlier` lends its rows if the sensors are the same.
    """

    def __init__(
        self, readings: Readings, model: DiscreteTransport, earlier: "Observations | None" = None
    ) -> None:
        self.readings, self.model = readings, model
        self.means = means = StepMeans(
            readings.records, len(readings.names), model.time, readings.period
        )
        if not means.exists.any():
            raise readings.none_within(model.time)
        measured = means.of(readings.records.values) - readings.background[:, None]
        self.data = readings.factor[:, None] * measured
        self.sensor_weights = readings.weights[:, None] * means.exists

        self.evaluation: sp.csr_array
        self._in_row: np.ndarray
        if earlier is not None and self._has_sensors_of(earlier):
            self.evaluation, self._in_row = earlier.evaluation, earlier._in_row
            self.sensor_of_row: np.ndarray = earlier.sensor_of_row
        else:
            self._locate()
        self._own = self.evaluation[:, model.vertices.own]
        self.weights = self.sensor_weights[self.sensor_of_row] * self._in_row

    @cached_property
    def sensitivity(self) -> np.ndarray:
        return sensitivity(self.model, *self.spread(np.ones(self.data.shape)))

    def modelled(self, concentration: np.ndarray) -> np.ndarray:
        """The counterpart of `data`, for a concentration given as (owned vertices, levels)."""
        (near, transpose), theta = self._near, self.model.balance.implicitness
        at_levels = self.model.mesh.comm.allreduce(transpose.T @ concentration[near])
        if self.model.time.is_steady:
            return self._by_sensor(at_levels)
        return self._by_sensor(theta * at_levels[:, 1:] + (1 - theta) * at_levels[:, :-1])

    def of_step_means(self, concentration: np.ndarray) -> np.ndarray:
        """The same for its means, as (owned vertices, steps)."""
        return self._by_sensor(self.model.mesh.comm.allreduce(self._own @ concentration))

    def _by_sensor(self, by_row: np.ndarray) -> np.ndarray:
        result = np.zeros(self.data.shape)
        np.add.at(result, self.sensor_of_row, by_row * self._in_row)
        return np.where(self.means.exists, result, np.nan)

    def rows_at(self, step: int) -> sp.csr_array:
        """(sensors, all vertices): what each reads in this step. One that moves may have no row."""
        rows = np.flatnonzero(self._in_row[:, step])
        shape = len(self.data), len(self._in_row)
        return (
            sp.csr_array((np.ones(len(rows)), (self.sensor_of_row[rows], rows)), shape)
            @ self.evaluation
        )

    def spread(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """H^T (weights * values): the owned vertices near sensors, and their (vertices, steps)."""
        near, transpose = self._near
        return near, transpose @ (self.weights * np.nan_to_num(values)[self.sensor_of_row])

    @cached_property
    def _near(self) -> tuple[np.ndarray, sp.csr_array]:
        """The owned vertices that sensors read, and their rows of H^T."""
        transpose = self._own.T.tocsr()
        near = np.flatnonzero(np.diff(transpose.indptr))
        return near, transpose[near]

    def offsets(self, values: np.ndarray) -> np.ndarray:
        """(sensors, 1): the part of values like `data` that estimated backgrounds take up."""
        patterns, weights = self.backgrounds, self.sensor_weights
        sums = patterns.T @ np.nansum(weights * values, axis=1)
        totals = patterns.T.power(2) @ weights.sum(axis=1)
        return (patterns @ (sums / np.where(totals > 0, totals, 1)))[:, None]

    @cached_property
    def backgrounds(self) -> sp.csr_array:
        """(sensors, unknown backgrounds): what a unit of each adds to the data."""
        readings, is_read = self.readings, self.means.exists.any(axis=1)
        if readings.shares_background:
            return sp.csr_array(readings.factor[:, None])
        every = sp.eye_array(len(self.data), format="csr")
        return every[:, np.flatnonzero(is_read & readings.estimates_background)]

    def inner(self, first: np.ndarray, second: np.ndarray) -> float:
        """The weighted sum of products over sensors and steps."""
        return float(np.nansum(self.sensor_weights * first * second))

    def stated_variance(self) -> float:
        """The mean over the data of weight * variance, by the noise that the readings state."""
        if not self.readings.states_noise:
            return 0.0
        variances = self.means.weights.tocsr().power(2) @ self.readings.deviations() ** 2
        return float(self.sensor_weights.ravel() @ variances / self.means.exists.sum())

    def _has_sensors_of(self, other: "Observations") -> bool:
        is_still = not self.readings.paths and not other.readings.paths
        own, others = ([each.positions, each.ends] for each in (self.readings, other.readings))
        return is_still and np.array_equal(own, others)

    def _locate(self) -> None:
        readings, space, steps = self.readings, self.model.space, self.model.time.steps
        names = np.array(readings.names)
        moves = np.isin(names, list(readings.paths))
        still = np.flatnonzero(~moves)
        rows, sensors, in_row = [], [still], [np.ones((len(still), steps), bool)]
        if still.size:
            rows.append(still_rows(space, readings, still))
        means = self.means.weights.tocsr() if moves.any() else None
        for sensor in np.flatnonzero(moves & self.means.exists.any(axis=1)).tolist():
            # The model is averaged along the path just as the readings are.
            seen = np.flatnonzero(self.means.exists[sensor])
            shares = means[sensor * steps + seen]  # type: ignore[index]
            used = np.unique(shares.indices)
            points = readings.position_at(sensor, readings.records.times[used])
            at_points = evaluation_matrix(space, points, [readings.names[sensor]] * len(used))
            rows.append(shares[:, used] @ at_points)
            sensors.append(np.full(len(seen), sensor))
            in_row.append(seen[:, None] == np.arange(steps))
        self.evaluation = sp.vstack(rows, format="csr")
        self.sensor_of_row, self._in_row = np.concatenate(sensors), np.concatenate(in_row)
