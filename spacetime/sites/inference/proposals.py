"""The single changes that the search tries on a set of sources. Each timing adds its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legfit

from .editing import PATH_TERMS, PLACES, Editing, Sources, between, next_to, outside
from .explanation import Explanation
from .scan import (
    APART,
    MOST_SPANS,
    Leftover,
    best_candidates,
    pooled_places,
)
from .source_prior import area_heights, candidate_priors
from .sources import Release, Source

LEAST_SCAN_GAIN = 4.0
PARTNERS = 2  # tried for each merger
ALONE = 0.9  # the share of a source's signal that one sensor must see, to be suspected
SPLIT_RESOLUTIONS, NEAR_RESOLUTIONS = 1.5, 5.0
SPLIT_DIRECTIONS = np.array([[1, 0, 0], [0.5, 0.866, 0], [-0.5, 0.866, 0]])


class Proposals(Editing):
    """Each method yields sets of sources to fit in place of those of `now`."""

    def added(self, span: int, places: int = PLACES) -> Iterator[Sources]:
        """A further source, from a scan of this span."""
        yield from ()

    def added_instead(self, span: int) -> Iterator[Sources]:
        """The same, but only at places that suit what is left better than every known one."""
        yield from ()

    def added_during(self, start: int, stop: int) -> Iterator[Sources]:
        """A further release with these ends."""
        yield from ()

    def as_logged(self, candidate: int, start: float, end: float) -> Iterator[Sources]:
        """A release that the log has, beside the events of its time or in their place."""
        yield from ()

    def bursts(self) -> Iterator[Sources]:
        """One source for the single peaks of the whole record that nothing explains."""
        yield from ()

    def retimed(self, number: int, span: int) -> Iterator[Sources]:
        yield from ()

    def as_fault(self, number: int) -> Iterator[Sources]:
        """If one sensor alone sees the source: that sensor reading high, whatever the wind."""
        site, source, others = self._site, self._now.sources[number], self._without(number)
        numbers = site.spans_of([source])
        seen = np.concatenate([site.respond(source, k, self._now).values for k in numbers])
        totals = np.sum(np.arcsinh(seen / site.linear_width) ** 2, axis=0)
        if site.timing.given or totals.max() < ALONE * totals.sum() or not totals.any():
            return
        own = seen[:, totals.argmax()]
        rate = np.sum(own**2) / own.sum() / site.typical_coupling
        steady = (Release(each.edges, np.log([rate])) for each in source.releases)
        fault = Source(source.path[:1], tuple(steady), fault=int(totals.argmax()))
        yield *others.sources, fault
        yield from ((*others.sources, each) for each in self._timed_afresh(others, fault))

    def reshaped(self, number: int) -> Iterator[Sources]:
        """With more or fewer terms in its path, which is that of one event."""
        source = self._now.sources[number]
        if source.moves or sum(len(each.edges) for each in source.releases) == 2:
            for count in next_to(len(source.path), self._terms):
                yield self._with(number, source.with_path_terms(count))

    def widened(self, number: int) -> Iterator[Sources]:
        """An area would otherwise pass for several points."""
        source = self._now.sources[number]
        if self._site.is_even(replace(source, size=1.0)):
            source = replace(source, candidate=None)  # `listed` tries the whole outline
        for size in [0.0] if source.size else [self._resolution, 3 * self._resolution]:
            yield self._with(number, self._resized(source, size))

    def listed(self, number: int) -> Iterator[Sources]:
        """At one of the nearest candidates, at the one that a scan likes best, or at none."""
        source, site = self._now.sources[number], self._site
        # As a Gaussian, a listed area would lose the caution that keeps its errors from breeding.
        if source.candidate is not None and not site.is_even(source):
            yield self._with(number, replace(source, candidate=None))
        if source.moves:
            return
        centres, candidates = candidate_priors(site)[0], list(site.candidates.values())
        nearest = np.linalg.norm(centres - source.place(), axis=1).argsort()[:PARTNERS].tolist()
        for k in (each for each in nearest if each != source.candidate):
            moved = replace(self._moved(source, centres[k]), candidate=k)
            for size in dict.fromkeys([0.0, candidates[k].radius / 2]):
                yield self._with(number, replace(moved, size=size))
        for moved in best_candidates(site, self._without(number), source, 1):
            if moved.candidate not in (*nearest, source.candidate):
                yield self._with(number, self._as_asked(moved))

    def relocated(self, number: int) -> Iterator[Sources]:
        """An early source may sit where it had to stand in for later ones."""
        return self.elsewhere(number)

    def elsewhere(self, number: int) -> Iterator[Sources]:
        """With the same releases, at the other places that a scan likes best."""
        source, others = self._now.sources[number], self._without(number)
        for place, _ in pooled_places(self._site, others, source, PLACES):
            if np.linalg.norm(place - source.place()) > APART * self._resolution:
                yield self._with(number, self._moved(source, place))

    def lifted(self, number: int) -> Iterator[Sources]:
        """An unlisted area at its other height."""
        source = self._now.sources[number]
        for height in area_heights(self._site, source)[1:] if source.candidate is None else ():
            moved = self._moved(source, np.append(source.path[0, :2], height))
            yield self._with(number, replace(moved, size=source.size))

    def removed(self, number: int) -> Iterator[Sources]:
        yield self._without(number).sources

    def simplified(self, number: int, release: int) -> Iterator[Sources]:
        """Without one release."""
        source = self._now.sources[number]
        if rest := source.releases[:release] + source.releases[release + 1 :]:
            yield self._with(number, source.with_releases(*rest))

    def detached(self, number: int, start: float, end: float, listed: int = 1) -> Iterator[Sources]:
        """One of its events as the last source: at scanned places, and at so many candidates."""
        site, source = self._site, self._now.sources[number]
        others = replace(self._now, sources=self._with(number, outside(source, start, end)))
        event = between(source, start, end)
        for moved in best_candidates(site, others, event, listed):
            yield *others.sources, self._as_asked(moved)
        for place, _ in pooled_places(site, others, event, 2):
            yield *others.sources, self._moved(event, place)

    def merged(self, number: int, other: int) -> Iterator[Sources]:
        """Two sources as one, which may last longer or cover an area."""
        site, rest = self._site, self._without(number, other)
        pair = self._now.sources[number], self._now.sources[other]
        rates, gap, takes_turns = self._compared(*pair)
        spans = [set(site.spans_of([each])) for each in pair]
        if len(spans[0] ^ spans[1]) > MOST_SPANS and gap > NEAR_RESOLUTIONS * self._resolution:
            return
        if takes_turns:
            both = pair[0].with_releases(*pair[0].releases, *pair[1].releases)
            scanned = [place for place, _ in pooled_places(site, rest, both, 1)]
            for place in (pair[0].place(), pair[1].place(), *scanned):
                releases = (r for each in pair for r in self._moved(each, place).releases)
                yield *rest.sources, self._as_asked(Source(place[None]).with_releases(*releases))
            return
        middle = np.average([each.place() for each in pair], 0, [each.sum() for each in rates])
        for size in (0.0, gap / 2):
            source = self._resized(self._moved(pair[1], middle), size)
            for each in self._timed_as_one(rest, source, pair):
                yield *rest.sources, each

    def _resized(self, source: Source, size: float) -> Source:
        """An unlisted area starts at the usual height."""
        height = self._site.priors.place.height(source.path[0])
        if size and height and source.candidate is None and not source.moves:
            source = self._moved(source, np.append(source.path[0, :2], height[0]))
        return replace(source, size=size)

    def _compared(self, *pair: Source) -> tuple[list[np.ndarray], float, bool]:
        """Their rates, their distance, and whether they take turns."""
        rates = [each.rates(self._site.whole) for each in pair]
        takes_turns = np.sum((rates[0] > 0) & (rates[1] > 0)) <= 0.1 * np.sum(rates[0] > 0)
        return rates, float(np.linalg.norm(pair[0].place() - pair[1].place())), bool(takes_turns)

    def _timed_as_one(self, rest: Explanation, source: Source, pair: Sources) -> list[Source]:
        return self._timed_afresh(rest, source, self._site.spans_of(pair))

    def _timed_afresh(
        self, others: Explanation, source: Source, numbers: Sequence[int] | None = None
    ) -> list[Source]:
        """In these spans, or in its own."""
        return []

    def partners(self, number: int) -> list[int]:
        return self._nearest(number, PARTNERS)

    def split(self, number: int) -> Iterator[Sources]:
        """Two sources that are near each other first pass for one."""
        source, others = self._now.sources[number], self._without(number).sources
        half = Source(source.place()[None], source.scaled(0.5).releases)
        reach = max(SPLIT_RESOLUTIONS * self._resolution, source.size)
        is_long = len(self._site.spans_of([source])) > MOST_SPANS
        for shift in reach * SPLIT_DIRECTIONS[: 1 if is_long else 3]:
            halves = (replace(half, path=half.path + each) for each in (shift, -shift))
            yield *others, *map(self._as_asked, halves)
            if source.moves:
                own = replace(source, size=0.0).with_path_terms(PATH_TERMS[1]).scaled(0.5)
                shifts = np.eye(len(own.path), 1) * [[shift], [-shift]]
                yield *others, *(replace(own, path=own.path + each) for each in shifts)

    def _travelling(self, left: Leftover, gains: np.ndarray) -> Iterator[Source]:
        """A source that travels far fits no one place."""
        by_period, span = gains.diagonal(1), left.span
        trail = self._site.dispersion.region.places[by_period.argmax(axis=0)]
        is_far = np.linalg.norm(np.diff(trail, axis=0), axis=1) > APART * self._resolution
        is_seen = by_period.max(axis=0).min() > max(gains.max() / 10, LEAST_SCAN_GAIN)
        if self._terms[-1] > 1 and len(trail) > 2 and is_far.all() and is_seen:
            path = legfit(np.linspace(-1, 1, 2 * len(trail) + 1)[1::2], trail, 2)
            source = Source(path, period=(span.start, span.stop)).with_path_terms(PATH_TERMS[1])
            for interval in list(left.intervals(source))[-1:]:
                yield source.with_releases(Release.steady(*interval))
