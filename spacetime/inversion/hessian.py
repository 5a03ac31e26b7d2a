"""Solving with the cost's Hessian, which is the optimality system with another right-hand side."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..discrete.optimality import C, F, G
from ..discrete.prior_noise import PriorNoise
from ..runtime.errors import ConvergenceError
from .outer_solver import Aim
from .system_solver import SystemSolver


class Fields(NamedTuple):
    """As (owned vertices, levels)."""

    source: np.ndarray
    concentration: np.ndarray


class Response(NamedTuple):
    """The same, with the adjoint."""

    source: np.ndarray
    concentration: np.ndarray
    adjoint: np.ndarray


class InverseHessian:
    """Among the values that a bound has left free. `tolerance` counts if it is the looser one."""

    def __init__(self, solver: SystemSolver, tolerance: float = 0.0) -> None:
        self._solver, self._tolerance, self.iterations = solver, tolerance, 0

    def times(
        self,
        of_source: np.ndarray | float,
        of_initial: np.ndarray | float = 0.0,
        data: np.ndarray | None = None,
        state_load: np.ndarray | None = None,
    ) -> Response:
        """For a gradient by the source and by the initial concentration, and that of any data.

        A `state_load` joins the state equation, and the source is fitted to what it causes.
        """
        discrete, system = self._solver.discrete, self._solver.system
        rows, unknowns = np.zeros(system.shape), np.zeros(system.shape)
        discrete.add_to_gradient(rows, of_source, of_initial)
        if data is not None:
            discrete.add_data(rows, data - discrete.observations.offsets(data))
        if state_load is not None:
            rows[..., C] += state_load / discrete.scaling.rows[C]
        system.clear_constrained(rows)
        outcome = self._solver.solve(rows, unknowns, Aim(tolerance=self._tolerance))
        self.iterations += outcome.iterations
        if outcome.failure is not None:
            raise ConvergenceError(outcome.failure)
        del rows
        discrete.in_stated_units(unknowns)
        return Response(unknowns[..., F], unknowns[..., C], unknowns[..., G])

    def draws(self, scale: float, count: int, seed: int) -> Iterator[Fields]:
        """With the mean 0, and `scale` times this inverse for their covariance.

        Each is the response to noise on the readings and on the prior's mean, which is exact for a
        linear problem (Bardsley et al., SIAM J. Sci. Comput. 36, 2014).
        """
        discrete, size = self._solver.discrete, np.sqrt(scale)
        noise, weights = PriorNoise(discrete), discrete.observations.sensor_weights
        spread = 1 / np.sqrt(discrete.time.step * np.where(weights > 0, weights, np.nan))
        for number in range(count):
            random = np.random.default_rng([seed, number])
            data = size * spread * random.standard_normal(weights.shape)
            of_source, of_initial = noise.draw(random)
            response = self.times(size * of_source, size * of_initial, data)
            yield Fields(response.source, response.concentration)
