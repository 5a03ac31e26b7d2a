"""Readings that tell of their sensor and not of the air: held, frozen, dead or spiking."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from ...problem.leaks import Logged
from ...problem.readings import Readings
from ...problem.time_grid import TimeGrid
from ...results.account import HIGH, OUTAGE, WORK, Finding
from .record import runs

# A run of equal readings is frozen if it is this long, and this unlikely for its sensor.
SHORTEST_RUN, UNLIKELY = 10, 1e-9
LONGEST_REST = 360  # readings, of a coarse sensor in clean air
# A logger holds its values if most of the time passes in pauses of this many readings or more,
# and most of those are of one length.
SHORTEST_HOLD, MOST = 5, 0.5
SPIKE_HEIGHT = 20.0  # times the changes between the readings around it
NEIGHBOURS = 4
SETTLING, SELDOM = 120.0, 300.0  # seconds around logged work; and between slow readings


class Screened(NamedTuple):
    is_kept: np.ndarray  # for each record
    findings: list[Finding]
    # For each sensor that reports by exception, the longest time that it holds a value; else NaN.
    holds: np.ndarray


def screened(readings: Readings, is_smooth: bool) -> Screened:
    """With `is_smooth`, the air cannot raise a single reading alone."""
    sensors, times, values = readings.records
    ends = np.searchsorted(sensors, np.arange(len(readings.names) + 1))
    parts = [slice(a, b) for a, b in itertools.pairwise(ends)]
    interval = shortest_interval(readings)
    holds = np.array([_holding_time(times[own], values[own], interval) for own in parts])
    held = [own for own, hold in zip(parts, holds, strict=True) if np.isfinite(hold)]
    votes = [_goes_by_value(times[own], values[own], interval) for own in held]
    if votes.count(True) <= votes.count(False):
        holds[:] = np.nan
    if np.isfinite(holds).mean() >= MOST:
        # A sensor that is seldom below its trigger still has the others' logger.
        usual = np.nanmedian(holds)
        pauses = [_pauses(times[own], values[own]) for own in parts]
        holds[[(abs(each - usual) < 1.5 * interval).any() for each in pauses]] = usual
    rests = [_rests_on_its_floor(values[own]) for own in parts if own.stop > own.start]
    is_kept, findings = np.ones(len(values), bool), []

    for name, own, hold in zip(readings.names, parts, holds, strict=True):
        if own.stop - own.start < 3:
            continue
        moments, read, kept = times[own], values[own], is_kept[own]
        if np.isfinite(hold):
            kept[1:] = np.diff(read) != 0
            text = "reports by exception, so a repeated or missing value is no reading"
            findings.append(Finding(name, moments[0], moments[-1], text))
            continue
        # Where most sensors do so, an exact lowest value is how the logger writes clean air.
        floor = read.min() if np.mean(rests) > MOST else np.nan
        for start, stop in frozen_runs(read).tolist():
            if read[start] != floor and not _is_coarse(read, start, stop):
                kept[start:stop] = False
                text = (
                    "is dead: it reads 0" if read[start] == 0 else f"is frozen at {read[start]:g}"
                )
                findings.append(Finding(name, moments[start], moments[stop - 1], text, OUTAGE))
        if name not in readings.paths:
            for k in np.flatnonzero(kept)[_spikes(read[kept], is_smooth)].tolist():
                kept[k] = False
                findings.append(Finding(name, moments[k], moments[k], f"spikes to {read[k]:g}"))
    return Screened(is_kept, findings, holds)


def without_work(
    readings: Readings, log: Sequence[Logged], time: TimeGrid
) -> tuple[Readings, list[Finding]]:
    """What a sensor reads while it is worked on is no reading of the air."""
    (sensors, times, _), findings = readings.records, []
    is_kept, margin = np.ones(len(times), bool), max(readings.period or 0, SETTLING)
    for start, end, name, note in (each for each in log if each.name in readings.names):
        is_within = (times >= start - margin) & (times <= end + margin)
        is_kept &= ~(is_within & (sensors == readings.names.index(name)))
        if start <= time.end and end >= time.start:
            text = "is worked on" + (f" ({note})" if note else "")
            findings.append(Finding(name, start - margin, min(end + margin, time.end), text, WORK))
    return readings if is_kept.all() else readings.only(is_kept), findings


def high_readings(readings: Readings, limits: np.ndarray) -> list[Finding]:
    """Stretches above each sensor's limit, whether or not the readings are believed. One reading
    alone is a spike, unless the sensor is read seldom."""
    (sensors, times, values), findings = readings.records, []
    for sensor in np.unique(sensors[values > limits[sensors]]).tolist():
        moments, read = times[sensors == sensor], values[sensors == sensor]
        is_high, is_slow = read > limits[sensor], np.ptp(moments) >= SELDOM * (len(moments) - 1)
        for start, stop in runs(is_high, NEIGHBOURS).tolist():
            if is_slow or is_high[start:stop].sum() > 1:
                text = f"reads up to {read[start:stop].max():.4g}, above {limits[sensor]:.4g}"
                name = readings.names[sensor]
                findings.append(Finding(name, moments[start], moments[stop - 1], text, HIGH))
    return findings


def frozen_runs(values: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """(runs, 2): where values stay the same for longer than their resolution explains."""
    is_repeat = abs(np.diff(values)) <= tolerance
    found = runs(is_repeat) + np.array([0, 1])
    lengths = found[:, 1] - found[:, 0]
    # How readily it repeats is judged without the longest runs, which are the suspects.
    is_suspect = (lengths >= SHORTEST_RUN) & (lengths >= lengths.max(initial=0) / 4)
    suspected = np.sum(lengths[is_suspect] - 1)
    others = lengths[~is_suspect].max(initial=1)
    repeats = (is_repeat.sum() - suspected + 0.5) / (len(is_repeat) - suspected + 1)
    is_unlikely = (lengths - 1) * np.log(repeats) < np.log(UNLIKELY)
    return found[(lengths >= SHORTEST_RUN) & is_unlikely & (lengths > 2 * others)]


def _is_coarse(values: np.ndarray, start: int, stop: int) -> bool:
    """Whether a run is a rest of a sensor that rounds off its noise: such a one has many others,
    and only flickers by its last digit between them."""
    changes = abs(np.diff(np.delete(values, slice(start + 1, stop))))
    if not changes.any():
        return False
    small = changes[changes < 1.5 * changes[changes > 0].min()]
    is_quiet = len(small) > MOST * len(changes) / 2 and np.mean(small == 0) > MOST
    return bool(is_quiet and stop - start < LONGEST_REST)


def shortest_interval(readings: Readings) -> float:
    """Between a sensor's readings, of those that are at all common."""
    gaps = np.diff(readings.records.times)[np.diff(readings.records.sensors) == 0]
    return float(np.quantile(gaps, 0.02)) if gaps.size else np.inf


