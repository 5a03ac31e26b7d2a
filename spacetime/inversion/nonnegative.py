"""The source that is nowhere negative, by an active-set Newton method.

Each step holds the source at zero on a set of vertices and levels, and solves the space-time
system for the rest. The rows that were left out are the multipliers of the bound.

It ends when f >= 0, the multipliers m >= 0 and f m = 0 everywhere (Hintermueller, Ito and Kunisch,
SIAM J. Optim. 13, 2002).
"""

from dataclasses import replace

import numpy as np

from ..discrete.optimality import F
from ..forms.equations import TIME_MASS
from ..solvers.representers.preconditioner import reduced_matrix
from ..solvers.tensor.distribution import multiply
from ..solvers.tensor.obstacles import solve_obstacles, tridiagonal_products
from .bundles import Bundles
from .defaults import REPRESENTER_PC
from .interior import DenseSteps, SystemSteps, free_values
from .methods import has_small_region
from .outer_solver import LARGER_WEIGHTS, LEAST_GAIN, Aim, Outcome
from .system_solver import SystemSolver

MOST_STEPS, MOST_BEFORE_INTERIOR = 100, 25
# While the set is far from right, so is the answer, and a rough solve will do.
ROUGH_TOLERANCE = 1e-3
SETTLED_SHARE = 0.01
# Steps that may pass without progress before fewer unknowns are freed at once.
PATIENCE = 3


def solve_nonnegative(solver: SystemSolver, unknowns: np.ndarray, aim: Aim) -> Outcome:
    """Writes the solution into `unknowns`. The iterations are those of all steps."""
    return _ActiveSet(solver, unknowns, aim).run()


