"""Winds, diffusivities and paths from tables: series in time, or values at the vertices."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..problem.readings import Records
from ..problem.series import Series, from_compass
from ..runtime.checks import listed, point_text, some_of
from ..runtime.errors import InputError, NoRows, notice
from ..tables.keys import MOST_SERIES, check_one_series
from ..tables.numbers import read_numbers
from ..tables.roles import best_layout, has_times, roles_in
from ..tables.summaries import recording
from ..tables.table import Table, each_with_rows, matches, open_table
from ..tables.table_format import TableFormat
from ..tables.time_columns import time_places
from ..tables.times import Times
from ..tables.titles import folded
from ..tables.winds import read_directions
from .frame import Frame, axes_of, coordinates, length_factors, tell_of_unused
from .quantities import check_speeds, rate_factor
from .repeats import without_repeats
from .timeline import Timeline

LONG_HOLE = 5  # of a table's usual intervals
WIND_LAYOUTS = [("time", "u", "v"), ("time", "speed", "direction"), ("x", "y", "z", "u", "v", "w")]
WIND_TITLES = "time, u, v and perhaps w; or time, speed and direction; or x, y, z, u, v and w"
ANEMOMETER = re.compile(r"(anemometer|mast|tower|instrument)[\W_]*(name|id|no|number)?")
AT_HEIGHT = re.compile(
    r"(?i)(?<![\d.])([1-9]\d*(?:\.\d+)?)[ _]?m(?![a-z/]|[ _]?s\b)|^(?:[uv]|si)(100?)\b"
)
# The factors that a profile may apply; None if there is no profile.
Scalings = Sequence[float] | None


@dataclass(frozen=True, eq=False)
class VertexValues:
    file: Path
    points: np.ndarray
    values: np.ndarray


class Rows(NamedTuple):
    """A table's times and components, of which some rows may be another's."""

    table: Table
    times: np.ndarray
    values: np.ndarray
    is_own: np.ndarray | bool = True


def read_velocity(
    form: TableFormat, timeline: Timeline, scalings: Scalings
) -> Series | VertexValues:
    """With a component for each of the mesh's axes."""
    axes, layouts, titles = timeline.frame.axes, WIND_LAYOUTS, WIND_TITLES
    if len(axes) < 3:
        parts = "uv"[: len(axes)]
        layouts = [("time", *parts), *WIND_LAYOUTS[1 : len(axes)], (*axes, *parts)]
        titles = "; or ".join(listed(*layout) for layout in layouts)
    table, layout = _open(form, layouts, titles)
    table.check_settings(["w", *layout, "speed"])
    tell_of_unused(table, "uvw"[len(axes) :], timeline.frame)
    if layout[0] == "x":
        return _velocity_field(table, timeline, scalings)
    wind = _series([_wind_rows(table, layout, timeline, scalings)], "the wind")
    return Series(wind.times, wind.values[:, : len(axes)])


def read_wind(forms: Sequence[TableFormat], timeline: Timeline) -> tuple[Series, float | None]:
    """One anemometer's, from one file or several, with its height if the titles state one."""

    def rows(form: TableFormat) -> Rows:
        table, layout = _open(form, WIND_LAYOUTS, WIND_TITLES)
        if layout[0] == "x":
            raise InputError(f"{form.file}: wind must be a table in time")
        table.check_settings(["w", *layout, "speed"], ["sensor"])
        return _wind_rows(table, layout, timeline, None)

    parts = each_with_rows(forms, rows)
    titles = (parts[0].table.titles[k] for k in sorted(parts[0].table.used))
    heights = (found[1] or found[2] for title in titles if (found := AT_HEIGHT.search(title)))
    return _series(parts, "the wind"), next(map(float, heights), None)


def _wind_rows(table: Table, layout: Sequence[str], timeline: Timeline, scalings: Scalings) -> Rows:
    speeds = [role for role in (*layout[1:], "w") if role in table.roles and role != "direction"]
    times = _times(table, [*layout[1:], *speeds], timeline)
    values = _rates(table, speeds, 1, timeline, scalings)
    if timeline.frame.is_outdoors:
        check_speeds(table, list(map(table.place, speeds)), values)
    if layout[1] == "speed":
        speed, direction = values[0], read_directions(table)
        direction[speed == 0] = 0  # a calm needs none
        for role, is_bad in (("speed", speed < 0), ("direction", abs(direction - 90) > 270.5)):
            if is_bad.any():
                cause = f"is no {role} of a wind; if it is a mark for a gap, list it in `missing`"
                raise table.error([table.place(role)], is_bad, cause)
        values = np.vstack([from_compass(speed, direction), values[1:]])
    values = np.pad(values, [(0, 3 - len(values)), (0, 0)])
    _fill_upward_wind(table, times, values)
    check_one_series(table, times)
    return Rows(table, times, values)


