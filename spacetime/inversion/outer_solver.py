"""The Krylov solve of the space-time system: its progress and verdict."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..forms.terms import Unknown
from ..runtime.errors import InputError
from ..runtime.interruption import is_requested
from ..runtime.krylov import configured_solver, stop_reason
from ..runtime.progress import Progress
from ..solvers.errors import explain
from ..solvers.tensor.system import System
from .accuracy import SourceError
from .defaults import DEFAULT_PC, LEAN_SOLVE, default_options, pc_name

# By a number of iterations, the least that they must gain for the lean solver to go on.
SLOW_GAINS = {2: 1.2, 6: 10}

# How far the true residual may exceed the tolerance, for rounding and for left preconditioning.
RESIDUAL_SLACK = 100
RESIDUAL_FLOOR = 1e-10

# With the default preconditioner, the source's estimated error may be this many tolerances.
SOURCE_SLACK = 30
WATCHED_RANGE = 1e3
TIGHTEST = 1e-12
# A guess's small residual proves little, and its error shows only once the residual has fallen.
LEAST_GAIN = 10

# With almost unpenalised steady sources, the bound on that error may be this many.
STEADY_SLACK, TIGHTEST_FOR_STEADY = 1000, 1e-14
PACE_KNOWN = 50  # iterations
UNSETTLED = (
    "the solve did not converge: after {} iterations the relative residual is {:.2e}, but "
    "beta_space is so weak that steady patterns between the sensors may still be far off. Use a "
    "larger beta_space, or automatic weights"
)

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

    `hidden` is 0 unless steady sources are almost unpenalised, and the residual hardly shows them.
    It then tells by what factor the approximation's inverse may understate an error. Above 1, that
    is an easier system, and each iteration is an inner solve with it: one application of its
    preconditioner would make errors in just those sources. The inner iterations then count.
    `is_slow` tells that a like system has needed long restarts.
    """

    def __init__(
        self,
        system: System,
        matrix: PETSc.Mat,
        approximation: PETSc.Mat,
        hidden: float,
        is_slow: bool,
        chosen: Mapping[str, object],
        prefix: str,
    ) -> None:
        self._hidden, is_easier = hidden, hidden > 1
        defaults = default_options(chosen, is_easier, is_slow)
        self.is_slow = is_slow
        self.options = defaults | dict(chosen)
        self._system, self._prefix = system, prefix
        self._is_lean = LEAN_SOLVE.items() <= defaults.items()
        with configured_solver(matrix, self.options, prefix, approximation) as self.ksp:
            self._inner = _nest(self.ksp) if is_easier else None
        self._most_inner = self._inner.max_it if self._inner else 0
        self._watches_source = (
            pc_name(chosen) == DEFAULT_PC and not hidden and self.ksp.type in ("gcr", "fgmres")
        )
        self.ksp.addConvergenceTest(self._follow_progress, prepend=True)

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, aim: Aim) -> Outcome:
        ksp = self.ksp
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

    def _iterate(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> str | None:
        """Returns PETSc's reason, if it did not reach the tolerance."""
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
            return stop_reason(ksp)
        if self._hidden:
            return self._settle_steady_sources(rhs, solution)
        allowed = SOURCE_SLACK * self._tolerance
        self._limit = min(self._limit, 4 * self._iterations)
        while self._watches_source and ksp.is_converged and ksp.rtol > TIGHTEST:
            if (error := self._error.estimate()) <= allowed:
                break
            self._aim.show(f"  the source may still be off by {error:.0e} of its size; going on")
            tighter = self._norms[-1] / self._scale * allowed / error / 2
            self._run(rhs, solution, max(min(tighter, ksp.rtol / 2), TIGHTEST), has_guess=True)
        return None

    def _settle_steady_sources(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> str | None:
        """Goes on until the source's error has a bound, while the pace promises one in time."""
        ksp, allowed = self.ksp, STEADY_SLACK * self._tolerance
        while (bound := self._hidden * self._correction(rhs, solution)) > allowed:
            decades = np.log10(self._norms[len(self._norms) // 2] / self._norms[-1])
            needed = np.log10(bound / allowed) * self._iterations / 2
            is_too_slow = self._iterations > PACE_KNOWN and needed > decades * self._limit / 2
            if is_too_slow or not ksp.is_converged or ksp.rtol <= TIGHTEST_FOR_STEADY:
                return UNSETTLED
            self._aim.show("  steady patterns between the sensors may be unsettled; going on")
            tighter = self._norms[-1] / self._scale * max(allowed / bound / 2, 0.1)
            self._run(rhs, solution, max(tighter, TIGHTEST_FOR_STEADY), has_guess=True)
        return None

    def _correction(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> float:
        """By what share of its size the preconditioner would change the source."""
        system = self._system
        residual, change = self._difference(rhs, solution), system.create_vector()
        if self._inner:
            self._inner.max_it = self._most_inner
        self.ksp.pc.apply(residual, change)
        sizes = [each.strideNorm(int(Unknown.SOURCE)) for each in (change, solution)]
        for vector in (residual, change):
            vector.destroy()
        return sizes[0] / sizes[1] if sizes[1] else 0.0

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
        if self._inner is not None:
            self._inner.destroy()
        self.ksp.destroy()

    def _follow_progress(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        # Each restart, and each new solve, tests its starting point again.
        if not self._norms or iteration not in (0, self._last):
            if self._norms:
                self._iterations += self._inner.its if self._inner else 1
            self._norms.append(norm)
            self._aim.show(f"  iteration {self._iterations:3d}: residual {norm / self._scale:.2e}")
            if self._norms[0] > (goal := ksp.rtol * self._scale) > 0 and norm > 0:
                self._progress.reach(np.log(self._norms[0] / norm) / np.log(self._norms[0] / goal))
            if self._watches_source and norm < WATCHED_RANGE * self._tolerance * self._scale:
                self._error.record(norm, self._iterate_so_far())
        self._last = iteration
        left = self._limit - self._iterations
        if self._inner:
            self._inner.max_it = max(min(self._most_inner, left), 1)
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
        if self.ksp.type == "gcr":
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
            return Outcome(iterations, residual, "the run was interrupted", is_interrupted=True)
        if reason is None and residual <= max(RESIDUAL_SLACK * tolerance, RESIDUAL_FLOOR):
            return Outcome(iterations, residual, None)
        if reason is UNSETTLED:
            return Outcome(iterations, residual, reason.format(iterations, residual))
        if reason is None:
            reason = f"{stop_reason(ksp)}, but did not measure the true residual; "
            reason += "-ksp_type fgmres does"
        failure = (
            f"the solve did not converge: after {iterations} iterations the relative residual is "
            f"{residual:.2e}, not {tolerance:.0e} ({reason})"
        )
        return Outcome(iterations, residual, failure)


def _nest(ksp: PETSc.KSP) -> PETSc.KSP:
    """Moves the preconditioner into an inner solver, which takes its place."""
    pc, wrapper = ksp.getPC(), PETSc.PC().create(ksp.comm)
    wrapper.setType("ksp")
    matrix, approximation = ksp.getOperators()
    wrapper.setOperators(matrix, approximation)
    inner = wrapper.getKSP()
    inner.setOptionsPrefix((ksp.getOptionsPrefix() or "") + "inner_")
    inner.setFromOptions()
    pc.setReusePreconditioner(True)
    inner.setPC(pc)
    ksp.setPC(wrapper)
    return inner
