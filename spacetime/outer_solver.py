"""The Krylov solve of the space-time system: its defaults, progress and verdict."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .krylov import stop_reason

DEFAULT_PC = "spacetime.ColumnSchwarzPC"
ONE_LEVEL_RESTART = 50  # the paper's
# The Krylov methods that PETSc lets precondition on either side.
RIGHT_PRECONDITIONED = {"gmres", "lgmres", "dgmres", "pgmres", "bcgs", "bcgsl", "tfqmr", "cgs"}

# PETSc's FGMRES(30) fills 48 vectors by its sixth iteration. The default preconditioner seldom
# gains from them, so it starts with short cycles and gets long ones only if progress is slow.
SHORT_RESTART, LONG_RESTART = 3, 30
SLOW_ITERATIONS, SLOW_GAIN = 6, 10

INNER_SOLVE = {"inner_ksp_type": "fgmres", "inner_ksp_rtol": 1e-3, "inner_ksp_max_it": 100}

# How far the true residual may exceed the tolerance, for rounding and for left preconditioning.
RESIDUAL_SLACK = 100
RESIDUAL_FLOOR = 1e-10


@dataclass(frozen=True)
class Outcome:
    iterations: int
    residual: float  # the true one, over the right-hand side
    failure: str | None


def uses_our_pc(chosen: Mapping[str, object]) -> bool:
    return _pc_name(chosen).startswith("spacetime.")


def _pc_name(chosen: Mapping[str, object]) -> str:
    kind = chosen.get("pc_type", "python")
    return str(chosen.get("pc_python_type", DEFAULT_PC) if kind == "python" else kind)


def default_options(chosen: Mapping[str, object], is_nested: bool) -> dict[str, object]:
    """The options that go with those the user chose. A nested solve has an inner Krylov method."""
    defaults: dict[str, object] = {"ksp_type": "fgmres", "pc_type": "python"}
    if chosen.get("pc_type", "python") == "python":
        defaults["pc_python_type"] = DEFAULT_PC
    is_one_level = str(chosen.get("schwarz_levels", 1)) == "1"
    if is_nested:
        defaults |= INNER_SOLVE
    elif _pc_name(chosen).endswith(".SchwarzPC") and is_one_level:
        defaults |= {"ksp_type": "gmres", "ksp_gmres_restart": ONE_LEVEL_RESTART}
    elif _pc_name(chosen) == DEFAULT_PC and chosen.get("ksp_type", "fgmres") == "fgmres":
        defaults["ksp_gmres_restart"] = SHORT_RESTART
    if chosen.get("ksp_type", defaults["ksp_type"]) in RIGHT_PRECONDITIONED:
        defaults["ksp_pc_side"] = "right"
    return defaults | {"ksp_rtol": 1e-6, "ksp_atol": 1e-300, "ksp_max_it": 1000}


def _nest(ksp: PETSc.KSP) -> PETSc.KSP:
    """Puts an inner solve with the preconditioner's own matrix in the preconditioner's place.

    A single application makes errors in directions that the residual hardly shows.
    """
    matrix, approximation = ksp.getOperators()
    pc, wrapper = ksp.getPC(), PETSc.PC().create(ksp.comm)
    wrapper.setType("ksp")
    wrapper.setOperators(matrix, approximation)
    inner = wrapper.getKSP()
    inner.setOptionsPrefix((ksp.getOptionsPrefix() or "") + "inner_")
    inner.setFromOptions()
    pc.setReusePreconditioner(True)
    inner.setPC(pc)
    ksp.setPC(wrapper)
    return inner


class _Progress:
    """Counts and shows the iterations, and stops a solve that has had its share of them."""

    def __init__(self, ksp: PETSc.KSP, inner: PETSc.KSP | None, show: Callable[[int, float], None]) -> None:
        self.iterations, self.most = 0, ksp.max_it
        self.stops_if_slow = False
        self._inner, self._show = inner, show
        self._norms: list[float] = []
        ksp.addConvergenceTest(self._test, prepend=True)

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        # Each restart, and each new solve, tests its starting point again.
        is_new = not self._norms or (iteration > 0 and iteration != self._last)
        self._last: int = iteration
        if is_new:
            if self._norms:
                self.iterations += self._inner.its if self._inner else 1
            self._norms.append(norm)
            self._show(self.iterations, norm)
        if self._inner:
            self._inner.max_it = max(min(self._inner.max_it, self.most - self.iterations), 1)
        earlier = self._norms[: -SLOW_ITERATIONS] or [np.inf]
        is_slow = self.stops_if_slow and SLOW_GAIN * norm > earlier[-1]
        if (is_slow or self.iterations >= self.most) and norm > ksp.rtol * self._norms[0]:
            return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return PETSc.KSP.ConvergedReason.ITERATING


def run(
    ksp: PETSc.KSP,
    rhs: PETSc.Vec,
    solution: PETSc.Vec,
    defaults: Mapping[str, object],
    chosen: Mapping[str, object],
    show: Callable[[str], None],
) -> Outcome:
    """In a nested solve, the iterations that count are the inner ones."""
    scale = rhs.norm() or 1.0
    inner = _nest(ksp) if INNER_SOLVE.keys() <= defaults.keys() else None
    progress = _Progress(ksp, inner, lambda k, norm: show(f"  iteration {k:3d}: residual {norm / scale:.2e}"))
    progress.stops_if_slow = "ksp_gmres_restart" not in chosen and defaults.get("ksp_gmres_restart") == SHORT_RESTART
    ksp.solve(rhs, solution)
    was_stopped = ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    if progress.stops_if_slow and was_stopped and progress.iterations < progress.most:
        show(f"  progress is slow; going on with a restart length of {LONG_RESTART}")
        progress.stops_if_slow = False
        ksp.setGMRESRestart(LONG_RESTART)
        ksp.setInitialGuessNonzero(True)
        ksp.solve(rhs, solution)
    # A direct solve tests nothing.
    return _verdict(ksp, rhs, solution, progress.iterations or ksp.its, scale)


def _verdict(
    ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, iterations: int, scale: float
) -> Outcome:
    difference = rhs.duplicate()
    ksp.getOperators()[0].mult(solution, difference)
    difference.axpy(-1, rhs)
    residual = difference.norm() / scale
    difference.destroy()

    tolerance = max(ksp.rtol, ksp.atol / scale)
    if ksp.is_converged and residual <= max(RESIDUAL_SLACK * tolerance, RESIDUAL_FLOOR):
        return Outcome(iterations, residual, None)
    reason = stop_reason(ksp)
    if ksp.is_converged:
        reason += ", but did not measure the true residual; -ksp_type fgmres does"
    failure = (
        f"the solve did not converge: after {iterations} iterations the relative residual is "
        f"{residual:.2e}, not {tolerance:.0e} ({reason})"
    )
    return Outcome(iterations, residual, failure)
