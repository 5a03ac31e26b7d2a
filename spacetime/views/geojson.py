"""Leaks and their 90% regions for a map program, as in RFC 7946."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from ..problem.geography import project
from ..results.leaks import FoundLeaks
from ..runtime.files import to_json

NEIGHBOURS = 40  # by whose distance a draw's density is judged


def write_geojson(path: Path, leaks: FoundLeaks, rows: list[dict[str, Any]]) -> None:
    """`rows` are those of leaks.csv."""
    features, outlines = [], {}
    for row, draws in zip(rows, leaks.draws, strict=True):
        if (source := row.get("source", row["leak"])) not in outlines:
            x, y = _outline(draws[:, :2]).T
            outlines[source] = region(*project(leaks.settings["centre"], x, y, inverse=True))
        shapes = {
            "leak": {"type": "Point", "coordinates": [row["longitude"], row["latitude"]]},
            "90% region": outlines[source],
        }
        features += [
            {"type": "Feature", "geometry": shape, "properties": {"kind": kind, **row}}
            for kind, shape in shapes.items()
        ]
    path.write_text(to_json({"type": "FeatureCollection", "features": features}) + "\n")


def region(longitudes: np.ndarray, latitudes: np.ndarray) -> dict[str, Any]:
    """One that crosses 180 degrees is cut there, as section 3.1.9 asks."""
    ring = np.column_stack([np.unwrap(longitudes, period=360), latitudes])
    if (abs(ring[:, 0]) <= 180).all():
        return {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()]]}
    import shapely  # here, so that `invert` does not wait for it

    world = shapely.box(-180, -90, 180, 90)
    turned = [shapely.Polygon(ring + np.array([turn, 0])) for turn in (-360, 0, 360)]
    parts = shapely.get_parts(shapely.intersection(shapely.make_valid(turned), world))
    rings = [
        np.array(shapely.geometry.polygon.orient(part).exterior.coords)
        for part in parts
        if part.area
    ]
    return {"type": "MultiPolygon", "coordinates": [[each.tolist()] for each in rings]}


def _outline(draws: np.ndarray) -> np.ndarray:
    """The hull of the densest nine tenths, anticlockwise."""
    scaled = draws / draws.std(axis=0)
    sparseness = KDTree(scaled).query(scaled, [NEIGHBOURS])[0][:, 0]
    dense = draws[sparseness <= np.quantile(sparseness, 0.9)]
    return dense[ConvexHull(dense, qhull_options="QJ").vertices]
