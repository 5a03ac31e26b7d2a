"""Footprints: for each reading, what a leak of unit rate at any place and step adds to it.

Readings are numbered step by step, and within a step by sensor. Gaps have their numbers too.

For the state equation A C = L f and a reading h . C, the footprint is L^T A^-T h (Pudykiewicz,
Atmos. Environ. 32, 1998).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....solvers.tensor.compiler import Struct
from .region import MeshRegion

# The kernels read and write whole vectors, up to this many values beyond the last reading.
PADDING = 8
LONG = 64  # steps at one rate, from which on their footprints are summed once and kept
KEPT_SUMS = 5e7  # bytes


class Block(NamedTuple):
    """One source step: `values[:, start : start + count]` are for the readings from `first` on."""

    values: np.ndarray
    start: int
    first: int
    count: int  # type: ignore[assignment]

    @property
    def readings(self) -> slice:
        return slice(self.first, self.first + self.count)

    def rows(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.values[rows, self.start : self.start + self.count]


def new_block_values(rows: int, columns: int) -> np.ndarray:
    return np.zeros(rows * columns + PADDING, np.float32)[:-PADDING].reshape(rows, columns)


class Footprints:
    _cache: Struct | None = None

    def __init__(self, region: MeshRegion, blocks: Sequence[Block], sensors: int) -> None:
        self.region, self.blocks, self.sensors = region, blocks, sensors
        self.steps, self.size = len(blocks), len(blocks) * sensors
        self._table = np.array(
            [
                [block.values.ctypes.data + 4 * block.start, block.values.shape[1], *block[2:]]
                for block in blocks
            ],
            np.int64,
        )
        self._sums: dict[tuple[bytes, int], np.ndarray] = {}

    def readings_of(self, rates: np.ndarray) -> np.ndarray:
        """For sources at the kept vertices whose rates are (vertices, steps)."""
        total = np.zeros(self.size)
        for block, of_step in zip(self.blocks, rates.T, strict=True):
            total[block.readings] += of_step @ block.rows(slice(None))
            self._let_go()
        return total

    def summed(self, rates: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(these kept vertices, readings), for a leak at each that has these rates in time."""
        total = np.zeros((len(self.region.kept[rows]), self.size), np.float32)
        for block, rate in zip(self.blocks, rates.astype(np.float32), strict=True):
            if rate:
                values = block.rows(rows)
                total[:, block.readings] += values if rate == 1 else rate * values
                self._let_go()
        return total

    def respond(self, points: np.ndarray, by_value: np.ndarray, by_slope: np.ndarray) -> np.ndarray:
        """Sums over the steps of the footprints at one point, or at one for each step.

        Each column of `by_value` weighs the footprints, and gives a row. Each of `by_slope` weighs
        their gradients, and gives three.
        """
        values, gradients = (np.array(each, np.float32, order="C") for each in (by_value, by_slope))
        out = np.zeros((values.shape[1] + 3 * gradients.shape[1], self.size + PADDING), np.float32)
        points, cells = np.ascontiguousarray(points, float), self.region.cells_near(points)
        if len(points) == 1 and self.steps >= LONG:
            self._take_steady_part(points, cells, values, gradients, out)
        self._read(
            "respond",
            *(self.region.record, self._table, self._cache, self.steps, len(points), points, cells),
            *(values.shape[1], values, gradients.shape[1], gradients, out, out.shape[1]),
        )
        return out[:, : self.size]

    def _take_steady_part(
        self,
        point: np.ndarray,
        cell: np.ndarray,
        values: np.ndarray,
        gradients: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Moves to `out` the steps that are weighed as the strongest is. A fit asks for those again
        and again at nearly the same place, and each vertex's sum over them stays the same."""
        both, region = np.hstack([values, gradients]), self.region
        level = both[both[:, 0].argmax()]
        if (is_steady := (both == level).all(axis=1)).sum() < LONG:
            return
        rows, weights = np.empty(region.widest, np.int32), np.empty((region.widest, 4))
        used = region.kernels.call("weigh_with_slopes", region.record, point, cell, rows, weights)
        sums = np.array([self._sum(is_steady, row) for row in rows[:used].tolist()])
        found, count = weights[:used].T @ sums.reshape(used, out.shape[1]), values.shape[1]
        out[:count] = np.outer(level[:count], found[0])
        out[count:] = np.kron(level[count:, None], found[1:])
        values[is_steady] = gradients[is_steady] = 0

    def _sum(self, is_on: np.ndarray, row: int) -> np.ndarray:
        if (total := self._sums.pop(key := (is_on.tobytes(), row), None)) is None:
            total = np.zeros(self.size + PADDING, np.float32)
            self._read("sum_row", self._table, self._cache, self.steps, is_on, row, total)
        self._sums[key] = total
        if len(self._sums) > KEPT_SUMS / total.nbytes:
            del self._sums[next(iter(self._sums))]
        return total

    def _read(self, kernel: str, *arguments: int | np.ndarray | Struct | None) -> None:
        if self.region.kernels.call(kernel, *arguments):
            raise OSError("the temporary file of the footprints cannot be read")

    def _let_go(self) -> None:
        """Of what has been read of `blocks`."""
