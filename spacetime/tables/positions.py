"""Tables of named places: points or beams, in lengths or in degrees."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..problem.geography import project
from ..runtime.errors import InputError
from .numbers import read_numbers
from .quantities import CaseUnits, length_factors
from .table import Table, matches, roles_in
from .table_format import TableFormat

IN_LENGTHS, IN_DEGREES = ("x", "y", "z"), ("longitude", "latitude", "z")
WIDEST_SITE = 50e3  # metres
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
    form: TableFormat, units: CaseUnits, kind: str = "sensor", own: Mapping[str, str] = {}
) -> Positions:
    """`own` has patterns of further titles, by role."""
    layouts = [IN_LENGTHS, IN_DEGREES][: 1 + units.takes_degrees]
    wanted = "name, x, y and z, " + (
        "or name, latitude, longitude and height"
        if units.takes_degrees
        else "in the mesh's coordinates"
    )

    def layout_of(titles: list[str]) -> tuple[str, ...]:
        return next(
            (each for each in layouts if {"sensor", *each} <= set(roles_in(form, titles))), ()
        )

    table = Table(form, lambda titles: bool(layout_of(titles)), wanted, own)
    place, axes = table.place("sensor"), layout_of(table.titles)
    far_axes = tuple(f"{axis}2" for axis in axes)
    table.keep_data_rows(list(map(table.place, axes)))
    table.check_units_setting([*axes, *far_axes, "radius", *own])
    points = coordinates(table, axes, units, may_have_gaps=False)
    ends = np.full(points.shape, np.nan)
    if any(role.endswith("2") for role in table.roles):
        ends = coordinates(table, far_axes, units, may_have_gaps=True)
        if (is_partial := np.isnan(ends).any(axis=1) & ~np.isnan(ends).all(axis=1)).any():
            raise table.row_error(is_partial.argmax(), "the beam's far end lacks a coordinate")

    if (is_nameless := matches(table.cells(place), "^$")).any():
        raise table.row_error(is_nameless.argmax(), f"the {kind} has no name")
    names, first = table.cells(place).to_pylist(), dict[str, int]()
    for index, name in enumerate(names):
        if first.setdefault(name, index) != index:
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


def coordinates(
    table: Table, axes: tuple[str, ...], units: CaseUnits, may_have_gaps: bool
) -> np.ndarray:
    places = list(map(table.place, axes))
    values = read_numbers(table, places, may_have_gaps, are_places=True)
    if not axes[0].startswith("longitude"):
        if units.centre is not None:
            raise InputError(f"{table.form.file} needs latitude and longitude, as the sensors have")
        units.takes_degrees = False  # there is nothing to place them by
        return (length_factors(table, units, axes) * values).T
    if (is_beyond := abs(values[:2]) > [[360], [90]]).any():
        raise table.error(places[:2], is_beyond, "is no longitude or latitude in degrees")
    units.centre = units.centre or (float(values[0, 0]), float(values[1, 0]))
    is_known = ~np.isnan(values[:2]).any(axis=0)
    values = values * np.vstack([[[1], [1]], length_factors(table, units, axes[2:])])
    values[:2, is_known] = project(units.centre, *values[:2, is_known])
    if (is_far := np.hypot(*values[:2]) > WIDEST_SITE).any():
        raise table.row_error(
            is_far.argmax(), f"this is over {WIDEST_SITE / 1e3:g} km from the first sensor"
        )
    return values.T
