"""What an equation is made of."""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto

import numpy as np
import ufl


class Unknown(IntEnum):
    """The fields in the paper's point-block order (C, G, f). Each also names its own equation."""

    CONCENTRATION = 0
    ADJOINT = 1
    SOURCE = 2


class InTime(Enum):
    """What a term takes of a function that is linear over each step."""

    VALUE = auto()
    DERIVATIVE = auto()
    STEP_START = auto()
    STEP_END = auto()

    def of_hat_functions(self, step: float) -> np.ndarray:
        """For the step's two hat functions (rows), the result at its start and end (columns)."""
        return np.array(
            {
                InTime.VALUE: [[1, 0], [0, 1]],
                InTime.DERIVATIVE: [[-1 / step, -1 / step], [1 / step, 1 / step]],
                InTime.STEP_START: [[1, 1], [0, 0]],
                InTime.STEP_END: [[0, 0], [1, 1]],
            }[self],
            dtype=float,
        )


@dataclass(frozen=True)
class TimeRule:
    """The integral over time of trial(u) * test(v).

    Testing with the value at the step's end gives the Crank-Nicolson rows of an equation that runs
    forward, and at its start those of one that runs backward, both times the step.
    """

    trial: InTime
    test: InTime

    def bands(self, step: float, steps: int) -> np.ndarray:
        """The rule's tridiagonal matrix: [b, n] couples row n to level n + b - 1."""
        hat_mass = step / 6 * np.array([[2, 1], [1, 2]])
        local = self.test.of_hat_functions(step) @ hat_mass @ self.trial.of_hat_functions(step).T
        bands = np.zeros((3, steps + 1))
        bands[1, :-1] += local[0, 0]
        bands[2, :-1] += local[0, 1]
        bands[0, 1:] += local[1, 0]
        bands[1, 1:] += local[1, 1]
        return bands


@dataclass(frozen=True, eq=False)
class Term:
    """scale * (a bilinear form on the spatial mesh) * (a rule in time).

    A transposed term swaps the form's trial and test functions, and shares its assembly.
    """

    equation: Unknown
    unknown: Unknown
    space: ufl.Form
    time: TimeRule
    scale: float = 1.0
    transposed: bool = False