class _ActiveSet:
    def __init__(self, solver: SystemSolver, unknowns: np.ndarray, aim: Aim) -> None:
        self._solver, self._unknowns, self._aim = solver, unknowns, aim
        self._system = system = solver.discrete.system
        self._comm, self._source = system.vertices.comm, unknowns[..., F]
        self._inside = np.flatnonzero(~system.fixed_vertices[:, F])
        self._rows = solver.right_hand_side()
        self._iterations = 0
        self._bundles = Bundles(system, solver.discrete.penalty.name == "h1-h1")

    def run(self) -> Outcome:
        is_free, outcome = self._start()
        tolerance, fewest, idle, has_been_inside = ROUGH_TOLERANCE, np.inf, 0, False
        sizes, is_close = set[int](), False
        if (outcome is None or outcome.failure is None) and self._is_dense_quicker():
            (is_free, outcome), tolerance = self._from_dense(), 0.0
        for step in range(1, MOST_STEPS + 1):
            if outcome is not None and outcome.failure is not None:
                return outcome
            outcome = self._solve(is_free, self._unknowns, tolerance)
            # A wrong set can make a harder system than the right one.
            is_slow = idle >= PATIENCE or step >= MOST_BEFORE_INTERIOR
            # The last few values settle in steps that cost far less than an interior point's.
            may_settle = is_close and step < MOST_STEPS // 2
            is_astray = outcome.failure is not None or (is_slow and not may_settle)
            if is_astray and not has_been_inside and self._may_go_inside(outcome):
                is_free, outcome = self._from_inside()
                tolerance, fewest, idle, has_been_inside = 0.0, np.inf, 0, True
                continue
            if outcome.failure is not None:
                return outcome

            better = self._better_set(is_free, strictness=max(idle - PATIENCE, 0))
            is_settled = not tolerance and not self._count(better != is_free)
            if not self._bundles.are_single and (is_settled or idle >= PATIENCE):
                self._bundles, fewest, idle = Bundles(self._system, joined=False), np.inf, 0
                better = self._better_set(is_free, strictness=0) if is_settled else better
            changes, free = self._count(better != is_free), self._count(is_free)
            self._aim.show(
                f"  step {step:2d}: {free:,} values above zero, {changes:,} to change; "
                f"{self._iterations} iterations so far"
            )
            if not changes and not tolerance:
                np.maximum(self._source, 0, out=self._source)
                return outcome
            is_close = changes <= SETTLED_SHARE * free
            if tolerance and (is_close or idle >= PATIENCE):
                tolerance, fewest = 0.0, np.inf
            # An edge that creeps on makes the same few changes each time; a cycle comes back.
            is_new = changes < fewest or (changes == fewest and free not in sizes)
            fewest, idle = (changes, 0) if is_new else (fewest, idle + 1)
            sizes.add(free)
            is_free = better
        failure = (
            f"the solve did not converge: where the source is zero still changed in step {step}. "
            + LARGER_WEIGHTS
        )
        return Outcome(self._iterations, outcome.residual if outcome else 1.0, failure)

    def _start(self) -> tuple[np.ndarray, Outcome | None]:
        source, penalty = self._source[self._inside], self._solver.discrete.problem.regularisation
        has_guess = self._aim.has_guess and self._count(source > 0) > 0
        discrete = self._solver.discrete
        in_time = TIME_MASS.bands(discrete.time.step, discrete.time.levels - 1).sum(axis=0)
        if penalty.penalty != "compact":
            if not isinstance(penalty.price, str):
                amounts = np.outer(discrete.model.volumes, in_time)
                discrete.add_to_gradient(self._rows, -penalty.price * amounts, 0.0)
            return source > 0 if has_guess else np.ones(source.shape, bool), None

        # The price of emitting follows from how much the misfit would gain by a first source.
        without, is_free = np.zeros(self._system.shape), np.zeros(source.shape, bool)
        outcome = self._solve(is_free, without, 0.0)
        cost = multiply(discrete.mass, self._system.vertices, discrete.penalty.cost)
        gains = -self._multipliers(without).sum(axis=1) / (cost[self._inside] * in_time.sum())
        price = penalty.sparsity * max(self._comm.allgather(gains.max(initial=0)))
        self._rows[self._inside, :, F] -= price * np.outer(cost[self._inside], in_time)
        # A guess of either sign, as from the choice of weights, says little about a compact source.
        if has_guess and self._count(source < 0) < self._count(source == 0):
            return source > 0, outcome
        self._unknowns[:] = without
        return self._better_set(is_free, strictness=0), outcome

    def _may_go_inside(self, outcome: Outcome) -> bool:
        has_iterations = self._iterations < self._solver.outer.ksp.max_it or outcome.failure is None
        return self._solver.takes_barrier and has_iterations and not outcome.is_interrupted

    def _from_inside(self) -> tuple[np.ndarray, Outcome | None]:
        self._bundles = Bundles(self._system, joined=False)
        load, steps = self._load(ROUGH_TOLERANCE)[0], SystemSteps(self._solver, self._rows)
        is_free = free_values(steps, self._source[self._inside], load, self._aim.show)
        self._iterations += steps.iterations
        # Even from steps that ended early, the set is a good start.
        outcome = replace(steps.outcome, iterations=self._iterations)
        return is_free, outcome if outcome.is_interrupted else None

    def _is_dense_quicker(self) -> bool:
        return self._solver.pc_for_bound == REPRESENTER_PC and has_small_region(
            self._solver.discrete
        )

    def _from_dense(self) -> tuple[np.ndarray, Outcome]:
        """The set that a small region's own equation gives, which a solve then only confirms."""
        self._bundles = Bundles(self._system, joined=False)
        (own, outcome), matrix = self._load(0.0), reduced_matrix(self._system)
        parts = self._comm.allgather(own.ravel())
        load, first = np.concatenate(parts), sum(map(len, parts[: self._comm.rank]))
        steps = DenseSteps(matrix, load)
        is_free = self._comm.bcast(free_values(steps, steps.unbounded(), load, lambda _: None))
        return is_free[first : first + own.size].reshape(own.shape), outcome

    def _load(self, tolerance: float) -> tuple[np.ndarray, Outcome]:
        """The right-hand side of the source's equation, from a solve with no source."""
        without, nowhere = np.zeros(self._system.shape), np.zeros(self._source.shape, bool)
        outcome = self._solve(nowhere[self._inside], without, tolerance)
        return -self._multipliers(without), outcome

    def _solve(self, is_free: np.ndarray, unknowns: np.ndarray, tolerance: float) -> Outcome:
        everywhere = np.zeros(self._source.shape, bool)
        everywhere[self._inside] = is_free
        self._solver.set_active(everywhere)
        rows = self._rows.copy()
        for values in (rows, unknowns):
            self._solver.system.clear_constrained(values)
        outcome = self._solver.solve(rows, unknowns, Aim(True, tolerance, LEAST_GAIN))
        self._solver.system.clear_constrained(unknowns)
        self._iterations += outcome.iterations
        return replace(outcome, iterations=self._iterations)

    def _multipliers(self, unknowns: np.ndarray) -> np.ndarray:
        """The source equation's residual, which is the cost's gradient."""
        return self._solver.times(unknowns)[self._inside, :, F] - self._rows[self._inside, :, F]

    def _better_set(self, is_free: np.ndarray, strictness: int) -> np.ndarray:
        """Where each vertex's source would be positive, if all else stayed as it is.

        Going by the signs alone would free one level at a time where beta_time is large.
        """
        columns, source = self._bundles.columns, self._bundles.mean(self._source[self._inside])
        multipliers = self._bundles.total(self._multipliers(self._unknowns))
        is_free = self._bundles.total(1.0 * ~is_free) == 0
        load = tridiagonal_products(columns, source) - multipliers * ~is_free
        wanted = solve_obstacles(columns, load, is_free)
        largest, largest_new = np.max(
            self._comm.allgather([wanted.max(initial=0), wanted[~is_free].max(initial=0)]), axis=0
        )
        # A wish below the solve's own error is no reason to change the set again.
        error = self._solver.outer.ksp.rtol * largest
        least = max(error, largest_new * (1 - 0.5**strictness))
        is_wrong = (source < -error) | (~is_free & (wanted >= least) & (wanted > 0))
        better = np.where(is_wrong.any(axis=1, keepdims=True), wanted > 0, is_free)
        if strictness:
            return better & (source >= -error)
        # Merely zeroing the newly active values would leave kinks, and a large residual.
        changed = (better != is_free).any(axis=1)
        self._source[self._inside[changed]] = wanted[changed]
        return better

    def _count(self, marks: np.ndarray) -> int:
        return self._comm.allreduce(int(np.count_nonzero(marks)))
