"""Reading a case whose earlier rows have a result, and finding from when on it differs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ...case.file import Case, read_case
from ...problem.dates import Calendar, moment_text
from ...results.account import Account
from ...results.leaks import FoundLeaks
from ...runtime.errors import InputError, notice, on_first_rank
from ..screening.open_record import AROUND
from .excerpts import Followed, following
from .joining import settled_until
from .kept_rows import rows_from, with_kept_rows
from .live_tables import LiveTables, read_live
from .progress import earliest_row, fingerprint, first_change, progress_of, whole_from


class Reading(NamedTuple):
    case: Case
    followed: Followed
    changed_from: float = -np.inf  # minus infinity if nothing of the earlier result holds
    whole_from: float = -np.inf  # before it, rows of the earlier result are gone or were not read


@dataclass(frozen=True)
class CaseReader:
    """`period` and `is_live` are as for `read_case`."""

    source: Path | Mapping[str, Any]
    period: Mapping[str, str | None]
    seed: int
    is_live: bool
    comm: MPI.Comm

    def read(self, earlier: FoundLeaks | None, again_from: float = np.inf) -> Reading:
        """Rows from `again_from` on count as changed."""
        if not self.is_live:
            with following() as followed:
                return Reading(read_case(self.source, self.comm, period=self.period), followed)
        old = earlier.account if earlier else None
        if earlier and old and old.coverage and old.progress:
            for reader in (self._new_rows, self._all_rows):
                if reading := reader(earlier, old, again_from):
                    return reading
        case, followed, notices = self._live(self.period, {}, old is not None)
        notices.release()
        if old and old.coverage and old.progress:
            self._tell("the case or the start of its readings has changed, so all is done again")
        return Reading(case, followed)

    def with_progress(self, account: Account, reading: Reading, old: Account | None) -> Account:
        """The account that was made of this reading, with what the next update needs."""
        earlier = old.progress if old and reading.changed_from > -np.inf else {}
        given = account, reading.case, reading.followed, self._flags, earlier, reading.whole_from
        progress = on_first_rank(self.comm, lambda: progress_of(*given))
        return replace(
            account, progress=progress, rows=rows_from(reading.case, progress["read_from"])
        )

    def _new_rows(self, earlier: FoundLeaks, old: Account, again_from: float) -> Reading | None:
        """None if the earlier rows may have changed, or are needed."""
        bookmarks, read_from = old.progress["bookmarks"], old.progress["read_from"]
        if not bookmarks or "counts" not in old.progress:
            return None
        if not (tables := self._on_its_axis(earlier, read_from, bookmarks)):
            return None
        case = with_kept_rows(tables.case, old.rows)
        if not self._is_same(case, old) or earliest_row(case) < read_from:
            return None
        if case.settings.get("log") != earlier.settings.get("log"):
            return None
        changed = min(first_change(case, old, read_from), again_from)
        if settled_until(old, changed) - AROUND < read_from and changed < old.progress["end"]:
            return None
        if whole_from(case, old, read_from) > read_from:
            return None
        if not self.comm.bcast(tables.followed.is_complete):
            return None
        tables.notices.release()
        return Reading(case, tables.followed, changed, read_from)

    def _all_rows(self, earlier: FoundLeaks, old: Account, again_from: float) -> Reading | None:
        """None if all can be done again, or must be."""
        if not (tables := self._on_its_axis(earlier, None, {})):
            return None
        case = with_kept_rows(tables.case, old.rows)
        whole = whole_from(case, old, -np.inf)
        changed = min(first_change(case, old, whole), max(again_from, whole))
        if not self._is_same(case, old):
            is_all_there = whole == -np.inf and earliest_row(case) == earliest_row(tables.case)
            if is_all_there and case.readings is tables.case.readings:
                return None
            if not _is_same_site(case, earlier):
                return None
            changed = min(whole, case.time.end, old.progress["end"])
            self._tell("the case has changed, and holds for all readings that are still there")
        elif changed == -np.inf:
            return None
        elif changed < min(settled_until(old), again_from):
            when = moment_text(case.calendar, changed, old.step)
            self._tell(f"rows from {when} on have changed, and are looked at again")
        tables.notices.release()
        return Reading(case, tables.followed, changed, whole)

    def _on_its_axis(
        self, earlier: FoundLeaks, start: float | None, bookmarks: Mapping[str, Sequence[int]]
    ) -> LiveTables | None:
        """With the times counted as in the earlier result, whatever row now comes first."""
        period = dict(self.period)
        if calendar := Calendar.of(earlier.settings):
            period["origin"] = calendar.date(0)
        if start is not None:
            period["start"] = calendar.date(start) if calendar else repr(start)
        elif not calendar:
            period["start"] = repr(earlier.account and earlier.account.progress.get("start", 0.0))
        try:
            tables = self._live(period, bookmarks, True)
        except InputError:  # it shows again in a plain reading, if it is real
            return None
        return tables if tables.case.outdoors and not tables.case.outdoors.needs_mesh else None

    def _live(
        self,
        period: Mapping[str, str | None],
        bookmarks: Mapping[str, Sequence[int]],
        has_worked: bool,
    ) -> LiveTables:
        read = partial(read_case, self.source, self.comm, period=period, is_live=True)
        return read_live(read, bookmarks, has_worked, self.comm)

    def _is_same(self, case: Case, old: Account) -> bool:
        return bool(fingerprint(case, self._flags) == old.progress["fingerprint"])

    def _tell(self, message: str) -> None:
        if self.comm.rank == 0:
            notice(message)

    @property
    def _flags(self) -> dict[str, Any]:
        return {"seed": self.seed} | {k: v for k, v in self.period.items() if v is not None}


def _is_same_site(case: Case, earlier: FoundLeaks) -> bool:
    """Whether an account of this case can be joined to the earlier one."""
    fit, settings = earlier.sensors, case.settings
    return (
        list(case.readings.names) == list(fit.names)
        and list(case.leaks.candidates) == earlier.candidate_names
        and all(settings.get(k) == earlier.settings.get(k) for k in ("calendar", "zone"))
        and np.allclose(settings.get("centre", 0), earlier.settings.get("centre", 0))
    )
