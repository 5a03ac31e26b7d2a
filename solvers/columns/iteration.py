"""A Krylov method for ColumnSchwarzPC that needs no vector beside the solution."""

import numpy as np
from petsc4py import PETSc

from ..tensor.system import System

Reason = PETSc.KSP.ConvergedReason
OPTIONS = {
    "ksp_type": "python",
    "ksp_python_type": f"{__name__}.MinimalResidual",
    "ksp_norm_type": "unpreconditioned",
}


class MinimalResidual:
    """x += a M (b - A x), with the a that leaves the least residual (Saad, Iterative Methods for
    Sparse Linear Systems, 2003, section 5.3.2).

    That is GCR(1), whose three vectors in PETSc are a quarter of a large run's memory. Here each
    residual is computed from x in double precision, and stored only as the preconditioner's input.
    It needs the tensor operator, and the preconditioner of the same system in single precision.
    """

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        operator, pc = ksp.getOperators()[0].getPythonContext(), ksp.pc.getPythonContext()
        constrained = System.behind(ksp.pc).constrained
        x.array[constrained] = b.array_r[constrained]
        # Single precision must not depend on how small the residual has become.
        size, guess = b.norm() or 1.0, x if ksp.getInitialGuessNonzero() else None
        for iteration in range(ksp.max_it + 1):
            norm = operator.residual(b, guess, 1 / size, pc.rhs)
            ksp.its, ksp.norm = iteration, norm
            ksp.logConvergenceHistory(norm)
            ksp.monitor(iteration, norm)
            ksp.reason = ksp.callConvergenceTest(iteration, norm)
            if ksp.reason == Reason.ITERATING and iteration == ksp.max_it:
                ksp.reason = Reason.DIVERGED_MAX_IT
            if ksp.reason != Reason.ITERATING:
                return
            pc.improve(x, size)
            size, guess = max(norm, np.finfo(float).tiny), x

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        """For monitors. PETSc's own would apply the preconditioner."""
        ksp.getSolution().copy(x)
