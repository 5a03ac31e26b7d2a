"""What the sensors saw."""

from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..runtime.checks import check_choice, check_number, numbers, some_of
from ..runtime.errors import InputError
from .boxes import axes_text
from .series import Series
from .time_grid import TimeGrid

UNKNOWN_BACKGROUNDS = ("estimate", "common")


class Records(NamedTuple):
    """One entry for each reading, sorted by sensor and then by time."""

    sensors: np.ndarray
    times: np.ndarray
    values: np.ndarray


class Readings:
    """What the sensors saw. Every rank passes the same arrays.

    A reading is ``background + concentration / factor``, plus an error with the variance
    ``absolute_noise^2 + (relative_noise * reading)^2``. Each of those four is one number, or has
    one for each sensor.

    Parameters
    ----------
    positions : array of shape (sensors, axes)
        In the mesh's coordinates.
    times : array of shape (times,), or None
        In the problem's unit of time. They need not be its levels. None is for a steady problem.
    values : array of shape (times, sensors), or (sensors,) if steady
        In the sensors' own unit. NaN marks a gap.
    names : sequence of str, optional
        Default: "0", "1" and so on.
    absolute_noise : float or array
        A standard deviation, in the sensors' unit. 0 leaves it unstated.
    relative_noise : float or array
        A standard deviation, as a share of the reading.
    background : float, array or str
        What a sensor reads in clean air. "estimate" is an unknown value for each sensor, and
        "common" one for all.
    factor : float or array
        From the sensors' unit to a concentration.
    paths : mapping, optional
        For each sensor that moves, by name, a `Series` of its positions.
    ends : array of shape (sensors, axes), optional
        A sensor whose row is not NaN is a beam, and reads the mean on the way there.
    period : float, optional
        Each reading is a mean over this long, around its time.

    Raises
    ------
    InputError
        If shapes disagree, a name or a time repeats, or a value is infinite.
    """

    def __init__(
        self,
        positions: ArrayLike,
        times: ArrayLike | None,
        values: ArrayLike,
        names: Sequence[str] | None = None,
        *,
        absolute_noise: ArrayLike = 0.0,
        relative_noise: ArrayLike = 0.0,
        background: ArrayLike = 0.0,
        factor: ArrayLike = 1.0,
        paths: Mapping[str, Series] | None = None,
        ends: ArrayLike | None = None,
        period: float | None = None,
    ) -> None:
        if period is not None:
            check_number("period", period, above=0)
        self.period = period
        self.positions = sensor_positions(positions)
        sensors, axes = self.positions.shape
        self.names = [str(name) for name in (range(sensors) if names is None else names)]
        if len(self.names) != sensors:
            raise InputError(f"there are {len(self.names)} names for {sensors} sensors")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"more than one sensor is named {some_of(repeated)}")
        self.absolute_noise = self._by_sensor("absolute_noise", absolute_noise, least=0)
        self.relative_noise = self._by_sensor("relative_noise", relative_noise, least=0)
        is_exact = self.absolute_noise == 0
        if is_exact.any() and not is_exact.all():
            raise InputError(
                "absolute_noise must be above 0 for all sensors or for none, but is 0 for "
                + some_of(np.array(self.names)[is_exact])
            )

        self.estimates_background = isinstance(background, str)
        if self.estimates_background:
            check_choice("a background that is not a number", background, UNKNOWN_BACKGROUNDS)
        self.shares_background = self.estimates_background and background == "common"
        self.background = self._by_sensor(
            "background", 0 if self.estimates_background else background
        )
        self.factor = self._by_sensor("factor", factor, least=np.finfo(float).tiny)
        self.paths = {str(name): path for name, path in (paths or {}).items()}
        for name, path in self.paths.items():
            if name not in self.names:
                raise InputError(f"there is a path for {name}, which is no sensor")
            if not isinstance(path, Series) or path.values.shape[1:] != (axes,):
                raise InputError(f"the path of {name} must be a Series of {axes_text(axes)}")

        self.ends = self._far_ends(ends)
        self.lengths = np.linalg.norm(self.ends - self.positions, axis=1)

        if times is None:
            times, values = [0.0], np.atleast_2d(numbers("the readings", values))
        times, values = numbers("the readings' times", times), numbers("the readings", values)
        if times.ndim != 1 or values.shape != (len(times), sensors):
            raise InputError(
                f"the readings need a row for each of {times.size} times and a column for each "
                f"of {sensors} sensors, but their shape is {values.shape}"
            )
        order = np.argsort(times)
        self._all_times: np.ndarray | None = times[order]
        if (same := times[order][1:][np.diff(times[order]) == 0]).size:
            raise InputError(f"the readings have more than one row for the time {same[0]:g}")
        self._keep(
            np.repeat(np.arange(sensors), len(times)),
            np.tile(times[order], sensors),
            values[order].T.ravel(),
        )

    @classmethod
    def from_records(
        cls,
        positions: ArrayLike,
        sensors: ArrayLike,
        times: ArrayLike,
        values: ArrayLike,
        names: Sequence[str] | None = None,
        **more: Any,
    ) -> Self:
        """From one entry for each reading, in any order.

        Parameters
        ----------
        positions, names, **more
            As for `Readings`.
        sensors, times, values : arrays of shape (readings,)
            Sensor number ``sensors[k]``, counted from 0, read ``values[k]`` at ``times[k]``.
        """
        count = len(sensor_positions(positions))
        readings = cls(positions, [], np.empty((0, count)), names, **more)
        sensors = np.asarray(sensors)
        times, values = numbers("the readings' times", times), numbers("the readings", values)
        if sensors.ndim != 1 or not sensors.shape == times.shape == values.shape:
            raise InputError("the records need a sensor and a time for each value")
        if sensors.size and (
            sensors.dtype.kind not in "iu" or sensors.min() < 0 or sensors.max() >= count
        ):
            raise InputError(f"the records' sensors must be whole numbers from 0 to {count - 1}")
        order = sorting_order(sensors, times)
        readings._all_times = None
        readings._keep(sensors[order], times[order], values[order])
        sensors, times, _ = readings.records
        if (same := np.flatnonzero((np.diff(sensors) == 0) & (np.diff(times) == 0))).size:
            name, time = readings.names[sensors[same[0]]], times[same[0]]
            raise InputError(f"sensor {name} has more than one reading at the time {time:g}")
        return readings

    @cached_property
    def times(self) -> np.ndarray:
        return np.unique(self.records.times) if self._all_times is None else self._all_times

    @cached_property
    def values(self) -> np.ndarray:
        sensors, times, values = self.records
        table = np.full((len(self.times), len(self.names)), np.nan)
        table[np.searchsorted(self.times, times), sensors] = values
        table.flags.writeable = False  # a change would not reach the records
        return table

    @property
    def states_noise(self) -> bool:
        return bool(self.absolute_noise.any() or self.relative_noise.any())

    @property
    def weights(self) -> np.ndarray:
        """Each sensor's weight in the misfit: one over its variance, scaled to a mean of 1."""
        if not self.absolute_noise.any():
            return np.ones(len(self.names))
        noise = self.absolute_noise * self.factor
        inverse = (noise.min() / noise) ** 2
        return inverse / inverse.mean()

    def deviations(self) -> np.ndarray:
        """The stated standard deviation of each record, as a concentration."""
        sensors, _, values = self.records
        noise = np.hypot(self.absolute_noise[sensors], self.relative_noise[sensors] * values)
        return self.factor[sensors] * noise

    def position_at(self, sensor: int, times: np.ndarray) -> np.ndarray:
        """Where a sensor that moves is."""
        try:
            return self.paths[self.names[sensor]].at(times)
        except InputError as error:
            raise InputError(f"the path of {self.names[sensor]} is too short: {error}") from None

    def along_beams(self, counts: np.ndarray) -> tuple[np.ndarray, sp.csr_array]:
        """This many points for each sensor, and (sensors, points): the mean that each reads."""
        owners = np.repeat(np.arange(len(counts)), counts)
        shares = (
            np.arange(len(owners)) - np.repeat(counts.cumsum() - counts, counts) + 0.5
        ) / counts[owners]
        points = self.positions[owners] + shares[:, None] * (self.ends - self.positions)[owners]
        return points, sp.csr_array((1 / counts[owners], (owners, np.arange(len(owners)))))

    def _far_ends(self, ends: ArrayLike | None) -> np.ndarray:
        """A point's is its position."""
        if ends is None:
            return self.positions
        ends = numbers("the beams' ends", ends)
        if ends.shape != self.positions.shape or np.isinf(ends).any():
            axes = axes_text(self.positions.shape[1])
            raise InputError(f"ends needs a row of {axes} for each sensor, with NaN for a point")
        is_point, names = np.isnan(ends).all(axis=1), np.array(self.names)
        if (is_partial := np.isnan(ends).any(axis=1) & ~is_point).any():
            raise InputError(f"the far end of {some_of(names[is_partial])} lacks a coordinate")
        ends = np.where(is_point[:, None], self.positions, ends)
        if moving := set(names[(ends != self.positions).any(axis=1)].tolist()) & set(self.paths):
            raise InputError(f"{some_of(sorted(moving))} is a beam, and cannot have a path")
        return ends

    def move_to(self, positions: np.ndarray, ends: np.ndarray) -> None:
        self.positions, self.ends = positions, ends
        self.lengths = np.linalg.norm(ends - positions, axis=1)

    def only(self, is_kept: np.ndarray) -> Self:
        """The same sensors with these of the records."""
        other = copy(self)
        for name in ("times", "values"):
            vars(other).pop(name, None)
        other._keep(*(each[is_kept] for each in self.records))
        return other

    def with_records(self, records: Records) -> Self:
        """The same sensors with other records, in any order."""
        order, other = sorting_order(*records[:2]), self.only(np.zeros(len(self.records[0]), bool))
        other._keep(*(each[order] for each in records))
        return other

    def swapped(self, first: int, second: int) -> Self:
        """Two sensors keep their names and places, and exchange all else."""
        others = np.arange(len(self.names))
        others[[first, second]] = second, first
        sensors, times, values = self.records
        other = self.with_records(Records(others[sensors], times, values))
        for name in ("absolute_noise", "relative_noise", "background", "factor"):
            setattr(other, name, getattr(self, name)[others])
        return other

    def none_within(self, time: TimeGrid) -> InputError:
        """The error for readings that all lie outside this time."""
        times = self.records.times
        span = f"; they run from {times.min():.10g} to {times.max():.10g}" if times.size else ""
        return InputError(
            f"no sensor has readings between the times {time.start:.10g} and {time.end:.10g}{span}"
        )

    def _keep(self, sensors: np.ndarray, times: np.ndarray, values: np.ndarray) -> None:
        if not np.isfinite(times).all() or np.isinf(values).any():
            raise InputError("the readings and their times must be finite; NaN marks a gap")
        present = ~np.isnan(values) if np.isnan(values).any() else slice(None)
        self.records = Records(sensors[present].astype(np.int32), times[present], values[present])

    def _by_sensor(self, name: str, value: ArrayLike, least: float = -np.inf) -> np.ndarray:
        values, count = numbers(name, value), len(self.names)
        if values.shape not in ((), (count,)) or not np.isfinite(values).all():
            raise InputError(
                f"{name} must be one finite number, or one for each of {count} sensors"
            )
        if values.min() < least:
            bound = "above 0" if least else "at least 0"
            raise InputError(f"{name} must be {bound}, not {values.min():g}")
        return np.broadcast_to(values, count)


def sorting_order(sensors: np.ndarray, times: np.ndarray) -> np.ndarray | slice:
    """By sensor, then by time, and stable. Loggers write in order of time, which is quick."""
    later, same_sensor = times[1:] >= times[:-1], sensors[1:] == sensors[:-1]
    if (np.where(same_sensor, later, sensors[1:] > sensors[:-1])).all():
        return slice(None)
    by_time = np.argsort(times, kind="stable")
    # NumPy sorts short integers by radix.
    narrow = sensors.astype(np.min_scalar_type(sensors.max()))
    return by_time[np.argsort(narrow[by_time], kind="stable")]


def sensor_positions(positions: ArrayLike) -> np.ndarray:
    points = numbers("the sensors' positions", positions)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not len(points):
        raise InputError(
            f"the sensors' positions need rows of x, y, z, or of as many of those as the mesh has, "
            f"not shape {points.shape}"
        )
    if not np.isfinite(points).all():
        raise InputError("the sensors' positions must be finite")
    return points.copy()
