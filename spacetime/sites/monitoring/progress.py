"""How far an open site's tables have been read, and whether what was read has changed since."""

import hashlib
import time
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...case.file import Case
from ...results.account import Account
from ..screening.open_record import AROUND
from .excerpts import Followed
from .joining import block_starts, settled_until

# Settings that change no inference, or that are counted otherwise.
ASIDE = {"case_path", "inputs", "assumed", "watched_rate", "gas", "permits", "log", "silence"}
ASIDE |= {"version"}
# The release that first wrote this progress. A change makes every watch do its record again.
PROGRESS_FORMAT = "0.1.0"
MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9], np.uint64)  # those of SplitMix64


def fingerprint(case: Case, flags: Mapping[str, Any]) -> str:
    """Of all but the readings and the wind."""
    own, candidates = case.readings, case.leaks.candidates
    arrays = own.positions, own.ends, own.factor, own.absolute_noise, own.relative_noise
    places = [(name, *each.position, each.radius) for name, each in candidates.items()]
    places += [(each.outline.wkb,) for each in candidates.values() if each.outline is not None]
    if case.outdoors and case.outdoors.states_background:
        arrays += (own.background,)  # type: ignore[assignment]
    settings = {key: value for key, value in case.settings.items() if key not in ASIDE}
    parts = PROGRESS_FORMAT, sorted(flags.items()), settings, own.names, places
    return hashlib.sha256(repr(parts).encode() + b"".join(a.tobytes() for a in arrays)).hexdigest()


def checksums(case: Case, starts: np.ndarray) -> np.ndarray:
    """Of the readings and the wind before the first of these times, and from each to the next.
    The order of the rows makes no difference."""
    assert case.outdoors is not None
    series = [case.readings.records]
    for name, wind in case.outdoors.anemometers.items():
        series += [(zlib.crc32(name.encode()) + k, wind.times, wind.values[:, k]) for k in (0, 1)]  # type: ignore[misc]
    for start, end, name, _ in case.leaks.log:
        series.append((zlib.crc32(name.encode()), np.array([start]), np.array([end - start])))  # type: ignore[arg-type]
    sums = np.zeros(len(starts) + 1, np.uint64)
    for keys, times, values in series:
        mixed = np.zeros(len(times), np.uint64)
        for part in (keys, np.round(1e3 * times), values.astype(np.float32).view(np.int32)):
            mixed = (mixed + np.asarray(part, np.int64).astype(np.uint64)) * MIXERS[0]
            mixed = (mixed ^ (mixed >> np.uint64(29))) * MIXERS[1]
        np.add.at(sums, starts.searchsorted(times, "right"), mixed)
    return sums


def row_counts(case: Case, starts: np.ndarray) -> np.ndarray:
    """(blocks, 2): of the readings and of the wind, in the blocks of `checksums`."""
    assert case.outdoors is not None
    winds = np.concatenate([each.times for each in case.outdoors.anemometers.values()])
    blocks = (starts.searchsorted(t, "right") for t in (case.readings.records.times, winds))
    return np.transpose([np.bincount(each, minlength=len(starts) + 1) for each in blocks])


def first_change(case: Case, account: Account, read_from: float) -> float:
    """From when on the rows differ from those of the account: minus infinity if that is before
    its start, and infinity if nothing is new. The case has all rows from `read_from` on."""
    starts, end = np.append(-np.inf, block_starts(account)), account.progress["end"]
    differs = checksums(case, starts[1:]) != np.array(account.progress["checksums"], np.uint64)
    changed = float(starts[differs & (starts >= read_from)].min(initial=np.inf))
    # The wind may run ahead of the readings.
    return (
        changed if changed == np.inf and case.time.end == end else min(changed, case.time.end, end)
    )


def whole_from(case: Case, account: Account, read_from: float, shift: float = 0.0) -> float:
    """The end of the last settled block that has lost rows, or minus infinity. `shift` takes the
    account's times to the case's."""
    starts = block_starts(account)
    counts, ends = row_counts(case, starts + shift), np.append(starts, account.times[-1])
    if "counts" in account.progress:
        is_short = (counts < account.progress["counts"]).any(axis=1)
        is_short &= ends <= settled_until(account)  # it has its own copy of later rows
    else:
        is_short = np.append(-np.inf, starts) + shift + 2 * account.step < latest_first_row(case)
        is_short[0] = False
    is_short &= (ends > read_from) & (np.append(-np.inf, starts) + shift < case.time.end)
    return float(ends[is_short].max(initial=-np.inf))


def latest_first_row(case: Case) -> float:
    """From when on there are both readings and a wind."""
    assert case.outdoors is not None
    wind = min(each.times[0] for each in case.outdoors.anemometers.values())
    return float(max(case.readings.records.times.min(initial=np.inf), wind))


def earliest_row(case: Case) -> float:
    assert case.outdoors is not None
    winds = (each.times[0] for each in case.outdoors.anemometers.values())
    return float(min(case.readings.records.times.min(initial=np.inf), *winds))


def progress_of(
    account: Account,
    case: Case,
    followed: Followed,
    flags: Mapping[str, Any],
    earlier: Mapping[str, Any],
    whole_from: float,
) -> dict[str, Any]:
    """Before `whole_from`, the case lacks rows, and the `earlier` progress holds."""
    starts, cut = block_starts(account), settled_until(account)
    read_from = float(starts[starts <= cut - AROUND].max(initial=-np.inf))
    sums, counts = checksums(case, starts).tolist(), row_counts(case, starts).tolist()
    if count := int(np.sum(np.append(-np.inf, starts) < min(whole_from, starts[-1]))):
        # A block whose count is not known must never pass for whole.
        known = earlier.get("counts") or [[2**62] * 2] * count
        sums[:count], counts[:count] = earlier["checksums"][:count], known[:count]
        read_from = max(read_from, earlier["read_from"])
    marks = followed.bookmarks(case.timeline.convert, read_from) if np.isfinite(read_from) else {}
    return {
        "start": earlier.get("start", 0.0 if earlier else case.time.start),
        "seen_at": time.time(),
        "looked_again": earlier.get("looked_again"),
        "counts": counts,
        "fingerprint": fingerprint(case, flags),
        "end": case.time.end,
        "checksums": sums,
        "read_from": read_from,
        "bookmarks": marks,
    }
