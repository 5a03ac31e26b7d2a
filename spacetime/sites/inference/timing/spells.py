"""Spells with memory: a reading depends on earlier steps too, and so tells when in a step a switch
came. A source has one release, whose edges are fitted and whose rate may vary smoothly."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from ...screening.record import Record, runs
from ..detection import needed_evidence
from ..editing import PLACES, Sources, distinct, next_to
from ..explanation import Explanation
from ..proposals import LEAST_SCAN_GAIN, NEAR_RESOLUTIONS, Proposals
from ..scan import Leftover, best_places, gains_of, indicators, over_runs, period_edges
from ..site import Site
from ..sources import Period, Release, Source
from .interface import EDGE_COST, Timing

MODES = (1, 6, 16)  # the numbers of terms that a rate may have
PERIODS = 3  # in which a source may be on or off during a scan; each needs a pass of its own
CHUNK = 512  # places
ROUNDING = 1e6  # times the least limit of all: beyond it, footprints in single precision are noise


class SpellProposals(Proposals):
    def added(self, span: int, places: int = PLACES) -> Iterator[Sources]:
        site, left, parts = self._site, Leftover(self._site, self._now, span), []
        periods = indicators(period_edges(left.span, PERIODS))
        for units in map(np.array, zip(*map(left.scanned, periods), strict=True)):
            products = np.einsum("arp,brp->abp", units, units)
            parts.append(gains_of(*over_runs(left.residuals @ units, products)))
        gains = np.concatenate(parts, axis=-1)
        new = list(self._travelling(left, gains))
        for k in best_places(site, gains.max(axis=(0, 1)), places, LEAST_SCAN_GAIN):
            source = Source(site.dispersion.region.places[[k]])
            new += [source.with_releases(Release.steady(*each)) for each in left.intervals(source)]
        return ((*self._now.sources, self._as_asked(each)) for each in distinct(new))

    def retimed(self, number: int, span: int) -> Iterator[Sources]:
        return (self._with(number, each) for each in self._rematched(number))

    def reshaped(self, number: int) -> Iterator[Sources]:
        """With more or fewer terms in its rate or in its path."""
        source = self._now.sources[number]
        [release] = source.releases
        for count in next_to(len(release.log_rate), MODES):
            yield self._with(number, source.with_releases(release.with_modes(count)))
        for count in next_to(len(source.path), self._terms):
            yield self._with(number, source.with_path_terms(count))

    def relocated(self, number: int) -> Iterator[Sources]:
        if len(self._now.sources) > 1:
            return SpellProposals(self._site, self._without(number)).added(0, 2)
        return self.elsewhere(number)

    def merged(self, number: int, other: int) -> Iterator[Sources]:
        """Two sources as one, which may last longer, vary or move."""
        pair, rest = (
            (self._now.sources[number], self._now.sources[other]),
            self._without(number, other),
        )
        _, gap, takes_turns = self._compared(*pair)
        if takes_turns or gap < NEAR_RESOLUTIONS * self._resolution:
            for modes in sorted({len(pair[1].releases[0].log_rate), MODES[1]}):
                for terms in self._terms[:2]:
                    yield *rest.sources, _joined(self._site, pair, modes, terms)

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


class Spells(Timing[Site]):
    proposals = SpellProposals

    @classmethod
    def over(cls, steps: int) -> Self:
        return cls(steps, np.inf, steps, EDGE_COST, fits_edges=True)

    def tidied(self, fit: Explanation) -> Explanation:
        sources = (
            source.with_releases(*(r.with_edges(r.edges, self.steps) for r in source.releases))
            for source in fit.sources
        )
        return replace(fit, sources=tuple(each for each in sources if each.releases))

    def events(self, source: Source) -> list[Period]:
        return [source.ends]

    def gaps(self, record: Record) -> np.ndarray:
        return np.zeros(self.steps)

    def limits(
        self, site: Site, best: Explanation, number: int, start: int, places: np.ndarray
    ) -> np.ndarray:
        left, limits = Leftover(site, best, number, is_further_signal=False), []
        needed, rates = (
            needed_evidence(site, 0, steps=self.steps),
            np.full(self.steps, site.typical_rate),
        )
        for some in (places[k : k + CHUNK] for k in range(0, len(places), CHUNK)):
            unit = left.whitened(site.dispersion.couple(left.span, left.air, some, 0.0, rates))
            limits.append(np.sqrt(2 * needed / (np.sum(unit.astype(float) ** 2, axis=0) + 1e-300)))
        found = np.concatenate(limits)
        return site.typical_rate * np.where(
            found < ROUNDING * min(found.min(), 1e12), found, np.inf
        )

    def coverage(self, site: Site, best: Explanation, found: Sequence[np.ndarray]) -> None:
        return None

    def followed(
        self,
        site: Site,
        others: Explanation,
        source: Source,
        period: Period,
        share: float,
        until: float,
    ) -> Period:
        return period[1] if period[1] < self.steps else np.inf, period[0]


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
