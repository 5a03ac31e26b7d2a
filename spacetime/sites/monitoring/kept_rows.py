"""A watch's own copy of the rows that it will look at again, since a logger may drop them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...case.file import Case
from ...problem.readings import Records
from ...problem.series import Series
from ...results.account import Rows

HOLE = 1800.0  # seconds to the nearest row. A smaller hole is one that the user has made.


def rows_from(case: Case, start: float) -> list[Rows]:
    assert case.outdoors is not None
    sensors, times, values = (
        each[case.readings.records.times >= start] for each in case.readings.records
    )
    table = np.column_stack([times, values, 0 * values])
    rows = [Rows(name, False, table[sensors == k]) for k, name in enumerate(case.readings.names)]
    for name, wind in case.outdoors.anemometers.items():
        table = np.column_stack([wind.times, wind.values[:, :2]])
        rows.append(Rows(name, True, table[wind.times >= start]))
    return rows


def with_kept_rows(case: Case, kept: Sequence[Rows]) -> Case:
    """With those of them that its tables lack."""
    assert case.outdoors is not None
    readings, winds = case.readings, dict(case.outdoors.anemometers)
    (sensors, times, _), parts = readings.records, []
    for own in kept:
        if own.is_wind and own.name in winds:
            wind = winds[own.name]
            gone = _gone(own.table, wind.times, case.time.end)
            moments = np.append(wind.times, gone[:, 0])
            values = np.vstack([wind.values, np.pad(gone[:, 1:], [(0, 0), (0, 1)])])
            winds[own.name] = Series(np.sort(moments), values[moments.argsort()])
        elif not own.is_wind and own.name in readings.names:
            k = readings.names.index(own.name)
            if len(gone := _gone(own.table, times[sensors == k], case.time.end)):
                parts.append((np.full(len(gone), k), gone[:, 0], gone[:, 1]))
    if parts:
        columns = zip(readings.records, *parts, strict=True)
        readings = readings.with_records(Records(*map(np.concatenate, columns)))
    return replace(case, readings=readings, outdoors=replace(case.outdoors, anemometers=winds))


def _gone(table: np.ndarray, present: np.ndarray, end: float) -> np.ndarray:
    table, around = table[table[:, 0] <= end], np.concatenate([[-np.inf], present, [np.inf]])
    after = around.searchsorted(table[:, 0])
    distances = np.minimum(around[after] - table[:, 0], table[:, 0] - around[after - 1])
    return table[(distances > HOLE) | ((after == 1) & (distances > 1e-3))]
