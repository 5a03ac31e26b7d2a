"""Two values for one series at one time."""

from collections.abc import Callable

import numpy as np

from ..problem.readings import Records, sorting_order
from ..runtime.errors import InputError


def without_repeats(
    records: Records, policy: str | None, name: Callable[[int], str], origin: Callable[[int], str]
) -> Records:
    """Sorted. Equal values count once. `name` takes a series, and `origin` a record's number."""
    order = sorting_order(records.sensors, records.times)
    series, times, values = (each[order] for each in records)
    is_repeat = np.append(False, (series[1:] == series[:-1]) & (times[1:] == times[:-1]))
    if not is_repeat.any():
        return Records(series, times, values)
    if policy is None and (differs := np.flatnonzero(is_repeat[1:] & (np.diff(values) != 0))).size:
        numbers = np.arange(len(values))[order]
        pair = differs[numbers[differs + 1].argmin()]
        raise InputError(
            f"{origin(numbers[pair + 1])}: {name(series[pair])} has another value for the same "
            f'time at {origin(numbers[pair])}. If the times are right, set repeated = "mean", '
            '"first" or "last".'
        )
    firsts = np.flatnonzero(~is_repeat)
    ends = np.append(firsts[1:], len(values))
    if policy == "mean":
        kept = np.add.reduceat(values, firsts) / (ends - firsts)
    else:
        kept = values[ends - 1 if policy == "last" else firsts]
    return Records(series[firsts], times[firsts], kept)
