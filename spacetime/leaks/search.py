"""Finding the sources: single changes, for as long as the evidence rises."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

import numpy as np

from ..dispersion.protocol import TURN
from ..runtime.errors import shared_map
from .evidence import Contender, gain_over
from .fit import fitted, with_likeliest_sizes
from .proposals import Proposals, Sources
from .site import Explanation, Site
from .sources import Source
from .trials import FEW_SPANS, MANY_SPANS, WORTH_A_ROUND, Trials

MOST_SOURCES, MOST_ROUNDS, MOST_AT_ONCE = 24, 5, 8
TURNS = np.radians([45, -45, 90, -90, 180])  # that a vane may be mounted wrongly by


class Search(Trials):
    """The order in which changes are tried."""

    def __init__(self, site: Site, start: Explanation) -> None:
        super().__init__(site, start)
        self.start = start
        self._tried: set[Hashable] = set()

    def run(self, keep: Callable[[Explanation], None] = lambda now: None) -> Explanation:
        """`keep` gets the explanation after each round."""
        for _ in range(MOST_ROUNDS):
            self._gained, count = 0.0, len(self.now.sources)
            self._grow()
            if not self.now.sources:
                break
            self._calibrate()
            self._revise()
            self._calibrate()
            keep(self.now)
            if self._gained < WORTH_A_ROUND and count == len(self.now.sources):
                break
        return self.now

    @property
    def _proposals(self) -> Proposals:
        return Proposals(self.site, self.now)

    def _is_new(self, change: Hashable, spans: Iterable[int], *numbers: int) -> bool:
        """Whether this change of these sources has not been tried with what is in these spans."""
        site, sources = self.site, self.now.sources
        parts = [site.dispersion.spans[k] for k in spans]

        def outline(source: Source) -> Hashable:
            own = [r for r in source.releases if any(map(r.is_in, parts))]
            shapes = tuple((len(r.log_rate), *(r.edges // 2).tolist()) for r in own)
            place = (source.path[0] // (2 * site.dispersion.region.resolution)).tolist()
            return *place, len(source.path), source.size > 0, source.candidate, shapes

        present = frozenset(outline(each) for each in sources if any(map(each.is_in, parts)))
        key: Hashable = change, tuple(spans), present, *(outline(sources[k]) for k in numbers)
        if len(parts) > MANY_SPANS:
            # So long a record settles a place, whatever else changes.
            key = change, *(outline(sources[k])[:-1] for k in numbers)  # type: ignore[index]
        is_new = key not in self._tried
        self._tried.add(key)
        return is_new

    def _spans_of(self, *numbers: int) -> tuple[int, ...]:
        return self.site.spans_of(self.now.sources[k] for k in numbers)

    def _grow(self) -> None:
        for start, stop in self.site.given_spells or ():
            is_empty = not any(each.rates(slice(start, stop)).any() for each in self.now.sources)
            self._try(self._proposals.added_during(start, stop), is_forced=is_empty)
        if self.site.given_spells is not None:
            return
        for span in spans_by_excess(self.site):
            for _ in range(MOST_AT_ONCE):
                self._retime(span)
                if len(self.now.sources) >= MOST_SOURCES or not self._add(span):
                    break
        while len(self.now.sources) < MOST_SOURCES and self._try(self._proposals.bursts()):
            pass

    def _add(self, span: int) -> bool:
        if not self._is_new("added", [span]):
            return False
        proposals = list(self._proposals.added(span))
        for number, source in enumerate(self.now.sources if proposals else ()):
            # An area may be what is missing, rather than a further point.
            if (
                not (source.size or self.site.dispersion.has_memory)
                and span in self._spans_of(number)[:FEW_SPANS]
            ):
                proposals += list(self._proposals.widened(number))[-1:]
        if not self._try(proposals):
            return False
        self._choose_dispersion()
        self._relinearise()
        for number in reversed(range(len(self.now.sources))):
            own = self._spans_of(number) if number < len(self.now.sources) else ()
            if span in own and len(own) <= FEW_SPANS:
                self._try(self._proposals.reshaped(number), is_small=True)
        return True

    def _retime(self, span: int) -> None:
        for number in reversed(range(len(self.now.sources))):
            if number < len(self.now.sources) and self._is_new("retimed", [span], number):
                self._try(self._proposals.retimed(number, span), is_small=True)

    def _revise(self) -> None:
        for change in (Proposals.removed, Proposals.relocated):
            self._on_each(change)
        if len(self.now.sources) == 1 and self._is_new("straightened", self._spans_of(0)):
            # One source and the air can bend to suit each other.
            straight = replace(self.start, sources=self.now.sources, sizes=self.now.sizes)
            self._try(Proposals(self.site, straight).elsewhere(0), start=straight)
        number = 0
        while number < len(self.now.sources):
            partners = self._proposals.partners(number)
            # A pair that are each other's partners is tried once.
            once = [k for k in partners if k > number or number not in self._proposals.partners(k)]
            once = [k for k in once if self._is_new("merged", self._spans_of(number, k), number, k)]
            number += not any(self._try(self._proposals.merged(number, k)) for k in once)
        for change in (Proposals.widened, Proposals.split, Proposals.listed):
            self._on_each(change)
        self._on_each(Proposals.reshaped, is_small=True)
        for number in reversed(range(len(self.now.sources))):
            self._revise_events(number)
        for number in reversed(range(len(self.now.sources))):
            if self._is_new("fault", self._spans_of(number), number) and self._is_fault(
                self.now, number
            ):
                sources = self.now.sources
                self._adopt(replace(self.now, sources=sources[:number] + sources[number + 1 :]))

    def _revise_events(self, number: int) -> None:
        site = self.site
        for k in reversed(range(len(self.now.sources[number].releases))):
            ends = [each.edges[[0, -1]] for each in self.now.sources[number].releases[k : k + 1]]
            is_new = ends and self._is_new(
                ("simpler", ends[0][0]), site.spans_between(ends), number
            )
            if is_new and not self._try(self._proposals.simplified(number, k), is_small=True):
                self._try(self._proposals.peeled(number, k))
        pause = site.dispersion.longest_pause if site.given_spells is None else -1
        for event in self.now.sources[number].events(pause):
            is_one_of_many = len(self.now.sources[number].events(pause)) > 1
            if is_one_of_many and self._is_new(
                event, site.spans_between([np.array(event)]), number
            ):
                self._try(self._proposals.detached(number, *event))

    def _on_each(
        self, change: Callable[[Proposals, int], Iterable[Sources]], is_small: bool = False
    ) -> None:
        for number in reversed(range(len(self.now.sources))):
            if number < len(self.now.sources) and self._is_new(
                change, self._spans_of(number), number
            ):
                self._try(change(self._proposals, number), is_small)

    def _calibrate(self) -> None:
        """Fits all parameters together, and then the sizes of the errors."""
        for _ in range(3):
            self._relinearise()
            earlier, focus = self.site.dispersion, self.site.spans_of(self.now.sources)
            if not focus:
                return
            now = with_likeliest_sizes(self.site, self.now, focus)
            self._adopt(fitted(self.site, now, focus, 2))
            self._relinearise()
            if self.site.dispersion is earlier:
                return

    def _choose_dispersion(self) -> None:
        site, focus = self.site, self.site.spans_of(self.now.sources)
        if site.rival is not None:
            own, usual = self._baseline(focus).own_evidence, site.dispersion
            site.dispersion, site.rival = site.rival, None
            other = self._finished(self.now, focus)
            if Contender(site, other, focus).own_evidence > own + WORTH_A_ROUND:
                self._adopt(other)
            else:
                site.dispersion = usual

    def _relinearise(self) -> None:
        site = self.site
        emissions = [each.emission(site.whole) for each in self.now.sources]
        if (dispersion := site.dispersion.about(self.now.air, emissions)) is not site.dispersion:
            site.dispersion = dispersion
            self._baselines.clear()


def explain(site: Site, start: Explanation, keep: Callable[[Explanation], None]) -> Explanation:
    """The best explanation, with the vane as it is or, if the readings suggest that, turned."""
    best = Search(site, start).run(keep)
    if (turned := _turned_start(site, best)) is None:
        return best
    other = Search(site, turned).run()
    focus = site.spans_of(best.sources + other.sources)
    return (
        other if other.sources and gain_over(site, other, best, focus) > 2 * WORTH_A_ROUND else best
    )


def spans_by_excess(site: Site) -> list[int]:
    read = np.maximum(site.transformed, 0) ** 2 * site.record.exists
    spans = site.dispersion.spans
    used = [k for k, span in enumerate(spans) if site.record.exists[span].any()]
    return sorted(used, key=lambda k: -read[spans[k]].sum())


def _turned_start(site: Site, best: Explanation) -> Explanation | None:
    """If one source explains the strongest spans better with the wind turned far."""
    if site.dispersion.has_memory or site.given_spells is not None:
        return None
    numbers = spans_by_excess(site)[:2]

    def start(turn: float) -> Explanation:
        empty = site.no_sources()
        empty.air[TURN] = turn
        return empty

    def gain(turn: float) -> float:
        total, empty = 0.0, start(turn)
        for number in numbers:
            gains = [0.0]
            for sources in list(Proposals(site, empty).added(number, 1))[-1:]:
                focus = site.spans_of(sources)
                fit = fitted(site, replace(empty, sources=sources), focus, 2)
                if abs(fit.air[TURN] - turn) < TURNS[0] / 2:
                    gains.append(gain_over(site, fit, site.no_sources(), focus))
            total += max(gains)
        return total

    turns = [each for each in (0.0, *TURNS) if abs(each - best.air[TURN]) > TURNS[0] / 2]
    own, *others = shared_map(site.comm, gain, [best.air[TURN], *turns])
    return start(turns[np.argmax(others)]) if max(others) > own + WORTH_A_ROUND else None