def _pauses(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.diff(times[np.diff(values, prepend=np.nan) != 0])


def _holding_time(times: np.ndarray, values: np.ndarray, interval: float) -> float:
    gaps = _pauses(times, values)
    pauses = gaps[gaps >= SHORTEST_HOLD * interval]
    if len(pauses) < 2 or pauses.sum() < MOST * np.ptp(times):
        return np.nan
    usual = np.quantile(pauses, 0.5, method="lower")
    return usual if np.mean(abs(pauses - usual) < 1.5 * interval) > MOST else np.nan


def _goes_by_value(times: np.ndarray, values: np.ndarray, interval: float) -> bool | None:
    """Whether a sensor repeats its last value, or gives just its high ones quickly. A person who
    samples often at some times and seldom at others does neither. None if nothing tells."""
    is_new = np.diff(values, prepend=np.nan) != 0
    is_slow, read = np.diff(times[is_new]) >= SHORTEST_HOLD * interval, values[is_new][1:]
    is_alone = is_slow & np.append(is_slow[1:], True)
    if is_new.mean() < MOST and np.median(np.diff(times)) < 1.5 * interval:
        return True
    if is_slow.all() or not is_alone.any():
        return None
    return bool(np.quantile(read[~is_slow], 0.1) > np.quantile(read[is_alone], 0.75))


def _rests_on_its_floor(values: np.ndarray) -> bool:
    return int(np.sum(values == values.min())) >= SHORTEST_RUN // 2


def _spikes(values: np.ndarray, is_smooth: bool) -> np.ndarray:
    if len(values) <= 2 * NEIGHBOURS:
        return np.zeros(len(values), bool)
    smooth = median_filter(values, 3, mode="mirror")
    changes = abs(np.diff(values))
    least = max(np.median(changes), changes[changes > 0].min(initial=np.inf))
    scale = np.maximum(maximum_filter1d(abs(np.gradient(smooth)), 2 * NEIGHBOURS + 1), least)
    is_dip = (smooth - values > SPIKE_HEIGHT * scale) & (values < smooth.min())
    return is_dip | (is_smooth & (values - smooth > SPIKE_HEIGHT * scale))
