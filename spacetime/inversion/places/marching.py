"""Marching the state equation for many loads at once. Every rank holds the whole mesh."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from ...discrete.model import DiscreteTransport
from ...discrete.step_matrices import StepMatrices
from ...solvers.tensor.distribution import own_rows
from ...solvers.tensor.panels import Factors, PanelAlgebra, PanelSolver

TOLERANCE = 1e-8


class WholeMarch:
    """Initial and boundary values are zero. Arrays are (all vertices, columns)."""

    def __init__(self, model: DiscreteTransport) -> None:
        self._model, self._matrices = model, StepMatrices(model, None)
        self._is_free = ~model.vertices.allgather(model.is_fixed)[:, None]
        self._mass = self.whole(model.matrix(model.mass))
        self._volumes = self._mass.sum(axis=1)[:, None]
        # In one and two dimensions, factors that serve all steps are the quicker way.
        is_direct = model.space.dimension < 3 and self._matrices.is_steady
        self._algebra = None if is_direct else PanelAlgebra(self._mass, TOLERANCE, model.mesh.comm)
        self._fill(0)

    def whole(self, own: sp.csr_array) -> sp.csr_array:
        return sp.vstack(self._model.mesh.comm.allgather(own), "csr")

    def levels(self, load_in: Callable[[int], np.ndarray], first: int = 0) -> Iterator[np.ndarray]:
        """The concentration at the end of each step from the `first`, for each step's load."""
        state = None
        for step in range(first, self._model.time.steps):
            if step != self._step and not self._matrices.is_steady:
                self._fill(step)
            load = load_in(step) if state is None else load_in(step) - self._previous @ state
            state = self._solve(load * self._is_free, state)
            yield state

    def from_shares(self, shares: np.ndarray) -> np.ndarray:
        """The present step's load from a mean rate of 1, which the vertices have these shares of.

        SUPG tests the source too. For its part alone, each share is spread under its hat function.
        """
        step, spread = self._model.time.step, shares / self._volumes
        return step * (shares - self._mass @ spread) - 2 * (self._from_source @ spread)

    def _fill(self, step: int) -> None:
        self._step, matrices = step, self._matrices
        matrices.move_to(step)
        parts = matrices.current, matrices.previous, matrices.from_source
        current, self._previous, self._from_source = (self.whole(own_rows(m)) for m in parts)
        self._solver = (
            Factors(current) if self._algebra is None else PanelSolver(self._algebra, current.data)
        )

    def _solve(self, load: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        if isinstance(self._solver, Factors):
            return self._solver.solve(load)
        assert self._algebra is not None
        state, width = np.empty(load.shape), self._algebra.width
        for first in range(0, load.shape[1], width):
            own, count = slice(first, first + width), min(width, load.shape[1] - first)
            panel, solution = self._algebra.new_values(), self._algebra.new_values()
            panel[:, :count] = load[:, own]
            if guess is not None:
                solution[:, :count] = guess[:, own]
            self._solver.solve(panel, solution, self._algebra.kernels.zeros(width))
            state[:, own] = solution[:, :count]
        return state

    @property
    def is_steady(self) -> bool:
        """Whether all steps have the same matrices."""
        return self._matrices.is_steady
