"""What the sensors saw."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from .errors import InputError, some_of
from .time_grid import TimeGrid

# A reading within this share of a step from a time level is on it: files round their times.
ON_LEVEL = 1e-4


class Readings:
    """`values[k, s]` is what the sensor at `positions[s]` read at `times[k]`; NaN if nothing.

    Every rank passes the same arrays.
    """

    def __init__(
        self,
        positions: ArrayLike,
        times: ArrayLike,
        values: ArrayLike,
        names: Sequence[str] | None = None,
    ) -> None:
        self.positions = sensor_positions(positions)
        times, values = _numbers("the readings' times", times), _numbers("the readings", values)
        sensors = len(self.positions)
        self.names = [str(name) for name in (range(sensors) if names is None else names)]
        if len(self.names) != sensors:
            raise InputError(f"there are {len(self.names)} names for {sensors} sensors")
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"more than one sensor is named {some_of(repeated)}")
        if times.ndim != 1 or values.shape != (len(times), sensors):
            raise InputError(
                f"the readings need a row for each of {times.size} times and a column for each "
                f"of {sensors} sensors, but their shape is {values.shape}"
            )
        if not np.isfinite(times).all() or np.isinf(values).any():
            raise InputError("the readings and their times must be finite; NaN marks a gap")
        order = np.argsort(times)
        self.times, self.values = times[order], values[order]
        if (same := self.times[1:][np.diff(self.times) == 0]).size:
            raise InputError(f"the readings have more than one row for the time {same[0]:g}")


def sensor_positions(positions: ArrayLike) -> np.ndarray:
    points = _numbers("the sensors' positions", positions)
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise InputError(f"the sensors' positions need rows of x, y, z, not shape {points.shape}")
    if not np.isfinite(points).all():
        raise InputError("the sensors' positions must be finite")
    return points


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def step_means(readings: Readings, time: TimeGrid) -> np.ndarray:
    """(sensors, steps): each step's mean of a sensor's readings joined by straight lines.

    Where the line covers only part of a step, the mean is over that part. A step in which the
    sensor has no reading, its two ends included, is NaN.
    """
    in_steps = (readings.times - time.start) / time.step
    nearest = np.round(in_steps)
    gaps = np.diff(in_steps, prepend=-np.inf, append=np.inf)
    is_rounded = (abs(in_steps - nearest) < ON_LEVEL) & (
        np.minimum(gaps[1:], gaps[:-1]) > 4 * ON_LEVEL
    )
    in_steps = np.where(is_rounded, nearest, in_steps)
    means = np.full((len(readings.names), time.steps), np.nan)
    is_present = ~np.isnan(readings.values.T)
    alike = defaultdict(list)
    for sensor, present in enumerate(is_present):
        alike[present.tobytes()].append(sensor)
    for sensors in alike.values():
        if (present := is_present[sensors[0]]).any():
            values = readings.values[np.ix_(present, sensors)]
            means[sensors] = _means_over_unit_steps(in_steps[present], values, time.steps).T
    return means


def _means_over_unit_steps(times: np.ndarray, values: np.ndarray, steps: int) -> np.ndarray:
    """(steps, sensors), from values at the same times."""
    levels = np.arange(steps + 1)
    has_reading = np.searchsorted(times, levels[1:], "right") > np.searchsorted(times, levels[:-1])
    if len(times) == 1:
        return np.where(has_reading[:, None], values, np.nan)
    edges = np.clip(levels, times[0], times[-1])
    knots = np.union1d(edges, times[(times > edges[0]) & (times < edges[-1])])
    heights = make_interp_spline(times, values, k=1)(knots)
    areas = np.zeros((steps, values.shape[1]))
    step = np.searchsorted(edges, knots[:-1], "right") - 1
    np.add.at(areas, step, np.diff(knots)[:, None] * (heights[1:] + heights[:-1]) / 2)
    covered = np.diff(edges)
    return areas / np.where(has_reading & (covered > 0), covered, np.nan)[:, None]
