"""Solving the inverse problem."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
from petsc4py import PETSc

from ..discrete.model import DiscreteTransport
from ..discrete.operators import OPERATORS, check_operator
from ..discrete.optimality import C, DiscreteProblem
from ..discrete.variations import variable_parts
from ..discrete.walls import tell_of_crossings
from ..problem.meshes import own_points
from ..problem.readings import Readings
from ..problem.regularisation import AUTO, Regularisation
from ..problem.statement import Problem
from ..problem.tiled_box import Box
from ..results.saved import Result
from ..runtime.checks import check_choice
from ..runtime.errors import ConvergenceError, InputError, Interrupted, notice
from ..runtime.timing import Stopwatch
from ..solvers.krylov import chosen_options
from .amounts import add_intervals
from .corrections import Corrections
from .defaults import COLUMNS_PC, REPRESENTER_PC, pc_name
from .guess import unknowns_of
from .harvest import harvest
from .likelihood import LikeliestWeights
from .memory import check_memory
from .methods import has_few_data
from .nonnegative import solve_nonnegative
from .outer_solver import LEAST_GAIN, Aim, Outcome
from .places.solver import solve_places
from .price import choose_price
from .system_solver import SystemSolver
from .tangents import can_tell, next_step
from .weight_scale import WeightScale
from .weights import WeightSearch

log = logging.getLogger("spacetime")

Search = WeightSearch | LikeliestWeights
MOST_CORRECTIONS = 6
# If corrections lower the squared misfit by this factor, the weights are chosen again.
NEW_WEIGHTS = 1.2
NEED_NO_ENTRIES = {"python", "none", "ksp", "composite"}


def solve(
    problem: Problem,
    *,
    operator: str = "tensor",
    solver_parameters: Mapping[str, object] | None = None,
    options_prefix: str = "",
    intervals: bool = True,
) -> Result:
    """Recovers the source, and logs the result's warnings.

    Parameters
    ----------
    problem : Problem
        What is to be solved.
    operator : {"tensor", "assembled"}
        Kronecker factors, or Firedrake's assembled matrix, which PETSc's own preconditioners need.
    solver_parameters : mapping, optional
        PETSc options. As in Firedrake, the command line overrides them.
    options_prefix : str
        That of these options on the command line.
    intervals : bool
        Adds 90% intervals of the amount and of the rate, for about one more solve.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If a sensor is outside the mesh, an option cannot be used, or memory would run out.
    ConvergenceError
        If the solve stops short of its tolerance. Its `result` is the last iterate.
    """
    if problem.regularisation.places is not None:
        result = solve_places(problem, intervals)
    else:
        with Solver(
            problem,
            operator=operator,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
        ) as solver:
            result = solver.solve(intervals=intervals)
    result.warn()
    return result


class Solver:
    """`solve`, set up once for many readings or weights. Use it in a ``with`` block, or `close` it.

    The transport's constants and functions must not change while it is in use.

    Parameters
    ----------
    problem : Problem
        Without listed places.
    operator : {"tensor", "assembled"}
        Kronecker factors, or Firedrake's assembled matrix, which PETSc's own preconditioners need.
    solver_parameters : mapping, optional
        PETSc options. As in Firedrake, the command line overrides them.
    options_prefix : str
        That of these options on the command line.

    Raises
    ------
    InputError
        As `solve` does.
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
        self._is_default_pc = pc_name(options) in (COLUMNS_PC, REPRESENTER_PC)
        self._is_closed = False
        mesh, levels = problem.transport.mesh, problem.time.levels
        self._prints = mesh.comm.rank == 0
        self._watch = Stopwatch()
        with self._watch.phase("setup"):
            vertices = mesh.comm.allreduce(len(own_points(mesh)))
            is_box = isinstance(mesh, Box)
            check_memory(vertices, levels, mesh.comm, operator, pc_name(options), is_box)
            count = 3 * vertices * levels
            self._show(f"Solving for {count:,} unknowns with the {operator} operator")
            self._model = DiscreteTransport(problem.transport, problem.time)
            check_operator(operator, self._model)
            tell_of_crossings(problem.transport, self._model)
            discrete = self._discretise(problem, self._model)
            self.system_solver = SystemSolver(discrete, operator, options, options_prefix)
            # Options that cannot be used show now. Weights that are to be chosen need a new set-up.
            if options or not WeightScale(problem.regularisation, self._model).free:
                self.system_solver.outer  # noqa: B018

    @property
    def ksp(self) -> PETSc.KSP:
        """PETSc's outer solver. New weights, sensors or gaps bring a new one."""
        return self.system_solver.outer.ksp

    def solve(
        self,
        *,
        readings: Readings | None = None,
        regularisation: Regularisation | None = None,
        guess: Result | None = None,
        intervals: bool = False,
    ) -> Result:
        """Solves the problem, after putting these readings or weights in place of its own.

        Parameters
        ----------
        readings : Readings, optional
            New values at the same sensors, with the same gaps, reuse all of the set-up.
        regularisation : Regularisation, optional
            New weights reuse the spatial matrices and the coarse levels.
        guess : Result, optional
            The first iterate, on the same mesh and times. `RepresenterPC` and LU start from zero.
        intervals : bool
            As for `solve`, but off by default.

        Returns
        -------
        Result

        Raises
        ------
        InputError
            If the solver is closed, or the guess has another mesh or other times.
        ConvergenceError
            If the solve stops short of its tolerance. Its `result` is the last iterate.
        """
        self._pose(readings, regularisation)
        unknowns = self._first_iterate(guess)
        search, outcome = self._fit(unknowns, guess)
        is_exact = search is None or self._problem.transport.exact
        corrections = Corrections([] if is_exact else variable_parts(self._model))
        if corrections.parts and outcome.failure is None and can_tell(self._problem.regularisation):
            outcome, gain = self._correct(corrections, unknowns, outcome)
            if outcome.failure is None and gain > NEW_WEIGHTS:
                self._change_to(self._problem.regularisation, corrections)
                search, outcome = self._fit(unknowns, None)
        return self._result(unknowns, outcome, search, corrections, intervals)

    def close(self) -> None:
        """Frees the solver's memory, which in parallel PETSc would otherwise keep."""
        self._is_closed = True
        self.system_solver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _pose(self, readings: Readings | None, regularisation: Regularisation | None) -> None:
        if self._is_closed:
            raise InputError("this solver is closed")
        problem = replace(
            self._problem,
            readings=readings or self._problem.readings,
            regularisation=regularisation or self._problem.regularisation,
        )
        earlier = self.system_solver.discrete
        is_corrected = earlier.model is not self._model
        if (
            readings
            or regularisation
            or is_corrected
            or self.system_solver.system.active_set is not None
        ):
            with self._watch.phase("setup"):
                lent = None if is_corrected else earlier
                self.system_solver.change_to(self._discretise(problem, self._model, lent))
        self._problem = problem

    def _discretise(
        self, problem: Problem, model: DiscreteTransport, earlier: DiscreteProblem | None = None
    ) -> DiscreteProblem:
        if problem.regularisation.places is not None:
            raise InputError("listed places have no space-time system to keep: use `solve`")
        first = WeightScale(problem.regularisation, model).first()
        return DiscreteProblem(
            replace(problem, regularisation=first), model, earlier, self._is_default_pc
        )

    def _first_iterate(self, guess: Result | None) -> np.ndarray:
        with self._watch.phase("setup"):
            return unknowns_of(guess, self.system_solver.discrete)

    def _fit(self, unknowns: np.ndarray, guess: Result | None) -> tuple[Search | None, Outcome]:
        search, failed = self._choose_weights(unknowns, guess)
        has_guess = bool(guess) or isinstance(search, WeightSearch)
        if search is not None and failed is None and self._needs_price():
            failed, has_guess = self._choose_price(unknowns, has_guess), True
        return search, failed or self._iterate(unknowns, has_guess)

    def _correct(
        self, corrections: Corrections, unknowns: np.ndarray, outcome: Outcome
    ) -> tuple[Outcome, float]:
        """Solves again for each step that the readings call for, with the same weights.

        Also returns the factor by which the squared misfit fell. A step whose solve fails is
        taken back, and stays as a doubt.
        """
        solver, misfits = self.system_solver, []
        for left in reversed(range(MOST_CORRECTIONS)):
            before = solver.discrete
            with self._watch.phase("corrections"):
                before.in_stated_units(fields := unknowns.copy())
                before.add_given_values(fields)
                residuals = before.residuals(fields[..., C], before.observations.data)
                misfits.append(before.observations.inner(residuals, residuals))
                step = next_step(solver, fields[..., C], corrections)
                if not (left and self._model.mesh.comm.bcast(corrections.is_called_for(step))):
                    break
                corrections.values += step
                self._show(f"Correcting the transport: {corrections}")
                self._change_to(before.problem.regularisation, corrections)
                unknowns[:] = solver.discrete.unknowns_of(fields.copy())
            latest = self._iterate(unknowns, has_guess=True)
            if latest.failure is not None and not latest.is_interrupted:
                corrections.values -= step
                solver.change_to(before, keep_pace=True)
                unknowns[:] = before.unknowns_of(fields)
                break
            if (outcome := latest).is_interrupted:
                break
        corrections.doubt(step)
        return outcome, misfits[0] / (misfits[-1] or np.inf)

    def _change_to(self, regularisation: Regularisation, corrections: Corrections) -> None:
        transport, time = corrections.applied(self._problem.transport), self._problem.time
        problem = Problem(transport, time, self._problem.readings, regularisation)
        discrete = self._discretise(problem, DiscreteTransport(transport, time))
        self.system_solver.change_to(discrete, keep_pace=True)

    def _choose_weights(
        self, unknowns: np.ndarray, guess: Result | None
    ) -> tuple[Search | None, Outcome | None]:
        """The search, if the weights are automatic, and the outcome of a trial that failed."""
        free = WeightScale(self._problem.regularisation, self._model).free
        self.system_solver.is_automatic = bool(free)
        if not free:
            return None, None
        with self._watch.phase("weights"):
            self._show("Choosing the weights")
            solver, asked = self.system_solver, self._problem.regularisation
            if has_few_data(solver.discrete):
                likeliest = LikeliestWeights(solver, asked, self._show)
                return likeliest, likeliest.run()
            search = WeightSearch(solver, asked, unknowns, self._show)
            if guess and (progress := guess.figures.get("weight_choice", {}).get("progress")):
                search.resume(progress)
            return search, search.run()

    def _needs_price(self) -> bool:
        asked, readings = self._problem.regularisation, self._problem.readings
        is_open = asked.price == AUTO and asked.penalty != "compact"
        return is_open and asked.nonnegative and readings.shares_background

    def _choose_price(self, unknowns: np.ndarray, has_guess: bool) -> Outcome | None:
        """Returns the outcome of its solve, if that fails."""
        with self._watch.phase("weights"):
            return choose_price(self.system_solver, unknowns, has_guess)

    def _iterate(self, unknowns: np.ndarray, has_guess: bool) -> Outcome:
        solver, penalty = self.system_solver, self.system_solver.discrete.penalty
        if penalty.steady_is_cheap and self._prints:
            notice(
                "beta_space is so weak that steady patterns between the sensors cost almost "
                f"nothing, and can swamp the source; about {penalty.slowest_wave:.0e} would keep "
                "them out"
            )
        with self._watch.phase("setup"):
            share = solver.outer.share_not_kept
        if share and self._prints:
            notice(
                f"{max(share, 0.01):.0%} of the subdomains' factors do not fit in -schwarz_memory "
                f"{solver.outer.options.get('schwarz_memory')} (GB), so each iteration computes "
                "them again, which is slow"
            )
        aim = Aim(has_guess, gain=LEAST_GAIN if has_guess else 1, show=self._show)
        with self._watch.phase("solve"):
            if self._problem.regularisation.nonnegative:
                return solve_nonnegative(solver, unknowns, aim)
            return solver.solve(solver.right_hand_side(), unknowns, aim)

    def _result(
        self,
        unknowns: np.ndarray,
        outcome: Outcome,
        search: Search | None,
        corrections: Corrections,
        intervals: bool,
    ) -> Result:
        """Raises it within an error if the solve failed."""
        settings = {"operator": self._operator_name, "options": self.system_solver.outer.options}
        choice = None
        if search is not None and search.trials:
            choice = search.record() | ({"progress": search.progress()} if outcome.failure else {})
        with self._watch.phase("solve"):
            result = harvest(self.system_solver.discrete, unknowns, outcome, settings, choice)
        result.figures |= corrections.figures()
        if intervals and outcome.failure is None:
            with self._watch.phase("intervals"):
                self._show("Finding the intervals")
                add_intervals(result, self.system_solver, corrections)
        result.seconds, self._watch = self._watch.seconds, Stopwatch()
        if outcome.failure is not None:
            kind = Interrupted if outcome.is_interrupted else ConvergenceError
            raise kind(outcome.failure, result)
        return result

    def _show(self, message: str) -> None:
        if self._prints:
            log.info(message)
