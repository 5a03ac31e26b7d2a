"""One field's own equation, where all steps have the same matrices. Every rank holds it whole."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..tensor.system import System


def step_bands(system: System, field: int) -> np.ndarray | None:
    """(own terms, 3), if the field is given at one end of time, and its steps are all alike."""
    bands = np.array([term.bands for term in system.terms if term.row == term.column == field])
    is_given = system.fixed_levels[:, field]
    rows = bands[..., ~is_given]
    unused = 2 if is_given[0] else 0
    if is_given.sum() != 1 or not is_given[[0, -1]].any() or rows[:, unused].any():
        return None
    return rows[..., 0] if np.allclose(rows, rows[..., :1], rtol=1e-13, atol=0) else None


class SteadyMarch:
    """current u_n + carried u_m = load_n, with m the level before n in the field's direction."""

    def __init__(self, system: System, field: int, matrices: Sequence[sp.csr_array]) -> None:
        bands = step_bands(system, field)
        assert bands is not None
        is_forward = system.fixed_levels[0, field]
        self._order = np.flatnonzero(~system.fixed_levels[:, field])[:: 1 if is_forward else -1]
        self._is_free = is_free = system.vertices.allgather(~system.fixed_vertices[:, field])
        own = [matrices[t.matrix] for t in system.terms if t.row == t.column == field]
        current, self._carried = (
            sp.csr_array(sum(map(np.multiply, bands[:, band], own)))[is_free][:, is_free]
            for band in (1, 0 if is_forward else 2)
        )
        self._factors = splu(
            current.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}
        )

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Both are (vertices, levels)."""
        values, result = np.ascontiguousarray(load[self._is_free].T), np.zeros(load.shape)
        last = np.zeros(values.shape[1])
        for level in self._order if values.any() else ():
            values[level] = last = self._factors.solve(values[level] - self._carried @ last)
        result[np.ix_(self._is_free, self._order)] = values[self._order].T
        return result

    def impulses(self, loads: sp.csr_array, read: sp.csr_array, transposed: bool) -> np.ndarray:
        """(rows of `read`, columns of `loads`, levels, levels): for a load at the last index, what
        is read at the one before it. The transposed equation runs the other way in time."""
        order = self._order[:: -1 if transposed else 1]
        carried, load = self._carried.T if transposed else self._carried, loads[self._is_free]
        read, load = read[:, self._is_free], load.toarray()
        result = np.zeros((read.shape[0], load.shape[1], len(order) + 1, len(order) + 1))
        for lag in range(len(order)):
            values = self._factors.solve(load, "T" if transposed else "N")
            result[..., order[lag:], order[: len(order) - lag]] = (read @ values)[..., None]
            load = -(carried @ values)
        return result
