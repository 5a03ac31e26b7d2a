"""The record of an open site: readings on steps of a minute or more, less their backgrounds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...problem.readings import Readings
from ...problem.series import Series
from ...problem.time_grid import TimeGrid
from ...results.account import FAULT, Finding
from ...runtime.errors import InputError
from .anemometers import SiteWind, site_wind
from .backgrounds import (
    LOW_TAIL,
    QUIET,
    WINDOW,
    CleanAir,
    between_whiffs,
    by_sensor,
    clean_air,
    sensor_noise,
    with_shared_air,
)
from .instruments import Screened, screened, shortest_interval
from .record import Record, runs

# Within a minute the air crosses a site, so that the plume is that of the minute's mean wind.
SHORTEST_STEP = 60.0
SAMPLE = 600.0  # seconds that an irregular reading stands for at most, unless a period is stated
JITTER, REGULAR = 0.1, 0.75  # of a logger's interval, and the share of its rows within that
AROUND = 43200.0  # seconds before the start and after the end that show the backgrounds
DRIFT_MEMORY = 1200.0  # seconds
PRECISION = 1e-3  # of the largest readings: no sensor is taken to be better
# A background that strays this far from the site's is named: deviations, and a share of its level.
DRIFTING, DRIFTING_SHARE = 10.0, 0.4
MOST_CELLS = 30 * 10**6  # steps times sensors
ROUTINE = 10.0  # lower quartiles of the lone reports' scatter, within which one shows clean air
CEILING = 0.8  # of the trigger, since a flickering plume with this mean would often pass it


def open_record(
    readings: Readings,
    anemometers: Mapping[str, Series],
    time: TimeGrid,
    is_clean: bool,
    step: float | None = None,
) -> tuple[Record, SiteWind]:
    """With `is_clean`, the stated backgrounds hold. Steps of a given length begin at the start."""
    screen = screened(readings, is_smooth=False)
    times, step, table = _on_steps(readings, screen, time, step)
    quiet, triggers = _triggers(table, screen.holds, step)
    is_censored = _between_reports(table, screen.holds, triggers, step)
    air = _clean_air(
        readings.only(screen.is_kept & _is_near(readings, time)),
        table,
        (quiet + triggers) / 2,
        step,
        is_clean,
    )

    inside = (times >= time.start) & (times <= time.end)
    levels = np.append(times[inside], times[inside][-1:] + step) - step / 2
    if not inside.any():
        raise InputError(f"the time from the start to the end is shorter than a step of {step:g} s")
    wind, background = site_wind(anemometers, levels), air.background[inside]
    is_read = ~np.isnan(table[inside]) | is_censored[inside]
    ceiling = np.where(is_censored, CEILING * (triggers - air.background), np.inf)[inside]
    findings = [*screen.findings, *wind.findings, *_drifts(readings, background, air, levels)]
    record = Record(
        levels,
        np.nan_to_num(table[inside] - background),
        is_read & wind.is_known[:, None],
        is_read & ~wind.is_known[:, None],
        background,
        0 * background,
        np.broadcast_to(air.noise, is_read.shape),
        np.broadcast_to(readings.relative_noise, is_read.shape),
        np.broadcast_to(air.drift, is_read.shape),
        DRIFT_MEMORY / step,
        air.offset[inside],
        np.maximum(ceiling, air.noise) if is_censored.any() else None,
        wind=np.where(wind.is_known, np.interp(times[inside], wind.times, wind.wind), np.nan),
        anemometers=tuple(anemometers),
        is_background_stated=is_clean,
    )
    within = (each for each in findings if each.end >= time.start and each.start <= time.end)
    return replace(record, findings=tuple(within)), wind


def _on_steps(
    readings: Readings, screen: Screened, time: TimeGrid, given: float | None
) -> tuple[np.ndarray, float, np.ndarray]:
    """The steps' middles and length, and the mean concentrations in them."""
    sensors, moments, values = readings.records
    step = given or max(readings.period or _assumed_period(readings, screen, time), SHORTEST_STEP)
    count = len(readings.names)
    near = _is_near(readings, time)
    first, last = moments[near].min(initial=time.end), moments[near].max(initial=time.end)
    if given:
        first = time.start + step * (np.floor((first - time.start) / step) + 0.5)
    first -= step * max(np.floor((first - time.start) / step - 0.5), 0)
    if (last - first) / step * count > MOST_CELLS:
        raise InputError(
            f"the record has {(last - first) / step:,.0f} steps of {step:g} s for {count} sensors, "
            f"and the limit is {MOST_CELLS:,} of both together. Narrow it with --start and --end, "
            "or use --update, which takes a month at a time."
        )
    times = first + step * np.arange(np.floor((last - first) / step + 1.5))
    near &= screen.is_kept
    places = np.floor((moments[near] - first) / step + 0.5).astype(int) * count + sensors[near]
    totals, counts = (np.bincount(places, w, len(times) * count) for w in (values[near], None))
    with np.errstate(invalid="ignore"):
        return times, step, readings.factor * (totals / counts).reshape(-1, count)


def _is_near(readings: Readings, time: TimeGrid) -> np.ndarray:
    moments = readings.records.times
    return (moments >= time.start - AROUND) & (moments <= time.end + AROUND)


