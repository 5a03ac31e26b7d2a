"""The features of a vector file, which GDAL reads, as the rows of a table."""

import gzip
import json
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import shapely

from ..runtime.errors import InputError, NoRows, notice
from ..runtime.files import to_json
from .cells import Cells, Score, no_titles, only_fitting
from .table_format import TableFormat
from .text import decode, read_bytes
from .titles import likely_role_of, unit_in

SUFFIXES = r"\.(shp|shz|zip|gpkg|km[lz]|gml|gpx|fgb|gdb|osm|pbf|dxf|mif|sqlite|(geo)?parquet)"
GZIP = b"\x1f\x8b"
FLAT = ("x", "y", "longitude", "latitude")
Features = tuple[pa.Table, str, str | None]  # with the title of the geometry, and its system


def is_vector(path: Path) -> bool:
    return bool(re.fullmatch(rf"{SUFFIXES}|\.(geo)?json\w*", path.suffix.lower())) or _is_json(path)


def feature_cells(form: TableFormat, kinds: str) -> Cells:
    """Of the layer whose geometry has this pattern, such as "Polygon"."""
    with _explaining_errors(form.file):
        read = _layer if re.fullmatch(SUFFIXES, form.file.suffix.lower()) else _geojson
        read = _parquet if form.file.suffix.lower().endswith("parquet") else read
        table, geometry, crs = read(form, kinds)
    if not table.num_rows:
        raise NoRows(f"{form.file} has no features")
    shapes = shapely.from_wkb(table[geometry].to_pylist(), on_invalid="ignore")
    columns = {t: _as_text(table[t]) for t in table.column_names if t != geometry}
    rows = np.arange(1, len(shapes) + 1)
    cells = Cells(list(columns), list(columns.values()), rows, [], ",")
    return replace(cells, shapes=shapes, crs=form.crs or crs)


def point_cells(form: TableFormat, score: Score, wanted: str) -> Cells:
    """A row for each point, each line between two points, and each corner of a polygon.

    A third coordinate is the ground's elevation, unless KML says that it counts from the ground.
    """
    from pyproj import CRS

    cells = feature_cells(form, "Polygon" if form.corners else "Point|LineString")
    assert cells.shapes is not None
    kinds, counts = shapely.get_dimensions(cells.shapes), shapely.get_num_coordinates(cells.shapes)
    if form.corners:
        is_bad = (kinds == 1) | (shapely.get_num_geometries(cells.shapes) != 1)
    else:
        is_bad = (counts != kinds + 1) | (kinds < 0)
    if is_bad.any():
        cause = "no single polygon" if form.corners else "no point, and no line between two points"
        raise InputError(f"{form.file}: feature {is_bad.argmax() + 1} is {cause}")
    points, index = shapely.get_coordinates(cells.shapes, include_z=True, return_index=True)
    near = np.flatnonzero((np.diff(index, prepend=-1) > 0) | form.corners)
    roles = {title: likely_role_of(title) or "" for title in cells.titles}
    own = {t: c.take(index[near]) for t, c in zip(cells.titles, cells.columns, strict=True)}
    own = {title: each for title, each in own.items() if roles[title].strip("2") not in FLAT}
    is_angular = cells.crs is not None and CRS(cells.crs).is_geographic
    titles = [*(FLAT[2:] if is_angular else FLAT[:2]), "third coordinate"]
    height = form.columns.get("z") or next((t for t in own if roles[t] == "z"), None)
    modes = set(own["altitudeMode"].to_pylist()) if "altitudeMode" in own else set()
    titles[2] = "z" if height is None and modes == {"relativeToGround"} else titles[2]
    is_beam = kinds[index[near]] == 1
    ends = np.where(is_beam[:, None], points[near + is_beam], np.nan)
    for mark, each in {"": points[near], "2": ends}.items():
        if not np.isnan(each).all():
            own |= {
                t + mark: _as_text(pa.chunked_array([each[:, k]])) for k, t in enumerate(titles)
            }
    if is_beam.any() and height in own and "z2" not in roles.values():
        own[f"z2 ({unit_in(str(height))})"] = pc.if_else(is_beam, own[str(height)], "")
    if not score(list(own)):
        raise no_titles(form, wanted, [list(own)])
    rows = cells.rows[index[near]]
    return replace(cells, titles=list(own), columns=list(own.values()), rows=rows, shapes=None)


