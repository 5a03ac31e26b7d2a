"""The time axis."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..runtime.checks import check_number, check_whole_number


@dataclass(frozen=True)
class TimeGrid:
    """Equal steps in time.

    Parameters
    ----------
    start, end : float
        In the unit of time of the coefficients.
    steps : int
        At least 1. Fields have ``steps + 1`` levels.

    Raises
    ------
    InputError
        If the end is not after the start, or the steps are no whole number.
    """

    start: float
    end: float
    steps: int
    is_steady: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_number("the start time", self.start)
        check_number("the end time", self.end, above=self.start)
        check_whole_number("the number of steps", self.steps, least=1)

    @property
    def step(self) -> float:
        """The length of one."""
        return (self.end - self.start) / self.steps

    @property
    def levels(self) -> int:
        return 1 if self.is_steady else self.steps + 1

    @property
    def times(self) -> np.ndarray:
        """The time of each level."""
        return np.linspace(self.start, self.end, self.levels)


class Steady(TimeGrid):
    """In place of a `TimeGrid`, if nothing changes in time. It takes no arguments.

    Fields then have one level, which stands for one step of unit length.
    """

    is_steady = True

    def __init__(self) -> None:
        super().__init__(0.0, 1.0, 1)