def _assumed_period(readings: Readings, screen: Screened, time: TimeGrid) -> float:
    """A logger's interval. Samples at irregular times say nothing of the time between them."""
    sensors, moments, _ = readings.records
    gaps = np.diff(moments[screen.is_kept])[np.diff(sensors[screen.is_kept]) == 0]
    if not gaps.size:
        return min(SAMPLE, time.end - time.start)
    shortest, usual = shortest_interval(readings), float(np.median(gaps))
    if np.isfinite(screen.holds).any() and (gaps < 1.5 * shortest).any():
        return shortest
    multiples = gaps / usual  # a logger may miss rows
    if np.mean(abs(multiples - np.maximum(multiples.round(), 1)) < JITTER) < REGULAR:
        return min(usual, SAMPLE)
    return usual


def _triggers(table: np.ndarray, holds: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """For each sensor that reports by exception, what it reads in clean air, and the level above
    which it reports at once."""
    is_held, is_read = holds > 2 * step, ~np.isnan(table)
    follows = is_read & np.pad(is_read[:-1], [(1, 0), (0, 0)]) & is_held
    quiet, triggers = np.full((2, len(holds)), np.nan)
    if follows.any():
        is_alone = is_read & ~follows & ~np.roll(follows, -1, axis=0)
        # Beside a leak, most lone reports are of a whiff.
        quiet = by_sensor(np.where(is_alone, table, np.nan), lambda own: np.quantile(own, 0.2))
        rises = (table - quiet)[follows & np.isfinite(quiet)]
        # A routine report of clean air may also come just after another.
        strays = abs(table - quiet)[is_alone & is_held]
        rises = rises[rises > ROUTINE * np.quantile(strays, 0.25)] if strays.size else rises
        # So may one of a faint plume, now and then.
        least = np.quantile(rises, LOW_TAIL[0]) if rises.size else np.nan
        triggers[is_held] = quiet[is_held] + least
    return quiet, triggers


def _between_reports(
    table: np.ndarray, holds: np.ndarray, triggers: np.ndarray, step: float
) -> np.ndarray:
    """Silence says "below the trigger", unless it lasts so long that the sensor must be off."""
    is_censored = np.zeros(table.shape, bool)
    for sensor in np.flatnonzero(np.isfinite(triggers)).tolist():
        for start, stop in runs(np.isnan(table[:, sensor])).tolist():
            # A report may by chance equal the last one.
            is_censored[start:stop, sensor] = (stop - start) * step < 4.5 * holds[sensor]
    return is_censored


def _clean_air(
    readings: Readings, table: np.ndarray, raised: np.ndarray, step: float, is_clean: bool
) -> CleanAir:
    """A sensor that reports by exception is in a plume from its `raised` level on."""
    largest = np.nanquantile(abs(table), 0.99) if not np.isnan(table).all() else 0.0
    below = table.copy()
    held = np.flatnonzero(np.isfinite(raised)).tolist()
    smooth = QUIET * np.quantile(sensor_noise(table), LOW_TAIL[1]) if held else 0
    for sensor in held:
        # Reports of a plume would outnumber the hourly ones. A sensor that drifts reports for good,
        # and does not flicker.
        for start, stop in runs(table[:, sensor] >= raised[sensor]).tolist():
            changes = abs(np.diff(table[start:stop, sensor]))
            if (stop - start) * step < WINDOW / 2 or np.median(changes) > smooth:
                below[start:stop, sensor] = np.nan
    least = np.maximum(
        readings.factor * readings.absolute_noise,
        PRECISION * np.nanmedian(abs(np.nan_to_num(table))),
    )
    if not (sensor_noise(below) > 0).all():
        least = np.maximum(least, PRECISION * largest or readings.factor * PRECISION)
    air = clean_air(below, least, bool(readings.absolute_noise.any()), step)
    sensors, _, values = readings.records
    firsts = np.searchsorted(sensors, np.arange(1, len(readings.names)))
    air = between_whiffs(air, below, np.split(readings.factor[sensors] * values, firsts))
    air = with_shared_air(air, below)
    air = air._replace(noise=np.maximum(air.noise, least))
    if not is_clean:
        return air
    stated = np.broadcast_to(readings.factor * readings.background, table.shape)
    return air._replace(background=stated, offset=np.broadcast_to(air.drift, table.shape))


def _drifts(
    readings: Readings, background: np.ndarray, air: CleanAir, levels: np.ndarray
) -> list[Finding]:
    """Backgrounds that move on their own. What all sensors share is the air's."""
    changes = background - np.quantile(background, 0.1, axis=0)
    if len(readings.names) > 2:
        changes = changes - np.median(changes, axis=1, keepdims=True)
    usual, findings = np.median(background, axis=0), []
    limits = np.maximum(
        DRIFTING * np.hypot(air.noise, air.drift), DRIFTING_SHARE * np.median(abs(usual))
    )
    for sensor in np.flatnonzero(np.ptp(changes, axis=0) > limits).tolist():
        own = changes[:, sensor] / readings.factor[sensor]
        # From where it leaves one extreme to where it comes near the other.
        ends = (
            np.flatnonzero(own < own.min() + np.ptp(own) / 50),
            np.flatnonzero(own > own.max() - np.ptp(own) / 50),
        )
        first, last = sorted(ends, key=lambda steps: steps[0])
        start, stop = first[first < last[0]][-1], last[0]
        change, hours = own[stop] - own[start], (levels[stop] - levels[start]) / 3600
        text = f"drifts by {change:+.2g}, or {change / hours:.2g} an hour"
        ends_at = levels[start], levels[stop + 1]
        findings.append(Finding(readings.names[sensor], *ends_at, text, FAULT))
    return findings
