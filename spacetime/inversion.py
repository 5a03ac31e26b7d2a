"""Solving the inverse problem."""

import logging
from collections.abc import Mapping
from time import perf_counter

import numpy as np

from . import outer_solver
from .discrete_problem import DiscreteProblem
from .errors import ConvergenceError, InputError, check_choice
from .krylov import chosen_options, configured_solver
from .operators import OPERATORS
from .problem import Problem
from .result import Result
from .solvers.tensor import tensor_matrix

log = logging.getLogger("spacetime")

NEED_NO_ENTRIES = {"python", "none", "ksp", "composite"}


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

    def show(message: str) -> None:
        if problem.transport.mesh.comm.rank == 0:
            log.info(message)

    started = perf_counter()
    discrete = DiscreteProblem(problem)
    system = discrete.system
    show(f"Solving for {system.sizes[1]:,} unknowns with the {operator} operator")
    matrix, rhs = OPERATORS[operator](discrete, chosen)
    unknowns = np.zeros(system.shape)
    solution = system.create_vector(unknowns)
    easier = discrete.better_posed_system() if outer_solver.uses_our_pc(chosen) else None
    approximation = None if easier is None else tensor_matrix(easier)
    defaults = outer_solver.default_options(chosen, is_nested=easier is not None)
    with configured_solver(
        matrix, defaults, solver_parameters, options_prefix, approximation
    ) as ksp:
        set_up = perf_counter()
        outcome = outer_solver.run(ksp, rhs, solution, defaults, chosen, show)
    # In parallel PETSc frees nothing by itself until all ranks meet, and these are large.
    for finished in (ksp, matrix, rhs, solution):
        finished.destroy()
    discrete.add_given_values(unknowns)

    seconds = {"setup": set_up - started, "solve": perf_counter() - set_up}
    solver = {"operator": operator, "options": defaults | chosen}
    result = Result(problem, discrete, unknowns, outcome, solver, seconds)
    if outcome.failure is not None:
        raise ConvergenceError(outcome.failure, result)
    return result
