"""Leaks and their 90% regions for a map program, as in RFC 7946."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from ..problem.geography import project
from ..results.leaks import FoundLeaks

NEIGHBOURS = 40  # by whose distance a draw's density is judged


def write_geojson(path: Path, leaks: FoundLeaks, rows: list[dict[str, Any]]) -> None:
    """`rows` are those of leaks.csv."""
    features, outlines = [], {}
    for row, draws in zip(rows, leaks.draws, strict=True):
        if (source := row.get("source", row["leak"])) not in outlines:
            x, y = _outline(draws[:, :2]).T
            outlines[source] = project(leaks.settings["centre"], x, y, inverse=True).T.tolist()
        ring = outlines[source]
        shapes = {
            "leak": {"type": "Point", "coordinates": [row["longitude"], row["latitude"]]},
            "90% region": {"type": "Polygon", "coordinates": [[*ring, ring[0]]]},
        }
        features += [
            {"type": "Feature", "geometry": shape, "properties": {"kind": kind, **row}}
            for kind, shape in shapes.items()
        ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}) + "\n")


def _outline(draws: np.ndarray) -> np.ndarray:
    """The hull of the densest nine tenths, anticlockwise."""
    scaled = draws / draws.std(axis=0)
    sparseness = KDTree(scaled).query(scaled, [NEIGHBOURS])[0][:, 0]
    dense = draws[sparseness <= np.quantile(sparseness, 0.9)]
    return dense[ConvexHull(dense, qhull_options="QJ").vertices]
