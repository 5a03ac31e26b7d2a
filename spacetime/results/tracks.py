"""Peaks linked through time, and the total emission."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from .file import ResultFile
from .peaks import Landscape, Peak

# Lower peaks, as a share of the highest at any time, are no sources.
FAINTEST_PEAK = 0.02
# A track may vanish for this many levels, as when it passes through another.
LONGEST_GAP = 3
ROW = np.dtype(
    [("time", float), ("track", int), *((name, float) for name in ("x", "y", "z", "rate"))]
)

Track = dict[int, Peak]  # by level


@dataclass(frozen=True, eq=False)
class Emissions:
    tracks: np.ndarray  # of ROW, by time and then by track. Track 1 emits most.
    rates: np.ndarray  # for each level, the integral of the source over the mesh
    amounts: np.ndarray  # the integral of that up to each level


def find_emissions(file: ResultFile) -> Emissions:
    landscape, levels = Landscape(file.vertices, file.cells), range(len(file.times))
    lowest = FAINTEST_PEAK * file.range_of("source")[1]
    tracks: list[Track] = []
    rates = np.zeros(len(levels))
    for level in levels:
        values = file.finite_level("source", level)
        rates[level] = landscape.volumes @ values
        _extend(tracks, landscape.peaks(values, lowest), level)
    tracks.sort(key=lambda track: -sum(peak.rate for peak in track.values()))
    rows = [
        (file.times[level], number, *peak.position, peak.rate)
        for number, track in enumerate(tracks, start=1)
        for level, peak in track.items()
    ]
    amounts = np.cumsum(np.diff(file.times) * (rates[1:] + rates[:-1]) / 2)
    return Emissions(
        np.sort(np.array(rows, ROW), order=["time", "track"]), rates, np.append(0, amounts)
    )


def _extend(tracks: list[Track], peaks: list[Peak], level: int) -> None:
    """Gives each peak to a track whose last peak it overlaps, or else to a new one."""
    live = [track for track in tracks if level - max(track) <= LONGEST_GAP + 1]
    owners: dict[int, Track] = {}
    if live and peaks:
        lasts = [track[max(track)] for track in live]
        distances = cdist([last.position for last in lasts], [peak.position for peak in peaks])
        distances /= np.add.outer([last.reach for last in lasts], [peak.reach for peak in peaks])
        # Of two near peaks, a track goes on with the one that emits most alike.
        ratios = np.divide.outer([last.rate for last in lasts], [peak.rate for peak in peaks])
        gaps = np.array([[level - max(track) - 1] for track in live])
        costs = distances + 0.2 * np.minimum(abs(np.log(ratios)), 3) + 0.1 * gaps
        for old, new in zip(
            *linear_sum_assignment(np.where(distances < 1, costs, 1e3)), strict=True
        ):
            if distances[old, new] < 1:
                owners[new] = live[old]
    for number, peak in enumerate(peaks):
        if number not in owners:
            tracks.append(owners.setdefault(number, {}))
        owners[number][level] = peak
