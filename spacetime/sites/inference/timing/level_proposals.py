"""The changes that are tried on sources whose times come from the likeliest sequence of rates."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...screening.record import runs
from ..editing import PLACES, Sources, between, distinct, outside
from ..errors import SPIKE, Signal
from ..explanation import Explanation
from ..proposals import LEAST_SCAN_GAIN, Proposals
from ..scan import (
    APART,
    Leftover,
    best_places,
    by_plain_squares,
    gains_of,
    over_runs,
    period_edges,
    pooled_places,
)
from ..source_prior import candidate_priors
from ..sources import Release, Source
from ..trials import FEW_SPANS
from .viterbi import FEWEST_BURSTS, decoded

PERIODS = 12  # of a span, in which a source may be on or off during the scan of all places


class LevelProposals(Proposals):
    def added(self, span: int, places: int = PLACES) -> Iterator[Sources]:
        site, now = self._site, self._now
        new = distinct(self._scanned(span, places))
        if span not in site.spans_of(now.sources):
            new[:0] = by_plain_squares(site, now, span, places)
        yield from ((*now.sources, self._as_asked(each)) for each in new)
        for number, source in enumerate(now.sources if new else ()):
            # An area may be what is missing, rather than a further point.
            if not source.size and span in site.spans_of([source])[:FEW_SPANS]:
                yield list(self.widened(number))[-1]

    def added_instead(self, span: int) -> Iterator[Sources]:
        new = distinct(self._scanned(span, PLACES, self._now.sources))
        return ((*self._now.sources, self._as_asked(each)) for each in new)

    def as_logged(self, candidate: int, start: float, end: float) -> Iterator[Sources]:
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

    def bursts(self) -> Iterator[Sources]:
        site, now, spans = self._site, self._now, self._site.dispersion.spans
        is_left = np.zeros(site.is_peak.shape, bool)
        for number, span in enumerate(spans):
            if site.is_peak[span].any():
                is_left[span] = Signal.of(site, now, number).spikes
        if is_left.any(axis=1).sum() < FEWEST_BURSTS:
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

    def retimed(self, number: int, span: int) -> Iterator[Sources]:
        site, source = self._site, self._now.sources[number]
        found = decoded(site, self._without(number), source, self._around(span))
        for each in distinct([timed for timed, _ in found]):
            # A path is that of one event.
            is_whole = not source.moves or len(each.events(site.timing.longest_pause)) == 1
            if is_whole and each.releases != source.releases:
                yield self._with(number, each)

    def simplified(self, number: int, release: int) -> Iterator[Sources]:
        """Also without that release's pauses, or with it and the next as one."""
        yield from super().simplified(number, release)
        source, steps = self._now.sources[number], self._site.record.steps
        before, (own, *after) = source.releases[:release], source.releases[release:]
        if len(own.edges) > 2:
            whole = replace(own, edges=own.edges[[0, -1]])
            yield self._with(number, source.with_releases(*before, whole, *after))
        if after and after[0].edges[0] - own.edges[-1] <= self._site.timing.longest_pause:
            longer = max(own, after[0], key=lambda each: np.ptp(each.edges))
            both = longer.with_edges(np.append(own.edges, after[0].edges), steps)
            for each in (both, replace(both, edges=both.edges[[0, -1]])):
                yield self._with(number, source.with_releases(*before, each, *after[1:]))

    def _scanned(self, span: int, places: int, to_beat: Sources = ()) -> list[Source]:
        site, now = self._site, self._now
        edges = period_edges(site.dispersion.spans[span], PERIODS)
        left, steady = Leftover(site, now, span, period=edges[1]), np.ones(edges[-1])
        gains = self._by_period(left, edges, left.scanned(steady))
        known = []
        for each in to_beat:
            gaps = np.linalg.norm(site.dispersion.region.places - each.place(), axis=1)
            known.append(gains[..., gaps < APART * self._resolution].max(initial=0))
            known.append(self._by_period(left, edges, [left.at(each, steady)]).max())
        if gains.max() <= (least := max([LEAST_SCAN_GAIN, *known])):
            return []
        new = list(self._travelling(left, gains))
        for area in self._free_areas():
            found = decoded(site, now, area, self._around(span))
            new += [timed for timed, gain in found if gain > site.timing.switch_cost]
        for k in best_places(site, gains.max(axis=(0, 1)), places, least):
            source = Source(site.dispersion.region.places[[k]])
            best = np.unravel_index(gains[..., k].argmax(), gains.shape[:2])
            seen = slice(*(left.span.start + edges[list(best)]).tolist())
            for timed, gain in decoded(site, now, source, self._around(span)):
                # Other events nearby may come from elsewhere.
                events = timed.events(site.timing.longest_pause)
                own = [e for e in events if e[0] < seen.stop and e[1] > seen.start]
                if own and gain > site.timing.switch_cost:
                    new.append(between(timed, own[0][0], own[-1][1]))
            if new and new[-1].path is source.path:
                longest = max(new[-1].releases, key=lambda each: np.ptp(each.edges))
                new.append(source.with_releases(replace(longest, edges=np.array(new[-1].ends))))
        return new

    def _by_period(
        self, left: Leftover, edges: np.ndarray, units: Iterable[np.ndarray]
    ) -> np.ndarray:
        """The gain of each place from edge a to edge b, at [a, b]."""
        gains = []
        starts = edges * len(self._site.dispersion.sensors)
        parts = list(map(slice, starts[:-1], starts[1:]))
        for unit in units:
            matches = np.array([left.residuals[each] @ unit[each] for each in parts])
            squares = [np.einsum("rp,rp->p", unit[each], unit[each]) for each in parts]
            gains.append(gains_of(*over_runs(matches, np.eye(len(parts))[..., None] * squares)))
        return np.concatenate(gains, axis=-1)

    def _free_areas(self) -> Iterator[Source]:
        """Listed ones that do not yet emit evenly. A scan of points would not find them."""
        site = self._site
        taken = {each.candidate for each in self._now.sources if site.is_even(each)}
        for k, each in enumerate(site.candidates.values()):
            area = Source(each.position[None], size=each.radius / 2, candidate=k)
            if site.is_even(area) and k not in taken:
                yield area

    def _timed_afresh(
        self, others: Explanation, source: Source, numbers: Sequence[int] | None = None
    ) -> list[Source]:
        """One for each prior of switching."""
        is_in = np.zeros(len(self._site.dispersion.spans), bool)
        is_in[list(numbers or self._site.spans_of([source]))] = True
        found = [source, source]
        for first, stop in runs(is_in).tolist():
            for k in (0, -1):
                found[k] = list(decoded(self._site, others, found[k], range(first, stop)))[k][0]
        return [each for each in distinct(found) if each.releases]

    def _around(self, span: int) -> range:
        return range(max(span - 1, 0), min(span + 2, len(self._site.dispersion.spans)))
