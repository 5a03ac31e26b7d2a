"""H B^-1, for the sensors' rows H and a matrix B in space, in dense blocks.

Eliminating B's columns from [B; H] adds -H B^-1 times B's rows to H's. So the multipliers alone
give H B^-1, in half the work of a solve. PETSc's direct solvers offer no such half.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...runtime.native import native
from .dissection import Dissection

# From a front's number, and its blocks of pivots, of their rows and of their columns.
Update = Callable[[int, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Elimination:
    """Rows are in the dissection's order. `values` are the multipliers, once they are computed."""

    def __init__(self, dissection: Dissection) -> None:
        self._dissection, self.values = dissection, np.empty(dissection.entries)
        shapes = [(len(front.border), front.size) for front in dissection.fronts]
        parts = np.split(self.values, np.cumsum([rows * columns for rows, columns in shapes])[:-1])
        self._blocks = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def factorise(self, matrix: sp.csr_array) -> None:
        """Pivots stay in their front, as they may if the symmetric part is definite."""

        def update(
            number: int, pivots: np.ndarray, rows: np.ndarray, columns: np.ndarray
        ) -> np.ndarray:
            return np.matmul(columns, np.linalg.inv(-pivots), out=self._blocks[number]) @ rows

        _condensed(self._dissection, sp.vstack([matrix, self._dissection.evaluation]), update)

    def read(self, loads: np.ndarray) -> np.ndarray:
        """-H B^-1 loads."""
        values = np.vstack([loads, np.zeros((self._dissection.sensors, loads.shape[1]))])
        columns = np.arange(loads.shape[1])
        for front, block in zip(self._dissection.fronts, self._blocks, strict=True):
            _extend_add(values, front.border, columns, block @ values[front.pivots])
        return values[len(loads) :].copy()

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `read`."""
        vertices = self._dissection.vertices
        values = np.empty((vertices + len(weights), weights.shape[1]))
        values[vertices:] = weights
        for front, block in zip(self._dissection.fronts[::-1], self._blocks[::-1], strict=True):
            np.matmul(block.T, values.take(front.border, axis=0), out=values[front.pivots])
        return values[:vertices]

    def covariance(self, matrix: sp.csr_array, other: "Elimination") -> np.ndarray:
        """read(matrix @ other.adjoint(identity)), for a matrix within the dissection's graph."""

        def update(
            number: int, pivots: np.ndarray, rows: np.ndarray, columns: np.ndarray
        ) -> np.ndarray:
            left, right = self._blocks[number], other._blocks[number]
            return np.hstack([left, columns + left @ pivots]) @ np.vstack([rows, right.T])

        sensors = self._dissection.sensors
        bordered = sp.block_diag([matrix, sp.csr_array((sensors, sensors))])
        return _condensed(self._dissection, bordered, update)


def _condensed(dissection: Dissection, matrix: sp.sparray, update: Update) -> np.ndarray:
    """What the fronts leave among the sensors, as each hands its border's update to its parent."""
    entries = sp.coo_array(matrix)
    earlier = np.minimum(entries.row, entries.col).astype(np.int64)
    order = np.argsort(earlier, kind="stable")
    starts = earlier[order].searchsorted([front.start for front in dissection.fronts])
    pending: list[tuple[np.ndarray, np.ndarray]] = []
    for number, own in enumerate(np.split(order, starts[1:])):
        front = dissection.fronts[number]
        members, size = np.append(np.arange(front.start, front.stop), front.border), front.size
        top = np.zeros((size, members.searchsorted(entries.shape[1])))
        side = np.zeros((len(front.border), size))
        rows, columns = (members.searchsorted(each[own]) for each in (entries.row, entries.col))
        values, is_top = entries.data[own], rows < size
        top[rows[is_top], columns[is_top]] = values[is_top]
        side[rows[~is_top] - size, columns[~is_top]] = values[~is_top]
        passed_on = []
        for border, block in (pending.pop() for _ in range(front.children)):
            places, count = members.searchsorted(border), border.searchsorted(front.stop)
            _extend_add(top, places[:count], places[: block.shape[1]], block)
            _extend_add(side, places[count:] - size, places[:count], block[count:])
            passed_on.append((places[count:] - size, block[count:, count:]))
        result = update(number, top[:, :size], top[:, size:], side)
        for places, block in passed_on:
            _extend_add(result, places, places[: block.shape[1]], block)
        pending.append((front.border, result))
    return pending[0][1]


def _extend_add(
    target: np.ndarray, rows: np.ndarray, columns: np.ndarray, block: np.ndarray
) -> None:
    """target[np.ix_(rows, columns)] += the block's first rows and columns."""
    if len(rows) and len(columns):
        places, stride = (
            (rows, len(rows), columns, len(columns)),
            block.strides[0] // block.itemsize,
        )
        kernels = native(__package__, "fronts.c")
        kernels.call("extend_add", target, target.shape[1], *places, block[0], stride)
