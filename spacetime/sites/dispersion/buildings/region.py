"""Where a source may be among buildings: in the air around them, or on their roofs."""

import numpy as np
import shapely

from ....problem.buildings import Buildings
from ...wind.grid import WindGrid
from ..ground import FARTHEST, Condition, Ground


class BuiltGround(Ground):
    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        condition: Condition,
        extent: float,
        buildings: Buildings,
        grid: WindGrid,
    ) -> None:
        centre = grid.from_site((lower + upper) / 2)
        room = min(abs(grid.planes[a][[0, -1]] - centre[a]).min() for a in (0, 1))
        self.farthest = float(np.clip(2 * room / np.hypot(*(upper - lower)[:2]), 1, FARTHEST))
        self._buildings, self._built = buildings, shapely.union_all(buildings.outlines)
        self._walls = self._built.boundary
        shapely.prepare([self._built, self._walls])
        super().__init__(lower, upper, condition, extent)

    def violations(self, points: np.ndarray) -> np.ndarray:
        found, (inside, _, depths) = super().violations(points), self._in_buildings(points)
        if inside.size:
            excess = found[inside, :1] * found[inside, 1:] + depths
            lengths = np.linalg.norm(excess, axis=1, keepdims=True)
            found[inside] = np.hstack([lengths, excess / (lengths + 1e-30)])
        return found

    def _floors(self, points: np.ndarray) -> np.ndarray:
        floors, (inside, own, _) = np.zeros(len(points)), self._in_buildings(points)
        floors[inside] = own
        return floors

    def _in_buildings(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points within an outline; the floor of the nearest air, which is the roof or the
        ground beyond the nearest wall; and the way from that air to the point."""
        inside = np.flatnonzero(shapely.contains_xy(self._built, *points.T[:2]))
        if not inside.size:
            return inside, np.empty(0), np.empty((0, 3))
        own, depths = points[inside], np.zeros((inside.size, 3))
        ways = shapely.shortest_line(self._walls, shapely.points(own[:, :2]))
        depths[:, :2] = own[:, :2] - shapely.get_coordinates(ways)[::2]
        roofs = self._buildings.roofs(*own.T[:2])
        is_up = (roofs - own[:, 2] < np.hypot(*depths.T[:2])) & (roofs < self.upper[2])
        depths[is_up] = np.outer(np.minimum(own[:, 2] - roofs, 0)[is_up], [0, 0, 1])
        return inside, roofs * is_up, depths
