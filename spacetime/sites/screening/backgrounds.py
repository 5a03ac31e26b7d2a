"""Each sensor's noise and drifting background, from the times when no plume flickers over it.

Tables are (steps, sensors), with NaN in a gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, percentile_filter, uniform_filter1d
from scipy.special import ndtri

WINDOW = 10800.0  # seconds over which a background is a running median
FEWEST = 15  # readings in that window
PATCH = 9  # readings over which their roughness is judged
QUIET = 2.0  # times a sensor's noise: the roughness below which it may be in clean air
NOISY = 4.0  # times the site's: a sensor that is never smoother may be in a plume throughout
FEWEST_QUICK = 100  # readings, whose lowest are then a fair sample
LOW_PERCENTILE = 10
LOW_TAIL = (0.05, 0.25)  # the quantiles between which the lowest readings are measured
CHANCE = 2.0  # the factor by which that spread may fall short of the noise's


class CleanAir(NamedTuple):
    background: np.ndarray
    noise: np.ndarray  # for each sensor
    drift: np.ndarray  # for each sensor: how far clean air strays from the background
    offset: np.ndarray  # how far the background may be off, where no clean air was read


def sensor_noise(table: np.ndarray) -> np.ndarray:
    """From the smoothest of each sensor's readings, and never below their resolution."""
    # For white noise, the smoothest twentieth of the patches end at 0.55 of its deviation.
    noise = by_sensor(table, lambda read: np.quantile(_roughness(read), 0.05) / 0.55)
    noise = np.maximum(noise, by_sensor(table, _rounding))
    return np.where(np.isfinite(noise), noise, np.nanmax(noise, initial=0))


def noise_beneath_plumes(table: np.ndarray) -> np.ndarray:
    """A plume that seldom leaves a sensor makes it rough, but unlike noise it only ever adds.
    The spread of the lowest readings therefore bounds the noise too."""
    noise = sensor_noise(table)
    return np.fmin(
        noise, np.maximum(by_sensor(table, _low_spread), np.quantile(noise, LOW_TAIL[1]))
    )


