"""Where on a site a leak may be."""

from collections.abc import Callable

import numpy as np

from ..problem.lattice import lattice_cells
from ..runtime.errors import InputError
from .record import Record

PLACES = 900  # that a scan tries
LATTICE = (64, 64, 48)  # on which a region is looked up
# Takes the x, y and z of a lattice, and tells which of its points are inside.
Region = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Ground:
    """`lower` and `upper` bound the part of the box that is in the region."""

    def __init__(
        self, record: Record, lower: np.ndarray, upper: np.ndarray, region: Region
    ) -> None:
        self.box, self._cell = (lower, upper), (upper - lower) / LATTICE
        axes = [
            low + (np.arange(n) + 0.5) * cell
            for low, n, cell in zip(lower, LATTICE, self._cell, strict=True)
        ]
        self._is_inside = np.broadcast_to(region(*axes), LATTICE)
        if not self._is_inside.any():
            raise InputError("the region holds no part of the site")
        inside = np.argwhere(self._is_inside)
        self.lower, self.upper = (
            lower + self._cell * k for k in (inside.min(axis=0), inside.max(axis=0) + 1)
        )
        self.area = self._is_inside.any(axis=2).sum() * self._cell[:2].prod()

        # In each column, the allowed height that is nearest to that of low equipment.
        columns = np.argwhere(self._is_inside.any(axis=2))
        stride = max(round(np.sqrt(len(columns) / PLACES)), 1)
        columns = columns[((columns - columns[0]) % stride == 0).all(axis=1)]
        heights = np.where(self._is_inside[*columns.T], abs(axes[2] - 1.5), np.inf).argmin(axis=1)
        self.places = lower + (np.column_stack([columns, heights]) + 0.5) * self._cell
        # A leak of this rate stands well out of the noise at a third of the site's extent.
        self.typical_rate = 1.5 * record.faintest * (record.extent / 3) ** 2

    def allows(self, points: np.ndarray) -> np.ndarray:
        cells = np.floor((points - self.box[0]) / self._cell).astype(int)
        is_within = ((cells >= 0) & (cells < LATTICE)).all(axis=-1)
        return (
            is_within
            & self._is_inside[*np.moveaxis(np.clip(cells, 0, np.subtract(LATTICE, 1)), -1, 0)]
        )

    def mesh(self, counts: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Vertices and tetrahedra, for the map of what would have been found."""
        upper = self.upper - 1e-6 * self._cell
        axes = map(np.linspace, self.lower + 1e-6 * self._cell, upper, counts)
        vertices = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        return vertices, lattice_cells(counts)
