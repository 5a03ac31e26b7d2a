"""The result that a watch's folder already holds, of which nothing may be lost."""

import json
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...case.file import Case
from ...problem.dates import Calendar
from ...results.folder import unused_path
from ...results.leaks import LEAKS
from ...results.names import LEAK_FILES
from ...results.ownership import Ownership
from ...results.saved import Leaks
from ...runtime.errors import InputError, notice, on_every_rank, on_first_rank
from ...runtime.files import to_json
from .new_rows import Reading
from .progress import whole_from

# The settings that change tables and alerts, but no inference.
OF_TABLES = ("permits", "log", "silence", "watched_rate")


def stored_result(folder: Path, comm: MPI.Comm, moves_edited: bool) -> Leaks | None:
    """With `moves_edited`, results that someone has saved again get other names."""

    def moved(name: str) -> Path:
        path = (folder / name).rename(unused_path(folder, name, "edited"))
        notice(f"{folder / name} has been changed since it was written, and is now {path.name}")
        return path

    def move_edited() -> Path:
        edited = Ownership(folder).edited(LEAK_FILES) if moves_edited else []
        return {name: moved(name) for name in edited}.get(LEAKS, folder / LEAKS)

    path = on_first_rank(comm, move_edited)
    try:
        return on_every_rank(comm, lambda: Leaks.read(path, comm) if path.exists() else None)
    except (InputError, ValueError):
        if path.name == LEAKS:
            raise
        return None  # it is damaged, and the alerts still have the ids


def is_whole(earlier: Leaks, case: Case, folder: Path, plots: bool) -> bool:
    """Whether the folder has all its files, for these settings."""
    names = [
        LEAKS,
        "leaks.csv",
        "site-rate.csv",
        "report.json",
        *(["report.html"] if plots else []),
    ]
    stated = json.loads(to_json({key: case.settings.get(key) for key in OF_TABLES}))
    return all(earlier.settings.get(key) == own for key, own in stated.items()) and on_first_rank(
        earlier.comm,
        lambda: Ownership(folder).is_whole and all((folder / name).exists() for name in names),
    )


def shift_to(case: Case, earlier: Leaks) -> float:
    """What takes the earlier result's times to the case's."""
    old, new = Calendar.of(earlier.settings), case.calendar
    return new.time(old.date(0)) if old and new and old.unit == new.unit else 0.0


def keep_if_lost(earlier: Leaks, reading: Reading, leaks: Leaks, folder: Path) -> None:
    """Saves it in a folder of its own, if the new result lacks readings that it had."""
    case, old, shift = reading.case, earlier.account, shift_to(reading.case, earlier)
    if old is None:
        return
    is_lost = any(each.id and each.start + shift > leaks.times[-1] for each in old.events)
    if reading.changed_from == -np.inf:
        is_lost |= _first_read(leaks) > _first_read(earlier) + shift + 2 * old.step
        if old.coverage and case.outdoors and "counts" in old.progress:
            is_lost |= whole_from(case, old, -np.inf, shift) > -np.inf
    if is_lost:
        kept = on_first_rank(leaks.comm, lambda: unused_path(folder, "result", "earlier"))
        earlier.save(kept, plots=False)
        warning = f"the earlier result had readings that this one lacks, and is kept in {kept.name}"
        leaks.figures["warnings"].append(warning)
        if leaks.comm.rank == 0:
            notice(warning)


def _first_read(leaks: Leaks) -> float:
    return float(leaks.times[np.isnan(leaks.sensors.measured).all(axis=0).argmin()])
