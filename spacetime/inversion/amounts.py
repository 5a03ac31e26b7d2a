"""The intervals that a result holds: of the amounts, and of the emission in time."""

from typing import Any

import numpy as np

from ..results.solution import Solution
from ..runtime.errors import ConvergenceError, InputError
from .corrections import Corrections
from .error_model import ErrorModel, Interval
from .hessian import Fields, InverseHessian
from .system_solver import SystemSolver

# The residual of a solve for a variance, and about the relative error that it leaves in that.
TOLERANCE = 1e-4


def add_intervals(result: Solution, solver: SystemSolver, corrections: Corrections) -> None:
    """Or else the reason why there are none."""
    try:
        found = Fields(result.source, result.concentration)
        errors, inverse = (
            ErrorModel(solver.discrete, found, corrections),
            InverseHessian(solver, TOLERANCE),
        )
        figures: dict[str, Any] = {"error_scale": errors.scale, "mesh_error": errors.mesh_share}
        if solver.discrete.penalty.has_source:
            figures |= _named(_total(result), _emitted(result, errors, inverse, solver))
        if solver.discrete.penalty.beta_initial is not None:
            figures |= _named("initial_amount", _initial(result, errors, inverse))
        result.figures |= figures | {"interval_iterations": inverse.iterations}
    except (InputError, ConvergenceError) as error:
        result.figures["no_intervals"], result.rate_bounds = str(error), None


def _total(result: Solution) -> str:
    return "rate" if result.is_steady else "amount"


def _emitted(
    result: Solution, errors: ErrorModel, inverse: InverseHessian, solver: SystemSolver
) -> Interval:
    """A value that the bound holds at zero cannot be less, but may be more. So the lower end is
    found among the free values, and the upper one among all."""
    volumes, shares = errors.discrete.model.volumes, result.counted_durations
    weights, value = np.outer(volumes, shares), result.figures[_total(result)]
    response = inverse.times(weights)
    shifts = errors.shifts(response)
    interval = errors.interval(value, weights, 0 * volumes, response, shifts)
    if solver.system.active_set is not None:
        solver.change_to(solver.discrete, keep_pace=True)
        response = inverse.times(weights)
        interval = errors.interval(value, weights, 0 * volumes, response, shifts)._replace(
            low=interval.low
        )
    result.determined = errors.determined(response.adjoint, result.sensors.last_level)
    rates, margins = result.rates, np.array([[value - interval.low], [interval.high - value]])
    if not result.is_steady:
        margins = np.array(2 * [errors.rate_margins(shares, response, shifts)])
    floor = 0 if errors.discrete.problem.regularisation.nonnegative else -np.inf
    bounds = np.maximum([rates - margins[0], rates + margins[1]], floor)
    result.rate_bounds = np.where(shares > 0, bounds, np.nan)
    return interval._replace(low=max(interval.low, floor))


def _initial(result: Solution, errors: ErrorModel, inverse: InverseHessian) -> Interval:
    weights, none = errors.discrete.model.capacities, np.zeros(result.source.shape)
    response = inverse.times(0.0, weights)
    shifts = errors.shifts(response)
    return errors.interval(result.figures["initial_amount"], none, weights, response, shifts)


def _named(name: str, interval: Interval) -> dict[str, float]:
    return {f"{name}_{part}": getattr(interval, part) for part in ("low", "high", "deviation")}
