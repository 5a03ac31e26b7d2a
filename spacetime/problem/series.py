"""Quantities that are given as tables in time."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.checks import numbers
from ..runtime.errors import InputError
from .time_grid import TimeGrid


class Series:
    """A number or a vector at some times, joined by straight lines.

    It is a function of time for `Transport`, alone or within one: ``lambda t: z * series(t)``.
    As a velocity or a diffusivity it gives its mean over each step.

    Parameters
    ----------
    times : array of shape (times,)
        In the problem's unit of time, in any order.
    values : array of shape (times,) or (times, components)
        NaN marks a gap.

    Raises
    ------
    InputError
        If the shapes differ, a time repeats, or fewer than two times have values.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        times, values = numbers("a series' times", times), numbers("a series' values", values)
        if times.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(times):
            raise InputError("a series needs a number, or a row of numbers, for each time")
        if not np.isfinite(times).all() or np.isinf(values).any():
            raise InputError("a series and its times must be finite; NaN marks a gap")
        order = np.argsort(times)
        order = order[~np.isnan(values[order].reshape(len(times), -1)).any(axis=1)]
        self.times, self.values = times[order], values[order]
        if len(self.times) < 2 or not np.diff(self.times).all():
            raise InputError("a series needs values at two or more times, all different")

    @classmethod
    def from_compass(cls, times: ArrayLike, speed: ArrayLike, direction: ArrayLike) -> Self:
        """A level wind, with the components (u, v, 0).

        Parameters
        ----------
        times, speed, direction : arrays of shape (times,)
            The direction is where the wind comes from, in degrees clockwise from north, which is
            +y.
        """
        speed, direction = numbers("the speeds", speed), numbers("the directions", direction)
        if speed.shape != direction.shape or (speed < 0).any():
            raise InputError("a wind needs a direction for each speed, and no negative speed")
        return cls(times, np.column_stack([*from_compass(speed, direction), 0 * speed]))

    def __call__(self, time: Any) -> Any:
        clock = getattr(time, "spacetime_clock", None)
        if clock is None:
            raise InputError("a series takes the time itself, not an expression of it")
        return clock.expression_of(self)

    def at(self, times: np.ndarray) -> np.ndarray:
        # A table may stop one of its own intervals short, as one of averages does.
        first, last = self.times[[0, -1]]
        reach = np.median(np.diff(self.times)) * (1 + 1e-6)
        if times.min() < first - reach or times.max() > last + reach:
            needed = times.min() if times.min() < first - reach else times.max()
            raise InputError(
                f"a table in time runs from {first:.10g} to {last:.10g}, "
                f"but is needed at {needed:.10g}"
            )
        columns = self.values.reshape(len(self.times), -1).T
        values = np.stack([np.interp(times, self.times, column) for column in columns], axis=-1)
        return values.reshape(*times.shape, *self.values.shape[1:])

    def step_means(self, time: TimeGrid) -> np.ndarray:
        inside = self.times[(self.times > time.start) & (self.times < time.end)]
        knots = np.union1d(time.times, inside)
        heights = self.at(knots)
        areas = (np.diff(knots) * (heights[1:] + heights[:-1]).T / 2).T
        return np.add.reduceat(areas, np.searchsorted(knots, time.times[:-1])) / time.step


def from_compass(speed: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """u and v, as rows."""
    return -speed * np.array([np.sin(np.radians(direction)), np.cos(np.radians(direction))])
