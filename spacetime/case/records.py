"""The readings of several files, as one record."""

from pathlib import Path

import numpy as np

from ..problem.readings import Records
from ..runtime.checks import closest, some_of
from ..runtime.errors import InputError, notice
from ..tables.titles import folded, without_unit
from .loggers import LoggerFile
from .repeats import without_repeats
from .timeline import Timeline


def merged_records(files: list[LoggerFile], names: list[str], timeline: Timeline) -> Records:
    _check_columns(files)
    _check_names(files, names)
    parts, kept = [], []
    for file in files:
        sensors, times = np.broadcast_arrays(file.sensors, timeline.convert(file.times))
        kept.append(~np.isnan(file.values))
        own = sensors, times, file.values
        parts.append([each.ravel() if kept[-1].all() else each[kept[-1]] for each in own])
    starts = np.cumsum([0, *(len(part[0]) for part in parts)])

    def origins(numbers: np.ndarray) -> tuple[Path, np.ndarray]:
        k = int(np.searchsorted(starts, numbers[0], side="right") - 1)
        own = numbers[numbers < starts[k + 1]] - starts[k]
        return files[k].form.file, files[k].rows[np.nonzero(kept[k])[1][own]]

    policies = {file.form.repeated for file in files} - {None}
    if len(policies) > 1:
        raise InputError("the files of readings must agree on `repeated`")
    records = Records(*(map(np.concatenate, zip(*parts, strict=True)) if parts[1:] else parts[0]))
    del parts
    records = without_repeats(
        records, next(iter(policies), None), lambda k: f"sensor {names[k]}", origins
    )
    if silent := np.array(names)[np.bincount(records.sensors, minlength=len(names)) == 0].tolist():
        notice(f"there are no readings of {some_of(silent)}")
    return records


def units_by_sensor(files: list[LoggerFile]) -> set[tuple[int, str]]:
    """Each sensor with each unit that is stated for it."""
    pairs = set()
    for file in files:
        for unit in set(file.units) - {""}:
            has_it = np.isin(
                file.unit_numbers, [k for k, each in enumerate(file.units) if each == unit]
            )
            sensors, has_it = np.broadcast_arrays(file.sensors, has_it)
            pairs |= {
                (sensor, unit) for sensor in np.flatnonzero(np.bincount(sensors[has_it])).tolist()
            }
    return pairs


def _check_columns(files: list[LoggerFile]) -> None:
    """A title that is set for several files must be in one of them."""
    sharing = [file for file in files if "columns" in file.form.inherited]
    for file in files:
        for title, error in file.unmatched.items():
            if file not in sharing or all(title in other.unmatched for other in sharing):
                raise error


def _check_names(files: list[LoggerFile], names: list[str]) -> None:
    """Numbers under an unknown name are extra, unless a sensor is left without a column."""
    listed = np.zeros(len(names) + 1, bool)
    for file in files:
        listed[file.sensors.ravel()] = True
    absent = np.array(names)[~listed[:-1]].tolist()
    for file in files:
        ignored = set(map(folded, file.form.ignore))
        strangers = [
            s for s in file.strangers if not {folded(s), folded(without_unit(s))} & ignored
        ]
        if strangers and absent:
            title = closest(absent[0], strangers) or "..."
            raise InputError(
                f"{file.form.file} has nothing for {some_of(absent)}, but has numbers for "
                f"{some_of(map(repr, strangers))}, which is no sensor. Pair them, as in columns = "
                f'{{ "{absent[0]}" = "{title}" }}, or list '
                "what is extra in `ignore`."
            )
        if strangers:
            notice(
                f"{file.form.file}: {some_of(map(repr, strangers))} is no sensor, and is left out"
            )
