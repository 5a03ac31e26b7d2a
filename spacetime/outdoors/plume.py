"""The plume of a steady point leak in the wind of one minute, above ground that reflects.

C = q / (2 pi u s_y s_z) exp(-y^2 / 2 s_y^2) (exp(-(z - h)^2 / 2 s_z^2) + exp(-(z + h)^2 / 2 s_z^2))

The crosswind bell is bent into a circle, so that it holds in a calm too.
"""

import numpy as np

from .record import Record

# The spreads are shares of the distance at REACH metres, and grow as its power GROWTH.
REACH, GROWTH = 30.0, 0.95
# In m/s: the drift that remains in a calm, and the gusts across the wind.
DRIFT, GUSTS = 0.5, 0.25
FIRST_WIDTH, FIRST_DEPTH = 0.7, 0.4  # metres


def wind_at(record: Record, ticks: np.ndarray, turns: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(trials, ticks, gusts) as u + iv, turned anticlockwise and delayed."""
    moments = record.times[ticks, None] + record.gusts - lags[:, None, None]
    return np.interp(moments, record.wind_times, record.wind) * np.exp(1j * turns)[:, None, None]


def plumes(
    record: Record,
    wind: np.ndarray,
    sources: np.ndarray,
    widths: np.ndarray,
    depths: np.ndarray,
    dtype: type[np.floating] = np.float64,
) -> np.ndarray:
    """(trials, ticks, sensors) for unit rates. The spreads are (trials, ticks), or broadcast."""

    def in_time(values: np.ndarray) -> np.ndarray:
        return values.astype(dtype)[..., None]

    def in_space(values: np.ndarray) -> np.ndarray:
        return values.astype(dtype)[:, None, None]

    offsets = record.points[:, :2] - sources[:, None, :2]
    distances = np.sqrt(np.sum(offsets**2, axis=2) + FIRST_WIDTH**2)
    growth, speeds = (distances / REACH) ** (GROWTH - 1), np.hypot(abs(wind), DRIFT)
    sideways = in_time(widths[..., None] ** 2 + (GUSTS / speeds) ** 2) * in_space(growth**2)
    sideways += in_space((FIRST_WIDTH**2 + record.blurs**2) / distances**2)
    upward = in_time(depths[..., None] ** 2) * in_space((distances * growth) ** 2) + dtype(
        FIRST_DEPTH**2
    )

    heading, towards = (
        wind / np.maximum(abs(wind), 1e-9),
        offsets / np.linalg.norm(offsets + 1e-9, axis=2)[..., None],
    )
    cosines = in_time(heading.real) * in_space(towards[..., 0])
    cosines += in_time(heading.imag) * in_space(towards[..., 1])
    heights = (in_space((record.points[:, 2] + sign * sources[:, 2:]) ** 2) for sign in (-1, 1))
    vertical = sum(np.exp(np.maximum(each / (-2 * upward), -30)) for each in heights)
    values = (
        np.exp(np.maximum((cosines - 1) / sideways, -30)) * vertical / np.sqrt(sideways * upward)
    )
    values *= in_time(1 / speeds) * in_space(1 / (2 * np.pi * distances))
    return values.mean(axis=2) @ record.shares.astype(dtype)
