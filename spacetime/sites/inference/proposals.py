"""The single changes that the search tries on a set of sources."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legfit

from ..screening.record import runs
from .errors import SPIKE, Signal
from .priors import candidate_priors, switch_cost
from .scan import (
    APART,
    MOST_SPANS,
    Leftover,
    best_candidates,
    best_places,
    by_plain_squares,
    pooled_places,
    strongest,
)
from .site import Explanation, Site
from .sources import Release, Source
from .timing import FEWEST_BURSTS, decoded

Sources = tuple[Source, ...]

MODES, PATH_TERMS = (1, 6, 16), (1, 4, 8)  # the numbers of terms that a rate and a path may have
PLACES, PARTNERS = 3, 2  # tried for each new source, and for each merger
LEAST_SCAN_GAIN = 4.0
MOSTLY, ALONE = 0.6, 0.9  # the shares of a source's signal that one sensor may see
SPLIT_RESOLUTIONS, NEAR_RESOLUTIONS = 1.5, 5.0
SPLIT_DIRECTIONS = np.array([[1, 0, 0], [0.5, 0.866, 0], [-0.5, 0.866, 0]])


class Proposals:
    """Each method yields sets of sources to fit in place of those of `now`."""

    def __init__(self, site: Site, now: Explanation) -> None:
        self._site, self._now, moving = site, now, site.moving
        self._terms = PATH_TERMS if moving == "auto" else PATH_TERMS[1:] if moving else (1,)
        self._resolution = site.dispersion.region.resolution
        self._is_timed_by_step = not site.dispersion.has_memory and site.given_spells is None

    def added(self, span: int, places: int = PLACES) -> Iterator[Sources]:
        """A further source, from a scan of this span."""
        site, now = self._site, self._now
        left = Leftover(site, now, span)
        edges, gains = left.by_period()
        new = list(self._travelling(left, gains))
        for area in self._free_areas() if gains.max() > LEAST_SCAN_GAIN else ():
            found = decoded(site, now, area, self._around(span))
            new += [timed for timed, gain in found if gain > switch_cost(site)]
        for k in best_places(site, gains.max(axis=(0, 1)), places, LEAST_SCAN_GAIN):
            source = Source(site.dispersion.region.places[[k]])
            if site.dispersion.has_memory:
                new += [source.with_releases(Release.steady(*each)) for each in left.spells(source)]
                continue
            best = np.unravel_index(gains[..., k].argmax(), gains.shape[:2])
            seen = slice(*edges[list(best)].tolist())
            for timed, gain in decoded(site, now, source, self._around(span)):
                # Other events nearby may come from elsewhere.
                events = timed.events(site.dispersion.longest_pause)
                own = [e for e in events if e[0] < seen.stop and e[1] > seen.start]
                if own and gain > switch_cost(site):
                    new.append(_between(timed, own[0][0], own[-1][1]))
            if new and new[-1].path is source.path:
                longest = max(new[-1].releases, key=lambda each: np.ptp(each.edges))
                new.append(source.with_releases(replace(longest, edges=np.array(new[-1].ends))))
        return ((*now.sources, self._as_asked(each)) for each in _distinct(new))

    def as_logged(self, candidate: int, start: float, end: float) -> Iterator[Sources]:
        """A release that the log has, beside the events of its time or in their place."""
        site, sources = self._site, self._now.sources
        numbers = site.spans_between([np.array([start, end])])
        own = next((each for each in sources if each.candidate == candidate), None)
        rest = [each for each in sources if each is not own]
        own = own or Source(candidate_priors(site)[0][[candidate]], candidate=candidate)
        cleared = [_outside(each, start, end) for each in rest]
        is_alone = not any(_between(each, start, end).releases for each in rest)
        for others in [rest] if is_alone else [rest, [each for each in cleared if each.releases]]:
            base = replace(self._now, sources=tuple(others))
            for timed, _ in decoded(site, base, own, numbers):
                if inner := _between(timed, start, end).releases:
                    yield *others, own.with_releases(*_outside(own, start, end).releases, *inner)

    def first_in(self, span: int) -> Iterator[Sources]:
        """For a span that has no source, though several sensors stand out."""
        site, now = self._site, self._now
        if self._is_timed_by_step and span not in site.spans_of(now.sources):
            for each in by_plain_squares(site, now, span, PLACES):
                yield *now.sources, self._as_asked(each)

    def added_during(self, start: int, stop: int) -> Iterator[Sources]:
        """A further release with these ends, at a new place or a known one."""
        site, now = self._site, self._now
        unit = Source(np.zeros((1, 3)), (Release.steady(site.typical_rate, start, stop),))
        places = pooled_places(site, now, unit, PLACES) or [
            (site.dispersion.region.places[0], 0.01)
        ]
        for place, factor in places:
            yield *now.sources, self._as_asked(replace(unit, path=place[None]).scaled(factor))

    def bursts(self) -> Iterator[Sources]:
        """One source for the single peaks of the whole record that nothing explains."""
        site, now, spans = self._site, self._now, self._site.dispersion.spans
        is_left = np.zeros(site.is_peak.shape, bool)
        for number, span in enumerate(spans):
            if site.is_peak[span].any():
                is_left[span] = Signal.of(site, now, number).spikes
        if not self._is_timed_by_step or is_left.any(axis=1).sum() < FEWEST_BURSTS:
            return
        release = Release.steady(site.typical_rate, *runs(is_left.sum(axis=1)).ravel())
        unit, read = Source(np.zeros((1, 3)), (release,)), site.record.excess * is_left
        for place, factor in pooled_places(site, now, unit, PLACES):
            source, is_on = replace(unit, path=place[None]).scaled(factor), is_left[:, 0] & False
            for number in site.spans_of([source]):
                fringe, span = site.respond(source, number, now).fringe, spans[number]
                is_on[span] = (is_left[span] & (np.exp(SPIKE) * fringe > read[span])).any(axis=1)
            if is_on.sum() >= FEWEST_BURSTS:
                timed = replace(source.releases[0], edges=1.0 * runs(is_on).ravel())
                yield *now.sources, self._as_asked(source.with_releases(timed))

    def as_fault(self, number: int) -> Iterator[Sources]:
        """If one sensor alone sees the source: that sensor reading high, whatever the wind."""
        site, source, others = self._site, self._now.sources[number], self._without(number)
        seen = self._seen_by(source)
        totals = np.sum(np.arcsinh(seen / site.knee) ** 2, axis=0)
        if site.given_spells is not None or totals.max() < ALONE * totals.sum() or not totals.any():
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
            timed = [each for each in _distinct(timed) if each.releases != source.releases]
            # A path is that of one event.
            pause = self._site.dispersion.longest_pause
            timed = [each for each in timed if not source.moves or len(each.events(pause)) == 1]
        else:
            timed = list(self._rematched(number)) if self._site.given_spells is None else []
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
        sizes = [0.0] if source.size else [self._resolution, 3 * self._resolution]
        if self._site.is_even(replace(source, size=1.0)):
            source = replace(source, candidate=None)  # `listed` tries the whole outline
        return (self._with(number, replace(source, size=each)) for each in sizes)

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
        """One of its events as a source of its own, or as an event of another."""
        yield from self.set_apart(number, start, end, 1)
        others, event = self._parted(number, start, end)
        for k in self._nearest(number, PARTNERS):
            heir = others.sources[k]
            if not heir.rates(slice(int(start), int(np.ceil(end)))).any():
                moved = self._moved(event, heir.place()).releases
                grown = heir.with_releases(*heir.releases, *moved)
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
        others = replace(self._now, sources=self._with(number, _outside(source, start, end)))
        return others, _between(source, start, end)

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
        if site.dispersion.has_memory and site.given_spells is None:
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

    def _free_areas(self) -> Iterator[Source]:
        """Listed ones that do not yet emit evenly. A scan of points would not find them."""
        site = self._site
        taken = {each.candidate for each in self._now.sources if site.is_even(each)}
        for k, each in enumerate(site.candidates.values()):
            area = Source(each.position[None], size=each.radius / 2, candidate=k)
            if site.is_even(area) and k not in taken:
                yield area

    def _travelling(self, left: Leftover, gains: np.ndarray) -> Iterator[Source]:
        """A source that travels far fits no one place."""
        by_period, span = gains.diagonal(1), left.span
        trail = self._site.dispersion.region.places[by_period.argmax(axis=0)]
        is_far = np.linalg.norm(np.diff(trail, axis=0), axis=1) > APART * self._resolution
        is_seen = by_period.max(axis=0).min() > gains.max() / 10
        if self._terms[-1] > 1 and len(trail) > 2 and is_far.all() and is_seen:
            path = legfit(np.linspace(-1, 1, 2 * len(trail) + 1)[1::2], trail, 2)
            source = Source(path, period=(span.start, span.stop)).with_path_terms(PATH_TERMS[1])
            for spell in list(left.spells(source))[-1:]:
                yield source.with_releases(Release.steady(*spell))

    def _rematched(self, number: int) -> Iterator[Source]:
        """With one steady spell, a further spell, a pause, or fewer switches."""
        site, source = self._site, self._now.sources[number]
        [release], steps = source.releases, site.record.steps
        edges, left = release.edges, Leftover(site, self._now, 0)
        timed = [
            Release.steady(*s) for s in Leftover(site, self._without(number), 0).spells(source)
        ]
        for _, start, end in list(left.spells(source))[:1]:
            timed.append(release.with_edges(np.append(edges, [start, end]), steps))
        for _, start, end in list(left.spells(source, -1))[:1]:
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

    def _decoded_whole(
        self, others: Explanation, source: Source, numbers: Sequence[int] | None = None
    ) -> list[Source]:
        """Timed afresh in these spans, or in its own, for each prior of switching."""
        is_in = np.zeros(len(self._site.dispersion.spans), bool)
        is_in[list(numbers or self._site.spans_of([source]))] = True
        found = [source, source]
        for first, stop in runs(is_in).tolist():
            for k in (0, -1):
                found[k] = list(decoded(self._site, others, found[k], range(first, stop)))[k][0]
        return [each for each in _distinct(found) if each.releases]

    def _moved(self, source: Source, place: np.ndarray) -> Source:
        """At another place, with rates that give about the same readings."""
        site, moved = self._site, Source(place[None])
        for release in source.releases:
            own = source.with_releases(release)
            numbers = strongest(site, own, site.spans_of([own]))[:2]
            old, new = (
                sum(abs(site.respond(each, k, self._now).values).sum() for k in numbers) + 1e-300
                for each in (own, Source(place[None], (release,)))
            )
            scaled = release.scaled(float(np.clip(old / new, 0.03, 30)))
            moved = moved.with_releases(*moved.releases, scaled)
        return self._as_asked(moved)

    def _seen_by(self, source: Source) -> np.ndarray:
        """(steps, sensors): its signal in the spans in which it is on."""
        numbers = self._site.spans_of([source])
        return np.concatenate([self._site.respond(source, k, self._now).values for k in numbers])

    def _upwind(self, source: Source) -> list[np.ndarray]:
        """One sensor shows a bearing and hardly a distance. These places are nearer and farther."""
        site, region = self._site, self._site.dispersion.region
        totals = np.sum(np.arcsinh(self._seen_by(source) / site.knee) ** 2, axis=0)
        if site.dispersion.has_memory or not totals.max() > MOSTLY * totals.sum():
            return []
        sensor = site.dispersion.sensors[totals.argmax()]
        offset = (source.place() - sensor) * [1, 1, 0]
        distance = np.linalg.norm(offset) + 1e-9
        reaches = np.maximum(distance * np.array([0.45, 2.2]), np.array([2, 5]) * self._resolution)
        places = sensor + np.outer(reaches, offset / distance)
        places[:, 2] = np.median(region.places[:, 2])
        return list(places[region.breaches(places)[:, 0] == 0])

    def _as_asked(self, source: Source) -> Source:
        return source if source.moves else source.with_path_terms(self._terms[0])

    def _around(self, span: int) -> range:
        return range(max(span - 1, 0), min(span + 2, len(self._site.dispersion.spans)))

    def _nearest(self, number: int, count: int) -> list[int]:
        places = np.array([each.place() for each in self._now.sources])
        order = np.linalg.norm(places - places[number], axis=1).argsort().tolist()
        return [k for k in order if k != number][:count]

    def _with(self, number: int, source: Source) -> Sources:
        sources = self._now.sources
        return *sources[:number], *[source] * bool(source.releases), *sources[number + 1 :]

    def _without(self, *numbers: int) -> Explanation:
        sources = (each for k, each in enumerate(self._now.sources) if k not in numbers)
        return replace(self._now, sources=tuple(sources))


def _between(source: Source, start: float, end: float) -> Source:
    return source.with_releases(*(each.between(start, end) for each in source.releases))


def _outside(source: Source, start: float, end: float) -> Source:
    parts = _between(source, 0, start), _between(source, end, np.inf)
    return source.with_releases(*(release for each in parts for release in each.releases))


def _distinct(sources: Sequence[Source]) -> list[Source]:
    def key(source: Source) -> tuple[bytes, ...]:
        return source.path.tobytes(), *(each.edges.tobytes() for each in source.releases)

    return list({key(each): each for each in sources}.values())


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
