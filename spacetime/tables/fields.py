"""Tables of other quantities: series in time, and values at the mesh's vertices."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..problem.readings import Records
from ..problem.series import Series, from_compass
from ..runtime.checks import point_text
from ..runtime.errors import InputError
from .numbers import read_numbers
from .repeats import without_repeats
from .table import Table, roles_in
from .table_format import TableFormat
from .times import TimeAxis, time_places


@dataclass(frozen=True, eq=False)
class VertexValues:
    file: Path
    points: np.ndarray
    values: np.ndarray


def read_velocity(form: TableFormat, timeline: TimeAxis) -> Series | VertexValues:
    wanted = "time, u, v and perhaps w; or time, speed and direction; or x, y, z, u, v and w"
    layouts = [("time", "u", "v"), ("time", "speed", "direction"), ("x", "y", "z", "u", "v", "w")]
    table, layout = _open(form, layouts, wanted)
    if layout[0] == "x":
        places = [table.place(role) for role in layout]
        table.keep_data_rows(places)
        points, values = np.split(read_numbers(table, places).T, 2, axis=1)
        rows = np.unique(np.hstack([points, values]), axis=0)
        if (is_twice := ~np.diff(rows[:, :3], axis=0).any(axis=1)).any():
            raise InputError(
                f"{form.file} has two velocities at {point_text(rows[is_twice.argmax(), :3])}"
            )
        return VertexValues(form.file, rows[:, :3], rows[:, 3:])
    roles = [*layout[1:], *(["w"] if "w" in table.roles else [])]
    times, values = _columns(table, roles, timeline)
    if layout[1] == "speed":
        for role, is_bad in (("speed", values[0] < 0), ("direction", abs(values[1] - 90) > 270)):
            if is_bad.any():
                raise table.error([table.place(role)], is_bad, f"is no {role} of a wind")
        values = np.vstack([from_compass(*values[:2]), values[2:]])
    return _series(table, times, np.pad(values, [(0, 3 - len(values)), (0, 0)]), "the wind")


def read_diffusivity(form: TableFormat, timeline: TimeAxis) -> Series:
    layouts = [("time", "kx", "ky", "kz"), ("time", "diffusivity")]
    table, layout = _open(form, layouts, "time and diffusivity, or time, kx, ky and kz")
    times, values = _columns(table, layout[1:], timeline)
    if (values <= 0).any():
        raise table.error([table.place(role) for role in layout[1:]], values <= 0, "is not above 0")
    return _series(table, times, np.broadcast_to(values, (3, len(times))), "the diffusivity")


def read_paths(form: TableFormat) -> tuple[Table, list[str]]:
    """The table, and the sensors in it. `paths_in` reads on once the timeline is settled."""
    table, _ = _open(form, [("time", "sensor", "x", "y", "z")], "time, sensor, x, y and z")
    table.keep_data_rows([*time_places(table), *(table.place(axis) for axis in "xyz")])
    return table, table.cells(table.place("sensor")).unique().to_pylist()


def paths_in(table: Table, timeline: TimeAxis) -> dict[str, Series]:
    times, values = _columns(table, ["x", "y", "z"], timeline)
    names = table.cells(table.place("sensor")).to_numpy()
    return {
        name: _series(
            table, times, np.where(names == name, values, np.nan), f"the position of {name}"
        )
        for name in dict.fromkeys(names)
    }


def _open(
    form: TableFormat, layouts: Sequence[Sequence[str]], wanted: str
) -> tuple[Table, Sequence[str]]:
    def layout_of(titles: list[str]) -> Sequence[str]:
        roles = {"time" if role == "date" else role for role in roles_in(form, titles)}
        return next((layout for layout in layouts if roles.issuperset(layout)), ())

    table = Table(form, lambda titles: bool(layout_of(titles)), wanted)
    return table, layout_of(table.titles)


def _columns(
    table: Table, roles: Sequence[str], timeline: TimeAxis
) -> tuple[np.ndarray, np.ndarray]:
    places = [table.place(role) for role in roles]
    table.keep_data_rows([*time_places(table), *places])
    return timeline.convert(timeline.read(table)), read_numbers(table, places, may_have_gaps=True)


def _series(table: Table, times: np.ndarray, values: np.ndarray, name: str) -> Series:
    """From three components, in the rows that have all."""
    whole, file = np.flatnonzero(~np.isnan(values).any(axis=0)), table.form.file
    if len(np.unique(times[whole])) < 2:
        raise InputError(f"{file} needs {name} at two or more times")
    records = without_repeats(
        Records(
            np.repeat(range(3), len(whole)), np.tile(times[whole], 3), values[:, whole].ravel()
        ),
        table.form.repeated,
        lambda _: name,
        lambda record: f"{file}, row {table.rows[whole[record % len(whole)]]}",
    )
    return Series(records.times[records.sensors == 0], records.values.reshape(3, -1).T)
