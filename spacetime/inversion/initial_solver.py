"""Solving for a weakly penalised initial concentration on its own, by its Schur complement.

The wind carries it far before a sensor sees it, so no sweep over vertices can close that loop.
GMRES can, with the penalty as its preconditioner, as in hIPPYlib (Villa et al., ACM TOMS 47, 2021).
Each product solves the rest of the system, in which the initial concentration is given.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..discrete.optimality import C, DiscreteProblem
from ..runtime.interruption import is_requested
from ..runtime.krylov import configured_solver
from ..solvers.tensor.distribution import to_petsc
from ..solvers.tensor.system import System
from .outer_solver import INTERRUPTED, Aim, Outcome, OuterSolver

# A product's error may be this share of the goal over the residual, and no more than LOOSEST
# (Simoncini and Szyld, SIAM J. Sci. Comput. 25, 2003).
OF_GOAL, LOOSEST = 1e-2, 1e-3
MOST_INNER = 100
SCHUR_SOLVE = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 500,
    "pc_type": "gamg",
    "pc_use_amat": False,
}
Reason = PETSc.KSP.ConvergedReason


def with_given_start(system: System) -> System:
    fixed_levels = system.fixed_levels.copy()
    fixed_levels[0, C] = True
    terms = [term for term in system.terms if term.row != C or term.bands[:, 1:].any()]
    return replace(system, terms=terms, fixed_levels=fixed_levels, reusable={})


class InitialSolver:
    """`rest` solves the system `with_given_start`. This is the context of a Python matrix too."""

    def __init__(
        self, discrete: DiscreteProblem, system: System, matrix: PETSc.Mat, rest: OuterSolver
    ) -> None:
        self._system, self._matrix, self._rest = system, matrix, rest
        model = discrete.model
        # The mass of the slowest wave makes the stiffness matrix definite.
        rows = model.matrix(discrete.penalty.forms[1])
        if discrete.penalty.name == "h1-h1":
            rows = rows + (np.pi / model.extent) ** 2 * discrete.mass
        self._penalty = to_petsc(rows.tocsr(), model.vertices)
        fixed = model.vertices.start + np.flatnonzero(model.is_fixed)
        self._penalty.zeroRowsColumns(fixed.astype(PETSc.IntType), self._penalty.norm() or 1.0)
        self._schur = PETSc.Mat().createPython(self._penalty.sizes, self, comm=matrix.comm).setUp()
        with configured_solver(self._schur, SCHUR_SOLVE, "initial_", self._penalty) as self._ksp:
            self._ksp.setConvergenceTest(self._follow)

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, aim: Aim) -> Outcome:
        """Its iterations are GMRES's, and its residual is over the cost's gradient at zero."""
        ksp, self._aim, shape = self._rest.ksp, aim, self._system.shape
        rows, unknowns = rhs.array_r.reshape(shape), solution.array.reshape(shape)
        tolerance = max(ksp.rtol, aim.tolerance)
        self._iterations, self._limit = 0, min(ksp.max_it, aim.most_iterations or ksp.max_it)
        guess = unknowns[:, 0, C] * aim.has_guess
        unknowns[:] = self._settled(rows.copy(), OF_GOAL * tolerance)
        gradient = (rows - self._times(unknowns))[:, 0, C]
        self._scale = max(self._norm(gradient), rhs.norm()) or 1.0
        self._goal, last = tolerance * self._scale, np.inf
        if aim.has_guess:
            unknowns += self._response(guess, OF_GOAL * tolerance)
        change, gap = self._schur.createVecs()
        while True:
            left = rows - self._times(unknowns)
            residual = self._norm(left) / self._scale
            if not tolerance < residual < last or not self._may_go_on():
                break
            gap.array_w[:], last = left[:, 0, C], residual
            self._ksp.solve(gap, change)
            unknowns += self._response(change.array_r, OF_GOAL * tolerance)
            unknowns += self._settled(rows - self._times(unknowns), LOOSEST)
        if is_requested(self._system.vertices.comm):
            return Outcome(self._iterations, residual, INTERRUPTED, is_interrupted=True)
        failure = (
            f"the solve did not converge: after {self._iterations} iterations the relative "
            f"residual is {residual:.2e}. Use a larger beta_initial, or a larger -ksp_max_it"
        )
        return Outcome(self._iterations, residual, None if residual <= tolerance else failure)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        response = self._response(x.array_r, OF_GOAL * self._goal / self._residual)
        y.array_w[:] = self._times(response)[:, 0, C]

    def close(self) -> None:
        for each in (self._ksp, self._schur, self._penalty):
            each.destroy()

    def _follow(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        self._residual = norm
        self._iterations += bool(iteration)
        if iteration and not iteration % 10:
            self._aim.show(f"  iteration {self._iterations:3d}: residual {norm / self._scale:.2e}")
        is_done = norm <= self._goal / 2 or not self._may_go_on()
        return Reason.CONVERGED_ATOL if is_done else Reason.ITERATING

    def _may_go_on(self) -> bool:
        return self._iterations < self._limit and not is_requested(self._system.vertices.comm)

    def _response(self, initial: np.ndarray, tolerance: float) -> np.ndarray:
        """All unknowns, for this initial concentration and no other load."""
        unknowns = np.zeros(self._system.shape)
        unknowns[:, 0, C] = initial
        self._system.clear_constrained(unknowns)
        return unknowns + self._settled(-self._times(unknowns), tolerance)

    def _settled(self, rows: np.ndarray, tolerance: float) -> np.ndarray:
        rows[:, 0, C] = 0
        return self._rest.solve_to(rows, min(tolerance, LOOSEST), MOST_INNER)[0]

    def _times(self, unknowns: np.ndarray) -> np.ndarray:
        products = np.zeros(self._system.shape)
        x, y = map(self._system.create_vector, (unknowns, products))
        self._matrix.mult(x, y)
        for vector in (x, y):
            vector.destroy()
        return products

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self._system.vertices.comm.allreduce(np.vdot(values, values))))
