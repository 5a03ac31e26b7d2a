"""Finding where a bounded source is zero by an interior-point method.

Active sets go astray under weak weights, where freeing a few values moves all others far. The
source f and the bound's multiplier s stay above zero here, while f s falls towards it, by
Mehrotra's predictor and corrector (SIAM J. Optim. 2, 1992). Each step solves the source's equation
with s / f added to its diagonal, and their number hardly depends on the weights.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy.linalg import lu_factor, lu_solve

from ..discrete.optimality import F
from .outer_solver import Aim, Outcome
from .system_solver import SystemSolver

MOST_STEPS = 80
TO_BOUNDARY = 0.995  # of the way that a step could go
STEP_TOLERANCE = 1e-4
# It ends once the predictor, which aims at the solution, would change the source by this share.
SETTLED = 1e-7
# Multipliers that start too small make it crawl; too large costs a step or two.
MULTIPLIER_MARGIN = 100


class SystemSteps:
    """Steps by solves of the whole system. A source is (the region's owned vertices, levels)."""

    def __init__(self, solver: SystemSolver, rows: np.ndarray) -> None:
        self._solver, self._rows, system = solver, rows, solver.discrete.system
        self.comm, self._inside = system.vertices.comm, ~system.fixed_vertices[:, F]
        self._unknowns, self._step = np.zeros(system.shape), np.zeros(system.shape)
        self.outcome, self.iterations = Outcome(0, 1.0, None), 0

    def start_at(self, source: np.ndarray, barrier: np.ndarray) -> None:
        everywhere = np.zeros(self._rows.shape[:2])
        everywhere[self._inside], self._unknowns[self._inside, :, F] = barrier, source
        self._solver.set_active(np.ones(everywhere.shape, bool), everywhere)
        self._left = self._rows - self._solver.times(self._unknowns)

    def change(self, load: np.ndarray | float) -> np.ndarray | None:
        """None if the solve fails."""
        rows, self._step[:] = self._left.copy(), 0
        rows[self._inside, :, F] += load
        self.outcome = self._solver.solve(rows, self._step, Aim(tolerance=STEP_TOLERANCE))
        self.iterations += self.outcome.iterations
        return None if self.outcome.failure else self._step[self._inside, :, F]

    def advance(self, length: float) -> None:
        self._unknowns += length * self._step


class DenseSteps:
    """Steps for the equation matrix f = load, which every rank has whole."""

    comm = MPI.COMM_SELF

    def __init__(self, matrix: np.ndarray, load: np.ndarray) -> None:
        self._matrix, self._load, self._work = matrix, load, np.empty(matrix.shape)

    def start_at(self, source: np.ndarray, barrier: np.ndarray) -> None:
        self._work[:] = self._matrix
        self._work.flat[:: len(source) + 1] += barrier
        self._factors = lu_factor(self._work.T, overwrite_a=True, check_finite=False)
        self._left = self._load - self._matrix @ source

    def change(self, load: np.ndarray | float) -> np.ndarray | None:
        change = lu_solve(self._factors, self._left + load, trans=1, check_finite=False)
        return change if np.isfinite(change).all() else None

    def advance(self, length: float) -> None:
        """The source is all there is."""

    def unbounded(self) -> np.ndarray:
        """The solution with no bound, or zero if there is none."""
        self.start_at(zeros := np.zeros(len(self._load)), zeros)
        return zeros if (solution := self.change(0.0)) is None else solution


def free_values(
    steps: SystemSteps | DenseSteps,
    unbounded: np.ndarray,
    load: np.ndarray,
    show: Callable[[str], None],
) -> np.ndarray:
    """Where the source is above zero. A rough solution and the equation's load give the scales."""
    comm, is_free = steps.comm, load > 0

    def mean(values: np.ndarray) -> float:
        total, count = comm.allreduce(np.array([values.sum(), values.size]))
        return float(total / count)

    def longest(change: np.ndarray, push: np.ndarray) -> float:
        """The share of a step, at most 1, that keeps both above zero."""
        falls = max((-change / source).max(initial=1), (-push / multiplier).max(initial=1))
        return 1 / comm.allreduce(falls, MPI.MAX)

    first, pull = (comm.allreduce(abs(each).max(initial=0), MPI.MAX) for each in (unbounded, load))
    source, multiplier = np.full(load.shape, first), np.full(load.shape, MULTIPLIER_MARGIN * pull)
    for number in range(1, MOST_STEPS + 1) if first and pull else ():
        steps.start_at(source, barrier := multiplier / source)
        if (change := steps.change(0.0)) is None:
            break
        push = -multiplier - barrier * change
        # The one of the two that the predictor takes nearer to zero is the one that vanishes.
        is_free = change / source > push / multiplier
        size = np.sqrt(mean(change**2) / mean(source**2))
        show(f"  interior step {number:2d}: the source may change by {size:.0e} of its size")
        if size < SETTLED or mean(source) < SETTLED**2 * first:
            break

        gap, length = mean(source * multiplier), longest(change, push)
        predicted = mean((source + length * change) * (multiplier + length * push))
        target = (gap * (predicted / gap) ** 3 - length * change * push) / source
        if (change := steps.change(target)) is None:
            break
        push = target - multiplier - barrier * change
        length = TO_BOUNDARY * longest(change, push)
        steps.advance(length)
        source, multiplier = source + length * change, multiplier + length * push
    return is_free
