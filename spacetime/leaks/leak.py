"""A point leak: its path, its rate and the spells in which it is on. Times count in steps."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from .footprints import Footprints

# Prior deviations: of the logarithms of the rate and of its first wave, and of the path's first
# term as a share of the region.
RATE_SPREAD, WAVE_SPREAD, PATH_SPREAD = 2.5, 0.35, 0.12
SHORTEST_SPELL = 0.5
BELL_CENTRE = 0.1  # the share of a bell that its centre stands for


class Response(NamedTuple):
    slopes: np.ndarray  # (parameters, readings). The first row is also the readings themselves.
    breaches: np.ndarray  # for each point, its distance from the region
    breach_slopes: np.ndarray  # (points, parameters)
    cells: np.ndarray


@dataclass(frozen=True, eq=False)
class Leak:
    """Its parameters are `log_rate`, the `edges` inside the record, `path` and any `log_size`.

    Over `span`, the rate's logarithm is a sum of cosines and the path one of Legendre polynomials.
    One term makes either constant. The leak is on between each odd edge and the next.
    """

    log_rate: np.ndarray
    edges: np.ndarray
    path: np.ndarray
    steps: int
    span: tuple[float, float]
    is_free: np.ndarray  # for each edge
    log_size: tuple[float, ...] = ()  # of a bell's deviation, if it is too wide for a point

    @classmethod
    def steady(cls, point: np.ndarray, rate: float, start: float, end: float, steps: int) -> "Leak":
        leak = cls(np.log([rate]), np.zeros(0), np.array([point]), steps, (0, steps), np.zeros(0))
        return leak.with_edges(np.array([start, end], float))

    @property
    def moves(self) -> bool:
        return len(self.path) > 1

    @property
    def parameters(self) -> np.ndarray:
        return np.concatenate(
            [self.log_rate, self.edges[self.is_free], self.path.ravel(), self.log_size]
        )

    @property
    def position_slice(self) -> slice:
        """Where the path's constant term is among the parameters."""
        first = len(self.log_rate) + np.count_nonzero(self.is_free)
        return slice(first, first + 3)

    def with_parameters(self, values: np.ndarray) -> "Leak":
        waves, first, edges = len(self.log_rate), self.position_slice.start, self.edges.copy()
        edges[self.is_free] = values[waves:first]
        path, size = np.split(values[first:], [self.path.size])
        return Leak(
            values[:waves],
            edges,
            path.reshape(-1, 3),
            self.steps,
            self.span,
            self.is_free,
            tuple(size),
        )

    def with_edges(self, edges: np.ndarray) -> "Leak":
        """Joins spells that touch, and drops those that have shrunk to nothing."""
        spells: list[list[float]] = []
        for start, end in sorted(np.clip(edges, 0, self.steps).reshape(-1, 2).tolist()):
            if spells and start < spells[-1][1] + SHORTEST_SPELL / 10:
                spells[-1][1] = max(spells[-1][1], end)
            elif end - start >= SHORTEST_SPELL / 10:
                spells.append([start, end])
        tidy = np.array(spells).ravel()
        return replace(self, edges=tidy, is_free=(tidy > 0) & (tidy < self.steps))

    def with_terms(self, waves: int | None = None, bends: int | None = None) -> "Leak":
        """With this many terms in the rate and in the path."""

        def resized(terms: np.ndarray, count: int | None) -> np.ndarray:
            return np.concatenate([terms, np.zeros((count or 0, *terms.shape[1:]))])[
                : count or None
            ]

        is_plain = len(self.log_rate) == len(self.path) == 1
        span = (float(self.edges[0]), float(self.edges[-1])) if is_plain else self.span
        return replace(
            self, log_rate=resized(self.log_rate, waves), path=resized(self.path, bends), span=span
        )

    def joined_with(self, other: "Leak", waves: int, bends: int) -> "Leak":
        """The one leak with this many terms that comes nearest to both together."""
        both = (
            self.with_edges(np.append(self.edges, other.edges))
            .with_terms(1, 1)
            .with_terms(waves, bends)
        )
        rates, shares = self.rates() + other.rates(), both.shares()
        moments = sum(each.rates()[:, None] * each.positions() for each in (self, other))
        is_on = (shares > 0) & (rates > 0)
        targets = (
            np.log(rates[is_on] / shares[is_on]),
            np.asarray(moments)[is_on] / rates[is_on, None],
        )
        log_rate, path = (
            np.linalg.lstsq(basis[is_on], target, rcond=1e-3)[0]
            for basis, target in zip(
                _bases(self.steps, both.span, waves, bends, False), targets, strict=True
            )
        )
        return replace(both, log_rate=log_rate, path=path)

    def spreads(self, extent: np.ndarray) -> np.ndarray:
        """Each parameter's prior deviation. Edges and the position are uniform, and this wide."""
        waves = WAVE_SPREAD / np.sqrt(np.arange(1, len(self.log_rate)))
        bends = PATH_SPREAD * np.outer(np.arange(1, len(self.path)) ** -1.5, extent)
        edges = np.full(np.count_nonzero(self.is_free), self.steps / 2.5)
        return np.concatenate(
            [[RATE_SPREAD], waves, edges, extent / 2.5, bends.ravel(), np.ones(len(self.log_size))]
        )

    @property
    def is_pulled(self) -> np.ndarray:
        """Which parameters have a normal prior."""
        marks = np.ones(self.position_slice.start + self.path.size, bool)
        marks[len(self.log_rate) : self.position_slice.stop] = False
        return np.append(marks, np.zeros(len(self.log_size), bool))

    def shares(self, edges: np.ndarray | None = None) -> np.ndarray:
        """The share of each step in which it is on."""
        edges = self.edges if edges is None else edges
        before = np.clip(edges[:, None] - np.arange(self.steps), 0, 1)
        return np.maximum(before[1::2] - before[::2], 0).sum(axis=0)

    def strengths(self, at_levels: bool = False) -> np.ndarray:
        """Its rate while it is on, in each step or at each time level."""
        waves = _bases(self.steps, self.span, len(self.log_rate), len(self.path), at_levels)[0]
        return np.exp(np.clip(waves @ self.log_rate, -80, 80))

    def rates(self) -> np.ndarray:
        return self.strengths() * self.shares()

    def positions(self, at_levels: bool = False) -> np.ndarray:
        bends = _bases(self.steps, self.span, len(self.log_rate), len(self.path), at_levels)[1]
        return bends @ self.path

    def mean_rate(self) -> float:
        return float(self.rates().sum() / max(self.edges[-1] - self.edges[0], SHORTEST_SPELL / 10))

    def mean_position(self) -> np.ndarray:
        shares = self.shares(self.edges[[0, -1]]) + 1e-12
        return shares @ self.positions() / shares.sum()

    def respond(self, footprints: Footprints) -> Response:
        waves, bends = _bases(self.steps, self.span, len(self.log_rate), len(self.path), False)
        strengths, free = self.strengths(), np.flatnonzero(self.is_free)
        rates = (strengths * self.shares())[:, None]
        is_cut = np.floor(self.edges[free]) == np.arange(self.steps)[:, None]
        by_value = np.hstack([rates * waves, is_cut * strengths[:, None] * (2 * (free % 2) - 1)])

        bends_used = bends if self.moves else bends[:1]
        points = bends_used @ self.path
        cells = footprints.sites.cells_near(points)
        slopes, breaches = footprints.respond(points, cells, by_value, rates * bends)
        if self.log_size:
            slopes = self._spread(footprints, points, by_value, rates * bends, slopes)
        breach_slopes = np.zeros((len(points), len(slopes)))
        by_path = bends_used[:, :, None] * breaches[:, None, 1:]
        breach_slopes[:, by_value.shape[1] :][:, : self.path.size] = by_path.reshape(
            len(points), -1
        )
        return Response(slopes, breaches[:, 0], breach_slopes, cells)

    def _spread(
        self,
        footprints: Footprints,
        points: np.ndarray,
        by_value: np.ndarray,
        by_slope: np.ndarray,
        at_centre: np.ndarray,
    ) -> np.ndarray:
        """The slopes of a bell, from its centre and six points around it."""
        sites, total = footprints.sites, np.pad(BELL_CENTRE * at_centre, [(0, 1), (0, 0)])
        reach = np.exp(min(self.log_size[0], 30)) * np.sqrt(3 / (1 - BELL_CENTRE))
        for offset in reach * np.vstack([np.eye(3), -np.eye(3)]):
            around = np.clip(points + offset, sites.lower, sites.upper)
            part = footprints.respond(around, sites.cells_near(around), by_value, by_slope)[0]
            total[:-1] += (1 - BELL_CENTRE) / 6 * part
            total[-1] += (
                (1 - BELL_CENTRE) / 6 * (around - points).mean(axis=0) @ part[self.position_slice]
            )
        return total


@lru_cache(maxsize=64)
def _bases(
    steps: int, span: tuple[float, float], waves: int, bends: int, at_levels: bool
) -> tuple[np.ndarray, np.ndarray]:
    times = np.arange(steps + 1) if at_levels else np.arange(steps) + 0.5
    shares = np.clip((times - span[0]) / (span[1] - span[0]), 0, 1)
    return np.cos(np.pi * np.outer(shares, np.arange(waves))), legvander(2 * shares - 1, bends - 1)
