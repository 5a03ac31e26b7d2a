"""One optimality system with its operator and preconditioner, for any right-hand side."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..discrete.backgrounds import system_matrix
from ..discrete.operators import OPERATORS, right_hand_side, with_pins
from ..discrete.optimality import DiscreteProblem, F
from ..solvers.tensor.explicit import explicit_matrix
from ..solvers.tensor.matrix import tensor_matrix
from ..solvers.tensor.system import Pins, System
from .defaults import pc_name
from .outer_solver import Aim, Outcome, OuterSolver

# Right-hand sides further than this power of 2 from 1 are scaled, to stay within single precision.
WIDEST_EXPONENT = 20
# Almost unpenalised steady sources defeat the iteration, so a system this small is factorised.
MOST_DIRECT_UNKNOWNS = 50_000
DIRECT = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
CHOOSES_ITERATION = ("pc_", "columns_", "inner_")


class SystemSolver:
    """Unknowns are in the problem's own units, and without their given values."""

    discrete: DiscreteProblem
    system: System
    outer: OuterSolver

    def __init__(
        self, discrete: DiscreteProblem, operator: str, options: Mapping[str, object], prefix: str
    ) -> None:
        self._settings = operator, options, prefix
        self._set_up(discrete)

    def change_to(self, discrete: DiscreteProblem, keep_pace: bool = False) -> None:
        """Keeps the operator and the preconditioner if the matrix is the same.

        With `keep_pace`, long restarts go on if slow progress has brought them.
        """
        estimates = {d.problem.readings.estimates_background for d in (discrete, self.discrete)}
        if discrete.system is self.system and len(estimates) == 1:
            self.discrete = discrete
        else:
            self.close()
            self._set_up(discrete, keep_pace and self.outer.is_slow)

    def right_hand_side(self) -> np.ndarray:
        return right_hand_side(self.discrete, self.operator)

    def solve(self, rows: np.ndarray, unknowns: np.ndarray, aim: Aim) -> Outcome:
        """Writes the solution into `unknowns`."""
        system = self.discrete.system
        rhs, solution = system.create_vector(rows), system.create_vector(unknowns)
        exponent = int(np.frexp(rhs.norm())[1])
        scale = 2.0**exponent if abs(exponent) > WIDEST_EXPONENT else 1.0
        # PETSc does nothing for a factor of 1.
        rhs.scale(1 / scale)
        solution.scale(1 / scale)
        outcome = self.outer.solve(rhs, solution, aim)
        for vector in (rhs, solution):
            vector.scale(scale)
            vector.destroy()
        return outcome

    def pin(self, is_free: np.ndarray) -> None:
        """Holds the source at zero except at these (owned vertices, levels), until a change."""
        is_slow = self.outer.is_slow
        self._close_outer()
        self._set_up_outer(Pins(int(F), is_free), is_slow)

    def close(self) -> None:
        self._close_outer()
        self.operator.matrix.destroy()

    def _close_outer(self) -> None:
        self.outer.destroy()
        for matrix in self._own_matrices:
            matrix.destroy()

    def _set_up(self, discrete: DiscreteProblem, is_slow: bool = False) -> None:
        name, options, _ = self._settings
        self.discrete, self.operator = discrete, OPERATORS[name](discrete, options)
        self._set_up_outer(None, is_slow)

    def _set_up_outer(self, pins: Pins | None, is_slow: bool) -> None:
        (_, options, prefix), discrete = self._settings, self.discrete
        self.system = discrete.system if pins is None else replace(discrete.system, pins=pins)
        plain = self.operator.matrix if pins is None else with_pins(self.operator, self.system)
        matrix, approximation, hidden = system_matrix(discrete, plain), plain, 0.0
        if discrete.penalty.steady_is_cheap and pc_name(options).startswith("spacetime."):
            is_small = self.system.sizes[1] <= MOST_DIRECT_UNKNOWNS and pins is None
            if is_small and not any(key.startswith(CHOOSES_ITERATION) for key in options):
                approximation, hidden = explicit_matrix(self.system), 1.0
                options = {**DIRECT, **options}
            else:
                approximation = tensor_matrix(replace(discrete.better_posed_system(), pins=pins))
                hidden = discrete.penalty.slowest_wave / discrete.penalty.weights[1]
        self._own_matrices = [
            each for each in (matrix, plain, approximation) if each is not self.operator.matrix
        ]
        self.outer = OuterSolver(
            self.system, matrix, approximation, hidden, is_slow, options, prefix
        )
