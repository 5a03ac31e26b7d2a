"""The system that an anchor, a penalty on the source at one level, makes easy to solve."""

from collections.abc import Mapping

import numpy as np

from ...discrete.optimality import DiscreteProblem, F
from ...runtime.interruption import is_requested
from ...solvers.tensor.distribution import multiply
from ...solvers.tensor.system import System
from ..defaults import INNER_LIMITS
from ..outer_solver import SOURCE_SLACK, OuterSolver


class AnchoredSystem:
    """Its solves share one count of iterations, and one limit."""

    def __init__(
        self,
        discrete: DiscreteProblem,
        system: System,
        solver: OuterSolver,
        chosen: Mapping[str, object],
        spare_bytes: float,
    ) -> None:
        self.discrete, self.system, self.solver = discrete, system, solver
        self.spare_bytes = spare_bytes
        self._loosest, self._longest = (
            float(str(chosen.get(name, value))) for name, value in INNER_LIMITS.items()
        )
        bands = discrete.anchor.bands[1]
        self.level, self._weight = int(bands.argmax()), bands.max()
        # By this factor, at most, the anchor shrinks a steady pattern.
        self.contrast = 1 + discrete.penalty.slowest_wave / discrete.penalty.weights[1]
        self.start_counting(0)

    def start_counting(self, limit: int) -> None:
        self.iterations, self._limit, self._longest_so_far = 0, limit, 0
        # The ratio of a solve's error to its residual, as far as is known.
        self.caution: float = SOURCE_SLACK

    @property
    def iterations_left(self) -> int:
        return self._limit - self.iterations

    def may_go_on(self, reserve: int = 0) -> bool:
        """Whether the iterations will last for more than `reserve` solves."""
        lasts = self.iterations_left > reserve * self._longest_so_far
        return lasts and not is_requested(self.system.vertices.comm)

    def solve(self, rows: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """The solution and its relative residual. It overwrites `rows`."""
        most = int(max(min(self._longest, self.iterations_left), 1))
        values, outcome = self.solver.solve_to(rows, min(tolerance, self._loosest), most)
        self.iterations += outcome.iterations
        self._longest_so_far = max(self._longest_so_far, outcome.iterations)
        return values, outcome.residual

    def release(self, source: np.ndarray, error: float) -> np.ndarray:
        """The response, within a relative `error`, to cancelling the anchor's pull on a source."""
        system, rows = self.system, self.system.sparse_zeros()
        pull = self._weight * multiply(self.discrete.mass, system.vertices, source)
        rows[:, self.level, F] = pull
        system.clear_constrained(rows)
        return self.solve(rows, error / self.caution)[0]

    def size(self, values: np.ndarray) -> float:
        """The root of the mean square."""
        squares, count = self.system.vertices.comm.allreduce(
            np.array([np.sum(values**2), values.size])
        )
        return float(np.sqrt(squares / count))
