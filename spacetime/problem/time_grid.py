"""The time axis."""

from dataclasses import dataclass

import numpy as np

from ..runtime.checks import check_number, check_whole_number


@dataclass(frozen=True)
class TimeGrid:
    """`steps` equal steps from `start` to `end`."""

    start: float
    end: float
    steps: int

    def __post_init__(self) -> None:
        check_number("the start time", self.start)
        check_number("the end time", self.end, above=self.start)
        check_whole_number("the number of steps", self.steps, least=1)

    @property
    def step(self) -> float:
        return (self.end - self.start) / self.steps

    @property
    def times(self) -> np.ndarray:
        return np.linspace(self.start, self.end, self.steps + 1)
