"""A site's readings and wind on one even grid of ticks, in metres, seconds and grams."""

from dataclasses import dataclass

import numpy as np

from ..problem.readings import Readings
from ..problem.series import Series
from ..problem.time_grid import TimeGrid
from ..runtime.errors import InputError
from .backgrounds import LEVEL, centred, drifting_backgrounds, faintest_excess

# Within a minute the air crosses a site, so that the plume is that of the minute's mean wind.
SHORTEST_TICK = 60.0
MOST_GUSTS = 10  # samples of the wind in a tick
SEGMENT, MOST_SEGMENTS = 4.0, 40  # metres of a beam that one point stands for
BEAM_SCATTER = 0.5  # a beam averages over the plume's eddies
CALM = 1.0  # m/s, at which a reading counts half


@dataclass(frozen=True, eq=False)
class Record:
    """Arrays in time are (ticks, sensors). `excess` is over the background, and 0 in a gap."""

    times: np.ndarray
    tick: float
    excess: np.ndarray
    backgrounds: np.ndarray
    weights: np.ndarray  # 0 in a gap, and low in a calm
    scatters: np.ndarray  # for each sensor, beside that of a point
    faintest: float
    wind_times: np.ndarray
    wind: np.ndarray  # u + iv
    gusts: np.ndarray  # the offsets from a tick at which the wind is taken
    points: np.ndarray
    blurs: np.ndarray  # for each point, the deviation of the stretch that it stands for
    shares: np.ndarray  # (points, sensors)

    @classmethod
    def of(cls, readings: Readings, wind: Series, time: TimeGrid, is_clean: bool) -> "Record":
        """With `is_clean`, the stated backgrounds hold. Others come from the day around."""
        sensors, moments, values = readings.records
        tick = max(usual_interval(readings), SHORTEST_TICK)
        near = (moments >= time.start - LEVEL / 2) & (moments <= time.end + LEVEL / 2)
        first = moments[near].min()
        numbers = np.floor((moments[near] - first) / tick + 0.5).astype(int)
        times, count = first + tick * np.arange(numbers.max() + 1), len(readings.names)
        places = numbers * count + sensors[near]
        totals, counts = (np.bincount(places, w, len(times) * count) for w in (values[near], None))
        with np.errstate(invalid="ignore"):
            table = readings.factor * (totals / counts).reshape(-1, count)
        is_beam = readings.lengths > SEGMENT
        backgrounds = 0 * table + readings.factor * readings.background
        if not is_clean:
            backgrounds = drifting_backgrounds(table, tick, is_beam)
        noise = float(np.median(readings.factor * readings.absolute_noise))
        faintest = faintest_excess(table, backgrounds, noise)
        if not is_clean:
            backgrounds = np.where(
                is_beam, backgrounds, centred(backgrounds, table, faintest, tick)
            )

        inside = (times >= time.start) & (times <= time.end)
        times, table, backgrounds = times[inside], table[inside], backgrounds[inside]
        wind_times, vectors, interval = _minute_means(wind)
        after = np.clip(np.searchsorted(wind_times, times), 1, len(wind_times) - 1)
        gaps = np.minimum(abs(wind_times[after] - times), abs(times - wind_times[after - 1]))
        speeds = abs(np.interp(times, wind_times, vectors)) * (gaps <= max(interval, tick / 2))
        weights = (speeds / np.hypot(speeds, CALM))[:, None] * ~np.isnan(table)
        scatters = np.where(is_beam, BEAM_SCATTER, 1.0)
        if np.count_nonzero(weights.any(axis=1)) < 2:
            raise InputError(
                f"fewer than two intervals of {tick:g} s between the start and the end have both "
                "readings and wind"
            )
        gusts = int(np.clip(round(tick / interval), 1, MOST_GUSTS))
        offsets = tick * ((np.arange(gusts) + 0.5) / gusts - 0.5)
        excess = np.nan_to_num(table - backgrounds)
        wind_parts = wind_times, vectors, offsets
        return cls(
            times,
            tick,
            excess,
            backgrounds,
            weights,
            scatters,
            faintest,
            *wind_parts,
            *_points(readings),
        )

    @property
    def extent(self) -> float:
        return max(float(np.ptp(self.points[:, :2], axis=0).max()), 20.0)

    def ticks_in(self, start: int, stop: int) -> np.ndarray:
        """Those that have readings and wind."""
        return start + np.flatnonzero(self.weights[start:stop].any(axis=1))


def usual_interval(readings: Readings) -> float:
    gaps = np.diff(readings.records.times)[np.diff(readings.records.sensors) == 0]
    return float(np.median(gaps)) if gaps.size else SHORTEST_TICK


def _minute_means(wind: Series) -> tuple[np.ndarray, np.ndarray, float]:
    times, vectors = wind.times, wind.values[:, 0] + 1j * wind.values[:, 1]
    if (interval := float(np.median(np.diff(times)))) >= 0.9 * SHORTEST_TICK or np.ptp(
        times
    ) < 3 * SHORTEST_TICK:
        return times, vectors, max(interval, SHORTEST_TICK)
    starts = np.unique((times - times[0]) // SHORTEST_TICK, return_index=True)[1]
    counts = np.diff(starts, append=len(times))
    return (
        np.add.reduceat(times, starts) / counts,
        np.add.reduceat(vectors, starts) / counts,
        SHORTEST_TICK,
    )


def _points(readings: Readings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    counts = np.clip(np.ceil(readings.lengths / SEGMENT), 1, MOST_SEGMENTS).astype(int)
    points, shares = readings.along_beams(counts)
    # Bells 0.4 of their spacing wide sum to an even line.
    return points, np.repeat(0.4 * readings.lengths / counts, counts), shares.toarray().T
