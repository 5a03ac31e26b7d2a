"""`locate` into a folder, which may hold the result of fewer readings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..case.file import Case, read_case
from ..leaks.checkpoints import forget
from ..operations.alerts import ALERTS, Alert, AlertLog, due_alerts
from ..operations.identities import Known, known_events, with_ids
from ..operations.joining import settled_until
from ..operations.tabulation import tabulated
from ..problem.dates import SECONDS, Calendar
from ..results.account import Account
from ..results.folder import check_writable, held
from ..results.leaks import LEAKS
from ..runtime.checks import check_whole_number
from ..runtime.errors import InputError, held_notices, notice, on_every_rank, on_first_rank
from ..runtime.progress import announce
from ..runtime.timing import Stopwatch
from ..tables.excerpts import Followed, following
from ..views.results import Leaks
from .open_record import AROUND
from .outdoors import CaseSource, OpenRun, open_case
from .progress import earliest_row, fingerprint, first_change, progress_of

LONGEST_STRETCH = 35 * 86400.0  # seconds that an update takes at once, as the cost grows faster
FEWEST_STEPS = 60


def update_site(
    case: CaseSource,
    folder: str | PathLike[str],
    *,
    plots: bool = True,
    seed: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Leaks:
    """Brings the result in `folder` up to the newest readings, and appends the alerts."""
    source = case if isinstance(case, Mapping) else Path(case)
    return FolderRun(source, Path(folder), True, plots, seed, comm).run()[0]


class Reading(NamedTuple):
    case: Case
    followed: Followed
    changed_from: float  # minus infinity if nothing of the earlier result holds
    is_excerpt: bool = False


def _refuse_a_mesh(case: Case) -> tuple[Account, dict[str, Any], dict[str, float]]:
    open_case(case)
    raise AssertionError


@dataclass
class FolderRun:
    """`on_mesh` gives a case's account, settings and seconds. `period` is as for `read_case`."""

    source: Path | Mapping[str, Any]
    out: Path
    updates: bool
    plots: bool
    seed: int
    comm: MPI.Comm
    period: Mapping[str, str | None] | None = None
    settings: Mapping[str, Any] | None = None
    start_solvers: Callable[[], None] = lambda: None
    on_mesh: Callable[[Case], tuple[Account, dict[str, Any], dict[str, float]]] = _refuse_a_mesh

    def run(self) -> tuple[Leaks, list[Alert]]:
        """The saved result, and the new alerts. In a folder that has alerts, events keep their
        ids even if this is no update."""
        check_whole_number("--seed", self.seed, least=0)
        self._watch = Stopwatch()
        if not (self.updates or self.comm.bcast((self.out / ALERTS).exists())):
            return self._saved(None)
        with held(self.out, self.comm):
            with self._watch.phase("data"):
                earlier = on_every_rank(self.comm, self._stored)
            return self._saved(earlier)

    def _saved(self, earlier: Leaks | None) -> tuple[Leaks, list[Alert]]:
        with self._watch.phase("data"):
            announce(
                f"Reading {self.source if isinstance(self.source, Path) else 'the case'}", self.comm
            )
            reading = self._new_rows(earlier) or self._all_rows(earlier)
        case = reading.case
        check_writable(self.out, self.comm)
        log = on_first_rank(self.comm, lambda: AlertLog(self.out, case.calendar))
        if earlier and reading.changed_from == np.inf and self.comm.bcast(self._is_whole()):
            announce("There are no new rows", self.comm)
            leaks = earlier
        else:
            leaks = self._located(reading, earlier, log.events())
            leaks.seconds = self._watch.with_rest(leaks.seconds)
            leaks.settings |= {**(self.settings or {}), **case.settings}
            announce(f"Writing {self.out}", self.comm)
            leaks.figures = leaks.save(self.out, plots=self.plots)
        forget(self.out, self.comm)
        if not self.updates or leaks.account is None:
            return leaks, []
        permitted = [each.permitted for each in case.leaks.candidates.values()]
        alerts = due_alerts(leaks.account, permitted, log.sent)
        on_first_rank(self.comm, lambda: log.append(alerts))
        return leaks, alerts

    def _located(self, reading: Reading, earlier: Leaks | None, alerted: list[Known]) -> Leaks:
        case, old = reading.case, earlier.account if earlier else None
        shift = _shift(Calendar.of(earlier.settings), case.calendar) if earlier else 0.0
        known = [*(known_events(old, shift=shift) if old else ()), *alerted]
        last_id = old.last_id if old else 0
        if case.outdoors is None or case.outdoors.needs_mesh:
            account, settings, seconds = self.on_mesh(case)
            leaks = tabulated(
                with_ids(account, known, last_id), settings | case.settings, self.comm
            )
            leaks.seconds = seconds
            return leaks

        run, end = OpenRun(case, self.seed, self.comm, self.out, self.start_solvers), case.time.end
        stretch = LONGEST_STRETCH if self.updates else np.inf
        cut, changed = (
            settled_until(old, reading.changed_from) if old else -np.inf,
            reading.changed_from,
        )
        # A short record may not yet have shown how long its steps are.
        if old is None or reading.changed_from < old.times[0] or len(old.times) < FEWEST_STEPS:
            old, reached = None, min(case.time.start + stretch, end)
            account = with_ids(run.account(end=reached), known, last_id)
        elif reading.changed_from == np.inf:
            account, reached = old, end
        else:
            account, reached = old, cut
        while reached < end:
            if account is not old:
                cut, changed = settled_until(account), reached
                known = [*known_events(account, cut), *known]
            reached = min(reached + stretch, end)
            account = with_ids(run.extended(account, cut, reached, changed), known)

        unread = old.progress if old and reading.is_excerpt else None
        progress = on_first_rank(
            self.comm, lambda: progress_of(account, case, reading.followed, self._flags, unread)
        )
        wind = earlier.wind if earlier and old else None
        return run.result(replace(account, progress=progress), wind)

    def _new_rows(self, earlier: Leaks | None) -> Reading | None:
        """None if the earlier rows may have changed, or are needed."""
        old = earlier.account if earlier and self.updates else None
        if earlier is None or old is None or not old.progress.get("bookmarks"):
            return None
        calendar, read_from = Calendar.of(earlier.settings), old.progress["read_from"]
        period = {
            **(self.period or {}),
            "start": calendar.date(read_from) if calendar else repr(read_from),
        }
        period["origin"] = calendar.date(0) if calendar else None
        with held_notices() as notices, following(old.progress["bookmarks"], True) as followed:
            try:
                case = read_case(self.source, self.comm, period=period, is_live=True)
            except InputError:  # it shows again, with all rows, if it is real
                return None
            changed = self._changed_from(case, old, read_from)
            is_enough = (
                settled_until(old, changed) - AROUND >= read_from
                and earliest_row(case) >= read_from
            )
            if not (is_enough and self.comm.bcast(followed.is_complete)):
                return None
            notices.release()
        return Reading(case, followed, changed, True)

    def _all_rows(self, earlier: Leaks | None) -> Reading:
        with following(is_live=self.updates) as followed:
            case = read_case(self.source, self.comm, period=self.period, is_live=self.updates)
        old = earlier.account if earlier and self.updates else None
        if old is None or not old.progress:
            return Reading(case, followed, -np.inf)
        changed = self._changed_from(case, old, -np.inf)
        if changed < settled_until(old) and self.comm.rank == 0:
            when = (
                case.calendar.date(changed)
                if case.calendar and changed > -np.inf
                else f"{changed:.10g}"
            )
            notice(
                f"rows from {when} on have changed, and are looked at again"
                if changed > -np.inf
                else "the case or the start of its readings has changed, so all is done again"
            )
        return Reading(case, followed, changed)

    def _changed_from(self, case: Case, old: Account, read_from: float) -> float:
        if case.outdoors is None or fingerprint(case, self._flags) != old.progress["fingerprint"]:
            return -np.inf
        changed = first_change(case, old, read_from)
        return changed if case.time.end == old.progress["end"] else min(changed, case.time.end)

    @property
    def _flags(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            **{k: v for k, v in (self.period or {}).items() if v is not None},
        }

    def _stored(self) -> Leaks | None:
        return Leaks.read(self.out / LEAKS, self.comm) if (self.out / LEAKS).exists() else None

    def _is_whole(self) -> bool:
        """report.json is the last file to take its place."""
        return all(
            (self.out / name).exists() for name in ("report.json", "report.html")[: 1 + self.plots]
        )


def _shift(old: Calendar | None, new: Calendar | None) -> float:
    return new.time(old.date(0)) if old and new and SECONDS[old.unit] == SECONDS[new.unit] else 0.0
