"""Tables of named places: points or beams, in lengths or in degrees."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.checks import listed
from .coordinates import axes_of, coordinates
from .quantities import CaseUnits
from .roles import roles_in
from .table import Table, matches
from .table_format import TableFormat

SUMMARIES: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys(["total", "sum"], np.sum),
    **dict.fromkeys(["mean", "average"], np.mean),
}


class Positions(NamedTuple):
    table: Table
    names: list[str]
    points: np.ndarray
    ends: np.ndarray  # of beams; NaN for a point


def read_positions(
    form: TableFormat,
    units: CaseUnits,
    kind: str = "sensor",
    own: Mapping[str, str] = {},
    may_repeat: bool = False,
) -> Positions:
    """`own` has patterns of further titles, by role."""
    wanted = f"{listed('name', *units.axes)}, " + (
        "or name, latitude, longitude and height"
        if units.takes_degrees
        else "in the mesh's coordinates"
    )

    def layout_of(titles: list[str]) -> Sequence[str]:
        roles = roles_in(form, titles)
        return axes_of(form, roles, units) if "sensor" in roles else ()

    table = Table(form, lambda titles: bool(layout_of(titles)), wanted, own)
    place, axes = table.place("sensor"), layout_of(table.titles)
    far_axes = tuple(f"{axis}2" for axis in axes)
    if len(axes) == 1:  # a row that lacks its one coordinate would pass for a note
        lacks_place = matches(table.cells(table.place("x")), "(?i)^(nan|#?n/?a|null|none)?$")
        table.keep(~lacks_place | matches(table.cells(place), "^$"), "no position")
    table.keep_data_rows(list(map(table.place, axes)))
    table.check_settings([*axes, *far_axes, "radius", *own], ["sensor", "crs"])
    points = coordinates(table, axes, units, may_have_gaps=False)
    ends = np.full(points.shape, np.nan)
    if any(role.endswith("2") and role[0] not in "xyz"[len(axes) :] for role in table.roles):
        ends = coordinates(table, far_axes, units, may_have_gaps=True)
        if (is_partial := np.isnan(ends).any(axis=1) & ~np.isnan(ends).all(axis=1)).any():
            raise table.row_error(is_partial.argmax(), "the beam's far end lacks a coordinate")

    if (is_nameless := matches(table.cells(place), "^$")).any():
        raise table.row_error(is_nameless.argmax(), f"the {kind} has no name")
    names, first = table.cells(place).to_pylist(), dict[str, int]()
    for index, name in enumerate(names):
        if first.setdefault(name, index) != index and not may_repeat:
            raise table.row_error(
                index, f"the {kind} {name} is in row {table.rows[first[name]]} too"
            )
    check_no_sum(table, names[-1], points)
    return Positions(table, names, points, ends)


def check_no_sum(table: Table, last_name: str, values: np.ndarray) -> None:
    """A spreadsheet's last row may sum up the others, which `values` has too."""
    summarise = SUMMARIES.get(last_name.lower().rstrip("s:"))
    if (
        summarise
        and len(values) > 1
        and np.allclose(values[-1], summarise(values[:-1], axis=0), 1e-3)
    ):
        raise table.row_error(
            len(values) - 1, "this sums up the rows above; list it in `skip_rows`"
        )
