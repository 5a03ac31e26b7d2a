"""A wind rose, as the hours of wind that a plan is made for."""

import numpy as np

from ..problem.series import Series
from ..runtime.errors import InputError
from ..tables.units import factor
from ..tables.winds import Rose
from .quantities import FASTEST_WIND, rate_factor
from .timeline import Timeline

HOURS = 720
WIDEST_SECTOR = 45.0


def hours_of(rose: Rose, timeline: Timeline) -> Series:
    """Hours in the rose's proportions, in which the wind goes slowly round at each speed."""
    table, directions, speeds, shares, unit = rose
    speeds = speeds * (
        factor(unit, "m/s") if unit else rate_factor(table, "speed", 1, timeline, None)
    )
    directions = np.where(np.isnan(directions) & (speeds == 0), 0, directions)  # a calm needs none
    faults = ~(abs(directions - 90) <= 270.5), (speeds < 0) | (speeds > FASTEST_WIND), shares < 0
    for role, is_bad in zip(("direction", "speed", "frequency"), faults, strict=True):
        if is_bad.any():
            raise table.row_error(is_bad.argmax() % len(table.rows), f"this is no {role} of a wind")
    if not (shares * speeds).any():
        raise InputError(f"{table.form.file}: the wind never blows")
    middles = np.unique(directions[speeds > 0] % 360)
    sector = min(np.diff(middles, append=middles[0] + 360).min(), WIDEST_SECTOR)

    order, hours = np.lexsort([directions % 360, speeds.round()]), np.arange(HOURS)
    bounds, ranks = np.append(0, (shares / shares.sum())[order].cumsum()), (hours + 0.5) / HOURS
    rows = bounds.searchsorted(ranks) - 1
    within = (ranks - bounds[rows]) / np.diff(bounds)[rows] - 0.5
    return Series.from_compass(
        3600.0 * hours,
        np.maximum(speeds[order[rows]], 0.1),
        directions[order[rows]] + sector * within,
    )
