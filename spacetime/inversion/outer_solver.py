"""The Krylov solve of the space-time system: its progress and verdict."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..runtime.errors import InputError
from ..runtime.interruption import is_requested
from ..runtime.progress import Progress
from ..solvers.errors import explain
from ..solvers.krylov import configured_solver, stop_reason
from ..solvers.tensor.system import System
from .accuracy import SourceError
from .defaults import COLUMNS_PC, DIRECT_PC, REPRESENTER_PC, default_options, pc_name
from .memory import gigabytes_for_factors

# PETSc's names of GCR and of our form of it, and of the methods that follow the true residual.
LEAN = ("gcr", "python")
TRUE_RESIDUAL = (*LEAN, "fgmres")
# By a number of iterations, the least that they must gain for the lean solver to go on.
SLOW_GAINS = {2: 1.2, 6: 10}

# How far the true residual may exceed the tolerance, for rounding and for left preconditioning.
RESIDUAL_SLACK = 100
RESIDUAL_FLOOR = 1e-10

# With the default preconditioners, the source's estimated error may be this many tolerances.
SOURCE_SLACK = 30
WATCHED_RANGE = 1e3
TIGHTEST = 1e-12
# A guess's small residual proves little, and its error shows only once the residual has fallen.
LEAST_GAIN = 10

ROOM_DOUBLINGS = 5
# A residual has stalled if the later half of the iterations gained less than this.
STALLED_GAIN, FEWEST_FOR_STALL = 2, 20
LARGER_WEIGHTS = "Use larger weights"

INTERRUPTED = "the run was interrupted"
UNSUPPORTED = 56  # PETSC_ERR_SUP
Reason = PETSc.KSP.ConvergedReason


@dataclass(frozen=True)
class Outcome:
    iterations: int
    residual: float  # the true one, over the right-hand side
    failure: str | None
    is_interrupted: bool = False


@dataclass(frozen=True)
class Aim:
    """What differs from one solve to the next."""

    has_guess: bool = False
    tolerance: float = 0.0  # counts if it is looser than the options'
    gain: float = 1.0  # the least factor by which the guess's residual must fall
    most_iterations: int | None = None  # counts if it is fewer than the options'
    show: Callable[[str], None] = lambda message: None


class OuterSolver:
    """The preconditioner is built from `approximation`.

    `is_slow` tells that a like system has needed long restarts.
    """

    def __init__(
        self,
        system: System,
        matrix: PETSc.Mat,
        approximation: PETSc.Mat,
        is_slow: bool,
        chosen: Mapping[str, object],
        prefix: str,
    ) -> None:
        is_tensor = matrix is approximation and matrix.type == "python"
        defaults = default_options(chosen, is_slow, is_tensor and system.barrier_diagonal() is None)
        if pc_name(chosen).endswith(".SchwarzPC"):
            size = system.vertices.size, system.levels, system.vertices.comm
            defaults["schwarz_memory"] = gigabytes_for_factors(*size)
        self.is_slow = is_slow
        self.options = defaults | dict(chosen)
        self._system, self._prefix = system, prefix
        self._is_followed = False
        self._is_lean = defaults["ksp_type"] in LEAN
        with configured_solver(matrix, self.options, prefix, approximation) as self.ksp:
            self._make_room_for_pivots()
        is_own = pc_name(chosen) in (COLUMNS_PC, REPRESENTER_PC, DIRECT_PC)
        self._watches_source = is_own and self.ksp.type in TRUE_RESIDUAL

    @property
    def share_not_kept(self) -> float:
        """Of the preconditioner's factors, for want of memory."""
        context = self.ksp.pc.getPythonContext() if self.ksp.pc.type == "python" else None
        return getattr(context, "share_not_kept", 0.0)

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, aim: Aim) -> Outcome:
        ksp = self.ksp
        if not self._is_followed:
            ksp.addConvergenceTest(self._follow_progress, prepend=True)
            self._is_followed = True
        tolerance, had_guess = ksp.rtol, ksp.getInitialGuessNonzero()
        self._aim, self._tolerance = aim, max(tolerance, aim.tolerance)
        # Some of PETSc's preconditioners read their parts' options only when first applied.
        with OptionsManager(dict(self.options), self._prefix).inserted_options():
            try:
                with Progress("Solving", self._system.vertices.comm, True) as self._progress:
                    failure = self._iterate(rhs, solution)
            except PETSc.Error as error:
                if error.ierr != UNSUPPORTED and not isinstance(
                    error.__cause__, NotImplementedError
                ):
                    raise
                cause = error.__cause__ or explain(error)
                raise InputError(f"-ksp_type {ksp.getType()} cannot be used: {cause}") from None
            finally:
                ksp.rtol = tolerance
                ksp.setInitialGuessNonzero(had_guess)
        return self._verdict(rhs, solution, failure)

    def solve_to(
        self, rows: np.ndarray, tolerance: float, most_iterations: int | None = None
    ) -> tuple[np.ndarray, Outcome]:
        """As part of another solve, whatever the options' tolerance. It overwrites `rows`."""
        ksp, values = self.ksp, np.zeros(self._system.shape)
        rhs, solution = (self._system.create_vector(each) for each in (rows, values))
        # The preconditioner's single precision must not depend on how small the rows are.
        size, kept = rhs.norm() or 1.0, (ksp.rtol, ksp.atol)
        rhs.scale(1 / size)
        ksp.rtol, ksp.atol = max(tolerance, TIGHTEST), 0.0
        try:
            outcome = self.solve(rhs, solution, Aim(most_iterations=most_iterations))
        finally:
            ksp.rtol, ksp.atol = kept
        solution.scale(size)
        for vector in (rhs, solution):
            vector.destroy()
        return values, outcome

    def _make_room_for_pivots(self) -> None:
        pc = self.ksp.pc
        if pc.type != "lu" or pc.getFactorSolverType() != "mumps":
            return
        for _ in range(ROOM_DOUBLINGS):
            if pc.getFailedReason() != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                return
            factors = pc.getFactorMatrix()
            factors.setMumpsIcntl(14, 2 * factors.getMumpsIcntl(14) + 100)
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            pc.getOperators()[1].assemble()  # so that PETSc takes it for a new matrix
            pc.setUp()

    def _iterate(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> str | None:
        """Returns the cause and the cure, if it did not reach the tolerance."""
        ksp = self.ksp
        self._scale, self._iterations, self._last = rhs.norm() or 1.0, 0, 0
        self._norms: list[float] = []
        self._error = SourceError(self._system)
        self._limit = min(ksp.max_it, self._aim.most_iterations or ksp.max_it)
        self._is_interrupted = False
        first = self._tolerance
        if self._aim.gain > 1:
            first = min(first, max(self._residual(rhs, solution) / self._aim.gain, TIGHTEST))
        self._run(rhs, solution, first, self._aim.has_guess and ksp.type != "preonly")
        if not ksp.is_converged:
            return self._cause()
        allowed = SOURCE_SLACK * self._tolerance
        self._limit = min(self._limit, 4 * self._iterations)
        while self._watches_source and ksp.is_converged and ksp.rtol > TIGHTEST:
            if (error := self._error.estimate()) <= allowed:
                break
            self._aim.show(f"  the source may still be off by {error:.0e} of its size; going on")
            tighter = self._norms[-1] / self._scale * allowed / error / 2
            self._run(rhs, solution, max(min(tighter, ksp.rtol / 2), TIGHTEST), has_guess=True)
        return None

    def _cause(self) -> str:
        ksp, norms = self.ksp, self._norms
        if ksp.reason != Reason.DIVERGED_MAX_IT:
            return f"the preconditioner broke down ({stop_reason(ksp)}). {LARGER_WEIGHTS}"
        if len(norms) > FEWEST_FOR_STALL and norms[len(norms) // 2] < STALLED_GAIN * norms[-1]:
            return (
                "it has stopped falling, as it does if the weights are too weak for this "
                f"preconditioner. {LARGER_WEIGHTS}"
            )
        if self._iterations >= ksp.max_it:
            return f"it is still falling. Use a larger -ksp_max_it than {ksp.max_it}"
        return f"it falls too slowly. {LARGER_WEIGHTS}"

    def _run(self, rhs: PETSc.Vec, solution: PETSc.Vec, tolerance: float, has_guess: bool) -> None:
        ksp = self.ksp
        ksp.rtol = tolerance
        ksp.setInitialGuessNonzero(has_guess)
        ksp.solve(rhs, solution)
        is_slow = ksp.reason == Reason.DIVERGED_MAX_IT and self._iterations < self._limit
        if self._is_lean and is_slow and not self._is_interrupted:
            self._aim.show("  progress is slow; going on with FGMRES(30)")
            self._is_lean, self.is_slow = False, True
            ksp.setType("fgmres")
            self._run(rhs, solution, tolerance, has_guess=True)

    def destroy(self) -> None:
        self.ksp.destroy()

    def _follow_progress(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        # Each restart, and each new solve, tests its starting point again.
        if not self._norms or iteration not in (0, self._last):
            if self._norms:
                self._iterations += 1
            self._norms.append(norm)
            self._aim.show(f"  iteration {self._iterations:3d}: residual {norm / self._scale:.2e}")
            if self._norms[0] > (goal := ksp.rtol * self._scale) > 0 and norm > 0:
                self._progress.reach(np.log(self._norms[0] / norm) / np.log(self._norms[0] / goal))
            if self._watches_source and norm < WATCHED_RANGE * self._tolerance * self._scale:
                self._error.record(norm, self._iterate_so_far())
        self._last = iteration
        left = self._limit - self._iterations
        is_slow = self._is_lean and any(
            gain * norm > self._norms[-1 - count]
            for count, gain in SLOW_GAINS.items()
            if count < len(self._norms)
        )
        self._is_interrupted = is_requested(self._system.vertices.comm)
        must_stop = is_slow or left <= 0 or self._is_interrupted
        if must_stop and norm > max(ksp.rtol * self._scale, ksp.atol):
            return Reason.DIVERGED_MAX_IT
        return Reason.ITERATING

    def _iterate_so_far(self) -> np.ndarray:
        if self.ksp.type in LEAN:
            return self.ksp.getSolution().array_r
        values = np.zeros(self._system.shape)
        vector = self._system.create_vector(values)
        self.ksp.buildSolution(vector)
        vector.destroy()
        return values

    def _difference(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> PETSc.Vec:
        difference = self._system.create_vector()
        self.ksp.getOperators()[0].mult(solution, difference)
        difference.axpy(-1, rhs)
        return difference

    def _residual(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> float:
        difference = self._difference(rhs, solution)
        residual = difference.norm() / self._scale
        difference.destroy()
        return residual

    def _verdict(self, rhs: PETSc.Vec, solution: PETSc.Vec, reason: str | None) -> Outcome:
        ksp, residual = self.ksp, self.ksp.norm / self._scale
        # GCR carries the true residual along, as far as rounding lets it.
        if not (self._is_lean and reason is None and ksp.its and residual > RESIDUAL_FLOOR):
            residual = self._residual(rhs, solution)
        iterations = self._iterations or ksp.its  # a direct solve tests nothing
        tolerance = max(self._tolerance, ksp.atol / self._scale)
        if self._is_interrupted:
            return Outcome(iterations, residual, INTERRUPTED, is_interrupted=True)
        if reason is None and residual <= max(RESIDUAL_SLACK * tolerance, RESIDUAL_FLOOR):
            return Outcome(iterations, residual, None)
        if reason is None and ksp.type in TRUE_RESIDUAL:
            reason = f"rounding errors keep it there. {LARGER_WEIGHTS}"
        elif reason is None:
            reason = (
                f"{stop_reason(ksp)}, but did not measure the true residual. Use -ksp_type fgmres"
            )
        failure = (
            f"the solve did not converge: after {iterations} iterations the relative residual is "
            f"{residual:.2e}, not {tolerance:.0e}: {reason}"
        )
        return Outcome(iterations, residual, failure)
