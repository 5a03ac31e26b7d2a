"""The sources' tracks, and the total emission."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..runtime.errors import on_every_rank, on_first_rank, shared_map
from ..runtime.progress import Progress
from .file import ResultFile
from .linking import link
from .peaks import Hill, Landscape
from .surroundings import surroundings

# Lower peaks, as a share of the highest at any time, are no sources.
FAINTEST_PEAK = 0.02

Level = tuple[list[Hill], float]  # its hills, and the integral of its source


def track_row(dimension: int) -> np.dtype:
    place = [(axis, float) for axis in "xyz"[:dimension]]
    return np.dtype([("time", float), ("track", int), *place, ("rate", float)])


@dataclass(frozen=True, eq=False)
class Emissions:
    tracks: np.ndarray  # of `track_row`, by time and then by track. Track 1 emits most.
    rates: np.ndarray  # for each level, the integral of the source over the mesh
    amounts: np.ndarray  # the integral of that up to each level; it stops at the last reading


class Tracker:
    """Takes a source one level at a time. `highest` is its largest value at any time."""

    def __init__(
        self,
        vertices: np.ndarray,
        cells: np.ndarray,
        box_shape: tuple[int, ...] | None,
        highest: float,
    ) -> None:
        self._landscape = Landscape(vertices, surroundings(vertices, cells, box_shape))
        self._row = track_row(vertices.shape[1])
        self._unit = highest if highest > np.finfo(float).tiny else 1.0

    def survey(self, values: np.ndarray) -> Level:
        """Hills are in units of the highest value, so that their squares stay within range."""
        # A solve that diverged may have left far deeper pits than peaks.
        relative = np.maximum(values, -self._unit) / self._unit
        return self._landscape.hills(relative, FAINTEST_PEAK), self._landscape.volumes @ values

    def emissions(self, times: np.ndarray, levels: Sequence[Level], last: int) -> Emissions:
        """`last` is the level at which the readings end, and the tracks with them."""
        rows = [
            (times[level], number, *seen.gaussian.position, self._unit * seen.gaussian.rate)
            for number, track in enumerate(
                link([hills for hills, _ in levels[: last + 1]]), start=1
            )
            for level, seen in track.items()
        ]
        rates = np.array([rate for _, rate in levels])
        is_read = np.arange(len(times) - 1) < last
        amounts = np.cumsum(np.diff(times) * (rates[1:] + rates[:-1]) / 2 * is_read)
        tracks = np.sort(np.array(rows, self._row), order=["time", "track"])
        return Emissions(tracks, rates, np.append(0, amounts))


def find_emissions(file: ResultFile, comm: MPI.Comm) -> Emissions:
    """The ranks share the levels."""
    tracker = on_every_rank(
        comm,
        lambda: Tracker(file.vertices, file.cells, file.box_shape, file.range_of("source")[1]),
    )

    def survey(level: int) -> Level:
        progress.reach(level / len(file.times))
        return tracker.survey(file.finite_level("source", level))

    with Progress("Finding the tracks", comm) as progress:
        levels = shared_map(comm, survey, range(len(file.times)))
    last = file.sensors.last_level
    return on_first_rank(comm, lambda: tracker.emissions(file.times, levels, last))
