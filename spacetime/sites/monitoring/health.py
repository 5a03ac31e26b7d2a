"""Whether a watch is at work, as its alerts and its report.json tell it."""

import json
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from ...case.alerts import SILENCE
from ...problem.dates import Calendar, moment_text
from ...results.folder import ResultFolder
from ...results.leaks import LEAKS, FoundLeaks
from ...results.ownership import Ownership
from ...results.uptime import blind_since
from ...runtime.errors import InputError
from ...runtime.files import to_json
from .alert_log import Alert, AlertLog, Recipient

REPORT = "report.json"


class Health(NamedTuple):
    state: str  # working, blind, stopped or failed
    text: str

    @classmethod
    def of(cls, leaks: FoundLeaks, folder: Path) -> "Health":
        """Of a watch that could run."""
        account, calendar = leaks.account, Calendar.of(leaks.settings)
        assert account is not None
        seen_at = account.progress.get("seen_at") or (folder / LEAKS).stat().st_mtime
        if time.time() - seen_at > leaks.settings.get("silence", SILENCE):
            last = moment_text(calendar, account.times[-1], account.step)
            return cls("stopped", f"the loggers have stopped: there is no new row after {last}")
        if (since := blind_since(account)) is not None:
            when = moment_text(calendar, since, account.step)
            return cls(
                "blind", f"the watch is blind: since {when} it lacks the wind or most sensors"
            )
        return cls("working", "the watch works again")

    def alert(self, newest: float | str) -> Alert:
        """`newest` is the time of the newest reading."""
        about = {"id": None, "equipment": "", "state": self.state, "text": self.text}
        return {"kind": "watch", "time": newest, **about, "raised": newest, "clock": _clock()}

    def amended(self, report: dict[str, Any]) -> dict[str, Any]:
        if self.state not in ("stopped", "failed"):
            return report
        status = "failed" if self.state == "failed" else report["status"]
        status = "inconclusive" if status == "clear" else status
        return report | {"status": status, "watch": self.text}


def stored_report(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if Ownership(folder).is_ours(REPORT):
            return dict(json.loads((folder / REPORT).read_text()))
    return {}


def write_report(folder: Path, report: dict[str, Any]) -> None:
    """From one rank."""
    text, owner = to_json(report, indent=2) + "\n", Ownership(folder)
    owner.check([REPORT])
    try:
        with ResultFolder(folder, MPI.COMM_SELF) as staged:
            staged.path(REPORT).write_text(text)
    except InputError:
        # A full disk has no room for a new file, but a short report fits where the old one is.
        owner.overwrite(REPORT, to_json({key: report.get(key) for key in ("status", "watch")}))


def tell_of_failure(
    folder: Path, error: Exception, earlier: FoundLeaks | None, recipient: Recipient | None
) -> None:
    """From one rank, by every way that still works."""
    health = Health("failed", f"the watch has stopped: {str(error) or type(error).__name__}")
    report, newest = stored_report(folder), _clock()
    alert = health.alert(newest)
    if earlier is not None:
        calendar = Calendar.of(earlier.settings)
        alert = health.alert((calendar.date if calendar else float)(earlier.times[-1]))
    with suppress(InputError, OSError):
        write_report(folder, health.amended(report))
    is_told = report.get("status") == "failed"
    try:
        log = AlertLog(folder)
        if recipient:
            log.begin_delivery()
        if log.state != "failed":
            log.append([alert])
        is_told = True
        if recipient:
            log.deliver(recipient)
    except (InputError, OSError):
        with suppress(Exception):  # the first error is the one to raise
            if recipient and not is_told:
                recipient(alert)


def _clock() -> str:
    return datetime.now(UTC).isoformat()
