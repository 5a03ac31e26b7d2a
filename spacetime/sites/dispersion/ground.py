"""Where a source may be on open ground: on the site, or beyond its fence."""

from collections.abc import Callable

import numpy as np

from ...problem.lattice import lattice_cells
from ...runtime.errors import InputError

PLACES = 400  # on the site, that a scan tries
LATTICE = (96, 96, 120)  # on which a region is looked up
MAP_VERTICES = (21, 21, 3)
# Beyond the fence: the prior share of sources, and the rings of a scan, in half diagonals.
OFF_SITE, RINGS, BEARINGS = 0.1, (1.1, 1.8, 3.5), 36
FARTHEST = 8.0
HEIGHT, HEIGHT_SPREAD = 1.5, 2.5  # metres, of an unlisted leak
EQUIPMENT = np.array([1.2, 1.2, 0.2])  # metres
WAKE = np.array([1.8, 1.8, 0.3])  # metres, by which the flow round equipment shifts a plume
# Takes the x, y and z of a lattice, and tells which of its points are inside.
Condition = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Ground:
    """The site is the part of a box that meets a condition. `extent` is that of the sensors."""

    equipment, farthest = EQUIPMENT, FARTHEST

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
        self._area = is_site.sum() * self._cell[:2].prod()
        self.resolution = extent / 30

        # The lowest and the highest place of each column.
        ends = is_inside.argmax(axis=2), LATTICE[2] - is_inside[..., ::-1].argmax(axis=2)
        self._heights = lower[2] + self._cell[2] * np.stack(ends, axis=-1)
        self._heights[~is_site] = self._beyond = lower[2], self.upper[2]
        self._centre, self._half = (lower + upper)[:2] / 2, (upper - lower)[:2] / 2
        self._radius = float(np.linalg.norm((upper - lower)[:2])) / 2
        self.places = self._scanned_places()

    def violations(self, points: np.ndarray) -> np.ndarray:
        columns, is_within = self._columns(points)
        floors, tops = np.where(is_within[:, None], self._heights[columns], self._beyond).T
        offsets = points[:, :2] - self._centre
        distances = np.hypot(*offsets.T) + 1e-30
        excess = np.empty((len(points), 3))
        excess[:, :2] = (
            offsets * np.maximum(1 - self.farthest * self._radius / distances, 0)[:, None]
        )
        excess[:, 2] = points[:, 2] - np.minimum(np.maximum(points[:, 2], floors), tops)
        lengths = np.sqrt(np.sum(excess**2, axis=1, keepdims=True))
        return np.hstack([lengths, excess / (lengths + 1e-30)])

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Beyond the fence, each doubling of the distance is as likely as the last."""
        squares = np.sum((points[:, :2] - self._centre) ** 2, axis=1) + self._radius**2 / 4
        beyond = OFF_SITE / (2 * np.pi * np.log(2 * self.farthest) * squares)
        # The fence is soft, so that a fit feels it.
        outside = np.maximum(abs(points[:, :2] - self._centre) - self._half, 0)
        edge = np.clip(
            points[:, :2], *(self._centre + 0.999 * sign * self._half for sign in (-1, 1))
        )
        share = self.is_on_site(edge) / (1 + np.sum(outside**2, axis=1) / self.resolution**2) ** 2
        level = beyond + share * (1 - OFF_SITE) / self._area
        mean, spread = self._usual_heights(points)
        depth = min(self.upper[2] - self.lower[2], 1.7 * spread)
        return np.log(level / depth) - ((points[:, 2] - mean) / spread) ** 2 / 2

    def height_prior(self, point: np.ndarray) -> tuple[float, float]:
        mean, spread = self._usual_heights(point[None])
        return float(mean[0]), spread

    def _usual_heights(self, points: np.ndarray) -> tuple[np.ndarray, float]:
        low, high = self.lower[2], self.upper[2]
        return np.full(len(points), min(max(HEIGHT, low), high)), max(
            HEIGHT_SPREAD, (high - low) / 3
        )

    def is_on_site(self, points: np.ndarray) -> np.ndarray:
        columns, is_within = self._columns(points)
        return is_within & self._is_site[columns]

    def displacement(self, point: np.ndarray) -> np.ndarray:
        return WAKE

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
                self._centre + self._radius * np.column_stack([around.real, around.imag]),
            ]
        )
        places = np.column_stack([flat, np.full(len(flat), np.inf)])
        places[:, 2] = self._usual_heights(places)[0]
        violations = self.violations(places)
        return places - violations[:, :1] * violations[:, 1:]
