"""One optimality system with its operator and preconditioner, for any right-hand side."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..discrete.backgrounds import system_matrix
from ..discrete.operators import OPERATORS, right_hand_side, varied
from ..discrete.optimality import DiscreteProblem, F
from ..solvers.tensor.explicit import explicit_matrix
from ..solvers.tensor.system import ActiveSet, System
from .defaults import (
    DIRECT_PC,
    NEARLY_EXACT,
    REPRESENTER_PC,
    chooses_pc,
    inner_options,
    pc_name,
    pc_options,
)
from .memory import spare_beside_fgmres
from .methods import Method, ranked_methods
from .outer_solver import LARGER_WEIGHTS, Aim, Outcome, OuterSolver
from .refinement import REFINING_SOLVE, Refinement
from .steady.anchored import AnchoredSystem
from .steady.solver import SteadySolver

# Right-hand sides further than this power of 2 from 1 are scaled, to stay within single precision.
WIDEST_EXPONENT = 20
# The fewest and the most iterations that a preconditioner gets, while another can take over.
PATIENCE = 50, 500


class SystemSolver:
    """Unknowns are in the problem's own units, and without their given values.

    Unless the options choose a preconditioner, the one that is likely to be the quickest is set
    up, when it is first needed. If it fails, the next that fits in memory takes over.
    """

    discrete: DiscreteProblem
    system: System
    is_automatic = False  # whether the weights are being chosen, or have been

    def __init__(
        self, discrete: DiscreteProblem, operator: str, options: Mapping[str, object], prefix: str
    ) -> None:
        self._settings, self._is_slow = (operator, options, prefix), False
        self._outer: OuterSolver | None = None
        self._failed: set[tuple[str, bool]] = set()  # preconditioners, and whether with a bound
        self._set_up(discrete)

    @property
    def outer(self) -> OuterSolver:
        self._outer = self._outer or self._new_outer()
        return self._outer

    def change_to(self, discrete: DiscreteProblem, keep_pace: bool = False) -> None:
        """Keeps the operator and the preconditioner if the matrix is the same.

        With `keep_pace`, long restarts and other preconditioners stay if slow progress has
        brought them.
        """
        if discrete.system is self.system:
            self.discrete = discrete
            return
        self.close()
        if not keep_pace:
            self._is_slow, self._failed = False, set()
        self._set_up(discrete)

    def right_hand_side(self) -> np.ndarray:
        return right_hand_side(self.discrete, self.operator)

    def solve(self, rows: np.ndarray, unknowns: np.ndarray, aim: Aim) -> Outcome:
        """Writes the solution into `unknowns`. The iterations are those of all preconditioners."""
        limit, done = min(self.outer.ksp.max_it, aim.most_iterations or np.inf), 0
        while True:
            patience = min(self._patience(), limit - done)
            own = self._attempt(rows, unknowns, replace(aim, most_iterations=int(patience)))
            done += own.iterations
            outcome, methods = replace(own, iterations=done), self._methods()
            if outcome.failure is None or outcome.is_interrupted:
                return outcome
            if done >= limit or len(methods) < 2:
                return replace(
                    outcome, failure=outcome.failure + self._further_cure(outcome.failure)
                )
            aim.show(f"  that does not converge; going on with {methods[1].pc}")
            self._failed.add((methods[0].pc, self.system.active_set is not None))
            self._close_outer()
            unknowns[:] = 0

    def times(self, unknowns: np.ndarray) -> np.ndarray:
        """The product with the system's matrix, without any active set."""
        products = np.zeros(self.system.shape)
        x, y = map(self.system.create_vector, (unknowns, products))
        matrix = system_matrix(self.discrete, self.operator.matrix)
        matrix.mult(x, y)
        for each in (x, y) if matrix is self.operator.matrix else (x, y, matrix):
            each.destroy()
        return products

    def set_active(self, is_free: np.ndarray, barrier: np.ndarray | None = None) -> None:
        """Holds the source at zero except at these (owned vertices, levels), until a change."""
        system, now = self.discrete.system, self.system.active_set
        is_free = is_free | system.fixed_vertices[:, F, None]
        is_same = np.array_equal(is_free, now.freedom) if now else is_free.all()
        has_barrier = barrier is not None or (now is not None and now.barrier is not None)
        if has_barrier or not all(system.vertices.comm.allgather(is_same)):
            self._close_outer()
            self.system = replace(system, active_set=ActiveSet(int(F), is_free, barrier))

    @property
    def takes_barrier(self) -> bool:
        options = self._settings[1]
        if chooses_pc(options):
            return pc_name(options) in NEARLY_EXACT
        return any(each.pc in NEARLY_EXACT for each in ranked_methods(self.discrete, True, False))

    @property
    def pc_for_bound(self) -> str:
        """The preconditioner that a solve with a bound starts with."""
        if chooses_pc(options := self._settings[1]):
            return pc_name(options)
        return ranked_methods(self.discrete, True, False)[0].pc

    def close(self) -> None:
        self._close_outer()
        self.operator.matrix.destroy()

    def _set_up(self, discrete: DiscreteProblem) -> None:
        name, options, _ = self._settings
        self.discrete, self.system = discrete, discrete.system
        self.operator = OPERATORS[name](discrete, options)

    def _methods(self) -> list[Method]:
        """Those that are left to try, from the present one on; none if the user has chosen."""
        if chooses_pc(self._settings[1]):
            return []
        is_bounded = self.system.active_set is not None
        ranked = ranked_methods(self.discrete, is_bounded, self.is_automatic and not is_bounded)
        # The sweeps will not do what a nearly exact inverse could not.
        has_barrier = (
            self.system.active_set is not None and self.system.active_set.barrier is not None
        )
        first = ranked[0] if not has_barrier else None
        ranked = [each for each in ranked if each is first or each.pc in NEARLY_EXACT]
        left = [each for each in ranked if (each.pc, is_bounded) not in self._failed]
        return left or ranked[-1:]

    def _patience(self) -> float:
        """The iterations that cost as much as the next preconditioner's set-up."""
        if len(methods := self._methods()) < 2:
            return np.inf
        if not methods[0].iteration:
            return PATIENCE[0]
        most = PATIENCE[1] * (5 if self.discrete.penalty.steady_is_cheap else 1)
        return np.clip(methods[1].seconds / methods[0].iteration, PATIENCE[0], most)

    def _further_cure(self, failure: str) -> str:
        if not failure.endswith(LARGER_WEIGHTS):
            return ""
        if chooses_pc(self._settings[1]):
            return ", or leave the choice of the preconditioner to spacetime"
        if DIRECT_PC in (each.pc for each in self._methods()):
            return ", or a larger -ksp_rtol"
        return ", or fewer vertices or steps, so that a direct solve fits in memory"

    def _attempt(self, rows: np.ndarray, unknowns: np.ndarray, aim: Aim) -> Outcome:
        system, outer = self.discrete.system, self.outer
        rhs, solution = system.create_vector(rows), system.create_vector(unknowns)
        exponent = int(np.frexp(rhs.norm())[1])
        scale = 2.0**exponent if abs(exponent) > WIDEST_EXPONENT else 1.0
        # PETSc does nothing for a factor of 1.
        rhs.scale(1 / scale)
        solution.scale(1 / scale)
        outcome = (self._driver or outer).solve(rhs, solution, aim)
        for vector in (rhs, solution):
            vector.scale(scale)
            vector.destroy()
        return outcome

    def _close_outer(self) -> None:
        if self._outer is None:
            return
        self._is_slow = self._outer.is_slow
        self._outer.destroy()
        if self._driver is not None:
            self._driver.close()
        for matrix in self._own_matrices:
            if matrix is not self.operator.matrix:
                matrix.destroy()
        self._outer = None

    def _new_outer(self) -> OuterSolver:
        (_, options, prefix), discrete, system = self._settings, self.discrete, self.system
        if methods := self._methods():
            options = {**pc_options(methods[0].pc), **options}
        plain = self.operator.matrix if system.active_set is None else varied(self.operator, system)
        matrix = system_matrix(discrete, plain)
        self._own_matrices: list[PETSc.Mat] = [matrix, plain]
        self._driver: SteadySolver | Refinement | None = None

        # LU's factors leave out unknown backgrounds, so with those it needs the anchor too.
        is_exact = pc_name(options) == REPRESENTER_PC or (
            pc_name(options) == DIRECT_PC and matrix is plain
        )
        added = [discrete.anchor] if discrete.penalty.steady_is_cheap and not is_exact else []
        solved, entries = matrix, plain
        if added:
            spare = spare_beside_fgmres(system.vertices.size, system.levels, system.vertices.comm)
            entries = varied(self.operator, system, *added)
            solved, options = system_matrix(discrete, entries), inner_options(options, prefix)
            self._own_matrices += [solved, entries]
        if pc_name(options) == DIRECT_PC and entries.getType() == "python":
            entries = explicit_matrix(replace(system, terms=[*system.terms, *added]))
            self._own_matrices.append(entries)
        is_refined = (
            pc_name(options) in NEARLY_EXACT and not added and not options.keys() & REFINING_SOLVE
        )
        options = {**options, **REFINING_SOLVE} if is_refined else options
        outer = OuterSolver(system, solved, entries, self._is_slow, options, prefix)
        if is_refined:
            self._driver = Refinement(system, outer.ksp)
        elif added:
            self._driver = SteadySolver(
                matrix, AnchoredSystem(discrete, system, outer, options, spare)
            )
        return outer
