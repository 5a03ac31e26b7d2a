"""GeoJSON, and its points as the rows of a table."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ..runtime.checks import some_of
from ..runtime.errors import InputError
from .cells import Cells, Score
from .table_format import TableFormat
from .text import decode, read_bytes
from .titles import likely_role_of, unit_in

FLAT = ("x", "y", "longitude", "latitude")


def is_geojson(path: Path) -> bool:
    start = read_bytes(path, 64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
    return path.suffix.lower() in (".geojson", ".json") or start.startswith(b"{")


def parsed(path: Path, encoding: str | None) -> dict[str, Any]:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if any(entries[key] != value for entries in [dict(pairs)] for key, value in pairs):
            raise ValueError(f"a key is given twice among {some_of(key for key, _ in pairs)}")
        return dict(pairs)

    text = decode(path, read_bytes(path), encoding)
    try:
        content = json.loads(text, object_pairs_hook=once_each)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid GeoJSON: {error}") from None
    if not isinstance(content, dict) or "type" not in content:
        raise InputError(f"{path} is no GeoJSON; export it as a FeatureCollection")
    return content


def feature_cells(form: TableFormat, score: Score, wanted: str) -> Cells:
    """A row for each feature, with its properties. A line between two points is a beam."""
    content = parsed(form.file, form.encoding)
    features = content.get("features") if content["type"] == "FeatureCollection" else [content]
    system = json.dumps(content["crs"]) if content.get("crs") else ""
    has_system = bool(form.crs) or (bool(system) and "CRS84" not in system)
    if has_system and not form.crs and "EPSG" not in system.upper():
        raise InputError(f"{form.file}: the coordinate system {system} is not known; set `crs`")
    rows = []
    for number, feature in enumerate(features if isinstance(features, list) else [None], start=1):
        try:
            rows.append(_row(feature, FLAT[:2] if has_system else FLAT[2:], "z" in form.columns))
        except (KeyError, TypeError, ValueError, AttributeError):
            raise InputError(
                f"{form.file}: feature {number} is no point, and no line between two points"
            ) from None
    titles = list(dict.fromkeys(title for row in rows for title in row))
    if not score(titles):
        raise InputError(
            f"{form.file} needs points with {wanted}; it has {some_of(map(repr, titles), 8)}"
        )
    columns = [pa.chunked_array([[_text(row.get(title)) for row in rows]]) for title in titles]
    return Cells(titles, columns, np.arange(1, len(rows) + 1), [[system]], ",")


def _row(feature: Any, axes: tuple[str, ...], is_height_named: bool) -> dict[str, Any]:
    """A property that gives the height counts before a third coordinate, which is above the sea."""
    properties, geometry = feature.get("properties") or {}, feature["geometry"]
    roles = {title: likely_role_of(title) or "" for title in properties}
    row = {title: each for title, each in properties.items() if roles[title].strip("2") not in FLAT}
    if "sensor" not in roles.values() and "id" in feature:
        row["id"] = feature["id"]
    points = geometry["coordinates"]
    points = {"Point": [points], "MultiPoint": points[:2], "LineString": points}[geometry["type"]]
    if len(points) != 1 + (geometry["type"] == "LineString"):
        raise ValueError
    height = next((title for title, role in roles.items() if role == "z"), None)
    for mark, (first, second, *third) in zip(("", "2"), points, strict=False):
        row |= {axes[0] + mark: float(first), axes[1] + mark: float(second)}
        if height is None and third and not is_height_named:
            row[f"z{mark}"] = third[0]
        elif height and mark and "z2" not in roles.values():
            row[f"z2 ({unit_in(height)})"] = properties[height]
    return row


def _text(value: Any) -> str:
    return "" if value is None else str(value)
