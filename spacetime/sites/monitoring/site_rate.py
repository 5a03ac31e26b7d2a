"""The site's rate in each half day, and its running means. docs/operations.md has the method."""

from datetime import datetime, timedelta

import numpy as np

from ...problem.dates import Calendar
from ...results.account import DRAWS
from ...results.leaks import MEANS, SITE_RATE_ROW, UNWATCHED, estimates
from .inventory import Inventory

DAY = 86400.0


def site_rate(inventory: Inventory, calendar: Calendar | None, ends: np.ndarray) -> np.ndarray:
    edges = _half_days(calendar, *ends)
    amounts, lengths = inventory.amounts(edges), np.diff(edges)
    is_watched, allowed = amounts.watched >= UNWATCHED, amounts.found + amounts.unseen
    if is_watched.any():
        # A stretch that was not watched is like a block that was, if that is more than was found.
        rates, stretches = allowed[is_watched] / lengths[is_watched, None], is_watched.cumsum()
        like = np.random.default_rng(0).integers(len(rates), size=(len(rates) + 1, DRAWS))
        for k in np.flatnonzero(~is_watched).tolist():
            allowed[k] = np.maximum(
                allowed[k], lengths[k] * rates[like[stretches[k]], range(DRAWS)]
            )

    table = np.zeros(len(lengths), SITE_RATE_ROW)
    table["start"], table["end"], table["watched"] = edges[:-1], edges[1:], amounts.watched
    for name, blocks in {"rate": 1, **{f"mean_{days}d": 2 * days for days in MEANS}}.items():
        time = _running_sums(lengths, blocks)
        best = _running_sums(amounts.best, blocks)
        low = estimates(_running_sums(amounts.found, blocks))[:, 1]
        high = estimates(_running_sums(allowed, blocks))[:, 2]
        is_bounded = amounts.is_bounded & (_running_sums(lengths * is_watched, blocks) >= time / 2)
        table[name], table[f"{name}_low"] = best / time, np.minimum(low, best) / time
        table[f"{name}_high"] = np.where(is_bounded, np.maximum(high, best) / time, np.inf)
    return table


def _running_sums(values: np.ndarray, count: int) -> np.ndarray:
    """Of each row and those before it, so many in all."""
    sums = values.cumsum(axis=0, dtype=float)
    sums[count:] = np.maximum(sums[count:] - sums[:-count], 0)
    return values if count == 1 else sums


def _half_days(calendar: Calendar | None, start: float, end: float) -> np.ndarray:
    """The record's ends, and the midnights and noons between them."""
    own = calendar or Calendar(datetime(2000, 1, 1), "s")
    midnight = own.local(start).replace(hour=0, minute=0, second=0, microsecond=0)
    moments = (midnight + timedelta(hours=12 * k) for k in range(int(2 * (end - start) / DAY) + 4))
    inner = np.array([own.time(each.isoformat()) for each in moments])
    return np.array([start, *inner[(inner > start + 60) & (inner < end - 60)], end])