def times_of_wind(form: TableFormat, timeline: Timeline) -> Times:
    with recording():  # this look at the table is not the one that `check` tells of
        table = _open(replace(form, is_for_times=True), WIND_LAYOUTS[:2], WIND_TITLES)[0]
        table.keep_data_rows(list(time_places(table).values()))
        return timeline.read(table)


def anemometers_in(form: TableFormat) -> dict[str, TableFormat]:
    """By name, the settings that read each one. A column may name several in one table."""
    with recording():  # this look at the table is not the one that `check` tells of
        table = _open(form, WIND_LAYOUTS, WIND_TITLES)[0]
        places = [k for k, title in enumerate(table.titles) if ANEMOMETER.fullmatch(folded(title))]
        for place in (*places, *table.roles.get("sensor", ())):
            if place in table.used or table.is_ignored(place):
                continue
            table.keep_data_rows(list(time_places(table).values()))
            title, names = table.titles[place], table.cells(place).unique().to_pylist()
            # A day's file may have only a row or two so far.
            is_certain = form.pattern is not None and place in places and len(names) <= MOST_SERIES
            if (is_certain or 1 < len(names) <= min(MOST_SERIES, len(table.rows) / 2)) and all(
                names
            ):
                return {
                    name: replace(form, where=form.where | {title: [name]}, split_by=title)
                    for name in names
                }
    return {form.pattern or form.file.name: form}


def _velocity_field(table: Table, timeline: Timeline, scalings: Scalings) -> VertexValues:
    names = timeline.frame.axes
    axes, parts = len(names), "uvw"[: len(names)]
    places = [table.place(role) for role in names + parts]
    table.keep_data_rows(places)
    factors = length_factors(table, replace(timeline.frame, plan_unit="m", height_unit="m"), names)[
        0
    ]
    factors = np.append(
        factors, [rate_factor(table, role, 1, timeline, scalings) for role in parts]
    )
    rows = np.unique(read_numbers(table, places).T * factors, axis=0)
    if (is_twice := ~np.diff(rows[:, :axes], axis=0).any(axis=1)).any():
        point = point_text(rows[is_twice.argmax(), :axes])
        raise InputError(f"{table.form.file} has two velocities at {point}")
    return VertexValues(table.form.file, rows[:, :axes], rows[:, axes:])


def _fill_upward_wind(table: Table, times: np.ndarray, values: np.ndarray) -> None:
    """A row that lacks only w keeps its u and v."""
    is_known = ~np.isnan(values[2])
    if count := np.count_nonzero(~is_known & ~np.isnan(values[:2]).any(axis=0)):
        order = np.flatnonzero(is_known)[np.argsort(times[is_known])]
        values[2, ~is_known] = (
            np.interp(times[~is_known], times[order], values[2, order]) if order.size else 0
        )
        filled = "is taken from the rows around them" if order.size else "is taken as 0"
        notice(f"{table.form.file}: {count:,} row(s) have no w, which {filled}")


def read_diffusivity(form: TableFormat, timeline: Timeline, scalings: Scalings) -> Series:
    axes = timeline.frame.axes
    layouts = [("time", *(f"k{axis}" for axis in axes)), ("time", "diffusivity")]
    table, layout = _open(form, layouts, f"time and diffusivity, or {listed(*layouts[0])}")
    table.check_settings(["diffusivity", *layout])
    times = _times(table, layout[1:], timeline)
    values = _rates(table, layout[1:], 2, timeline, scalings)
    if (values <= 0).any():
        raise table.error([table.place(role) for role in layout[1:]], values <= 0, "is not above 0")
    check_one_series(table, times)
    return _series(
        [Rows(table, times, np.broadcast_to(values, (len(axes), len(times))))], "the diffusivity"
    )


class Paths(NamedTuple):
    table: Table
    names: list[str]
    points: np.ndarray  # (axes, rows)
    frame: Frame  # as it is with this table


