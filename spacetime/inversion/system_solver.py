"""One optimality system with its operator and preconditioner, for any right-hand side."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..discrete.backgrounds import system_matrix
from ..discrete.operators import OPERATORS, right_hand_side, varied
from ..discrete.optimality import DiscreteProblem, F
from ..solvers.region.preconditioner import has_small_region
from ..solvers.tensor.explicit import explicit_matrix
from ..solvers.tensor.system import Pins, System
from .defaults import REGION_PC, inner_options, pc_name
from .initial_solver import InitialSolver, with_given_start
from .memory import spare_beside_fgmres
from .outer_solver import Aim, Outcome, OuterSolver
from .steady.anchored import AnchoredSystem
from .steady.solver import SteadySolver

# Right-hand sides further than this power of 2 from 1 are scaled, to stay within single precision.
WIDEST_EXPONENT = 20
# Almost unpenalised steady sources take many solves, so a system this small is factorised.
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
        outcome = (self._reduced or self.outer).solve(rhs, solution, aim)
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
        if self._reduced is not None:
            self._reduced.close()
        for matrix in self._own_matrices:
            if matrix is not self.operator.matrix:
                matrix.destroy()

    def _set_up(self, discrete: DiscreteProblem, is_slow: bool = False) -> None:
        name, options, _ = self._settings
        self.discrete, self.operator = discrete, OPERATORS[name](discrete, options)
        self._set_up_outer(None, is_slow)

    def _set_up_outer(self, pins: Pins | None, is_slow: bool) -> None:
        (_, options, prefix), discrete = self._settings, self.discrete
        self.system = discrete.system if pins is None else replace(discrete.system, pins=pins)
        plain = self.operator.matrix if pins is None else varied(self.operator, self.system)
        matrix = system_matrix(discrete, plain)
        self._own_matrices = [matrix, plain]
        self._reduced: SteadySolver | InitialSolver | None = None
        if discrete.penalty.steady_is_cheap:
            self._set_up_for_weak_penalty(matrix, plain, is_slow)
        elif discrete.penalty.initial_is_cheap and pc_name(options) != "lu":
            rest = with_given_start(self.system)
            entries = varied(self.operator, rest)
            solved = system_matrix(discrete, entries, rest)
            self._own_matrices += [solved, entries]
            self.outer = OuterSolver(rest, solved, entries, is_slow, options, prefix)
            self._reduced = InitialSolver(discrete, self.system, matrix, self.outer)
        else:
            is_factored = discrete.model.balance is discrete.model.factored
            if is_factored and not _chooses_iteration(options) and has_small_region(self.system):
                options = {**options, "pc_python_type": REGION_PC}
            self.outer = OuterSolver(self.system, matrix, plain, is_slow, options, prefix)

    def _set_up_for_weak_penalty(self, matrix: PETSc.Mat, plain: PETSc.Mat, is_slow: bool) -> None:
        (_, options, prefix), discrete, system = self._settings, self.discrete, self.system
        is_factorised = system.sizes[1] <= MOST_DIRECT_UNKNOWNS and not _chooses_iteration(options)
        options = {**DIRECT, **options} if is_factorised else options
        solved, entries = matrix, plain
        # LU needs no anchor, unless there are unknown backgrounds, which its factors leave out.
        added = [] if pc_name(options) == "lu" and matrix is plain else [discrete.anchor]
        if added:
            spare = spare_beside_fgmres(system.vertices.size, system.levels, system.vertices.comm)
            entries = varied(self.operator, system, *added)
            solved, options = system_matrix(discrete, entries), inner_options(options, prefix)
            self._own_matrices += [solved, entries]
        if is_factorised and entries.getType() == "python":
            entries = explicit_matrix(replace(system, terms=[*system.terms, *added]))
            self._own_matrices.append(entries)
        self.outer = OuterSolver(system, solved, entries, is_slow, options, prefix)
        if added:
            anchored = AnchoredSystem(discrete, system, self.outer, options, spare)
            self._reduced = SteadySolver(matrix, anchored)


def _chooses_iteration(options: Mapping[str, object]) -> bool:
    return any(key.startswith(CHOOSES_ITERATION) for key in options)
