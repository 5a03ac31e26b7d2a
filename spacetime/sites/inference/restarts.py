"""The search as a whole. What no single change can reach gets a search from another start."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...runtime.errors import shared_map
from ..dispersion.protocol import AIR_PARAMETERS, TURN
from .evidence import gain_over
from .explanation import Explanation
from .fit import fitted
from .search import MOST_SOURCES, Search, spans_by_excess
from .site import Site
from .sources import Release, Source
from .trials import WORTH_A_ROUND

FEW_SOURCES = 6  # A wrong vane breeds sources, so it is judged as soon as there are so many.
BENT = 2.0  # deviations of the vane's prior


def explain(site: Site, start: Explanation, keep: Callable[[Explanation], None]) -> Explanation:
    if site.timing.given or not site.priors.air.mountings:
        return Search(site, start).run(keep)
    search = Search(site, start, FEW_SOURCES)
    best = with_other_vane(site, _with_even_areas(site, first := search.run(keep)))
    if best is first and len(best.sources) >= FEW_SOURCES:
        search.most = MOST_SOURCES  # it knows what it has tried
        return search.run(keep)
    return completed(site, best, keep)


def completed(
    site: Site, best: Explanation, keep: Callable[[Explanation], None] = lambda now: None
) -> Explanation:
    """Of a search that stops at a few sources."""
    return Search(site, best).run(keep) if len(best.sources) >= FEW_SOURCES else best


def with_other_vane(site: Site, best: Explanation) -> Explanation:
    """`best`, unless the readings prefer a vane that is turned far, or one that is not bent."""
    tried = []
    for propose in (_turned_start, _reversed_start):
        if (start := propose(site, best)) is not None and start.air[TURN] not in tried:
            tried.append(start.air[TURN])
            best = _better(site, Search(site, start, FEW_SOURCES).run(), best, 2 * WORTH_A_ROUND)
    return _unbent(site, best)


def _better(site: Site, other: Explanation, best: Explanation, margin: float) -> Explanation:
    """A search that stopped at a few sources is judged only in the spans that it reached."""
    stopped = (site.spans_of(s.sources) for s in (best, other) if len(s.sources) >= FEW_SOURCES)
    focus = tuple(sorted(set(site.spans_of(best.sources + other.sources)).intersection(*stopped)))
    return (
        other if other.sources and focus and gain_over(site, other, best, focus) > margin else best
    )


def _with_even_areas(site: Site, best: Explanation) -> Explanation:
    """Several sources on a listed area can stand in for all of it, and none can yield alone."""
    for k, area in enumerate(site.candidates.values()):
        near = [s for s in best.sources if np.hypot(*(s.place() - area.position)[:2]) < area.radius]
        if k in site.areas and near and not any(site.is_even(s) and s.candidate == k for s in near):
            start, end = min(s.ends[0] for s in near), max(s.ends[1] for s in near)
            rate = sum(each.rates(site.whole).sum() for each in near) / (end - start)
            releases = (Release.steady(rate, start, end),)
            even = Source(area.position[None], releases, size=area.radius / 2, candidate=k)
            guess = replace(site.no_sources(), sources=(even,))
            guess = fitted(site, guess, site.spans_of([even]), 3, with_sizes=True)
            best = _better(site, Search(site, guess, FEW_SOURCES).run(), best, 0)
    return best


def _unbent(site: Site, best: Explanation) -> Explanation:
    """One source and a turned wind can stand in for two sources, and no single change undoes that.
    So the search runs again with the vane held straight or reversed, and then lets it go."""
    air, straight = site.priors.air, site.expected_air(best.air)[TURN]
    if abs(best.air[TURN] - straight) <= BENT * air.site[TURN]:
        return best
    air = air._replace(site=air.site * (np.arange(AIR_PARAMETERS) != TURN))
    held = replace(site, priors=site.priors._replace(air=air))
    other = Search(held, _empty(site, straight), FEW_SOURCES).run()
    return _better(site, Search(site, other, FEW_SOURCES).run(), best, 0)


def _empty(site: Site, turn: float) -> Explanation:
    empty = site.no_sources()
    empty.air[TURN] = turn
    return empty


def _reversed_start(site: Site, best: Explanation) -> Explanation | None:
    """A reversed wind mirrors each source in the sensor that sees it, and so puts it outside them
    all. A few spans, in which one sensor alone sees it, cannot show that."""
    sensors = site.dispersion.sensors[:, :2]
    offsets = [each.place()[:2] - sensors.mean(axis=0) for each in best.sources]
    are_outside = [own @ own > np.max((sensors - sensors.mean(axis=0)) @ own) for own in offsets]
    if not best.sources or np.mean(are_outside) < 0.5:
        return None
    return _empty(site, site.usual_air[TURN] + np.pi)


def _turned_start(site: Site, best: Explanation) -> Explanation | None:
    """If one source explains the strongest spans better with the wind turned far."""
    numbers, mountings = spans_by_excess(site)[:2], site.priors.air.mountings

    def gain(turn: float) -> float:
        total, empty = 0.0, _empty(site, turn)
        for number in numbers:
            gains = [0.0]
            for sources in list(site.timing.proposals(site, empty).added(number, 1))[-1:]:
                focus = site.spans_of(sources)
                fit = fitted(site, replace(empty, sources=sources), focus, 2)
                if abs(fit.air[TURN] - turn) < mountings[0] / 2:
                    gains.append(gain_over(site, fit, site.no_sources(), focus))
            total += max(gains)
        return total

    turns = [each for each in (0.0, *mountings) if abs(each - best.air[TURN]) > mountings[0] / 2]
    own, *others = shared_map(site.comm, gain, [best.air[TURN], *turns])
    return _empty(site, turns[np.argmax(others)]) if max(others) > own + WORTH_A_ROUND else None
