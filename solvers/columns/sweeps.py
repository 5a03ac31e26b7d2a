"""Multiplicative sweeps over time columns."""

import numpy as np

from ..tensor.compiler import Record
from ..tensor.packing import PackedSystem


def schedule(packed: PackedSystem) -> tuple[np.ndarray, np.ndarray]:
    """Each owned vertex's batch, and its lane there. A batch holds no two neighbours."""
    owned = packed.system.vertices.owned
    batch, lane, *scratch = np.zeros((4, owned + 1), np.int32)
    packed.kernels.call("schedule", owned, packed.starts, packed.neighbours, batch, lane, *scratch)
    return batch[:owned], lane[:owned]


class ColumnSweeps:
    """Solves the owned columns, batch by batch. Other ranks' columns count as they were."""

    def __init__(self, packed: PackedSystem, damping: np.ndarray) -> None:
        self._packed = packed
        system, kernels = packed.system, packed.kernels
        batch, lane = schedule(packed)
        members = np.full((batch.max(initial=-1) + 1, kernels.lanes), -1, np.int32)
        members[batch, lane] = np.arange(len(batch))
        batch_shape = (
            kernels.lanes,
            system.fields + 1 + (system.pins is not None),
            kernels.padded_levels,
        )
        self._sweep = Record(
            packed.operator,
            len(members),
            members,
            np.pad(batch, (0, len(packed.halo.ghosts)), constant_values=len(members)),
            (system.diagonals / packed.sizes).astype(kernels.dtype),
            damping.astype(kernels.dtype),
            kernels.zeros(*batch_shape),
            kernels.zeros(*batch_shape),
            kernels.zeros(system.levels, system.fields**2, kernels.lanes),
        )

    def relax(self, rhs: np.ndarray, x: np.ndarray, backward: bool, from_zero: bool) -> None:
        self._packed.kernels.call("relax", self._sweep, rhs, x, backward, from_zero)