def _is_json(path: Path) -> bool:
    """Whatever its name: Microsoft's footprints come as .csv.gz."""
    start = read_bytes(path, 4096)
    with suppress(zlib.error):
        start = zlib.decompressobj(wbits=31).decompress(start)
    return start.lstrip(b"\xef\xbb\xbf\xff\xfe\0\x1e \t\r\n").startswith(b"{")


def _layer(form: TableFormat, kinds: str) -> Features:
    import pyogrio  # here, because most cases have no such file

    def fits(layer: str) -> bool:
        first = pyogrio.raw.read(form.file, layer=layer, max_features=100, columns=[])[2]
        shapes = shapely.from_wkb([] if first is None else first, on_invalid="ignore")
        return any(re.search(kinds, each.geom_type) for each in shapes if each is not None)

    if form.file.suffix.lower() in (".osm", ".pbf") and kinds == "Polygon" and not form.layer:
        layers = ["multipolygons", "lines"]  # GDAL has tanks and parts of buildings among the lines
    else:
        layers = [only_fitting(form, "layer", pyogrio.list_layers(form.file)[:, 0].tolist(), fits)]
    read = [pyogrio.read_arrow(form.file, layer=each, encoding=form.encoding) for each in layers]
    table, meta = pa.concat_tables([t for _, t in read], promote_options="permissive"), read[0][0]
    return table, meta["geometry_name"] or "wkb_geometry", meta["crs"]


def _geojson(form: TableFormat, kinds: str) -> Features:
    import pyogrio

    content = read_bytes(form.file)
    content = gzip.decompress(content) if content.startswith(GZIP) else content
    text = decode(form.file, content, form.encoding).replace("\x1e", "").strip()
    # Of a feature to a line, GDAL would pass over a broken one, and over any that has no type.
    if re.match(r"\{.*\}[ \t]*\n", text):
        features = ",".join(filter(str.strip, text.split("\n")))
        text = f'{{"type": "FeatureCollection", "features": [{features}]}}'
    if '"FeatureCollection"' in text:
        text = re.sub(r'"geometry"\s*:', r'"type": "Feature", \g<0>', text)
    meta, table = pyogrio.read_arrow(text.encode(), return_fids=True, DATE_AS_STRING="YES")
    ids, table = table.column(0), table.remove_column(0)
    if "id" not in table.column_names and ids[:1].to_pylist() != [0]:  # the file's own numbers
        table = table.append_column("id", ids)
    return table, "wkb_geometry", meta["crs"]


def _parquet(form: TableFormat, kinds: str) -> Features:
    """Overture's own format, for which pyogrio's GDAL is built without a driver."""
    import pyarrow.parquet

    table = pyarrow.parquet.read_table(form.file)
    geo = json.loads(table.schema.metadata[b"geo"])
    crs = geo["columns"][geo["primary_column"]].get("crs", "EPSG:4326")
    return table, geo["primary_column"], to_json(crs) if isinstance(crs, dict) else crs


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    with suppress(pa.ArrowException):
        return column.cast(pa.string()).fill_null("")
    texts = ["" if each is None else to_json(each) for each in column.to_pylist()]
    return pa.chunked_array([texts], pa.string())


@contextmanager
def _explaining_errors(path: Path) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except (InputError, ImportError):
            raise
        except Exception as error:  # each driver has errors of its own
            cause = re.sub(r"'?/vsimem/\S+ ?|; It might help.*", "", str(error))
            raise InputError(f"{path} is no vector file that can be read: {cause}") from None
    for remark in {str(each.message) for each in caught if "DATE_AS_" not in str(each.message)}:
        notice(f"{path}: {remark}")
