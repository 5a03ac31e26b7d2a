"""The continuous parameters that a fit within some spans may change, as one vector."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

from .explanation import Explanation
from .site import Site
from .source_prior import (
    MODE_SPREAD,
    PATH_SPREAD,
    RATE_SPREAD,
    SIZE_SPREAD,
    UNIFORM,
    area_heights,
    candidate_priors,
    lift_of,
)
from .sources import Release, Source

NONE = np.zeros(0, int)
# A source may be this share of the region's resolution outside it, at the cost of one deviation.
GIVE = 0.02
TAIL_REACH = 40.0


class SourceIndices(NamedTuple):
    """Where a source's parameters are in the vector. Those that are held have no place."""

    path: np.ndarray
    size: np.ndarray
    rates: list[np.ndarray]  # for each release
    edges: list[np.ndarray]


class Parameters:
    """Each counts in its prior deviation. What also acts beyond the spans `focus` is held."""

    def __init__(self, site: Site, start: Explanation, focus: tuple[int, ...]) -> None:
        self.site, self.start, self.focus = site, start, focus
        self._rows: list[np.ndarray] = []
        self.size, prior, self._inside = 0, site.priors.air, set(focus)
        self.site_parts, self.span_parts = np.flatnonzero(prior.site), np.flatnonzero(prior.span)
        beyond = set().union(*map(site.spans_touched, start.sources)) - self._inside
        self.is_global = not beyond
        # Long tails reach far beyond their scale, and so must a fit's steps.
        self._air_unit = 1 + TAIL_REACH / prior.freedom**2
        own = np.array([start.air, site.expected_air(start.air), prior.site * self._air_unit])
        air, usual, spread = own[:, self.site_parts]
        self.air = self._add(air, usual, spread, True) if self.is_global else NONE
        ends = sorted({k + end for k in focus for end in (0, 1)})
        knots = [k for k in ends if k not in beyond and k - 1 not in beyond]
        parts = self.span_parts
        self.span_air = {
            k: self._add(start.span_air[k, parts], 0, prior.span[parts], True) for k in knots
        }
        self.sources = [self._add_source(each) for each in start.sources]
        values, means, self.spreads, pulled = np.hstack([np.zeros((4, 0)), *self._rows])
        self._means, self.is_pulled = means, pulled > 0
        self.first = (values - means) / self.spreads

    def values(self, vectors: np.ndarray) -> np.ndarray:
        return self._means + vectors * self.spreads

    def explanation(self, vector: np.ndarray) -> Explanation:
        values, start = self.values(vector), self.start
        air, span_air = start.air.copy(), start.span_air.copy()
        air[self.site_parts[: len(self.air)]] = values[self.air]
        for number, indices in self.span_air.items():
            span_air[number, self.span_parts] = values[indices]
        pairs = zip(start.sources, self.sources, strict=True)
        sources = tuple(self._source(*pair, values) for pair in pairs)
        return Explanation(sources, air, span_air, start.sizes)

    def prior(self, vector: np.ndarray, now: Explanation) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus its logarithm, the gradient of that, and the Gauss-Newton Hessian."""
        precisions, squares = self.is_pulled.astype(float), vector**2
        costs, freedom = precisions * squares / 2, self.site.priors.air.freedom
        scaled = squares[self.air] * self._air_unit**2
        costs[self.air] = (freedom + 1) / 2 * np.log1p(scaled / freedom)
        precisions[self.air] = (freedom + 1) / (freedom + scaled) * self._air_unit**2
        cost, gradient, hessian = costs.sum(), precisions * vector, np.diag(precisions)

        region, place = self.site.dispersion.region, self.site.priors.place
        for source, indices in zip(now.sources, self.sources, strict=True):
            if not len(indices.path):
                continue
            if source.candidate is None:
                flat, nudge = indices.path[:2], region.resolution / 20
                places = source.path[0] + nudge * np.eye(3)
                spreads = self.spreads[indices.path[:3]]
                if height := place.height(source.path[0]):
                    places[:, 2], spreads[2] = height
                    if source.size:
                        places[:, 2] = self._means[indices.path[2]]
                logarithms = place.log_density(places)
                cost -= logarithms[2] + np.log(UNIFORM * spreads).sum()
                slope = (logarithms[2] - logarithms[:2]) / nudge * self.spreads[flat]
                # A sharp edge of the region has no slope to follow.
                slope *= abs(logarithms[2] - logarithms[:2]) < 0.5
                gradient[flat] += slope
                hessian[flat[:, None], flat] += np.outer(slope, slope)
        if walls := self.walls(vector):
            return cost + walls[0], gradient + walls[1], hessian + walls[2]
        return cost, gradient, hessian

    def walls(self, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray] | None:
        """The same of the penalty on places outside the region, if there are any."""
        region, values = self.site.dispersion.region, self.values(vector)
        paths = [own.path for own in self.sources if len(own.path)]
        terms = [_along(len(path) // 3) for path in paths]
        points = [own @ values[path].reshape(-1, 3) for own, path in zip(terms, paths, strict=True)]
        if not paths or not (violations := region.violations(np.concatenate(points)))[:, 0].any():
            return None
        cost, gradient, hessian = 0.0, np.zeros(self.size), np.zeros((self.size, self.size))
        for own, path in zip(terms, paths, strict=True):
            found, violations = violations[: len(own)], violations[len(own) :]
            weight = 1 / (GIVE * region.resolution * np.sqrt(len(own)))
            depths = weight * found[:, 0]
            derivatives = (own[..., None] * found[:, None, 1:]).reshape(len(own), -1)
            derivatives *= weight * self.spreads[path] * (depths[:, None] > 0)
            cost += depths @ depths / 2
            gradient[path] = depths @ derivatives
            hessian[path[:, None], path] = derivatives.T @ derivatives
        return cost, gradient, hessian

    def _add(
        self, values: ArrayLike, means: ArrayLike, spreads: ArrayLike, pulled: ArrayLike
    ) -> np.ndarray:
        row = np.empty((4, np.size(values)))
        row[0], row[1], row[2], row[3] = values, means, spreads, pulled
        self._rows.append(row)
        self.size += row.shape[1]
        return np.arange(self.size - row.shape[1], self.size)

    def _add_source(self, source: Source) -> SourceIndices:
        site, rates, edges = self.site, [], []
        if self._inside.isdisjoint(site.spans_touched(source)):
            return SourceIndices(NONE, NONE, *[[NONE] * len(source.releases)] * 2)
        for release in source.releases:
            if not self._inside >= site.spans_touched(release):
                rates.append(NONE)
                edges.append(NONE)
                continue
            orders = np.arange(len(release.log_rate))
            spreads = np.where(orders, MODE_SPREAD / np.sqrt(np.maximum(orders, 1)), RATE_SPREAD)
            means = np.log(site.typical_rate) * (orders == 0)
            rates.append(self._add(release.log_rate, means, spreads, True))
            free = release.edges[site.timing.free_edges(release)]
            edges.append(self._add(free, 0, site.record.steps / UNIFORM, False))
        if source.fault is not None or not all(map(len, rates)):
            return SourceIndices(NONE, NONE, rates, edges)
        wide = np.log(3 * site.dispersion.region.resolution)
        size = NONE
        if source.size and not site.is_even(source):
            size = self._add(np.log(source.size), wide, SIZE_SPREAD, True)
        return SourceIndices(self._add_path(source), size, rates, edges)

    def _add_path(self, source: Source) -> np.ndarray:
        region, place = self.site.dispersion.region, self.site.priors.place
        extent, orders = region.upper - region.lower, np.arange(len(source.path))
        means, pulled = np.zeros(source.path.shape), np.ones(source.path.shape)
        spreads = PATH_SPREAD * np.outer(np.maximum(orders, 1) ** -1.5, extent)
        lift = lift_of(self.site, source)
        if source.candidate is not None:
            priors = candidate_priors(self.site, lift=lift)
            means[0], spreads[0] = (each[source.candidate] for each in priors)
            if self.site.is_even(source):
                spreads[0, :2] = place.equipment[:2]
        else:
            means[0], spreads[0], pulled[0] = source.path[0], extent / UNIFORM, False
            if height := place.height(source.path[0]):
                means[0, 2], spreads[0, 2], pulled[0, 2] = height[0] + lift, height[1], True
                if source.size:
                    means[0, 2] = area_heights(self.site, source)[0]
                    spreads[0, 2] = place.equipment[2]
        return self._add(*(each.ravel() for each in (source.path, means, spreads, pulled)))

    def _source(self, source: Source, indices: SourceIndices, values: np.ndarray) -> Source:
        if not any(map(len, indices.rates)):
            return source
        releases = []
        for release, rates, free in zip(source.releases, indices.rates, indices.edges, strict=True):
            edges = release.edges
            if len(free):
                edges = edges.copy()
                edges[self.site.timing.free_edges(release)] = values[free]
            releases.append(
                Release(edges, values[rates], release.period) if len(rates) else release
            )
        if not len(indices.path):
            return replace(source, releases=tuple(releases))
        size = source.size
        if len(indices.size):
            size = float(np.exp(np.minimum(values[indices.size[0]], 30)))
        path = values[indices.path].reshape(-1, 3)
        return Source(path, tuple(releases), source.period, size, source.candidate)


@cache
def _along(terms: int) -> np.ndarray:
    """From the terms of a path to the points at which it is kept inside the region."""
    return legvander(np.linspace(-1, 1, 9 if terms > 1 else 1), terms - 1)
