"""Where a source may be on open ground: on the site, or beyond its fence."""

from collections.abc import Callable

import numpy as np

from ...problem.lattice import lattice_cells
from ...runtime.errors import InputError

PLACES = 400  # on the site, that a scan tries
LATTICE = (96, 96, 120)  # on which a region is looked up
MAP_VERTICES = (21, 21, 3)
# Beyond the fence: the rings of a scan, and the farthest place, in half diagonals.
RINGS, BEARINGS, FARTHEST = (1.1, 1.8, 3.5), 36, 8.0
HEIGHT = 1.5  # metres above the ground or a roof: the usual one of a leak
# Takes the x, y and z of a lattice, and tells which of its points are inside.
Condition = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Ground:
    """The site is the part of a box that meets a condition. `extent` is that of the sensors."""

    farthest, walls_met, beyond = FARTHEST, 3, "may lie beyond the site"

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, condition: Condition, extent: float
    ) -> None:
        self._corner, self._cell, self.extent = lower, (upper - lower) / LATTICE, extent
        axes = [
            low + (np.arange(n) + 0.5) * cell
            for low, n, cell in zip(lower, LATTICE, self._cell, strict=True)
        ]
        is_inside = np.broadcast_to(condition(*axes), LATTICE)
        if not is_inside.any():
            raise InputError(
                "the region holds no part of the site, or none that is wider than "
                f"{self._cell[:2].max():.2g} m. Widen it, or narrow the `box` under [domain]."
            )
        inside = [np.flatnonzero(is_inside.any(axis=other)) for other in ((1, 2), (0, 2), (0, 1))]
        self.lower = lower + self._cell * [each[0] for each in inside]
        self.upper = lower + self._cell * [each[-1] + 1 for each in inside]
        self._is_site = is_site = np.asarray(is_inside.any(axis=2))
        self.is_fenced = not is_site.all()
        self.area = is_site.sum() * self._cell[:2].prod()
        self.resolution = extent / 30
        self.apart = 4 * self.resolution

        # The lowest and the highest place of each column.
        ends = is_inside.argmax(axis=2), LATTICE[2] - is_inside[..., ::-1].argmax(axis=2)
        self._heights = lower[2] + self._cell[2] * np.stack(ends, axis=-1)
        self._heights[~is_site] = self._beyond = lower[2], self.upper[2]
        self.centre, self.half = (lower + upper)[:2] / 2, (upper - lower)[:2] / 2
        self.radius = float(np.linalg.norm((upper - lower)[:2])) / 2
        self.places = self._scanned_places()

    def violations(self, points: np.ndarray) -> np.ndarray:
        columns, is_within = self._columns(points)
        floors, tops = np.where(is_within[:, None], self._heights[columns], self._beyond).T
        offsets = points[:, :2] - self.centre
        distances = np.hypot(*offsets.T) + 1e-30
        excess = np.empty((len(points), 3))
        excess[:, :2] = (
            offsets * np.maximum(1 - self.farthest * self.radius / distances, 0)[:, None]
        )
        excess[:, 2] = points[:, 2] - np.minimum(np.maximum(points[:, 2], floors), tops)
        lengths = np.sqrt(np.sum(excess**2, axis=1, keepdims=True))
        return np.hstack([lengths, excess / (lengths + 1e-30)])

    def usual_heights(self, points: np.ndarray) -> np.ndarray:
        return np.clip(self._floors(points) + HEIGHT, self.lower[2], self.upper[2])

    def _floors(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points))

    def is_on_site(self, points: np.ndarray) -> np.ndarray:
        columns, is_within = self._columns(points)
        return is_within & self._is_site[columns]

    def mesh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        margin = 1e-6 * self._cell
        axes = map(np.linspace, self.lower + margin, self.upper - margin, MAP_VERTICES)
        vertices = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        is_allowed = self.is_on_site(vertices) & (self.violations(vertices)[:, 0] == 0)
        return vertices, lattice_cells(MAP_VERTICES), is_allowed

    def _columns(self, points: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        cells = np.floor((points[:, :2] - self._corner[:2]) / self._cell[:2])
        inside = np.minimum(np.maximum(cells, 0), LATTICE[0] - 1)
        return tuple(inside.T.astype(int)), (inside == cells).all(axis=1)

    def _scanned_places(self) -> np.ndarray:
        columns = np.argwhere(self._is_site)
        stride = max(round(np.sqrt(len(columns) / PLACES)), 1)
        columns = columns[((columns - columns[0] - stride // 2) % stride == 0).all(axis=1)]
        around = np.outer(RINGS, np.exp(2j * np.pi * np.arange(BEARINGS) / BEARINGS)).ravel()
        flat = np.vstack(
            [
                self._corner[:2] + (columns + 0.5) * self._cell[:2],
                self.centre + self.radius * np.column_stack([around.real, around.imag]),
            ]
        )
        places = np.column_stack([flat, np.full(len(flat), np.inf)])
        places[:, 2] = self.usual_heights(places)
        violations = self.violations(places)
        return places - violations[:, :1] * violations[:, 1:]
