"""The weighted sums in time of what the sensors see of a steady source, on the whole mesh."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .dissection import Dissection
from .elimination import Elimination

# Chebyshev's first-degree inverse of mass / lumped mass, whose eigenvalues lie in [1/5, 1].
MASS_INVERSE = 15 / 3.5, -12.5 / 3.5
SENSORS_AT_ONCE = 256
# How much longer an operation takes on blocks of sensors than within the fronts.
BLOCKS_SLOWER = 1.4
BYTES_PER_VERTEX = 2e3  # of the sparse matrices

Piece = Callable[[], tuple[Any, np.ndarray]]  # gives an index into the covariance, and its values


class Sums:
    """Sum k is H (current + z_k previous)^-1 source. The prior's covariance is nearly mass^-1."""

    def __init__(
        self,
        points: np.ndarray,
        is_free: np.ndarray,
        inverse_volumes: np.ndarray,
        matrices: list[sp.csr_array],
        evaluation: sp.csr_array,
    ) -> None:
        """`matrices` are current, previous, source and mass. 1 / volume is 0 off the region."""
        current, previous, source, self._mass = matrices
        free = np.flatnonzero(is_free)
        graph = (abs(current) + abs(previous) + abs(self._mass))[free][:, free]
        self._dissection = Dissection(graph + graph.T, points[free], evaluation[:, free])
        self._rows = rows = free[self._dissection.order]
        self.current, self.previous = current[rows][:, rows], previous[rows][:, rows]
        self._source, self._inverse_volumes = source[rows], inverse_volumes[:, None]
        # With no SUPG and no region, the source's matrix cancels the prior's exactly.
        ratio = self._source.sum() / self._mass[rows].sum()
        mismatch = abs(self._source - ratio * self._mass[rows]).sum(axis=1)
        is_mass = (mismatch <= 1e-13 * abs(self._source).sum(axis=1)).all()
        self._in_masses = ratio if is_mass and inverse_volumes.all() else None
        self.sensors, self.eliminations = evaluation.shape[0], list[Elimination]()

    def needed_bytes(self, count: int) -> float:
        widest = max(front.size + len(front.border) for front in self._dissection.fronts)
        blocks = min(self.sensors, SENSORS_AT_ONCE) * (len(self._rows) + count**2 * self.sensors)
        numbers = count * self._dissection.entries + 5 * max(widest**2, blocks)
        return 8 * numbers + BYTES_PER_VERTEX * len(self._rows)

    def make_room(self, count: int) -> None:
        self.eliminations = [Elimination(self._dissection) for _ in range(count)]

    def factorise(self, number: int, ratio: float) -> None:
        self.eliminations[number].factorise(self.current + ratio * self.previous)

    def read(self, sources: np.ndarray, count: int) -> np.ndarray:
        """The first sums: (count, sensors, sources)."""
        driven = self._source @ sources
        return np.array([each.read(driven) for each in self.eliminations[:count]])

    def through_prior(self, sources: np.ndarray) -> np.ndarray:
        """The prior's covariance times the mass matrix times these."""
        return sources if self._in_masses else self._without_mass(self._mass @ sources)

    def source_of(self, adjoint: np.ndarray) -> np.ndarray:
        """The prior's covariance times what the adjoint adds to the source's equation."""
        if not self._in_masses:
            return self._without_mass(self._source.T @ adjoint)
        sources = np.zeros((self._mass.shape[0], adjoint.shape[1]))
        sources[self._rows] = self._in_masses * adjoint
        return sources

    def pieces(self, ranks: int) -> list[Piece]:
        """Of the covariance of the sums: (sum, sensor, sum, sensor), for the lower triangle."""
        count = len(self.eliminations)
        pairs = [(row, column) for row in range(count) for column in range(row + 1)]
        in_blocks = (len(pairs) + count) * self.sensors * 2 * self._dissection.entries
        in_fronts = len(pairs) * sum(
            2 * front.size * len(front.border) * (2 * len(front.border) + front.size)
            for front in self._dissection.fronts
        )
        if self._in_masses and in_fronts < BLOCKS_SLOWER * in_blocks:
            driven = self._in_masses * self._source[:, self._rows]
            return [partial(self._of_pair, driven, *pair) for pair in pairs]
        parts = min(ranks * -(-self.sensors // (ranks * SENSORS_AT_ONCE)), self.sensors)
        return [partial(self._of_sensors, k) for k in np.array_split(range(self.sensors), parts)]

    def _of_pair(self, driven: sp.csr_array, row: int, column: int) -> tuple[Any, np.ndarray]:
        values = self.eliminations[row].covariance(driven, self.eliminations[column])
        return np.s_[row, :, column], values

    def _of_sensors(self, some: np.ndarray) -> tuple[Any, np.ndarray]:
        count = len(self.eliminations)
        values = np.zeros((count, len(some), count, self.sensors))
        weights = np.equal.outer(np.arange(self.sensors), some)
        for row, each in enumerate(self.eliminations):
            seen = self.read(self.source_of(each.adjoint(weights)), row + 1)
            values[row, :, : row + 1] = seen.transpose(2, 0, 1)
        return np.s_[:, some], values

    def _without_mass(self, loads: np.ndarray) -> np.ndarray:
        """Nearly the inverse of the mass matrix within the source's region. Overwrites `loads`."""
        loads *= self._inverse_volumes
        sources = self._mass @ loads
        sources *= MASS_INVERSE[1] * self._inverse_volumes
        loads *= MASS_INVERSE[0]
        sources += loads
        return sources
