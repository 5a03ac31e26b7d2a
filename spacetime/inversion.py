"""Solving the inverse problem."""

import logging
from collections.abc import Mapping
from time import perf_counter

import numpy as np
from petsc4py import PETSc

from .discrete_problem import DiscreteProblem
from .errors import ConvergenceError, InputError, check_choice
from .krylov import chosen_options, configured_solver, stop_reason
from .operators import OPERATORS
from .problem import Problem
from .result import Result

log = logging.getLogger("spacetime")

# The Krylov methods that PETSc lets precondition on either side.
RIGHT_PRECONDITIONED = {"gmres", "lgmres", "dgmres", "pgmres", "bcgs", "bcgsl", "tfqmr", "cgs"}
NEED_NO_ENTRIES = {"python", "none", "ksp", "composite"}
# How far the true residual may exceed the tolerance, for rounding and for left preconditioning.
RESIDUAL_SLACK = 100
RESIDUAL_FLOOR = 1e-10


def solve(
    problem: Problem,
    *,
    operator: str = "tensor",
    solver_parameters: Mapping[str, object] | None = None,
    options_prefix: str = "",
) -> Result:
    """Recovers the source. Raises ConvergenceError, holding the last iterate, if the solve fails.

    `operator` is "tensor" or "assembled". `solver_parameters` are PETSc options, as in Firedrake.
    """
    check_choice("the operator", operator, OPERATORS)
    chosen = chosen_options(solver_parameters, options_prefix)
    if operator == "tensor" and chosen.get("pc_type", "python") not in NEED_NO_ENTRIES:
        raise InputError(
            f"-pc_type {chosen['pc_type']} cannot work on the tensor operator, which stores no "
            "entries. Use the assembled operator."
        )

    started = perf_counter()
    discrete = DiscreteProblem(problem)
    system = discrete.system
    _log_once(discrete, f"Setting up {system.sizes[1]:,} unknowns with the {operator} operator")
    matrix, rhs = OPERATORS[operator](discrete, chosen)
    solution, rhs_norm = system.create_vector(), rhs.norm()
    defaults = _default_options(chosen)
    with configured_solver(matrix, defaults, solver_parameters, options_prefix) as ksp:
        ksp.setMonitor(
            lambda _, iteration, norm: _log_once(
                discrete, f"  iteration {iteration:3d}: residual {norm / (rhs_norm or 1):.2e}"
            )
        )
        set_up = perf_counter()
        ksp.solve(rhs, solution)
    iterations, claims_convergence, reason = ksp.its, ksp.is_converged, stop_reason(ksp)
    tolerance = max(ksp.rtol, ksp.atol / (rhs_norm or 1))
    ksp.destroy()

    residual = _residual_norm(matrix, solution, rhs) / (rhs_norm or 1)
    matrix.destroy()
    unknowns = np.array(solution.array_r.reshape(system.shape))
    solution.destroy()
    discrete.add_given_values(unknowns)
    result = Result(
        problem, discrete, unknowns,
        converged=claims_convergence and residual <= max(RESIDUAL_SLACK * tolerance, RESIDUAL_FLOOR),
        iterations=iterations,
        residual=residual,
        solver={"operator": operator, "options": defaults | chosen},
        seconds={"setup": set_up - started, "solve": perf_counter() - set_up},
    )
    if not result.converged:
        if claims_convergence:
            reason += ", but its estimate was not the true residual; try -ksp_type fgmres"
        raise ConvergenceError(
            f"the solve did not converge: after {iterations} iterations the relative residual is "
            f"{residual:.2e}, not {tolerance:.0e} ({reason})",
            result,
        )
    return result


def _default_options(chosen: Mapping[str, object]) -> dict[str, object]:
    defaults: dict[str, object] = {"ksp_type": "fgmres", "pc_type": "python"}
    ksp_type, pc_type = (chosen.get(key, default) for key, default in defaults.items())
    if pc_type == "python":
        defaults["pc_python_type"] = "spacetime.ColumnSchwarzPC"
    if ksp_type in RIGHT_PRECONDITIONED:
        defaults["ksp_pc_side"] = "right"
    return defaults | {"ksp_rtol": 1e-6, "ksp_atol": 0.0, "ksp_max_it": 1000}


def _residual_norm(matrix: PETSc.Mat, solution: PETSc.Vec, rhs: PETSc.Vec) -> float:
    residual = rhs.duplicate()
    matrix.mult(solution, residual)
    residual.axpy(-1, rhs)
    norm = residual.norm()
    residual.destroy()
    return norm


def _log_once(discrete: DiscreteProblem, message: str) -> None:
    if discrete.model.mesh.comm.rank == 0:
        log.info(message)
