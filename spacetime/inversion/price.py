"""The price on the amount that tells a common background from sources.

A source that is not negative can follow the noise upward only. With the background set too low it
can follow it both ways, and a source upstream makes up the difference. So the best fit has too low
a background, and emits far too much. A price of twice the noise's pull stops that, as in the lasso
(Tibshirani, J. R. Stat. Soc. B 58, 1996). It takes about two standard errors off each true source.
"""

from dataclasses import replace

import numpy as np

from ..discrete.optimality import C, DiscreteProblem, F
from ..discrete.sensitivity import sensitivity
from ..runtime.errors import InputError
from .error_model import ErrorModel
from .hessian import Fields
from .outer_solver import Aim, Outcome
from .system_solver import SystemSolver

DRAWS, TOLERANCE = 4, 1e-4
DEVIATIONS = 2.0


def choose_price(solver: SystemSolver, unknowns: np.ndarray, has_guess: bool) -> Outcome | None:
    """Leaves the solver at that price. A solve with no bound, which may fail, tells the noise."""
    discrete = solver.discrete
    outcome = solver.solve(solver.right_hand_side(), unknowns, Aim(has_guess, TOLERANCE))
    if outcome.failure is not None:
        return outcome
    discrete.in_stated_units(values := unknowns.copy())
    discrete.add_given_values(values)
    try:
        scale = ErrorModel(discrete, Fields(values[..., F], values[..., C])).scale
    except InputError:  # there is no noise to follow
        return None
    price = DEVIATIONS * _pull_of_noise(discrete, scale)
    asked = replace(discrete.problem.regularisation, price=price)
    priced = DiscreteProblem(
        replace(discrete.problem, regularisation=asked), discrete.model, discrete
    )
    solver.change_to(priced, keep_pace=True)
    return None


def _pull_of_noise(discrete: DiscreteProblem, scale: float) -> float:
    """The root mean square of what noise of this scale would gain by a unit amount at any place."""
    model, seen, random = discrete.model, discrete.observations, np.random.default_rng(0)
    weights = np.where(seen.sensor_weights > 0, seen.sensor_weights, np.nan)
    volumes, squares = model.volumes * ~discrete.penalty.is_outside, 0.0
    for _ in range(DRAWS):
        noise = random.standard_normal(weights.shape) * np.sqrt(scale / (model.time.step * weights))
        squares += volumes @ sensitivity(model, *seen.spread(noise)) ** 2 / DRAWS
    return float(
        np.sqrt(model.mesh.comm.allreduce(squares) / model.mesh.comm.allreduce(volumes.sum()))
    )
