"""Each sensor's drifting background, and how small an excess over it can be told."""

import warnings

import numpy as np
from scipy.ndimage import gaussian_filter1d, percentile_filter, uniform_filter1d

# Seconds. The wind wanders enough for a plume to miss a sensor now and then within the first.
ENVELOPE, LEVEL = 3600.0, 86400.0
LOW_PERCENTILE = 15
# A plume seldom misses a whole beam, and the lasers of beams drift little.
BEAM_ENVELOPE, BEAM_PERCENTILE = 10800.0, 4
# The share by which a sensor may rise above its level, and its level above those of the others.
DRIFT, OFFSET = 0.12, 0.45
SMOOTH = 0.12  # the mean change in a tick, as a share of the faintest excess


def drifting_backgrounds(values: np.ndarray, tick: float, is_beam: np.ndarray) -> np.ndarray:
    """For (ticks, sensors), NaN in a gap. A sensor that stays in a plume goes by the others."""
    envelope = _low(values, max(round(ENVELOPE / tick), 7), LOW_PERCENTILE)
    envelope[:, is_beam] = _low(
        values[:, is_beam], max(round(BEAM_ENVELOPE / tick), 7), BEAM_PERCENTILE
    )
    envelope[np.isnan(values)] = np.nan
    level = _low(envelope, round(LEVEL / tick), 25)
    with warnings.catch_warnings(action="ignore"):  # of ticks with no reading
        usual = np.nanmin(level, axis=1, keepdims=True)
        level = np.where(usual > 0, np.minimum(level, (1 + OFFSET) * usual), level)
        shared = np.nan_to_num(-np.sort(level - envelope, axis=1)[:, ::-1])
    counts = np.count_nonzero(~np.isnan(values), axis=1)
    # Sorting put the gaps first. The lower quartile of the rest is what all sensors have in common.
    common = shared[
        np.arange(len(values)), np.minimum(len(values.T) - counts + counts // 4, len(values.T) - 1)
    ]
    capped = np.fmin(envelope, level + DRIFT * abs(level) + common[:, None])
    is_known, width = ~np.isnan(values), max(ENVELOPE / 8 / tick, 1)
    sums, weights = (
        gaussian_filter1d(each, width, axis=0)
        for each in (np.where(is_known, capped, 0), 1.0 * is_known)
    )
    return np.where(is_known, sums / np.maximum(weights, 1e-12), np.nan)


def centred(
    backgrounds: np.ndarray, values: np.ndarray, faintest: float, tick: float
) -> np.ndarray:
    """An envelope lies below the noise. This lifts it to the mean of the readings that are near."""
    excess = values - backgrounds
    is_clean, width = excess < faintest, max(ENVELOPE / 3 / tick, 2)
    sums, weights = (
        gaussian_filter1d(each, width, axis=0)
        for each in (np.where(is_clean, excess, 0), 1.0 * is_clean)
    )
    # A plume flickers from minute to minute. A small, smooth rise is the sensor's own.
    changes = abs(np.diff(values, axis=0, prepend=values[:1]))
    is_smooth = (
        uniform_filter1d(np.nan_to_num(changes, nan=faintest), 9, axis=0) < SMOOTH * faintest
    )
    return np.where(
        is_smooth & (abs(excess) < 3 * faintest), values, backgrounds + sums / (weights + 0.1)
    )


def _low(values: np.ndarray, count: int, percentile: float) -> np.ndarray:
    """A running percentile of each column, over its readings alone."""
    result = np.full(values.shape, np.nan)
    for own, column in zip(result.T, values.T, strict=True):
        if (known := np.flatnonzero(~np.isnan(column))).size:
            size = min(count, 2 * len(known)) | 1
            low = percentile_filter(column[known], percentile, size, mode="reflect")
            own[:] = np.interp(np.arange(len(own)), known, low)
    return result


def faintest_excess(values: np.ndarray, backgrounds: np.ndarray, stated_noise: float) -> float:
    """Below this, an excess may be noise or drift. Above it, errors are in proportion."""
    changes = abs(np.diff(values, axis=0))
    # Plumes make most of the larger changes, so the noise is judged by the smallest quarter.
    noise = np.nanquantile(changes, 0.25) / 0.45 if not np.isnan(changes).all() else 0.0
    drift, peak = DRIFT * np.nanmedian(abs(backgrounds)), np.nanquantile(values - backgrounds, 0.99)
    return float(max(4 * noise, 4 * stated_noise, drift, peak / 100)) or 1.0
