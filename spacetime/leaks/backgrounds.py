"""Each sensor's noise and drifting background, from the times when no plume flickers over it.

Tables are (steps, sensors), with NaN in a gap.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, percentile_filter, uniform_filter1d

WINDOW = 10800.0  # seconds over which a background is a running median
FEWEST = 15  # readings in that window
PATCH = 9  # readings over which their roughness is judged
QUIET = 2.0  # times a sensor's noise: the roughness below which it may be in clean air
NOISY = 4.0  # times the site's: a sensor that is never smoother may be in a plume throughout
LOW_PERCENTILE = 10


class CleanAir(NamedTuple):
    background: np.ndarray
    noise: np.ndarray  # for each sensor
    drift: np.ndarray  # for each sensor: how far clean air strays from the background
    offset: np.ndarray  # how far the background may be off, where no clean air was read


def sensor_noise(table: np.ndarray) -> np.ndarray:
    """From the smoothest of each sensor's readings, and never below their resolution."""
    noise = np.full(table.shape[1], np.nan)
    for sensor, column in enumerate(table.T):
        if (read := column[~np.isnan(column)]).size > 2:
            changes = abs(np.diff(read))
            resolution = np.quantile(changes[changes > 0], 0.05) if changes.any() else 0
            # For white noise, the smoothest twentieth of the patches end at 0.55 of its deviation.
            noise[sensor] = max(np.quantile(_roughness(read), 0.05) / 0.55, resolution / 2)
    known = noise[np.isfinite(noise)]
    return np.where(np.isfinite(noise), noise, known.max(initial=0))


def clean_air(table: np.ndarray, stated_noise: np.ndarray, step: float) -> CleanAir:
    noise = np.maximum(sensor_noise(table), stated_noise)
    count, steps = max(round(WINDOW / step), FEWEST), np.arange(len(table))
    limits = QUIET * np.maximum(np.minimum(noise, NOISY * np.median(noise)), stated_noise)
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
