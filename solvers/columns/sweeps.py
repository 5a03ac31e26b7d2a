"""Multiplicative sweeps over time columns."""

import numpy as np

from ..tensor.compiler import Struct
from ..tensor.packing import PackedSystem


def schedule(packed: PackedSystem) -> tuple[np.ndarray, np.ndarray]:
    """Each owned vertex's batch, and its lane there. A batch holds no two neighbours."""
    owned = packed.system.vertices.owned
    batch, lane, *scratch = np.zeros((5, owned + 1), np.int32)
    packed.kernels.call("schedule", packed.operator(), batch, lane, *scratch)
    return batch[:owned], lane[:owned]


class ColumnSweeps:
    """Solves the owned columns, batch by batch. Other ranks' columns count as they were."""

    def __init__(self, packed: PackedSystem, damping: np.ndarray) -> None:
        self._packed, self.operator = packed, packed.operator()
        system, kernels = packed.system, packed.kernels
        batch, lane = schedule(packed)
        members = np.full((batch.max(initial=-1) + 1, kernels.lanes), -1, np.int32)
        members[batch, lane] = np.arange(len(batch))
        factors = np.vstack([packed.time.reshape(-1, system.levels), ~system.fixed_levels.T]).T
        level_of_batch = system.fields + 2 + system.fields**2, kernels.lanes
        self._sweep = Struct(
            self.operator,
            len(members),
            members,
            np.pad(batch, (0, len(packed.halo.ghosts)), constant_values=len(members)),
            (system.diagonals / packed.sizes).astype(kernels.dtype),
            damping.astype(kernels.dtype),
            np.ascontiguousarray(factors, kernels.dtype),
            packed.create_columns(kernels.lanes),
            kernels.zeros(kernels.padded_levels + 2, *level_of_batch)[1:],
        )

    def relax(self, rhs: np.ndarray, x: np.ndarray, backward: bool, from_zero: bool) -> None:
        self._packed.kernels.call("relax", self._sweep, rhs, x, backward, from_zero)
