"""A source: a place or a path, and the releases in which it emits. Times count in steps."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import accumulate

import numpy as np
from numpy.polynomial.legendre import legvander

from ..dispersion.protocol import Emission

SHORTEST_INTERVAL = 0.05
Period = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Release:
    """On from each odd edge to the next. The rate's logarithm is a cosine series over `period`."""

    edges: np.ndarray
    log_rate: np.ndarray
    period: Period = (0.0, 1.0)

    @classmethod
    def steady(cls, rate: float, *edges: float) -> "Release":
        return cls(np.array(edges, float), np.log([rate]))

    def is_in(self, span: slice) -> bool:
        return self.edges[0] < span.stop and self.edges[-1] > span.start

    def shares(self, span: slice) -> np.ndarray:
        """The share of each step in which it is on."""
        return _shares(self.edges.tobytes(), span.start, span.stop)

    def modes(self, span: slice) -> np.ndarray:
        """(terms, steps)"""
        return _cosines(len(self.log_rate), self.period, span.start, span.stop)

    def strengths(self, span: slice) -> np.ndarray | float:
        """Its rate while it is on."""
        if len(self.log_rate) == 1:
            return math.exp(min(self.log_rate[0], 300))
        return np.exp(np.minimum(self.log_rate @ self.modes(span), 300))

    def with_edges(self, edges: np.ndarray, steps: int) -> "Release":
        """Joins intervals that touch, and drops those that have shrunk to nothing."""
        intervals: list[list[float]] = []
        for start, end in sorted(np.clip(edges, 0, steps).reshape(-1, 2).tolist()):
            if intervals and start < intervals[-1][1] + SHORTEST_INTERVAL:
                intervals[-1][1] = max(intervals[-1][1], end)
            elif end - start >= SHORTEST_INTERVAL:
                intervals.append([start, end])
        tidy = np.array(intervals).ravel()
        if (
            len(self.log_rate) == 1
            or not intervals
            or np.allclose(tidy[[0, -1]], self.period, atol=1)
        ):
            return replace(self, edges=tidy)
        # The series is fitted to the new period.
        span = slice(int(tidy[0]), int(np.ceil(tidy[-1])))
        other = Release(tidy, self.log_rate, (intervals[0][0], intervals[-1][1]))
        target = self.log_rate @ self.modes(span)
        return replace(other, log_rate=np.linalg.lstsq(other.modes(span).T, target, rcond=1e-2)[0])

    def between(self, start: float, end: float) -> "Release":
        if start <= self.edges[0] and self.edges[-1] <= end:
            return self
        intervals = np.clip(self.edges, start, end).reshape(-1, 2)
        edges = intervals[intervals[:, 1] > intervals[:, 0]].ravel()
        return self if np.array_equal(edges, self.edges) else replace(self, edges=edges)

    def with_modes(self, count: int) -> "Release":
        period = self.period if len(self.log_rate) > 1 else tuple(self.edges[[0, -1]].tolist())
        return Release(self.edges, _resized(self.log_rate, count), period)

    def scaled(self, factor: float) -> "Release":
        return replace(
            self, log_rate=self.log_rate + _resized(np.log([factor]), self.log_rate.size)
        )


@dataclass(frozen=True, eq=False)
class Source:
    """`path` has the terms of a Legendre series over `period`. With one, it stands still."""

    path: np.ndarray
    releases: tuple[Release, ...] = ()
    period: Period = (0.0, 1.0)
    size: float = 0.0  # the deviation of a Gaussian, if it is too wide for a point
    candidate: int | None = None  # the listed equipment that it is taken to be
    # The sensor whose fault it stands for: that one reads its rate, whatever the wind.
    fault: int | None = None

    @property
    def moves(self) -> bool:
        return len(self.path) > 1

    @property
    def ends(self) -> Period:
        first = min(each.edges[0] for each in self.releases)
        return float(first), float(max(each.edges[-1] for each in self.releases))

    def is_in(self, span: slice) -> bool:
        return bool(self.numbers_in(span))

    def releases_in(self, span: slice) -> list[Release]:
        return [self.releases[k] for k in self.numbers_in(span)]

    def numbers_in(self, span: slice) -> list[int]:
        starts, latest_ends = self._bounds
        first, stop = bisect_right(latest_ends, span.start), bisect_left(starts, span.stop)
        return [k for k in range(first, stop) if self.releases[k].is_in(span)]

    @cached_property
    def _bounds(self) -> tuple[list[float], list[float]]:
        """For each release, the earliest start from it on and the latest end so far. They let a
        long record be searched by bisection."""
        starts = accumulate((each.edges[0] for each in reversed(self.releases)), min)
        return list(starts)[::-1], list(accumulate((r.edges[-1] for r in self.releases), max))

    def rates(self, span: slice) -> np.ndarray:
        total = np.zeros(span.stop - span.start)
        for each in self.releases_in(span):
            total += each.strengths(span) * each.shares(span)
        return total

    def path_terms(self, span: slice) -> np.ndarray:
        """(terms, steps)"""
        return _legendre(len(self.path), self.period, span.start, span.stop)

    def points(self, span: slice) -> np.ndarray:
        return self.path_terms(span).T @ self.path if self.moves else self.path

    def points_at(self, times: np.ndarray) -> np.ndarray:
        return legvander(2 * _within(times, self.period) - 1, len(self.path) - 1) @ self.path

    def emission(self, span: slice) -> Emission:
        return Emission(self.points(span), self.size, self.rates(span))

    def place(self) -> np.ndarray:
        """Its mean from its first start to its last end."""
        if not self.moves:
            return self.path[0]
        return self.points_at(np.linspace(*self.ends, 41)[1::2]).mean(axis=0)

    def with_releases(self, *releases: Release) -> "Source":
        kept = sorted((each for each in releases if len(each.edges)), key=lambda r: r.edges[0])
        return replace(self, releases=tuple(kept))

    def with_path_terms(self, count: int) -> "Source":
        period = self.period if self.moves else self.ends
        return replace(self, path=_resized(self.path, count), period=period)

    def scaled(self, factor: float) -> "Source":
        return replace(self, releases=tuple(each.scaled(factor) for each in self.releases))

    def events(self, longest_pause: float) -> list[Period]:
        """The starts and ends of its emission, between the longer pauses."""
        intervals = sorted(pair for r in self.releases for pair in r.edges.reshape(-1, 2).tolist())
        found: list[Period] = []
        for start, end in intervals:
            if found and start - found[-1][1] <= longest_pause:
                found[-1] = found[-1][0], max(found[-1][1], end)
            else:
                found.append((start, end))
        return found


def _resized(terms: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([terms, np.zeros((count, *terms.shape[1:]))])[:count]


def _within(times: np.ndarray, period: Period) -> np.ndarray:
    return np.clip((times - period[0]) / (period[1] - period[0]), 0, 1)


@lru_cache(maxsize=512)
def _shares(edges: bytes, start: int, stop: int) -> np.ndarray:
    before = np.clip(np.frombuffer(edges)[:, None] - np.arange(start, stop), 0, 1)
    return np.maximum(before[1::2] - before[::2], 0).sum(axis=0)


@lru_cache(maxsize=512)
def _cosines(count: int, period: Period, start: int, stop: int) -> np.ndarray:
    return np.cos(np.pi * np.outer(range(count), _within(np.arange(start, stop) + 0.5, period)))


@lru_cache(maxsize=512)
def _legendre(count: int, period: Period, start: int, stop: int) -> np.ndarray:
    return legvander(2 * _within(np.arange(start, stop) + 0.5, period) - 1, count - 1).T.copy()
