"""A mistyped year, which would stretch a case's time over decades."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..runtime.errors import BadRows
from ..tables.stamps import SECOND, as_datetime
from ..tables.times import Times

NEARLY_A_YEAR = 300 * 86400 * SECOND
FAR = 5  # times the span of all other dates
FEW = 0.02  # of the dates


def check_no_strays(tables: Sequence[Times], sets_start: bool, sets_end: bool) -> None:
    """Refuses a few dates that lie far from all others, if the case's time would follow them."""
    ends = [end for times in tables for end in (times.values.min(), times.values.max())]
    if not ends or max(ends) - min(ends) < NEARLY_A_YEAR:
        return
    dates = np.unique(np.concatenate([np.unique(times.values) for times in tables]))
    few = min(max(int(FEW * len(dates)), 1), (len(dates) - 2) // 2)
    if few < 1:
        return
    first, last = dates[few], dates[-1 - few]
    reach = max(NEARLY_A_YEAR, FAR * (last - first))
    for times in tables:
        is_stray = sets_start & (times.values < first - reach)
        is_stray |= sets_end & (times.values > last + reach)
        if is_stray.any() and times.rows is not None:
            row, date = times.rows[is_stray.argmax()], times.values[is_stray.argmax()]
            own, start, end = (as_datetime(each, False).date() for each in (date, first, last))
            raise BadRows(
                f"{times.owner}, row {row}: {own} is far from the other dates, which run from "
                f"{start} to {end}. Mend it, or list the row in `skip_rows`; if it is right, set "
                "`start` and `end` under [time].",
                Path(times.owner),
                times.rows[is_stray].tolist(),
            )
