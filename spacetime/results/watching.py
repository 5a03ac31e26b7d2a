"""Which hours of an open site were watched, and where."""

import numpy as np

from .account import Coverage

# Without a stated rate, an hour is watched if a leak would be found that is so many times the
# limit in the best quarter of all hours and places.
ROOM, BEST = 10.0, 0.25
ROUND = np.array([1, 2, 5, 10])


def watched_rate(coverage: Coverage, stated: float | None) -> float:
    """NaN if no leak could ever have been found."""
    limits = coverage.hourly[:, coverage.usual_places]
    if stated or not np.isfinite(limits).any():
        return stated or np.nan
    rate = ROOM * float(np.quantile(limits[np.isfinite(limits)], BEST))
    rates = 10.0 ** np.floor(np.log10(rate)) * ROUND
    return float(rates[abs(np.log(rates / rate)).argmin()])


def is_watched(coverage: Coverage, rate: float) -> np.ndarray:
    """(hours, places): whether a leak of this rate would have been found within the hour."""
    watched = coverage.hourly <= rate
    # The record may end a few minutes into its last hour.
    if len(watched) > 1 and coverage.lengths[-1] < coverage.lengths[-2] / 2:
        watched[-1] |= watched[-2]
    return watched
