"""Tables of named places: points or beams, in lengths or in degrees."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from ..runtime.checks import listed
from ..runtime.errors import InputError
from ..tables.column_units import heading_of
from ..tables.roles import roles_in
from ..tables.table import Table, matches, open_table
from ..tables.table_format import TableFormat
from .frame import ABOVE_GROUND, Frame, axes_of, coordinates

# Heights follow a slope if they rise by so many metres, a plane leaves this share of their
# variance, and chance would do that less often than this.
LEAST_RISE, OFF_THE_PLANE, BY_CHANCE = 3.0, 0.1, 0.01

SUMMARIES: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys(["total", "sum"], np.sum),
    **dict.fromkeys(["mean", "average"], np.mean),
}


class Positions(NamedTuple):
    table: Table
    names: list[str]
    points: np.ndarray
    ends: np.ndarray  # of beams; NaN for a point
    frame: Frame  # as it is with this table


def read_positions(
    form: TableFormat, frame: Frame, kind: str = "sensor", own: Mapping[str, str] = {}
) -> Positions:
    """`own` has patterns of further titles, by role."""
    wanted = f"{listed('name', *frame.axes)}, " + (
        "or name, latitude, longitude and height"
        if frame.is_outdoors
        else "in the mesh's coordinates"
    )

    def layout_of(titles: list[str]) -> Sequence[str]:
        roles = roles_in(form, titles)
        return axes_of(form, roles, frame) if "sensor" in roles else ()

    table = open_table(form, lambda titles: bool(layout_of(titles)), wanted, own)
    place, axes = table.place("sensor"), layout_of(table.titles)
    far_axes = tuple(f"{axis}2" for axis in axes)
    if len(axes) == 1:  # a row that lacks its one coordinate would pass for a note
        lacks_place = matches(table.cells(table.place("x")), "(?i)^(nan|#?n/?a|null|none)?$")
        table.keep(~lacks_place | matches(table.cells(place), "^$"), "no position")
    table.keep_data_rows(list(map(table.place, axes)))
    table.check_settings([*axes, *far_axes, "radius", *own], ["sensor", "crs"])
    points, frame = coordinates(table, axes, frame)
    ends = np.full(points.shape, np.nan)
    if len(axes) == 3 and set(far_axes) & set(table.roles) == {"z2"}:
        ends = _screen_ends(table, (*axes[:2], "z2"), points, frame)
    elif any(role.endswith("2") and role[0] not in "xyz"[len(axes) :] for role in table.roles):
        ends = coordinates(table, far_axes, frame, may_have_gaps=True)[0]
        if (is_partial := np.isnan(ends).any(axis=1) & ~np.isnan(ends).all(axis=1)).any():
            raise table.row_error(is_partial.argmax(), "the beam's far end lacks a coordinate")

    if (is_nameless := matches(table.cells(place), "^$")).any():
        raise table.row_error(is_nameless.argmax(), f"the {kind} has no name")
    names, first = table.cells(place).to_pylist(), dict[str, int]()
    for index, name in enumerate(names):
        if first.setdefault(name, index) != index and not form.corners:
            raise table.row_error(
                index, f"the {kind} {name} is in row {table.rows[first[name]]} too"
            )
    check_no_sum(table, names[-1], points)
    return Positions(table, names, points, ends, frame)


def _screen_ends(table: Table, axes: Sequence[str], tops: np.ndarray, frame: Frame) -> np.ndarray:
    """A second height alone makes an upright beam, such as a well's screen."""
    ends = coordinates(table, axes, frame, may_have_gaps=True)[0]
    is_named_top = "top" in table.titles[table.place("z")].lower()
    if is_named_top and (is_upturned := ends[:, 2] > tops[:, 2]).any():
        raise table.row_error(
            is_upturned.argmax(),
            "the screen's top is below its bottom; give elevations, not depths",
        )
    return np.where(np.isnan(ends[:, 2:]), np.nan, np.column_stack([tops[:, :2], ends[:, 2]]))


def check_level(table: Table, points: np.ndarray, unit: str) -> None:
    """Sensors whose heights rise evenly across a site were surveyed on a slope, from one level.

    The test is Fisher's, of a plane against a constant height.
    """
    place, posts = table.place("z"), np.unique(points, axis=0)
    if ABOVE_GROUND.search(heading_of(table, place, "z")) or np.ptp(posts[:, 2]) < LEAST_RISE:
        return
    offsets = posts - posts.mean(axis=0)
    slopes, _, rank, _ = np.linalg.lstsq(offsets[:, :2], offsets[:, 2], rcond=1e-3)
    plane, freedom = offsets[:, :2] @ slopes, len(posts) - rank - 1
    if np.ptp(plane) < LEAST_RISE or freedom < 1:
        return
    left = np.sum((offsets[:, 2] - plane) ** 2) / np.sum(offsets[:, 2] ** 2)
    if left < OFF_THE_PLANE and betainc(freedom / 2, rank / 2, left) < BY_CHANCE:
        raise InputError(
            f"{table.form.file}: '{table.titles[place]}' rises evenly across the site, by "
            f"{np.ptp(plane):.2g} m or {np.hypot(*slopes):.0%}, as if it was surveyed on a slope. "
            "Give each sensor's and each piece of equipment's height above the ground at its own "
            f'foot. If these are such heights, set units = {{ z = "{unit} agl" }}.'
        )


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