def read_paths(form: TableFormat, frame: Frame) -> Paths:
    """`paths_in_time` reads on once the timeline is settled."""

    def is_titles(titles: list[str]) -> bool:
        roles = roles_in(form, titles)
        return has_times(roles) and "sensor" in roles and bool(axes_of(form, roles, frame))

    table = open_table(form, is_titles, listed("time", "sensor", *frame.axes))
    axes = axes_of(form, table.roles, frame)
    table.check_settings(["time", "sensor", *axes], ["crs"] if frame.is_outdoors else [])
    table.keep_data_rows([*time_places(table).values(), *map(table.place, axes)])
    names = table.cells(table.place("sensor"))
    if (is_nameless := matches(names, "^$")).any():
        raise table.row_error(is_nameless.argmax(), "the position has no sensor")
    if axes[0] == "x":  # far-off lengths are marks for gaps
        read_numbers(table, list(map(table.place, axes)), may_have_gaps=True)
    points, frame = coordinates(table, axes, frame, may_have_gaps=True)
    return Paths(table, names.unique().to_pylist(), points.T, frame)


def paths_in_time(paths: Paths, timeline: Timeline) -> dict[str, Series]:
    table, values = paths.table, paths.points
    times = timeline.convert(timeline.read(table))
    names = table.cells(table.place("sensor")).to_numpy()
    return {
        name: _series([Rows(table, times, values, names == name)], f"the position of {name}")
        for name in dict.fromkeys(names)
    }


def check_holes(file: Path, series: Series, start: float, end: float) -> None:
    """Tells of the longest stretch in this time that a straight line must bridge."""
    times, gaps = series.times, np.diff(series.times)
    within = np.minimum(times[1:], end) - np.maximum(times[:-1], start)
    is_hole = (gaps > LONG_HOLE * np.median(gaps)) & (within > 0)
    if is_hole.any():
        k = np.argmax(within * is_hole)
        notice(
            f"{file} has {is_hole.sum()} hole(s) within the case's time, which a straight line "
            f"bridges. The longest runs from t = {times[k]:.10g} to {times[k + 1]:.10g}, and "
            "covers "
            f"{within[k] / (end - start):.0%} of the case."
        )


def _open(
    form: TableFormat, layouts: Sequence[Sequence[str]], wanted: str
) -> tuple[Table, Sequence[str]]:
    def layout_of(titles: list[str]) -> Sequence[str]:
        roles = set(found := roles_in(form, titles)) | ({"time"} if has_times(found) else set())
        return best_layout(form, roles, layouts)

    table = open_table(form, lambda titles: bool(layout_of(titles)), wanted)
    layout = layout_of(table.titles)
    if "speed" in form.columns and "speed" not in layout:
        raise InputError(
            f"{form.file}: `columns` names a speed, but the wind would be read from "
            f"{some_of(layout[1:])}. Name the columns of one layout alone, with the direction."
        )
    return table, layout


def _times(table: Table, roles: Sequence[str], timeline: Timeline) -> np.ndarray:
    table.keep_data_rows([*time_places(table).values(), *map(table.place, roles)])
    return timeline.convert(timeline.read(table))


def _rates(
    table: Table, roles: Sequence[str], power: int, timeline: Timeline, scalings: Scalings
) -> np.ndarray:
    factors = np.array([[rate_factor(table, role, power, timeline, scalings)] for role in roles])
    places = list(map(table.place, roles))
    return factors * read_numbers(table, places, may_have_gaps=True, is_narrow=power == 1)


def _series(parts: Sequence[Rows], name: str) -> Series:
    """From the rows that have all components."""
    wholes = []
    for table, _, values, is_own in parts:
        has_gap = np.isnan(values).any(axis=0)
        table.count_left_out(has_gap & is_own, f"gaps in {name}")
        wholes.append(np.flatnonzero(~has_gap & is_own))
    times = np.concatenate([part.times[own] for part, own in zip(parts, wholes, strict=True)])
    values = np.hstack([part.values[:, own] for part, own in zip(parts, wholes, strict=True)])
    form, starts = parts[0].table.form, np.cumsum([0, *map(len, wholes)])
    if len(np.unique(times)) < 2:
        raise NoRows(f"{form.file} needs {name} at two or more times")

    def origins(numbers: np.ndarray) -> tuple[Path, np.ndarray]:
        numbers = numbers % len(times)
        k = int(starts.searchsorted(numbers[0], "right") - 1)
        own = numbers[(numbers >= starts[k]) & (numbers < starts[k + 1])] - starts[k]
        return parts[k].table.form.file, parts[k].table.rows[wholes[k][own]]

    count = len(values)
    records = Records(np.repeat(range(count), len(times)), np.tile(times, count), values.ravel())
    records = without_repeats(records, form.repeated, lambda _: name, origins)
    return Series(records.times[records.sensors == 0], records.values.reshape(count, -1).T)
