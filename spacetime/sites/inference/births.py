"""Proposals of a further source."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legfit

from ..screening.record import runs
from .editing import PATH_TERMS, PLACES, Editing, Sources, between, distinct, outside
from .errors import SPIKE, Signal
from .priors import candidate_priors, switch_cost
from .scan import (
    APART,
    Leftover,
    best_places,
    by_plain_squares,
    pooled_places,
)
from .sources import Release, Source
from .timing import FEWEST_BURSTS, decoded

LEAST_SCAN_GAIN = 4.0


class Births(Editing):
    """Each method yields sets of sources to fit in place of those of `now`."""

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
                new += [
                    source.with_releases(Release.steady(*each)) for each in left.intervals(source)
                ]
                continue
            best = np.unravel_index(gains[..., k].argmax(), gains.shape[:2])
            seen = slice(*edges[list(best)].tolist())
            for timed, gain in decoded(site, now, source, self._around(span)):
                # Other events nearby may come from elsewhere.
                events = timed.events(site.dispersion.longest_pause)
                own = [e for e in events if e[0] < seen.stop and e[1] > seen.start]
                if own and gain > switch_cost(site):
                    new.append(between(timed, own[0][0], own[-1][1]))
            if new and new[-1].path is source.path:
                longest = max(new[-1].releases, key=lambda each: np.ptp(each.edges))
                new.append(source.with_releases(replace(longest, edges=np.array(new[-1].ends))))
        return ((*now.sources, self._as_asked(each)) for each in distinct(new))

    def as_logged(self, candidate: int, start: float, end: float) -> Iterator[Sources]:
        """A release that the log has, beside the events of its time or in their place."""
        site, sources = self._site, self._now.sources
        numbers = site.spans_between([np.array([start, end])])
        own = next((each for each in sources if each.candidate == candidate), None)
        rest = [each for each in sources if each is not own]
        own = own or Source(candidate_priors(site)[0][[candidate]], candidate=candidate)
        cleared = [outside(each, start, end) for each in rest]
        is_alone = not any(between(each, start, end).releases for each in rest)
        for others in [rest] if is_alone else [rest, [each for each in cleared if each.releases]]:
            base = replace(self._now, sources=tuple(others))
            for timed, _ in decoded(site, base, own, numbers):
                if inner := between(timed, start, end).releases:
                    yield *others, own.with_releases(*outside(own, start, end).releases, *inner)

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
                plume_edge, span = site.respond(source, number, now).plume_edge, spans[number]
                is_on[span] = (is_left[span] & (np.exp(SPIKE) * plume_edge > read[span])).any(
                    axis=1
                )
            if is_on.sum() >= FEWEST_BURSTS:
                timed = replace(source.releases[0], edges=1.0 * runs(is_on).ravel())
                yield *now.sources, self._as_asked(source.with_releases(timed))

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
            for interval in list(left.intervals(source))[-1:]:
                yield source.with_releases(Release.steady(*interval))
