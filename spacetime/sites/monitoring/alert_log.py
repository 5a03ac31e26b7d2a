"""alerts.jsonl, and handing its lines on."""

import hashlib
import json
import os
import shlex
import subprocess
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...problem.dates import Calendar
from ...runtime.errors import InputError, notice
from ...runtime.files import to_json
from .identities import Known

ALERTS, DELIVERED = "alerts.jsonl", ".alerts-delivered"
ROUGH_PLACE = 10.0  # metres: the deviation of a place in an alert
PATIENCE = 60.0  # seconds, for a program that is handed an alert
Alert = dict[str, Any]
Recipient = Callable[[Alert], object]  # it raises if the alert has not reached anyone


class AlertLog:
    """Times are numbers on the case's axis in `sent`, and dates in the file if the case has any."""

    def __init__(self, folder: Path) -> None:
        self._path, self._receipts = folder / ALERTS, folder / DELIVERED
        content = self._path.read_bytes() if self._path.exists() else b""
        self._whole = content.rfind(b"\n") + 1  # a last line without its end was never sent
        lines = enumerate(content[: self._whole].splitlines(), start=1)
        self._lines = {number: self._parsed(number, line) for number, line in lines if line.strip()}
        if (rest := content[self._whole :].strip(b"\0")) and not rest.startswith(b"{"):
            self._parsed(len(self._lines) + 1, rest)  # it is the user's, and would be cut off

    @property
    def state(self) -> str:
        """Of the watch, as last told."""
        states = [each.get("state") for each in self._lines.values() if each["kind"] == "watch"]
        return str(states[-1]) if states else "working"

    def sent(self, calendar: Calendar | None) -> list[Alert]:
        """Without those of the watch itself, which may be from before it knew its times."""
        time, alerts = calendar.time if calendar else float, []
        for number, alert in self._lines.items():
            try:
                if alert["kind"] != "watch":
                    alerts.append(alert | {key: time(alert[key]) for key in ("time", "raised")})
            except (ValueError, TypeError):
                raise self._stranger(number) from None
        return alerts

    def events(self, calendar: Calendar | None) -> list[Known]:
        """As far as the alerts tell of them."""
        sent = self.sent(calendar)
        ends = {each["id"]: each["time"] for each in sent if each["kind"] == "ended"}
        return [
            Known(
                *(each["id"], each["time"], ends.get(each["id"]) or each["raised"]),
                *(np.array([each[axis] for axis in "xyz"]), np.full(3, ROUGH_PLACE), False),
            )
            for each in sent
            if each["kind"] == "started"
        ]

    def append(self, alerts: Sequence[Alert], calendar: Calendar | None = None) -> None:
        """Without a calendar, their times are written as they are."""
        if calendar:
            alerts = [
                a | {key: calendar.date(a[key]) for key in ("time", "raised")} for a in alerts
            ]
        try:
            with self._path.open("ab") as file:
                file.truncate(self._whole)
                file.write(text := "".join(to_json(each) + "\n" for each in alerts).encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None
        self._whole += len(text)
        self._lines |= dict(enumerate(alerts, start=max(self._lines, default=0) + 1))

    def begin_delivery(self) -> None:
        """Alerts from before a folder first had a recipient are not new."""
        if not self._receipts.exists():
            staged = self._receipts.with_suffix(".new")
            staged.write_text("".join(receipt for receipt, _ in self._with_receipts()))
            staged.replace(self._receipts)

    def deliver(self, recipient: Recipient) -> None:
        """Those that have no receipt, in their order. One that fails does not hold up the rest."""
        done = set(self._receipts.read_text().splitlines(keepends=True))
        for receipt, alert in self._with_receipts():
            if receipt in done:
                continue
            try:
                recipient(alert)
            except Exception as error:
                notice(f"an alert was not delivered, and the next update tries again: {error}")
                if isinstance(error, subprocess.TimeoutExpired):
                    return
                continue
            with self._receipts.open("a") as file:
                file.write(receipt)
                file.flush()
                os.fsync(file.fileno())

    def _with_receipts(self) -> list[tuple[str, Alert]]:
        texts = ((to_json(each).encode(), each) for each in self._lines.values())
        return [(hashlib.sha256(text).hexdigest()[:16] + "\n", each) for text, each in texts]

    def _parsed(self, number: int, line: bytes) -> Alert:
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            alert: Alert = json.loads(line)
            keys = {
                "id",
                "equipment",
                "time",
                "raised",
                *("xyz" if alert["kind"] == "started" else ""),
            }
            if keys <= alert.keys():
                return alert
        raise self._stranger(number)

    def _stranger(self, number: int) -> InputError:
        return InputError(
            f"{self._path}, line {number}: this is no alert of this case. Remove the line, or give "
            "the case a folder of its own."
        )


def program(command: str) -> Recipient:
    """A file to run, or a program with its arguments. No shell reads it."""
    try:
        words = [os.path.abspath(command)] if os.path.isfile(command) else shlex.split(command)
    except ValueError as error:
        raise InputError(f"--on-alert cannot be split into words: {error}") from None
    if not words:
        raise InputError("--on-alert needs a program")

    def run(alert: Alert) -> None:
        line = to_json(alert) + "\n"
        subprocess.run(words, input=line.encode(), timeout=PATIENCE, check=True)

    return run
