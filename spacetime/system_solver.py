"""One optimality system with its operator and preconditioner, for any right-hand side."""

from collections.abc import Mapping

import numpy as np

from .discrete_problem import DiscreteProblem
from .operators import OPERATORS, right_hand_side, system_matrix
from .outer_solver import Aim, Outcome, OuterSolver, pc_name
from .solvers.tensor import tensor_matrix

# Right-hand sides further than this power of 2 from 1 are scaled, to stay within single precision.
WIDEST_EXPONENT = 20


class SystemSolver:
    """Unknowns are in the problem's own units, and without their given values."""

    def __init__(
        self, discrete: DiscreteProblem, operator: str, options: Mapping[str, object], prefix: str
    ) -> None:
        self._settings = operator, options, prefix
        self._set_up(discrete)

    def change_to(self, discrete: DiscreteProblem) -> None:
        """Keeps the operator and the preconditioner if the matrix is the same."""
        estimates = {d.problem.readings.estimates_background for d in (discrete, self.discrete)}
        if discrete.system is self.discrete.system and len(estimates) == 1:
            self.discrete = discrete
        else:
            self.close()
            self._set_up(discrete)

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

    def close(self) -> None:
        self.outer.destroy()
        self.operator.matrix.destroy()

    def _set_up(self, discrete: DiscreteProblem) -> None:
        name, options, prefix = self._settings
        self.discrete, self.operator = discrete, OPERATORS[name](discrete, options)
        is_ours = pc_name(options).startswith("spacetime.")
        easier = discrete.better_posed_system() if is_ours else None
        self.outer = OuterSolver(
            discrete.system,
            system_matrix(discrete, self.operator),
            self.operator.matrix if easier is None else tensor_matrix(easier),
            easier is not None,
            options,
            prefix,
        )
