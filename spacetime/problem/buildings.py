"""A site's buildings: upright prisms on flat ground, in metres."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely.geometry.polygon import orient

from ..runtime.checks import point_text
from ..runtime.errors import InputError

# Metres. What is mounted on a wall or a roof may be listed this far inside it.
ON_THE_WALL = 0.05
TALLEST = 500.0  # metres


class Building(NamedTuple):
    name: str
    outline: shapely.Polygon | shapely.MultiPolygon
    height: float


class Buildings:
    """They may touch or overlap; the higher one then counts."""

    def __init__(self, buildings: Iterable[Building]) -> None:
        self.each = list(buildings)
        self.heights = np.array([each.height for each in self.each])
        self.outlines = np.array([each.outline for each in self.each], object)
        self._tree = shapely.STRtree(self.outlines)

    def roofs(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The height of what stands at each point of the plan, or 0."""
        roofs, points = np.zeros(np.shape(x)), shapely.points(np.ravel(x), np.ravel(y))
        point, building = self._tree.query(points, "intersects")
        np.maximum.at(roofs.reshape(-1), point, self.heights[building])
        return roofs

    def highest_within(self, lower: np.ndarray, upper: np.ndarray) -> float:
        is_within = shapely.intersects(self.outlines, shapely.box(*lower[:2], *upper[:2]))
        return float(self.heights[is_within].max(initial=0))

    def check_outside(
        self, kind: str, names: Sequence[str], points: np.ndarray, ends: np.ndarray | None = None
    ) -> None:
        """With `ends`, each is a beam from its point to its end."""
        inner = shapely.buffer(self.outlines, -ON_THE_WALL)
        tree = shapely.STRtree(inner)
        for name, start, end in zip(names, points, points if ends is None else ends, strict=True):
            is_upright = np.array_equal(start[:2], end[:2])
            plan = shapely.Point(start[:2]) if is_upright else shapely.LineString([start, end])
            for k in tree.query(plan, "intersects").tolist():
                building, lowest = self.each[k], min(start[2], end[2])
                if not is_upright:
                    within = shapely.points(shapely.get_coordinates(plan.intersection(inner[k])))
                    shares = shapely.line_locate_point(plan, within, normalized=True)
                    lowest = np.min(start[2] + shares * (end[2] - start[2]))
                if lowest < building.height - ON_THE_WALL:
                    how = "is inside" if np.array_equal(start, end) else "has a beam through"
                    raise InputError(
                        f"{kind} {name} at {point_text(start)} {how} the building "
                        f"{building.name}, which is {building.height:g} m high. Heights count from "
                        "the ground; move it out, or onto the roof."
                    )

    def record(self) -> list[dict[str, Any]]:
        """For a result's settings. Each polygon is its outer ring, and then those of its yards."""
        return [
            {
                "name": name,
                "height": height,
                "centre": list(shapely.point_on_surface(outline).coords[0]),
                "polygons": [
                    [list(map(list, ring.coords)) for ring in shapely.get_rings(orient(part))]
                    for part in shapely.get_parts(outline)
                ],
            }
            for name, outline, height in self.each
        ]
