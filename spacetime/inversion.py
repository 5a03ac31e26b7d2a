"""Solving the inverse problem."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Self

import numpy as np
from petsc4py import PETSc

from .discrete_problem import DiscreteProblem
from .errors import ConvergenceError, InputError, check_choice
from .krylov import chosen_options
from .operators import OPERATORS, right_hand_side
from .outer_solver import OuterSolver, pc_name
from .problem import Problem, Regularisation
from .readings import Readings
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
    with Solver(
        problem,
        operator=operator,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
    ) as solver:
        return solver.solve()


class Solver:
    """`solve`, set up once for many readings or weights. Use it in a `with` block, or `close` it.

    The transport model's constants and functions must not change while it is in use.
    """

    _discrete: DiscreteProblem

    def __init__(
        self,
        problem: Problem,
        *,
        operator: str = "tensor",
        solver_parameters: Mapping[str, object] | None = None,
        options_prefix: str = "",
    ) -> None:
        check_choice("the operator", operator, OPERATORS)
        self._chosen = chosen_options(solver_parameters, options_prefix)
        if operator == "tensor" and self._chosen.get("pc_type", "python") not in NEED_NO_ENTRIES:
            raise InputError(
                f"-pc_type {self._chosen['pc_type']} cannot work on the tensor operator, which "
                "stores no entries. Use the assembled operator."
            )
        self._operator_name, self._parameters = operator, solver_parameters
        self._prefix = options_prefix
        self._prints = problem.transport.mesh.comm.rank == 0
        started = perf_counter()
        self._set_up(DiscreteProblem(problem))
        self._unreported_seconds = perf_counter() - started

    @property
    def ksp(self) -> PETSc.KSP:
        """PETSc's outer solver. New weights, sensors or gaps bring a new one."""
        return self._outer.ksp

    def solve(
        self, *, readings: Readings | None = None, regularisation: Regularisation | None = None
    ) -> Result:
        """Solves the problem, after putting these readings or weights in place of its own."""
        if not self.ksp:
            raise InputError("this solver is closed")
        started = perf_counter() - self._unreported_seconds
        self._unreported_seconds = 0.0
        if readings or regularisation:
            self._change(readings, regularisation)
        discrete = self._discrete
        rhs = right_hand_side(discrete, self._operator)
        unknowns = np.zeros(discrete.system.shape)
        solution = discrete.system.create_vector(unknowns)
        set_up = perf_counter()
        outcome = self._outer.solve(rhs, solution)
        rhs.destroy()
        solution.destroy()
        discrete.add_given_values(unknowns)

        seconds = {"setup": set_up - started, "solve": perf_counter() - set_up}
        solver = {"operator": self._operator_name, "options": self._outer.options}
        result = Result(discrete, unknowns, outcome, solver, seconds)
        if outcome.failure is not None:
            raise ConvergenceError(outcome.failure, result)
        return result

    def close(self) -> None:
        """Frees the solver's memory, which in parallel PETSc would otherwise keep."""
        self._outer.destroy()
        self._operator.matrix.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _change(self, readings: Readings | None, regularisation: Regularisation | None) -> None:
        problem = self._discrete.problem
        problem = replace(
            problem,
            readings=readings or problem.readings,
            regularisation=regularisation or problem.regularisation,
        )
        discrete = DiscreteProblem(problem, earlier=self._discrete)
        if discrete.system is self._discrete.system:
            self._discrete = discrete
        else:
            self.close()
            self._set_up(discrete)

    def _set_up(self, discrete: DiscreteProblem) -> None:
        system, name = discrete.system, self._operator_name
        self._show(f"Solving for {system.sizes[1]:,} unknowns with the {name} operator")
        self._discrete, self._operator = discrete, OPERATORS[name](discrete, self._chosen)
        is_ours = pc_name(self._chosen).startswith("spacetime.")
        easier = discrete.better_posed_system() if is_ours else None
        self._outer = OuterSolver(
            system,
            self._operator.matrix,
            None if easier is None else tensor_matrix(easier),
            self._parameters,
            self._prefix,
            self._show,
        )

    def _show(self, message: str) -> None:
        if self._prints:
            log.info(message)
