"""Solving the inverse problem."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Self

from petsc4py import PETSc

from ..discrete.model import DiscreteTransport
from ..discrete.operators import OPERATORS, check_operator
from ..discrete.optimality import DiscreteProblem
from ..problem.readings import Readings
from ..problem.statement import Problem, Regularisation
from ..results.layouts import StoredResult
from ..results.solution import Result
from ..runtime.errors import ConvergenceError, InputError, Interrupted, check_choice, notice
from ..runtime.krylov import chosen_options
from ..runtime.memory import check_memory
from .defaults import DEFAULT_PC, pc_name
from .guess import unknowns_of
from .nonnegative import solve_nonnegative
from .outer_solver import LEAST_GAIN, Aim
from .system_solver import SystemSolver
from .weight_scale import WeightScale
from .weights import WeightSearch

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

    def __init__(
        self,
        problem: Problem,
        *,
        operator: str = "tensor",
        solver_parameters: Mapping[str, object] | None = None,
        options_prefix: str = "",
    ) -> None:
        check_choice("the operator", operator, OPERATORS)
        options = chosen_options(solver_parameters, options_prefix)
        if operator == "tensor" and options.get("pc_type", "python") not in NEED_NO_ENTRIES:
            raise InputError(
                f"-pc_type {options['pc_type']} cannot work on the tensor operator, which "
                "stores no entries. Use the assembled operator."
            )
        self._problem, self._operator_name = problem, operator
        mesh, started = problem.transport.mesh, perf_counter()
        self._is_default_pc = pc_name(options) == DEFAULT_PC
        self._prints = mesh.comm.rank == 0
        vertices = mesh.comm.allreduce(len(mesh.coordinates.dat.data_ro))
        levels = problem.time.steps + 1
        check_memory(vertices, levels, mesh.comm, operator, pc_name(options))
        self._show(f"Solving for {3 * vertices * levels:,} unknowns with the {operator} operator")
        self._model = DiscreteTransport(problem.transport, problem.time)
        check_operator(operator, self._model)
        self._solver = SystemSolver(self._discretise(None), operator, options, options_prefix)
        self._unreported_seconds = perf_counter() - started

    @property
    def ksp(self) -> PETSc.KSP:
        """PETSc's outer solver. New weights, sensors or gaps bring a new one."""
        return self._solver.outer.ksp

    def solve(
        self,
        *,
        readings: Readings | None = None,
        regularisation: Regularisation | None = None,
        guess: Result | StoredResult | None = None,
    ) -> Result:
        """Solves the problem, after putting these readings or weights in place of its own.

        The iteration starts from `guess`, a result on the same mesh and times, or else from zero.
        """
        if not self.ksp:
            raise InputError("this solver is closed")
        started = perf_counter() - self._unreported_seconds
        self._unreported_seconds = 0.0
        solver, earlier = self._solver, self._problem
        self._problem = replace(
            earlier,
            readings=readings or earlier.readings,
            regularisation=regularisation or earlier.regularisation,
        )
        if readings or regularisation or solver.system.pins is not None:
            try:
                solver.change_to(self._discretise(solver.discrete))
            except InputError:
                self._problem = earlier
                raise
        unknowns = unknowns_of(guess, solver.discrete)
        seconds = {"setup": perf_counter() - started}

        outcome, search, asked = None, None, self._problem.regularisation
        if asked.is_automatic:
            self._show("Choosing the weights")
            search = WeightSearch(solver, asked, unknowns, self._show)
            stored = guess.report if isinstance(guess, StoredResult) else {}
            if progress := stored.get("weight_choice", {}).get("progress"):
                search.resume(progress)
            outcome = search.run()
            seconds["weights"] = perf_counter() - started - seconds["setup"]
        if solver.discrete.steady_is_cheap and self._prints:
            notice(
                "beta_space is so weak beside beta_time that the residual hardly shows steady "
                "patterns between the sensors; an iterative solve may leave them unsettled"
            )
        if outcome is None:
            has_guess = guess is not None or asked.is_automatic
            aim = Aim(has_guess, gain=LEAST_GAIN if has_guess else 1, show=self._show)
            if asked.nonnegative:
                outcome = solve_nonnegative(solver, unknowns, aim)
            else:
                outcome = solver.solve(solver.right_hand_side(), unknowns, aim)

        if (self._model.units.unknowns != 1).any():
            unknowns *= self._model.units.unknowns
        solver.discrete.add_given_values(unknowns)
        seconds["solve"] = perf_counter() - started - sum(seconds.values())
        settings = {"operator": self._operator_name, "options": solver.outer.options}
        choice = None
        if search is not None and search.trials:
            choice = search.record() | ({"progress": search.progress()} if outcome.failure else {})
        result = Result(solver.discrete, unknowns, outcome, settings, seconds, choice)
        if outcome.failure is not None:
            raise (Interrupted if outcome.is_interrupted else ConvergenceError)(
                outcome.failure, result
            )
        return result

    def close(self) -> None:
        """Frees the solver's memory, which in parallel PETSc would otherwise keep."""
        self._solver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _discretise(self, earlier: DiscreteProblem | None) -> DiscreteProblem:
        first = WeightScale(self._problem.regularisation, self._model).first()
        return DiscreteProblem(
            replace(self._problem, regularisation=first), self._model, earlier, self._is_default_pc
        )

    def _show(self, message: str) -> None:
        if self._prints:
            log.info(message)
