"""`locate` into a folder, which may hold the result of fewer readings."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ...case.file import Case
from ...problem.dates import Calendar
from ...results.account import HIGH, Account
from ...results.folder import check_writable, held
from ...results.names import LEAK_FILES, written
from ...results.saved import Leaks
from ...runtime.checks import check_whole_number
from ...runtime.errors import NoRows, notice, on_first_rank
from ...runtime.progress import announce
from ...runtime.timing import Stopwatch
from ..inference.checkpoints import forget
from ..outdoors import CaseSource, OpenRun
from ..screening.instruments import high_readings, without_work
from .alert_log import ALERTS, Alert, AlertLog, Recipient
from .alerts import due_alerts
from .earlier import is_whole, keep_if_lost, shift_to, stored_result
from .health import Health, stored_report, tell_of_failure, write_report
from .identities import Known, known_events, with_ids
from .joining import block_starts, settled_until, slow_leak_since
from .new_rows import CaseReader, Reading
from .tabulation import tabulated

LONGEST_STRETCH = 35 * 86400.0  # seconds that an update takes at once, as the cost grows faster
FEWEST_STEPS = 60  # of a record that has shown how long its steps are
OnMesh = Callable[[Case], tuple[Account, dict[str, Any], dict[str, float]]]


def update_site(
    case: CaseSource,
    folder: str | PathLike[str],
    *,
    plots: bool = True,
    seed: int = 0,
    on_alert: Recipient | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Leaks:
    """Brings the result in a folder up to the newest readings, and appends the new alerts.

    Parameters
    ----------
    case : str, path or mapping
        A case file with [outdoors], or its content. Its tables may still be growing.
    folder : str or path
        It holds the result so far, or is to hold the first.
    plots : bool
        Whether to draw the figures and report.html.
    seed : int
        Fixes the random draws.
    on_alert : callable, optional
        The first rank calls it with each new alert, as a dict. If it raises, the next update tries
        again.
    comm : MPI communicator
        The ranks that share the work.

    Returns
    -------
    Leaks
        As they were saved.

    Raises
    ------
    InputError
        If the case cannot be read, or the folder written. Bad rows are set aside instead.
    """
    reader = CaseReader(case if isinstance(case, Mapping) else Path(case), {}, seed, True, comm)
    return FolderRun(reader, Path(folder), plots, recipient=on_alert).run()[0]


@dataclass
class FolderRun:
    """It is an update if the reader is live. `on_mesh` gives a case's account, settings and
    seconds; without it, a case that needs a mesh is refused."""

    reader: CaseReader
    out: Path
    plots: bool
    settings: Mapping[str, Any] = field(default_factory=dict)
    start_solvers: Callable[[], None] = lambda: None
    on_mesh: OnMesh | None = None
    recipient: Recipient | None = None

    def run(self) -> tuple[Leaks, list[Alert]]:
        """The saved result, and the new alerts. In a folder that has alerts, events keep their
        ids even if this is no update."""
        check_whole_number("--seed", self.reader.seed, least=0)
        comm, is_live, earlier = self.reader.comm, self.reader.is_live, None
        self._watch = Stopwatch()
        with ExitStack() as stack:
            try:
                if is_live or comm.bcast((self.out / ALERTS).exists()):
                    stack.enter_context(held(self.out, comm))
                    with self._watch.phase("data"):
                        earlier = stored_result(self.out, comm, is_live)
                return self._updated(earlier) if is_live else (self._saved(earlier), [])
            except Exception as error:
                if is_live and comm.rank == 0:
                    tell_of_failure(self.out, error, earlier, self.recipient)
                raise

    def _updated(self, earlier: Leaks | None) -> tuple[Leaks, list[Alert]]:
        comm = self.reader.comm
        try:
            leaks = self._saved(earlier)
        except NoRows as error:  # a logger has just begun a file afresh
            if earlier is None:
                raise
            leaks = earlier
            if comm.rank == 0:
                notice(str(error))
        alerts = self._alerted(leaks)
        assert leaks.account is not None
        if (since := slow_leak_since(leaks.account)) < np.inf:
            announce("Looking further back, for a slow leak", comm)
            leaks.account.progress["looked_again"] = [since, leaks.account.times[-1]]
            leaks = self._saved(leaks, since)
            alerts += self._alerted(leaks)
        return leaks, alerts

    def _alerted(self, leaks: Leaks) -> list[Alert]:
        def tell() -> tuple[Health, list[Alert]]:
            log, calendar = AlertLog(self.out), Calendar.of(leaks.settings)
            assert leaks.account is not None
            health, alerts = Health.of(leaks, self.out), []
            if "silence" in leaks.settings:  # or else its permits are not known yet
                alerts = due_alerts(leaks.account, leaks.settings, log.sent(calendar))
            if health.state != log.state:
                alerts.append(health.alert(float(leaks.times[-1])))
            report, stored = health.amended(leaks.report), stored_report(self.out)
            if any(report.get(key) != stored.get(key) for key in ("status", "watch")):
                write_report(self.out, report)
            if self.recipient:
                log.begin_delivery()
            log.append(alerts, calendar)
            if self.recipient:
                log.deliver(self.recipient)
            return health, alerts

        health, alerts = on_first_rank(self.reader.comm, tell)
        leaks.figures = health.amended(leaks.figures)
        return alerts

    def _saved(self, earlier: Leaks | None, again_from: float = np.inf) -> Leaks:
        comm, source, watch = self.reader.comm, self.reader.source, self._watch
        announce(f"Reading {source if isinstance(source, Path) else 'the case'}", comm)
        with watch.phase("data"):
            reading = self.reader.read(earlier, again_from)
        case = reading.case
        check_writable(self.out, comm, written(LEAK_FILES, self.plots), case.inputs)
        alerted = on_first_rank(comm, lambda: AlertLog(self.out).events(case.calendar))
        if (
            earlier
            and reading.changed_from == np.inf
            and is_whole(earlier, case, self.out, self.plots)
        ):
            announce("There are no new rows", comm)
            return earlier
        leaks = self._located(reading, earlier, alerted)
        leaks.seconds = watch.with_rest(leaks.seconds)
        checksums = earlier.settings.get("checksums", {}) if earlier else {}
        checksums = checksums if reading.whole_from > -np.inf else {}
        checksums |= leaks.settings.get("checksums") or on_first_rank(comm, case.checksums)
        leaks.settings |= {**self.settings, **case.settings, "checksums": checksums}
        if aside := reading.followed.aside:
            leaks.figures["warnings"] += comm.bcast(aside.sentences)
        if earlier:
            keep_if_lost(earlier, reading, leaks, self.out)
        announce(f"Writing {self.out}", comm)
        leaks.figures = leaks.save(self.out, plots=self.plots)
        forget(self.out, comm)
        return leaks

    def _located(self, reading: Reading, earlier: Leaks | None, alerted: list[Known]) -> Leaks:
        case, comm, old = reading.case, self.reader.comm, earlier.account if earlier else None
        shift = shift_to(case, earlier) if earlier else 0.0
        known = [*(known_events(old, shift=shift) if old else ()), *alerted]
        last_id = old.last_id if old else 0
        if self.on_mesh and (case.outdoors is None or case.outdoors.needs_mesh):
            account, settings, seconds = self.on_mesh(case)
            account = self._with_high_readings(with_ids(account, known, last_id), case)
            account.progress.update(_progress_on_mesh(account, old))
            leaks = tabulated(account, settings | case.settings, comm)
            leaks.seconds = seconds
            return leaks

        run = OpenRun(case, self.reader.seed, comm, self.out, self.start_solvers)
        stretch, end = LONGEST_STRETCH if self.reader.is_live else np.inf, case.time.end
        changed, wind = reading.changed_from, None
        is_begun = old and (len(old.times) >= FEWEST_STEPS or reading.whole_from > -np.inf)
        if earlier and old and changed >= old.times[0] and is_begun:
            account, wind = old, earlier.wind
        else:
            changed = case.time.start + stretch
            account = with_ids(run.account(end=changed), known, last_id)
        while changed <= end:
            earliest = min(reading.whole_from, block_starts(account)[-1])
            cut = max(settled_until(account, changed), earliest)
            known += known_events(account, cut) if account is not old else []
            account = with_ids(
                run.extended(account, cut, min(changed + stretch, end), changed), known
            )
            changed += stretch
        account = self.reader.with_progress(self._with_high_readings(account, case), reading, old)
        if old and reading.changed_from == np.inf:
            account.progress["seen_at"] = old.progress.get("seen_at", time.time())
        return run.result(account, wind)

    def _with_high_readings(self, account: Account, case: Case) -> Account:
        times = case.readings.records.times
        if not (self.reader.is_live and times.size):
            return account
        readings = without_work(case.readings, case.leaks.log, case.time)[0]
        first, high = times.min(), high_readings(readings, case.alerts.concentrations)
        findings = [
            each._replace(end=min(each.end, first)) if each.kind == HIGH else each
            for each in account.findings
            if each.kind != HIGH or each.start < first
        ]
        within = (f for f in high if f.end >= account.times[0] and f.start <= account.times[-1])
        return replace(account, findings=[*findings, *within])


def _progress_on_mesh(account: Account, old: Account | None) -> dict[str, float]:
    """All is done again each time, so only the count of readings tells whether any are new."""
    is_same = old and old.sensors.counts.sum() == account.sensors.counts.sum()
    is_same = old and is_same and old.times[-1] == account.times[-1]
    return {"seen_at": old.progress.get("seen_at", time.time()) if old and is_same else time.time()}
