"""Multiplicative sweeps over time columns."""

import numpy as np

from .compiler import Record
from .packing import PackedSystem


class ColumnSweeps:
    """Solves each owned vertex's column in turn. Other ranks' columns count as they were."""

    def __init__(self, packed: PackedSystem, damping: np.ndarray) -> None:
        self._packed = packed
        system, kernels = packed.system, packed.kernels
        members = self._batches()
        batch_shape = (kernels.lanes, system.fields + 1, kernels.padded_levels)
        self._sweep = Record(
            packed.operator,
            len(members),
            members,
            system.diagonals.astype(kernels.dtype),
            damping.astype(kernels.dtype),
            kernels.zeros(*batch_shape),
            kernels.zeros(*batch_shape),
            kernels.zeros(system.levels, system.fields**2, kernels.lanes),
        )

    def relax(self, rhs: np.ndarray, x: np.ndarray, backward: bool) -> None:
        self._packed.kernels.call("relax", self._sweep, rhs, x, backward)

    def _batches(self) -> np.ndarray:
        """(batches, lanes) vertex numbers, -1 in unused lanes. A batch holds no two neighbours."""
        packed, kernels = self._packed, self._packed.kernels
        owned = packed.system.vertices.owned
        batch, lane, filled = np.zeros((3, owned + 1), np.int32)
        kernels.call("schedule", owned, packed.starts, packed.neighbours, batch, lane, filled)
        members = np.full((np.count_nonzero(filled), kernels.lanes), -1, np.int32)
        members[batch[:owned], lane[:owned]] = np.arange(owned)
        return members
