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


class Tracker:
    """Takes a source one level at a time. `highest` is its largest value at any time."""

    def __init__(self, vertices: np.ndarray, cells: np.ndarray, highest: float) -> None:
        self._landscape, self._lowest = Landscape(vertices, cells), FAINTEST_PEAK * highest
        self._tracks: list[Track] = []
        self._rates: list[float] = []

    def add(self, values: np.ndarray) -> None:
        _extend(self._tracks, self._landscape.peaks(values, self._lowest), len(self._rates))
        self._rates.append(self._landscape.volumes @ values)

    def emissions(self, times: np.ndarray) -> Emissions:
        tracks = sorted(self._tracks, key=lambda track: -sum(peak.rate for peak in track.values()))
        rows = [
            (times[level], number, *peak.position, peak.rate)
            for number, track in enumerate(tracks, start=1)
            for level, peak in track.items()
        ]
        rates = np.array(self._rates)
        amounts = np.cumsum(np.diff(times) * (rates[1:] + rates[:-1]) / 2)
        return Emissions(
            np.sort(np.array(rows, ROW), order=["time", "track"]), rates, np.append(0, amounts)
        )


def find_emissions(file: ResultFile) -> Emissions:
    tracker = Tracker(file.vertices, file.cells, file.range_of("source")[1])
    for level in range(len(file.times)):
        tracker.add(file.finite_level("source", level))
    return tracker.emissions(file.times)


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
