"""The blocks of the optimality system on the whole mesh, without its constrained vertices."""

from collections.abc import Hashable
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..tensor.system import KroneckerTerm, System, tridiagonal
from .marching import March, Roles, in_space, in_time, terms_between


class Blocks:
    """What depends on neither the weights nor the active set. `of` shares it.

    A datum is a sensor at a level where its weight is not zero.
    """

    def __init__(self, system: System) -> None:
        self._system, self.roles, self.comm = system, Roles.of(system), system.vertices.comm
        self._whole = [sp.vstack(self.comm.allgather(each), "csr") for each in system.matrices]
        is_free = system.vertices.allgather(~system.fixed_vertices)
        self.free = [np.flatnonzero(each) for each in is_free.T]  # by field
        self.size = float(np.linalg.norm(np.ptp(system.vertices.allgather(system.coordinates), 0)))
        self.evaluation = sp.csr_array(system.sensors.evaluation[:, self.free[self.roles.state]])
        self.data = np.nonzero(system.sensors.weights)  # their sensors, and their levels
        self.has_source = len(self.free[self.roles.source]) > 0
        self.cut = cache(self._cut)
        self.kept: dict[Hashable, Any] = {}  # factors and products that all weights share

    @classmethod
    def of(cls, system: System) -> "Blocks":
        if __name__ not in system.reusable:
            system.reusable[__name__] = cls(system)
        return system.reusable[__name__]

    @cached_property
    def forward(self) -> March:
        return self._march(self.roles.state)

    @cached_property
    def backward(self) -> March:
        return self._march(self.roles.adjoint)

    def matrix(self, term: KroneckerTerm) -> sp.csr_array:
        return self.cut(term.matrix, term.row, term.column)

    def product(self, terms: list[KroneckerTerm], field: np.ndarray) -> np.ndarray:
        parts = (
            in_space(self.matrix(term), in_time(tridiagonal(term.bands).toarray(), field))
            for term in terms
        )
        return sum(parts, next(parts))

    def read(self, state: np.ndarray) -> np.ndarray:
        """(data, right-hand sides): the sensor term's first half, without its weights."""
        rule = tridiagonal(self._system.sensors.bands).toarray()
        return in_time(rule, in_space(self.evaluation, state))[self.data]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Its second half: from (data, right-hand sides) to the adjoint equation's loads."""
        by_sensor = np.zeros((*self._system.sensors.weights.shape, values.shape[1]))
        by_sensor[self.data] = values
        return in_space(self.evaluation.T, by_sensor)

    def _cut(self, matrix: int, row: int, column: int) -> sp.csr_array:
        return sp.csr_array(self._whole[matrix][self.free[row]][:, self.free[column]])

    def _march(self, field: int) -> March:
        own = terms_between(self._system, field, field)
        return March(self._system, field, list(map(self.matrix, own)))
