"""The single changes that the search tries on a set of sources."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..screening.record import runs
from .births import Births
from .editing import MODES, PATH_TERMS, PLACES, Sources, between, distinct, outside
from .priors import candidate_priors
from .scan import (
    APART,
    MOST_SPANS,
    Leftover,
    best_candidates,
    pooled_places,
)
from .site import Explanation, Site
from .sources import Release, Source
from .timing import decoded

PARTNERS = 2  # tried for each merger
ALONE = 0.9  # the share of a source's signal that one sensor must see, to be suspected
SPLIT_RESOLUTIONS, NEAR_RESOLUTIONS = 1.5, 5.0
SPLIT_DIRECTIONS = np.array([[1, 0, 0], [0.5, 0.866, 0], [-0.5, 0.866, 0]])


class Proposals(Births):
    """Beside births, changes of the sources that there are."""

    def as_fault(self, number: int) -> Iterator[Sources]:
        """If one sensor alone sees the source: that sensor reading high, whatever the wind."""
        site, source, others = self._site, self._now.sources[number], self._without(number)
        seen = self._seen_by(source)
        totals = np.sum(np.arcsinh(seen / site.linear_width) ** 2, axis=0)
        if (
            site.given_intervals is not None
            or totals.max() < ALONE * totals.sum()
            or not totals.any()
        ):
            return
        own = seen[:, totals.argmax()]
        rate = np.sum(own**2) / own.sum() / site.typical_coupling
        steady = (Release(each.edges, np.log([rate])) for each in source.releases)
        fault = Source(source.path[:1], tuple(steady), fault=int(totals.argmax()))
        yield *others.sources, fault
        if self._is_timed_by_step:
            yield from ((*others.sources, each) for each in self._decoded_whole(others, fault))

    def retimed(self, number: int, span: int) -> Iterator[Sources]:
        source, others = self._now.sources[number], self._without(number)
        if self._is_timed_by_step:
            timed = [each for each, _ in decoded(self._site, others, source, self._around(span))]
            timed = [each for each in distinct(timed) if each.releases != source.releases]
            # A path is that of one event.
            pause = self._site.dispersion.longest_pause
            timed = [each for each in timed if not source.moves or len(each.events(pause)) == 1]
        else:
            timed = list(self._rematched(number)) if self._site.given_intervals is None else []
        return (self._with(number, each) for each in timed)

    def reshaped(self, number: int) -> Iterator[Sources]:
        """With more or fewer terms in its rate or in its path."""
        source, has_memory = self._now.sources[number], self._site.dispersion.has_memory
        if has_memory:
            for count in _next_to(len(source.releases[0].log_rate), MODES):
                yield self._with(
                    number, source.with_releases(*(r.with_modes(count) for r in source.releases))
                )
        if has_memory or source.moves or sum(len(each.edges) for each in source.releases) == 2:
            for count in _next_to(len(source.path), self._terms):
                yield self._with(number, source.with_path_terms(count))

    def widened(self, number: int) -> Iterator[Sources]:
        """An area would otherwise pass for several points."""
        source = self._now.sources[number]
        if self._site.is_even(replace(source, size=1.0)):
            source = replace(source, candidate=None)  # `listed` tries the whole outline
        yield self._with(number, replace(source, size=0.0 if source.size else self._resolution))
        if not source.size:
            if not (source.moves or self._site.dispersion.has_memory) and source.candidate is None:
                # A point fits an area's broad plume best from high up, where it needs more gas.
                height = np.median(self._site.dispersion.region.places[:, 2])
                source = self._moved(source, np.append(source.path[0, :2], height))
            yield self._with(number, replace(source, size=3 * self._resolution))

    def listed(self, number: int) -> Iterator[Sources]:
        """At one of the nearest candidates, at the one that a scan likes best, or at none."""
        source, site = self._now.sources[number], self._site
        if source.candidate is not None:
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
        if self._site.dispersion.has_memory and len(self._now.sources) > 1:
            return Proposals(self._site, self._without(number)).added(0, 2)
        return self.elsewhere(number)

    def elsewhere(self, number: int) -> Iterator[Sources]:
        """With the same releases, at the other places that a scan likes best."""
        source, others = self._now.sources[number], self._without(number)
        scanned = [place for place, _ in pooled_places(self._site, others, source, PLACES)]
        for place in (*scanned, *self._upwind(source)):
            if np.linalg.norm(place - source.place()) > APART * self._resolution:
                yield self._with(number, self._moved(source, place))

    def removed(self, number: int) -> Iterator[Sources]:
        others = self._without(number)
        yield others.sources
        numbers = self._site.spans_of([self._now.sources[number]])
        if not self._is_timed_by_step or len(numbers) > MOST_SPANS:
            return
        # Another source may take over its times.
        for k in self._nearest(number, 2 * PARTNERS):
            heir, rest = self._now.sources[k], self._without(number, k)
            for timed in self._decoded_whole(rest, heir, numbers):
                if timed.releases != heir.releases:
                    yield *rest.sources, timed

    def simplified(self, number: int, release: int) -> Iterator[Sources]:
        """Without one release, or with that one and the next as one."""
        source, steps = self._now.sources[number], self._site.record.steps
        before, (own, *after) = source.releases[:release], source.releases[release:]
        if len(source.releases) > 1:
            yield self._with(number, source.with_releases(*before, *after))
        if not self._is_timed_by_step:
            return
        if len(own.edges) > 2:
            whole = replace(own, edges=own.edges[[0, -1]])
            yield self._with(number, source.with_releases(*before, whole, *after))
        if after and after[0].edges[0] - own.edges[-1] <= self._site.dispersion.longest_pause:
            longer = max(own, after[0], key=lambda each: np.ptp(each.edges))
            both = longer.with_edges(np.append(own.edges, after[0].edges), steps)
            for each in (both, replace(both, edges=both.edges[[0, -1]])):
                yield self._with(number, source.with_releases(*before, each, *after[1:]))

    def detached(self, number: int, start: float, end: float) -> Iterator[Sources]:
        """One of its events as a source of its own, or as a part of another's event."""
        yield from self.set_apart(number, start, end, 1)
        others, _ = self._parted(number, start, end)
        # One release passes for two in a row if the wind turns, and a known place fits a part.
        pause = self._site.dispersion.longest_pause
        for k, heir in enumerate(others.sources if self._is_timed_by_step else ()):
            near = heir.releases_in(slice(int(start - pause), int(end + pause)))
            if k != number and near and not heir.moves:
                own = max(near, key=lambda each: np.ptp(each.edges))
                ends = min(start, near[0].edges[0]), max(end, near[-1].edges[-1])
                if (
                    sum(np.ptp(r.edges) for r in between(heir, start, end).releases)
                    < (end - start) / 2
                ):
                    whole = replace(own, edges=np.array(ends))
                    grown = heir.with_releases(*outside(heir, *ends).releases, whole)
                    yield *others.sources[:k], grown, *others.sources[k + 1 :]

    def set_apart(self, number: int, start: float, end: float, listed: int) -> Iterator[Sources]:
        """One of its events as the last source: at scanned places, and at so many candidates."""
        site, (others, event) = self._site, self._parted(number, start, end)
        for moved in best_candidates(site, others, event, listed):
            yield *others.sources, self._as_asked(moved)
        scanned = [place for place, _ in pooled_places(site, others, event, 2)]
        for place in (*scanned, *self._upwind(event)):
            yield *others.sources, self._moved(event, place)

    def _parted(self, number: int, start: float, end: float) -> tuple[Explanation, Source]:
        """All but one event of a source, and that event."""
        source = self._now.sources[number]
        others = replace(self._now, sources=self._with(number, outside(source, start, end)))
        return others, between(source, start, end)

    def peeled(self, number: int, release: int) -> Iterator[Sources]:
        """A rise in its rate as a release from elsewhere, while its own rate goes on."""
        source, site = self._now.sources[number], self._site
        own = source.releases[release]
        around = [
            each
            for each in source.releases[max(release - 1, 0) : release + 2]
            if own.edges[0] == each.edges[-1] or own.edges[-1] == each.edges[0]
        ]
        base = min(around, key=lambda each: each.log_rate[0], default=own)
        if (ratio := float(np.exp(base.log_rate[0] - own.log_rate[0]))) > 0.7 or source.moves:
            return
        both = base.with_edges(np.append(base.edges, own.edges), site.record.steps)
        rest = source.with_releases(both, *(r for r in source.releases if r not in (base, own)))
        others = replace(self._now, sources=self._with(number, rest))
        rise = source.with_releases(own.scaled(1 - ratio))
        for place, _ in pooled_places(site, others, rise, 2):
            yield *others.sources, self._moved(rise, place)

    def merged(self, number: int, other: int) -> Iterator[Sources]:
        """Two sources as one, which may last longer, vary, move or cover an area."""
        site, rest = self._site, self._without(number, other)
        pair = self._now.sources[number], self._now.sources[other]
        rates = [each.rates(site.whole) for each in pair]
        gap = float(np.linalg.norm(pair[0].place() - pair[1].place()))
        takes_turns = np.sum((rates[0] > 0) & (rates[1] > 0)) <= 0.1 * np.sum(rates[0] > 0)
        if site.dispersion.has_memory and site.given_intervals is None:
            if takes_turns or gap < NEAR_RESOLUTIONS * self._resolution:
                for modes in sorted({len(pair[1].releases[0].log_rate), MODES[1]}):
                    for terms in self._terms[:2]:
                        yield *rest.sources, _joined(site, pair, modes, terms)
            return
        if takes_turns:
            both = pair[0].with_releases(*pair[0].releases, *pair[1].releases)
            scanned = [place for place, _ in pooled_places(site, rest, both, 1)]
            for place in (pair[0].place(), pair[1].place(), *scanned):
                releases = (r for each in pair for r in self._moved(each, place).releases)
                yield *rest.sources, self._as_asked(Source(place[None]).with_releases(*releases))
            return
        spans = [set(site.spans_of([each])) for each in pair]
        if len(spans[0] ^ spans[1]) > MOST_SPANS and gap > NEAR_RESOLUTIONS * self._resolution:
            return
        middle = np.average([each.place() for each in pair], 0, [each.sum() for each in rates])
        for size in (0.0, gap / 2):
            source = replace(self._moved(pair[1], middle), size=size)
            timed = self._decoded_whole(rest, source, site.spans_of(pair))
            for each in timed if self._is_timed_by_step else [source.scaled(1.5)]:
                yield *rest.sources, each

    def partners(self, number: int) -> list[int]:
        return self._nearest(number, PARTNERS)

    def split(self, number: int) -> Iterator[Sources]:
        """Two sources that are near each other first pass for one."""
        source, others = self._now.sources[number], self._without(number).sources
        steady = (each.with_modes(1).scaled(0.5) for each in source.releases)
        half = Source(source.place()[None], tuple(steady))
        reach = max(SPLIT_RESOLUTIONS * self._resolution, source.size)
        is_long = len(self._site.spans_of([source])) > MOST_SPANS
        for shift in reach * SPLIT_DIRECTIONS[: 1 if is_long else 3]:
            halves = (replace(half, path=half.path + each) for each in (shift, -shift))
            yield *others, *map(self._as_asked, halves)
            if source.moves:
                own = replace(source, size=0.0).with_path_terms(PATH_TERMS[1]).scaled(0.5)
                shifts = np.eye(len(own.path), 1) * [[shift], [-shift]]
                yield *others, *(replace(own, path=own.path + each) for each in shifts)

    def _rematched(self, number: int) -> Iterator[Source]:
        """With one steady interval, a further interval, a pause, or fewer switches."""
        site, source = self._site, self._now.sources[number]
        [release], steps = source.releases, site.record.steps
        edges, left = release.edges, Leftover(site, self._now, 0)
        timed = [
            Release.steady(*s) for s in Leftover(site, self._without(number), 0).intervals(source)
        ]
        for _, start, end in list(left.intervals(source))[:1]:
            timed.append(release.with_edges(np.append(edges, [start, end]), steps))
        for _, start, end in list(left.intervals(source, -1))[:1]:
            paused = np.append(np.minimum(edges, start), np.maximum(edges, end))
            timed.append(release.with_modes(1).with_edges(paused, steps))
        # A rate that varies may stand in for pauses.
        if len(release.log_rate) > 1:
            rates = source.rates(site.whole)
            is_on = rates > np.sum(rates**2) / rates.sum() / 2
            timed.append(Release.steady(rates[is_on].mean(), *runs(is_on).ravel()))
        fewer = [np.delete(edges, [k, k + 1]) for k in range(len(edges) - 1)]
        fewer += [np.append(0, edges[1:]), np.append(edges[:-1], steps)]
        timed += [release.with_edges(each, steps) for each in fewer]

        def outline(each: Release) -> tuple[object, ...]:
            return len(each.log_rate), len(each.edges), each.edges[0] > 0, each.edges[-1] < steps

        for each in (each for each in timed if len(each.edges)):
            if outline(each) != outline(release) or not np.allclose(each.edges, edges, atol=1):
                yield source.with_releases(each)


def _next_to(count: int, counts: Sequence[int]) -> list[int]:
    return [each for k, each in enumerate(counts) if abs(k - counts.index(count)) == 1]


def _joined(site: Site, pair: Sequence[Source], modes: int, terms: int) -> Source:
    """The one source with this many terms that comes nearest to both together."""
    whole, edges = site.whole, np.concatenate([r.edges for each in pair for r in each.releases])
    release = Release.steady(1.0).with_edges(edges, whole.stop).with_modes(modes)
    both = Source(np.zeros((1, 3)), (release,)).with_path_terms(terms)
    rates, shares = np.array([each.rates(whole) for each in pair]), release.shares(whole)
    moments = rates[0, :, None] * pair[0].points(whole) + rates[1, :, None] * pair[1].points(whole)
    is_on = (shares > 0) & (rates.sum(axis=0) > 0)
    total = rates.sum(axis=0)[is_on]
    log_rate, path = (
        np.linalg.lstsq(basis.T[is_on], target, rcond=1e-3)[0]
        for basis, target in (
            (release.modes(whole), np.log(total / shares[is_on])),
            (both.path_terms(whole), moments[is_on] / total[:, None]),
        )
    )
    return replace(both, path=path, releases=(replace(release, log_rate=log_rate),))
