"""Iterative refinement by GMRES, for a preconditioner that is nearly the system's inverse.

Under weak weights, or on flat cells, rounding can keep the residual large while the answer is good,
or small while it is poor. The change that one more solve makes tells the error in either case
(Carson and Higham, SIAM J. Sci. Comput. 39, 2017).
"""

import numpy as np
from petsc4py import PETSc

from ..discrete.optimality import C, F, G
from ..runtime.interruption import is_requested
from ..solvers.tensor.system import System
from .outer_solver import INTERRUPTED, LARGER_WEIGHTS, SOURCE_SLACK, Aim, Outcome

# On the left, the preconditioned residual is nearly the error, however the rows are scaled.
REFINING_SOLVE: dict[str, object] = {"ksp_type": "gmres", "ksp_pc_side": "left"}
LATER_TOLERANCE = 0.05
# Once the changes stop halving, rounding makes them. Up to this size they do no harm.
ROUNDING = 3e-4


class Refinement:
    def __init__(self, system: System, ksp: PETSc.KSP) -> None:
        self._system, self._ksp = system, ksp

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, aim: Aim) -> Outcome:
        ksp, kept = self._ksp, (self._ksp.rtol, self._ksp.max_it)
        tolerance, limit = (
            max(ksp.rtol, aim.tolerance),
            min(ksp.max_it, aim.most_iterations or np.inf),
        )
        left, step = self._system.create_vector(), self._system.create_vector()
        solution.zeroEntries()
        rhs.copy(left)
        done, changes, cause = 0, [np.inf, np.inf], None
        while True:
            ksp.rtol, ksp.max_it = LATER_TOLERANCE if done else tolerance, int(limit - done)
            ksp.solve(left, step)
            # Rounding would leave a source that is active everywhere changing for ever.
            step.array[self._system.constrained] = left.array_r[self._system.constrained]
            done += max(ksp.its, 1)
            if is_sound := bool(np.isfinite(step.norm())):
                solution.axpy(1, step)
            ksp.getOperators()[0].mult(solution, left)
            left.aypx(-1, rhs)
            residual, change = left.norm() / (rhs.norm() or 1.0), self._change(step, solution)
            aim.show(f"  iteration {done:3d}: residual {residual:.2e}, change {change:.0e}")
            is_stuck = not is_sound or change > changes[-2] / 4
            allowed = max(SOURCE_SLACK * tolerance, ROUNDING * is_stuck)
            changes.append(change)
            if is_requested(self._system.vertices.comm):
                cause = INTERRUPTED
            elif ksp.is_converged and change <= allowed:
                break
            elif done >= kept[1]:
                cause = f"Use a larger -ksp_max_it than {kept[1]}"
            elif is_stuck or done >= limit:
                cause = f"Rounding errors swamp so weak a penalty. {LARGER_WEIGHTS}"
            if cause is not None:
                break
        ksp.rtol, ksp.max_it = kept
        for vector in (left, step):
            vector.destroy()
        if cause in (None, INTERRUPTED):
            return Outcome(done, residual, cause, is_interrupted=cause is not None)
        failure = (
            f"the solve did not converge: after {done} iterations the relative residual is "
            f"{residual:.2e}, and the source still changes by {change:.0e} of its size. {cause}"
        )
        return Outcome(done, residual, failure)

    def close(self) -> None:
        """It keeps nothing."""

    def _change(self, step: PETSc.Vec, solution: PETSc.Vec) -> float:
        """The larger of the source's and the concentration's, over their sizes."""
        system = self._system
        fields = (each.array_r.reshape(-1, system.fields) for each in (step, solution))
        changes, sizes = system.vertices.comm.allreduce(
            np.array([np.sum(each**2, axis=0) for each in fields])
        )
        # If nothing is free, the concentration may be rounding alone, and the adjoint is wanted.
        judged = [C, F] if sizes[F] or system.has_initial else [G]
        return float(np.sqrt(changes / np.where(sizes > 0, sizes, 1))[judged].max())
