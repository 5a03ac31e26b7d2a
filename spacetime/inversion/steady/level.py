"""The equation in space for u, the change of the source at the anchor's level.

u - (the source at that level, in the response to releasing u) = gap
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ...discrete.optimality import F
from ...discrete.step_matrices import StepMatrices
from .anchored import AnchoredSystem
from .cost import SteadyCost

# Up to this contrast, the equation needs no preconditioner.
MILD_CONTRAST = 30
# A changing source can hide a steady one, so well seen patterns cost less than they seem to.
SEEN_FACTOR = 3
PACE_KNOWN, MOST_ITERATIONS = 30, 300
# One more product, the release of the answer, and the check.
SOLVES_TO_FINISH = 3
# A product's error may be this share of the goal, and at most this share of the residual.
OF_GOAL, OF_RESIDUAL = 1.0, 0.1
Reason = PETSc.KSP.ConvergedReason


class LevelEquation:
    """The context of a Python matrix and of its preconditioner."""

    def __init__(self, anchored: AnchoredSystem) -> None:
        self._anchored, self._vertices = anchored, anchored.system.vertices
        self._cost: SteadyCost | None = None
        # The iterations so far, and the residual over its goal.
        self._history: list[tuple[int, float]] = []
        self.is_too_slow = False
        self._wants_cost = anchored.contrast > MILD_CONTRAST and anchored.system.active_set is None

    def solve(
        self, gap: np.ndarray, goal: Callable[[np.ndarray], float], show: Callable[[str], None]
    ) -> np.ndarray:
        """`goal` gives the size of the residual that will do for an answer."""
        anchored, comm = self._anchored, self._vertices.comm
        self._set_up_cost()
        sizes, values = (self._vertices.owned, self._vertices.size), np.zeros(len(gap))
        rhs, solution = (
            PETSc.Vec().createWithArray(each, sizes, 1, comm) for each in (gap, values)
        )
        so_far, self._history = solution.duplicate(), []

        def follow(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
            wanted = goal(ksp.buildSolution(so_far).array_r if iteration else values)
            excess = norm / np.sqrt(sizes[1]) / (wanted or np.finfo(float).eps * norm or 1.0)
            self._history.append((anchored.iterations, excess))
            if iteration:
                count = anchored.iterations
                show(f"  iteration {count:3d}: steady patterns at {excess:.1e} times their goal")
            self.is_too_slow = excess > 1 and self._is_too_slow()
            must_stop = self.is_too_slow or not anchored.may_go_on(SOLVES_TO_FINISH)
            is_done = excess <= 1 or must_stop or iteration == MOST_ITERATIONS
            return Reason.CONVERGED_ATOL if is_done else Reason.ITERATING

        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=comm).setUp()
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(matrix)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(MOST_ITERATIONS)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self)
        ksp.setConvergenceTest(follow)
        ksp.solve(rhs, solution)
        for each in (ksp, matrix, rhs, solution, so_far):
            each.destroy()
        return values

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """x is a unit vector, preconditioned. As the residual falls, rougher products will do."""
        error = min(OF_GOAL / self._history[-1][1], OF_RESIDUAL)
        response = self._anchored.release(x.array_r, error / (x.norm() or 1.0))
        y.array_w[:] = x.array_r - response[:, self._anchored.level, F]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The exact inverse is 1 + (the anchor) / (what a steady source costs)."""
        y.array_w[:] = SEEN_FACTOR * x.array_r
        if self._cost is not None and self._cost.is_ready:
            y.array[:] += (self._anchored.contrast - 1) * self._cost.solve(x.array_r)

    def close(self) -> None:
        self._cost = None

    def _is_too_slow(self) -> bool:
        """Whether twice the pace of the later half would miss the goal."""
        if len(self._history) < PACE_KNOWN:
            return False
        (then, earlier), (now, excess) = self._history[len(self._history) // 2], self._history[-1]
        reach = 2 * np.log(earlier / excess) * self._anchored.iterations_left
        return bool(reach < np.log(excess) * (now - then))

    def _set_up_cost(self) -> None:
        discrete = self._anchored.discrete
        if self._wants_cost and (step := StepMatrices(discrete.model, None)).is_steady:
            self._cost = SteadyCost(discrete, step, self._anchored.spare_bytes / 2)
        self._wants_cost = False
