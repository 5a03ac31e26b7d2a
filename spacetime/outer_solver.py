"""The Krylov solve of the space-time system: its defaults, progress and verdict."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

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

# How far the true residual may exceed the tolerance, for rounding and for left preconditioning.
RESIDUAL_SLACK = 100
RESIDUAL_FLOOR = 1e-10


@dataclass(frozen=True)
class Outcome:
    iterations: int
    residual: float  # the true one, over the right-hand side
    failure: str | None


def default_options(chosen: Mapping[str, object]) -> dict[str, object]:
    """The options that go with those the user chose."""
    defaults: dict[str, object] = {"ksp_type": "fgmres", "pc_type": "python"}
    if chosen.get("pc_type", "python") == "python":
        defaults["pc_python_type"] = DEFAULT_PC
    if _is_one_level_schwarz(chosen):
        defaults |= {"ksp_type": "gmres", "ksp_gmres_restart": ONE_LEVEL_RESTART}
    if chosen.get("ksp_type", defaults["ksp_type"]) in RIGHT_PRECONDITIONED:
        defaults["ksp_pc_side"] = "right"
    if _starts_short(chosen):
        defaults["ksp_gmres_restart"] = SHORT_RESTART
    return defaults | {"ksp_rtol": 1e-6, "ksp_atol": 1e-300, "ksp_max_it": 1000}


def _is_one_level_schwarz(chosen: Mapping[str, object]) -> bool:
    is_schwarz = str(chosen.get("pc_python_type")).endswith(".SchwarzPC")
    return is_schwarz and str(chosen.get("schwarz_levels", 1)) == "1"


def _starts_short(chosen: Mapping[str, object]) -> bool:
    usual = {"ksp_type": "fgmres", "pc_type": "python", "pc_python_type": DEFAULT_PC}
    is_usual = all(chosen.get(key, value) == value for key, value in usual.items())
    return is_usual and "ksp_gmres_restart" not in chosen


def run(
    ksp: PETSc.KSP,
    rhs: PETSc.Vec,
    solution: PETSc.Vec,
    chosen: Mapping[str, object],
    show: Callable[[str], None],
) -> Outcome:
    scale, most = rhs.norm() or 1.0, ksp.max_it
    history: dict[int, float] = {}
    earlier = 0

    def monitor(ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        if earlier + iteration not in history:
            history[earlier + iteration] = norm
            show(f"  iteration {earlier + iteration:3d}: residual {norm / scale:.2e}")
        is_slow = SLOW_GAIN * norm > history.get(iteration - SLOW_ITERATIONS, float("inf"))
        if is_slow and not earlier and _starts_short(chosen):
            ksp.max_it = min(iteration + 1, ksp.max_it)

    ksp.setMonitor(monitor)
    ksp.solve(rhs, solution)
    if ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT and ksp.its < most:
        show(f"  progress is slow; going on with a restart length of {LONG_RESTART}")
        earlier, ksp.max_it = ksp.its, most - ksp.its
        ksp.setGMRESRestart(LONG_RESTART)
        ksp.setInitialGuessNonzero(True)
        ksp.solve(rhs, solution)
    ksp.monitorCancel()
    return _verdict(ksp, rhs, solution, earlier + ksp.its, scale)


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
