"""Refining a solution by solves of the anchored system, until its source's error has a bound."""

import numpy as np
from petsc4py import PETSc

from ...discrete.optimality import F
from ...runtime.interruption import is_requested
from ..outer_solver import INTERRUPTED, Aim, Outcome
from .anchored import AnchoredSystem
from .level import SOLVES_TO_FINISH, LevelEquation

# The bound on the source's relative error may be this many tolerances.
STEADY_SLACK = 1000
# A solve that leaves more of its residual than this gives no bound.
TELLING_RESIDUAL = 0.1
UNSETTLED = (
    "the solve did not converge: after {} iterations the relative residual is {:.2e}, and "
    "beta_space is so weak that steady patterns between the sensors may still be far off. Use a "
    "larger beta_space, automatic weights, or a larger -ksp_max_it"
)


class SteadySolver:
    def __init__(self, matrix: PETSc.Mat, anchored: AnchoredSystem) -> None:
        self._matrix, self._anchored, self._level = matrix, anchored, LevelEquation(anchored)

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, aim: Aim) -> Outcome:
        anchored, ksp, scale = self._anchored, self._anchored.solver.ksp, rhs.norm() or 1.0
        tolerance = max(ksp.rtol, aim.tolerance, ksp.atol / scale)
        anchored.start_counting(min(ksp.max_it, aim.most_iterations or ksp.max_it))
        unknowns = solution.array.reshape(anchored.system.shape)
        if not aim.has_guess:
            unknowns[:] = 0
        allowed, last_bound = STEADY_SLACK * tolerance, np.inf
        # The gap whose share of the source is this leaves room for the errors of the solves.
        share = allowed / anchored.contrast / 2
        while anchored.may_go_on():
            rows, residual = self._remainder(rhs, solution)
            change, left = anchored.solve(rows, min(tolerance, share) / max(residual, 1e-300))
            unknowns += change
            gap, residual = change[:, anchored.level, F].copy(), self._remainder(rhs, solution)[1]
            error = anchored.size(change[..., F]) + anchored.contrast * anchored.size(gap)
            bound = error / (anchored.size(unknowns[..., F]) or 1.0)
            aim.show(
                f"  iteration {anchored.iterations:3d}: residual {residual:.2e}, and the source is "
                f"within {bound:.0e} of its size"
            )
            if left <= TELLING_RESIDUAL and bound <= allowed and residual <= tolerance:
                return Outcome(anchored.iterations, residual, None)
            is_stuck = last_bound < np.inf and (bound >= last_bound or self._level.is_too_slow)
            if is_stuck or not anchored.may_go_on(SOLVES_TO_FINISH):
                break
            if last_bound < np.inf:
                anchored.caution *= 10
            last_bound = bound
            # The residual is the anchor's pull on the gap.
            most = anchored.size(gap) * tolerance / max(residual, 1e-300) / 2
            self._close_gap(gap, unknowns, share, most, aim)
        residual = self._remainder(rhs, solution)[1]
        is_interrupted = is_requested(anchored.system.vertices.comm)
        failure = INTERRUPTED if is_interrupted else UNSETTLED.format(anchored.iterations, residual)
        return Outcome(anchored.iterations, residual, failure, is_interrupted)

    def close(self) -> None:
        self._level.close()

    def _close_gap(
        self, gap: np.ndarray, unknowns: np.ndarray, share: float, most: float, aim: Aim
    ) -> None:
        """To a `share` of the source at the anchor's level, and to a size of at `most` this."""
        anchored = self._anchored

        def goal(change: np.ndarray) -> float:
            return min(share * anchored.size(unknowns[:, anchored.level, F] + change), most)

        change = self._level.solve(gap, goal, aim.show)
        if (size := anchored.size(change)) and anchored.may_go_on():
            unknowns += anchored.release(change, goal(change) / size)

    def _remainder(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> tuple[np.ndarray, float]:
        """The residual's rows, and its relative norm."""
        system = self._anchored.system
        rows = np.zeros(system.shape)
        vector = system.create_vector(rows)
        self._matrix.mult(solution, vector)
        vector.aypx(-1, rhs)
        norm = vector.norm() / (rhs.norm() or 1.0)
        vector.destroy()
        return rows, norm
