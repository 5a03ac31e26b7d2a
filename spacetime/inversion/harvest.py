"""From a solve's unknowns to a result, which keeps nothing of the discrete problem."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..discrete.model import DiscreteTransport
from ..discrete.observations import Observations
from ..discrete.optimality import DiscreteProblem
from ..problem.statement import Problem
from ..problem.transport import describe
from ..results.file import FORMAT, SensorFit
from ..results.instruments import Instruments
from ..results.saved import Result
from .layout import SpaceLayout
from .outer_solver import Outcome


def harvest(
    discrete: DiscreteProblem,
    unknowns: np.ndarray,
    outcome: Outcome,
    solver: Mapping[str, Any],
    weight_choice: Mapping[str, Any] | None,
) -> Result:
    """Takes over `unknowns`, which are in the problem's own units and without given values."""
    problem, seen = discrete.problem, discrete.observations
    discrete.in_stated_units(unknowns)
    discrete.add_given_values(unknowns)
    concentration, adjoint, source = np.moveaxis(unknowns, 2, 0)
    figures = {
        "format": FORMAT,
        "unknowns": discrete.system.sizes[1],
        "converged": outcome.failure is None,
        "iterations": outcome.iterations,
        "residual": outcome.residual,
        "beta_time": discrete.penalty.weights[0],
        "beta_space": problem.regularisation.beta_space,
        **({} if weight_choice is None else {"weight_choice": weight_choice}),
    }
    fit = _sensor_fit(seen, concentration)
    result = as_result(problem, seen, (concentration, adjoint, source), fit, figures, solver)
    result.is_interrupted = outcome.is_interrupted
    if problem.regularisation.region is not None:
        result.may_emit = ~discrete.penalty.is_outside
    if discrete.penalty.loading:
        result.flux = discrete.penalised(source)
    if not isinstance(problem.regularisation.price, str):
        figures["price"] = problem.regularisation.price
    if discrete.penalty.beta_initial is not None:
        figures["beta_initial"] = discrete.penalty.beta_initial
        own = discrete.model.capacities @ concentration[:, 0]
        figures["initial_amount"] = discrete.model.mesh.comm.allreduce(own)
    return result


def as_result(
    problem: Problem,
    seen: Observations,
    fields: tuple[np.ndarray, np.ndarray, np.ndarray],
    fit: SensorFit,
    figures: dict[str, Any],
    solver: Mapping[str, Any],
) -> Result:
    """From the concentration, the adjoint and the source. `figures` gain what any result has."""
    model = seen.model
    figures["ranks"] = model.mesh.comm.size
    figures["misfit"] = float(np.sqrt(np.nanmean((fit.modelled - fit.measured) ** 2)))
    settings = {
        "transport": describe(problem.transport),
        "time": vars(problem.time),
        "sensors": len(problem.readings.names),
        "regularisation": describe(vars(problem.regularisation)),
        "solver": solver,
        "converged": figures["converged"],
    }
    if problem.readings.shares_background:
        settings["background"] = "common"
    known = vars(seen).get("sensitivity")
    result = Result(
        SpaceLayout(model.space, model.matrix(model.mass)),
        problem.time.times,
        *fields,
        fit,
        settings,
        figures,
        {},
        partial(_sensitivity, problem) if known is None else known.copy,
        problem,
        instruments=Instruments.of(problem.readings),
    )
    if problem.readings.shares_background:
        figures["background"] = float(fit.background[0])
    if result.is_steady:
        figures["rate"] = float(result.rates[0])
    else:
        figures["amount"] = float(result.rates @ result.counted_durations)
        figures["last_reading"] = result.times[fit.last_level]
    return result


def _sensor_fit(seen: Observations, concentration: np.ndarray) -> SensorFit:
    readings, modelled = seen.readings, seen.modelled(concentration)
    offsets = seen.offsets(seen.data - modelled)
    background = readings.background + offsets[:, 0] / readings.factor
    return SensorFit(readings.names, readings.positions, background, seen.data - offsets, modelled)


def _sensitivity(problem: Problem) -> np.ndarray:
    model = DiscreteTransport(problem.transport, problem.time)
    return Observations(problem.readings, model).sensitivity
