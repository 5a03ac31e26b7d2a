"""Intervals for a user's own quantities, and samples of the source."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..discrete.sensitivity import gradients
from ..results.solution import Solution
from ..runtime.checks import check_whole_number, numbers
from ..runtime.errors import InputError, on_every_rank
from .corrections import Corrections
from .error_model import ErrorModel, Interval
from .hessian import Fields, InverseHessian, Response
from .solver import Solver
from .tangents import tangent_fields


class Posterior:
    """What else the readings allow. Use it in a ``with`` block, or `close` it.

    Each interval and each sample costs one solve.

    Parameters
    ----------
    result : Result
        One that was just solved, and has no listed places.
    operator : {"tensor", "assembled"}
        Kronecker factors, or Firedrake's assembled matrix, which PETSc's own preconditioners need.
    solver_parameters : mapping, optional
        PETSc options. As in Firedrake, the command line overrides them.
    options_prefix : str
        That of these options on the command line.

    Raises
    ------
    InputError
        If the result is stored or has not converged, or its penalty is "compact".
    """

    def __init__(
        self,
        result: Solution,
        *,
        operator: str = "tensor",
        solver_parameters: Mapping[str, object] | None = None,
        options_prefix: str = "",
    ) -> None:
        if result.problem is None:
            raise InputError("a stored result has no problem: solve again, with it as the guess")
        if result.places is not None:
            raise InputError("a result at listed places has its intervals in `places`")
        if not result.converged:
            raise InputError("the solve did not converge, so its result has no posterior")
        self._found = Fields(result.source, result.concentration)
        self._solver = Solver(
            result.problem,
            operator=operator,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
        )
        self._inverse = InverseHessian(self._solver.system_solver)
        try:
            discrete, corrections = (
                self._solver.system_solver.discrete,
                Corrections.of(result.figures),
            )
            self._errors = ErrorModel(discrete, self._found, corrections)
        except InputError:
            self.close()
            raise

    @property
    def scale(self) -> float:
        """The covariance is this times the inverse of the cost's Hessian."""
        return self._errors.scale

    def interval(self, source: ArrayLike = 0.0, concentration: ArrayLike = 0.0) -> Interval:
        """For the sum over all ranks of the result's two fields, times these weights.

        Parameters
        ----------
        source, concentration : float or array
            Weights that broadcast to (owned vertices, levels).

        Returns
        -------
        Interval
            It has `value`, the 90% bounds `low` and `high`, and the Gaussian's `deviation`.
        """
        model, found = self._errors.discrete.model, self._found
        comm = model.mesh.comm
        weights = on_every_rank(
            comm, lambda: self._checked(source=source, concentration=concentration)
        )
        value = comm.allreduce(sum(map(np.vdot, weights, found)))
        of_source, of_initial = weights.source, np.zeros(model.vertices.owned)
        if comm.allreduce(int(weights.concentration.any())):
            through_state, of_initial = gradients(model, weights.concentration)
            of_source = of_source + through_state
        response = self._inverse.times(of_source, of_initial)
        shifts = comm.allreduce(np.array([sum(map(np.vdot, weights, t)) for t in self._tangents]))
        return self._errors.interval(float(value), of_source, of_initial, response, shifts)

    @cached_property
    def _tangents(self) -> list[Response]:
        solver, parts = self._solver.system_solver, self._errors.corrections.parts
        return list(tangent_fields(solver, self._found.concentration, parts))

    def samples(self, count: int, seed: int = 0) -> Iterator[Fields]:
        """Yields draws from the Gaussian posterior, each with a `source` and a `concentration`.

        Parameters
        ----------
        count : int
            How many.
        seed : int
            Fixes the random numbers.
        """
        check_whole_number("the number of samples", count, least=0)
        check_whole_number("the seed", seed, least=0)
        changes = self._inverse.draws(self.scale, count, seed)
        return (Fields(*map(np.add, self._found, change)) for change in changes)

    def close(self) -> None:
        """Frees the solver's memory."""
        self._solver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _checked(self, **weights: ArrayLike) -> Fields:
        shape, checked = self._found.source.shape, []
        for name, given in weights.items():
            values = numbers(f"the weights of the {name}", given)
            fits = values.ndim in (0, 2) and all(
                size in (1, wanted) for size, wanted in zip(values.shape, shape, strict=False)
            )
            if not fits or not np.isfinite(values).all():
                raise InputError(
                    f"the weights of the {name} must be finite, and broadcast to (owned vertices, "
                    f"levels) = {shape}; their shape is {values.shape}"
                )
            checked.append(np.broadcast_to(values, shape))
        return Fields(*checked)
