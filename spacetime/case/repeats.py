"""Two values for one series at one time."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..problem.readings import Records, sorting_order
from ..runtime.errors import BadRows


def without_repeats(
    records: Records,
    policy: str | None,
    name: Callable[[int], str],
    origins: Callable[[np.ndarray], tuple[Path, np.ndarray]],
) -> Records:
    """Sorted. Equal values count once. `name` takes a series. `origins` takes records' numbers, and
    gives the file of the first, and the rows of those that are in it."""
    order = sorting_order(records.sensors, records.times)
    series, times, values = (each[order] for each in records)
    is_repeat = np.append(False, (series[1:] == series[:-1]) & (times[1:] == times[:-1]))
    if not is_repeat.any():
        return Records(series, times, values)
    if policy is None and (differs := np.flatnonzero(is_repeat[1:] & (np.diff(values) != 0))).size:
        numbers = np.arange(len(values))[order]
        differs = differs[numbers[differs + 1].argsort()]
        (file, rows), (other, earlier) = (
            origins(numbers[differs + 1]),
            origins(numbers[differs[:1]]),
        )
        raise BadRows(
            f"{file}, row {rows[0]}: {name(series[differs[0]])} has another value for the same "
            f'time at {other}, row {earlier[0]}. If the times are right, set repeated = "mean", '
            '"first" or "last".',
            file,
            np.unique(rows).tolist(),
        )
    firsts = np.flatnonzero(~is_repeat)
    ends = np.append(firsts[1:], len(values))
    if policy == "mean":
        kept = np.add.reduceat(values, firsts) / (ends - firsts)
    else:
        kept = values[ends - 1 if policy == "last" else firsts]
    return Records(series[firsts], times[firsts], kept)
