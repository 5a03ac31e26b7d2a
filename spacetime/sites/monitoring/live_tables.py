"""Reading a watch's case, past the rows that a one-off run would refuse."""

import time
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...case.file import Case
from ...runtime.errors import BadRows, HeldNotices, InputError, held_notices, notice, on_first_rank
from .aside import SetAside
from .excerpts import Followed, following

MOST = 0.5  # of a table. If more is bad, the fault is in the settings.
# A time is a stray if this many seconds, and so many usual intervals, part it from the record, and
# fewer than FEWEST times are with it.
APART, INTERVALS, FEWEST = 3600.0, 10, 3
# Seconds by which a logger's clock may be ahead of the machine's, with a zone and with none.
AHEAD, AHEAD_IN_ANY_ZONE = 2 * 3600.0, 16 * 3600.0


class LiveTables(NamedTuple):
    case: Case
    followed: Followed
    notices: HeldNotices


def read_live(
    read: Callable[[], Case],
    bookmarks: Mapping[str, Sequence[int]],
    has_worked: bool,
    comm: MPI.Comm,
) -> LiveTables:
    """Unless the case `has_worked` before, a table that is mostly bad is refused."""
    aside = SetAside()
    while True:
        with held_notices() as notices, following(bookmarks, True, aside) as followed:
            try:
                case = read()
                on_first_rank(comm, partial(_check_no_strays, case, followed))
            except BadRows as fault:
                if (fault.share > MOST and not has_worked) or not comm.bcast(aside.add(fault)):
                    raise
                continue
            except InputError as error:
                # With so much set aside, this error would not name the cause.
                raise next((f for f in aside.faults if f.share > MOST), error) from None
            for sentence in aside.sentences if comm.rank == 0 else ():
                notice(sentence)
            return LiveTables(case, followed, notices)


def _check_no_strays(case: Case, followed: Followed) -> None:
    """One wrong date would move the watch's present, or its start."""
    tables = [(file, rows, case.timeline.convert(own)) for file, rows, own in followed.times()]
    if case.outdoors is None or not tables:
        return
    times = np.unique(np.concatenate([own for *_, own in tables]))
    first, last = times[[0, -1]]
    if len(times) > 2 * FEWEST:
        gaps = np.diff(times)
        apart = 1 + np.flatnonzero(gaps > max(APART, INTERVALS * np.median(gaps)))
        first = times[apart[apart < FEWEST].max(initial=0)] if first <= 0 else first
        last = times[apart[apart > len(times) - FEWEST].min(initial=len(times)) - 1]
    if calendar := case.calendar:
        now = calendar.time(datetime.fromtimestamp(time.time(), UTC).isoformat())
        latest = now + (AHEAD if calendar.origin.tzinfo else AHEAD_IN_ANY_ZONE)
        last = min(last, latest) if first < now else last
    for file, rows, own in tables:
        if (is_stray := (own < first) | (own > last)).any():
            stray = own[is_stray.argmax()]
            raise BadRows(
                f"{file}, row {rows[is_stray.argmax()]}: "
                f"{calendar.date(stray) if calendar else stray} is far from the other times, or "
                "in the future",
                file,
                rows[is_stray].tolist(),
            )
