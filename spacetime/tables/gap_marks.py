"""The numbers that loggers write for a gap. As values they would ruin a result without a sign."""

import re
from collections.abc import Sequence

import numpy as np

# Runs of one digit, the limits of integers, and what some networks use.
MARK = re.compile(
    r"-?(9{2,9}(\.9+)?|8{4,}|7{4,}|[67]999|3276[78]|6553[56]|214748364[78]|4294967295)"
    r"|-(200|888|777|9\.9+|9|1)"
)
HUGE = 1e20
# How many times beyond all other values a mark must be. Short ones are likelier to be values.
FAR, FAR_IF_SHORT, FAR_IF_NARROW = 2, 5, 1.5


def suspects(
    column: np.ndarray,
    ends: tuple[float, float],
    table: np.ndarray,
    cleared: Sequence[float],
    may_have_gaps: bool,
    is_narrow: bool,
) -> np.ndarray | None:
    """Where the column has a usual mark that stands far from its other values, if anywhere.

    `ends` are its least and greatest value. A column of marks alone goes by the whole `table`.
    """
    if not any(map(_may_be_mark, ends)):
        return None
    distinct = _distinct(column)
    others = [value for value in distinct if not _may_be_mark(value) or -10 < value < 0]
    if not others and may_have_gaps:
        others = [value for value in _distinct(table) if not _may_be_mark(value)]
    marks = [
        value
        for value in distinct
        if _may_be_mark(value) and value not in cleared
        if _is_far(value, [other for other in others if other != value], may_have_gaps, is_narrow)
        if value <= -10 or value > 0 or np.count_nonzero(column == value) > 1
    ]
    return np.isin(column, marks) if marks else None


def _distinct(values: np.ndarray) -> list[float]:
    """The few lowest and highest."""
    distinct = np.unique(values[~np.isnan(values)])
    return np.unique(np.append(distinct[:8], distinct[-8:])).tolist()


def _may_be_mark(value: float) -> bool:
    return (
        abs(value) >= HUGE
        or bool(MARK.fullmatch(f"{value:.15g}"))
        or f"{value:.6g}" in ("-999.9", "-9999.9", "999.9")
    )


def _is_far(value: float, others: list[float], may_have_gaps: bool, is_narrow: bool) -> bool:
    if abs(value) >= HUGE:
        return abs(value) > 1e6 * max(map(abs, others), default=0) and (
            bool(others) or abs(value) >= 1e29
        )
    if not may_have_gaps:  # a position or a time, which may well be 999 or -200
        return value <= -999 and value < 10 * min(0, *others, 0)
    if abs(value) < 900 and not others:
        return value < -10
    if -10 < value < 0:
        return min(others) > -value
    far = FAR_IF_NARROW if is_narrow else FAR_IF_SHORT if abs(value) < 900 else FAR
    return value < far * min(0, *others, 0) or value > far * max(0, *others, 0)
