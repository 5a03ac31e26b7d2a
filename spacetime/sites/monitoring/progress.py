"""How far an open site's tables have been read, and whether what was read has changed since."""

import hashlib
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ... import __version__
from ...case.file import Case
from ...results.account import Account
from ...tables.excerpts import Followed
from ..screening.open_record import AROUND
from .joining import block_starts, settled_until

MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9], np.uint64)  # those of SplitMix64


def fingerprint(case: Case, flags: Mapping[str, Any]) -> str:
    """Of all but the readings and the wind."""
    own, candidates = case.readings, case.leaks.candidates
    arrays = own.positions, own.ends, own.factor, own.absolute_noise, own.relative_noise
    places = [(name, *each.position, each.radius) for name, each in candidates.items()]
    places += [(each.outline.wkb,) for each in candidates.values() if each.outline is not None]
    if case.outdoors and case.outdoors.states_background:
        arrays += (own.background,)  # type: ignore[assignment]
    aside = "case_path", "inputs", "assumed", "watched_rate"
    settings = {key: value for key, value in case.settings.items() if key not in aside}
    parts = __version__, sorted(flags.items()), settings, own.names, places
    return hashlib.sha256(repr(parts).encode() + b"".join(a.tobytes() for a in arrays)).hexdigest()


def checksums(case: Case, starts: np.ndarray) -> np.ndarray:
    """Of the readings and the wind before the first of these times, and from each to the next.
    The order of the rows makes no difference."""
    assert case.outdoors is not None
    series = [case.readings.records]
    for name, wind in case.outdoors.anemometers.items():
        series += [(zlib.crc32(name.encode()) + k, wind.times, wind.values[:, k]) for k in (0, 1)]  # type: ignore[misc]
    sums = np.zeros(len(starts) + 1, np.uint64)
    for keys, times, values in series:
        mixed = np.zeros(len(times), np.uint64)
        for part in (keys, np.round(1e3 * times), values.astype(np.float32).view(np.int32)):
            mixed = (mixed + np.asarray(part, np.int64).astype(np.uint64)) * MIXERS[0]
            mixed = (mixed ^ (mixed >> np.uint64(29))) * MIXERS[1]
        np.add.at(sums, starts.searchsorted(times, "right"), mixed)
    return sums


def first_change(case: Case, account: Account, read_from: float) -> float:
    """The start of the first block whose rows differ from those of the account; minus infinity
    if that is before its start. The case has all rows from `read_from` on."""
    starts = np.append(-np.inf, block_starts(account))
    differs = checksums(case, starts[1:]) != np.array(account.progress["checksums"], np.uint64)
    return float(starts[differs & (starts >= read_from)].min(initial=np.inf))


def earliest_row(case: Case) -> float:
    assert case.outdoors is not None
    winds = (each.times[0] for each in case.outdoors.anemometers.values())
    return float(min(case.readings.records.times.min(), *winds))


def progress_of(
    account: Account,
    case: Case,
    followed: Followed,
    flags: Mapping[str, Any],
    unread: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """`unread` is the progress that let the earlier rows be passed over, if they were."""
    starts, cut = block_starts(account), settled_until(account)
    sums, read_from = (
        checksums(case, starts).tolist(),
        max([-np.inf, *starts[starts <= cut - AROUND]]),
    )
    if unread is not None:
        count = int(np.sum(np.append(-np.inf, starts) < unread["read_from"]))
        sums[:count], read_from = unread["checksums"][:count], max(read_from, unread["read_from"])
    marks = followed.bookmarks(case.timeline.convert, read_from) if np.isfinite(read_from) else {}
    return {
        "fingerprint": fingerprint(case, flags),
        "end": case.time.end,
        "checksums": sums,
        "read_from": read_from,
        "bookmarks": marks,
    }