def clean_air(table: np.ndarray, least: np.ndarray, is_stated: bool, step: float) -> CleanAir:
    """`least` bounds each sensor's noise from below. If it `is_stated`, only rounding raises it."""
    noise = np.fmax(
        least, by_sensor(table, _rounding) if is_stated else noise_beneath_plumes(table)
    )
    count, steps = max(round(WINDOW / step), FEWEST), np.arange(len(table))
    limits = QUIET * np.maximum(np.minimum(noise, NOISY * np.median(noise)), least)
    background, offset, drift = np.zeros(table.shape), np.zeros(table.shape), 0 * noise
    for sensor, column in enumerate(table.T):
        if not (known := np.flatnonzero(~np.isnan(column))).size:
            continue
        read = column[known]
        low = _running(read, LOW_PERCENTILE, count)
        level = low + 1.28 * noise[sensor]
        is_quiet = _roughness(read) <= limits[sensor]
        doubt = _running(read, 50, count) - low
        if is_quiet.sum() >= PATCH:
            quiet = _running(read[is_quiet], 50, count // 2)
            strays = uniform_filter1d(read[is_quiet] - quiet, PATCH)
            drift[sensor] = np.quantile(abs(strays), 0.95) / 2
            bridged = np.interp(known, known[is_quiet], quiet)
            level = np.minimum(bridged, np.maximum(level + 2 * drift[sensor], low))
            level = np.where(is_quiet, bridged, level)
            doubt = drift[sensor] * (1 + 2 * (uniform_filter1d(1.0 * is_quiet, count // 2) < 0.1))
        level = gaussian_filter1d(level, count / 20, mode="nearest")
        background[:, sensor] = np.interp(steps, known, level)
        offset[:, sensor] = np.interp(steps, known, doubt + 0 * level)
    return CleanAir(background, np.maximum(noise, drift), drift, offset)


def between_whiffs(air: CleanAir, table: np.ndarray, quick: list[np.ndarray]) -> CleanAir:
    """A plume that is in every step's mean may still leave a sensor for seconds at a time.
    `quick` has each sensor's readings as they were logged."""
    background, noise, drift, offset = (each.copy() for each in air)
    needed = np.maximum(2 * np.sum(~np.isnan(table), axis=0), FEWEST_QUICK)
    spreads = {k: _low_spread(read) for k, read in enumerate(quick) if read.size >= needed[k]}
    if not spreads:
        return air
    roughness = noise_beneath_plumes(table)
    for k, spread in spreads.items():
        if 0 < spread < roughness[k]:
            noise[k], drift[k] = min(noise[k], spread), 0.0
            background[:, k], offset[:, k] = np.quantile(quick[k], LOW_TAIL[1]), spread
    return CleanAir(background, noise, drift, offset)


def with_shared_air(air: CleanAir, table: np.ndarray) -> CleanAir:
    """A sensor that hardly read clean air has the others' background. That is one with too few
    readings to tell, or one that is far rougher than they are and mostly higher."""
    background, noise, drift, offset = (each.copy() for each in air)
    counts, roughness = (
        np.sum(~np.isnan(table), axis=0),
        np.fmax(noise_beneath_plumes(table), drift),
    )
    is_known = (counts > 2) & (roughness <= NOISY * np.quantile(roughness, LOW_TAIL[1]))
    if is_known.sum() > 2:
        ambient = np.median(background[:, is_known], axis=1)
        spread = float(np.std(background[:, is_known] - ambient[:, None]))
        usual = np.median(noise[is_known])
    elif counts.max() <= 2 and counts.any():
        ambient, spread = np.full(len(table), np.nanquantile(table, LOW_TAIL[1])), 0.0
        usual = np.median(noise)
    else:
        return air
    for k in np.flatnonzero(~is_known & (counts > 0)).tolist():
        lowest = np.nanquantile(table[:, k] - ambient, LOW_TAIL[0])
        mostly = np.median(background[:, k] - ambient) - 2 * noise[k]
        if counts[k] <= 2 or max(lowest, mostly) > 2 * spread:
            background[:, k], offset[:, k] = ambient, np.hypot(spread, usual)
            noise[k], drift[k] = usual, 0.0
    return CleanAir(background, noise, drift, offset)


def _low_spread(read: np.ndarray) -> float:
    """The most noise that the spread of the lowest readings allows."""
    spread = np.ptp(np.quantile(read, LOW_TAIL)) / np.ptp(ndtri(LOW_TAIL))
    return max(CHANCE * spread, _rounding(read))


def by_sensor(table: np.ndarray, measure: Callable[[np.ndarray], float]) -> np.ndarray:
    """Of each sensor's readings; NaN if they are too few."""
    columns = (column[~np.isnan(column)] for column in table.T)
    return np.array([measure(read) if read.size > 2 else np.nan for read in columns])


def _rounding(read: np.ndarray) -> float:
    """Half of the resolution, which is the least gap between two values that is at all common."""
    gaps = np.diff(np.unique(read))
    return np.quantile(gaps, 0.05) / 2 if gaps.size else 0.0


def _roughness(values: np.ndarray) -> np.ndarray:
    """The deviation of white noise that would change as much from one reading to the next."""
    changes = np.diff(values, prepend=values[1] if len(values) > 1 else values[0])
    # A running sum would carry the rounding of a huge value along.
    squares = np.pad(changes**2, PATCH // 2, mode="edge")
    return np.sqrt(np.convolve(squares, np.full(PATCH, 0.5 / PATCH), "valid"))


def _running(values: np.ndarray, percentile: float, count: int) -> np.ndarray:
    """A running percentile. Towards both ends it follows the trend there."""
    half = min(count, len(values) - 1) // 2
    found = percentile_filter(values, percentile, 2 * half + 1, mode="reflect")
    if half >= FEWEST and len(values) > 3 * half:
        for own, end in ((values, found), (values[::-1], found[::-1])):
            trend = (end[2 * half] - end[half]) / half * np.arange(-half, 0) + end[half]
            if np.mean(abs(own[:half] - trend)) < 0.7 * np.mean(abs(own[:half] - end[:half])):
                end[:half] = trend
    return found
