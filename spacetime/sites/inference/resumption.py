"""Taking up the search of an open site when a few more readings have come. Times count in steps."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .checkpoints import as_stored, from_stored
from .explanation import Explanation
from .restarts import completed, with_other_vane
from .search import Search
from .site import Site
from .sources import Release, Source


class Resumption(NamedTuple):
    start: Explanation
    changed_from: int  # the readings before this step are as they were
    reached: int  # the earlier record's end
    knows_vane: bool


def search_state(site: Site, best: Explanation) -> dict[str, Any]:
    return {
        "explanation": as_stored(best),
        "knots": site.record.levels[_knots(site)].tolist(),
        "candidates": list(site.candidates),
    }


def resumption(
    site: Site, state: Mapping[str, Any], changed_from: float, knows_vane: bool
) -> Resumption | None:
    """The stored explanation on this record's steps. None if too much is new."""
    levels, knots, names = site.record.levels, state["knots"], list(site.candidates)
    step, span = levels[1] - levels[0], site.dispersion.spans[-1]
    first, reached, changed = (
        round((time - levels[0]) / step)
        for time in (knots[0], knots[-1], min(changed_from, knots[-1]))
    )
    if first > 0 or not span.start - 2 * (span.stop - span.start) < changed <= reached <= span.stop:
        return None

    def release(own: Release) -> Release:
        edges = own.edges + first
        edges[-1] = site.record.steps if edges[-1] >= reached else edges[-1]
        return replace(own, edges=edges).between(0, np.inf)

    def source(own: Source) -> Source:
        name = None if own.candidate is None else state["candidates"][own.candidate]
        period = own.period[0] + first, own.period[1] + first
        moved = replace(own, period=period, candidate=names.index(name) if name in names else None)
        return moved.with_releases(*map(release, own.releases))

    old = from_stored(state["explanation"])
    sources = tuple(each for each in map(source, old.sources) if each.releases)
    span_air = np.transpose([np.interp(levels[_knots(site)], knots, own) for own in old.span_air.T])
    # A part of the air that this site does not fit must not keep a stored value.
    air, span_air = old.air * (site.priors.air.site > 0), span_air * (site.priors.air.span > 0)
    start = Explanation(sources, air, span_air, old.sizes) if sources else site.no_sources()
    return Resumption(start, changed, reached, knows_vane)


def resumed(site: Site, earlier: Resumption) -> Explanation:
    search = _Resumed(site, earlier)
    best = search.run()
    if earlier.knows_vane or not search.due():
        return best
    other = with_other_vane(site, best)
    return best if other is best else completed(site, other)


class _Resumed(Search):
    """Looks for changes in the new readings. A source is revised when an event of it ends, and
    whenever the length of its latest one has doubled."""

    rounds = 2

    def __init__(self, site: Site, earlier: Resumption) -> None:
        super().__init__(site, earlier.start)
        self._earlier = earlier

    def due(self) -> list[int]:
        def is_due(source: Source) -> bool:
            start, end = source.events(self.site.timing.longest_pause)[-1]
            then, now = max(self._earlier.reached - start, 1), end - start
            is_longer = np.floor(np.log2(now)) > np.floor(np.log2(then))
            return is_longer or self._earlier.reached - pause < end < self.site.record.steps

        pause = self.site.timing.longest_pause / 2
        known = {(len(each.releases), *each.ends) for each in self._earlier.start.sources}
        return [
            k
            for k, each in enumerate(self.now.sources)
            if is_due(each) or (len(each.releases), *each.ends) not in known
        ]

    def _searched_spans(self) -> list[int]:
        spans = self.site.dispersion.spans
        return [k for k in super()._searched_spans() if spans[k].stop > self._earlier.changed_from]

    def _revised(self) -> Iterator[int]:
        return (k for k in self._numbers() if k in self.due())


def _knots(site: Site) -> list[int]:
    return [0, *(span.stop for span in site.dispersion.spans)]
