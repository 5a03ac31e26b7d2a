"""Finding the sources: single changes, for as long as the evidence rises."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .editing import Sources
from .evidence import Contender
from .explanation import Explanation
from .fit import fitted, with_likeliest_sizes
from .proposals import Proposals
from .scan import APART
from .site import Site
from .sources import Source
from .trials import FEW_SPANS, MANY_SPANS, WORTH_A_ROUND, Change, Trial, Trials

MOST_SOURCES, MOST_ROUNDS, MOST_AT_ONCE = 24, 5, 8


class Search(Trials):
    """The order in which changes are tried."""

    rounds = MOST_ROUNDS

    def __init__(self, site: Site, start: Explanation, most: int = MOST_SOURCES) -> None:
        super().__init__(site, start)
        self.most, self._spots = most, list[list[float]]()
        self._calibrated: Explanation | None = None

    def run(self, keep: Callable[[Explanation], None] = lambda now: None) -> Explanation:
        """`keep` gets the explanation after each round."""
        for _ in range(self.rounds):
            self._gained, count = 0.0, len(self.now.sources)
            self._grow()
            if not self.now.sources:
                break
            self._calibrate()
            if self._is_paused:
                break
            self._revise()
            self._calibrate()
            keep(self.now)
            if self._gained < WORTH_A_ROUND and count == len(self.now.sources):
                break
        return self.now

    @property
    def _is_paused(self) -> bool:
        return self.most <= len(self.now.sources) < MOST_SOURCES

    @property
    def _proposals(self) -> Proposals:
        return self.site.timing.proposals(self.site, self.now)

    def _key(self, change: Hashable, spans: Iterable[int], *numbers: int) -> Hashable:
        """A change of these sources is tried again only if what is in these spans has changed."""
        site, sources = self.site, self.now.sources
        parts = [site.dispersion.spans[k] for k in spans]

        def outline(source: Source) -> Hashable:
            own = [r for r in source.releases if any(map(r.is_in, parts))]
            shapes = tuple((len(r.log_rate), *(r.edges // 2).tolist()) for r in own)
            return self._spot(source), len(source.path), source.size > 0, shapes

        present = frozenset(outline(each) for each in sources if any(map(each.is_in, parts)))
        key: Hashable = change, tuple(spans), present, *(outline(sources[k]) for k in numbers)
        if len(parts) > MANY_SPANS:
            # So long a record settles a place, whatever else changes.
            key = change, *(outline(sources[k])[:-1] for k in numbers)  # type: ignore[index]
        return key

    def _spot(self, source: Source) -> int:
        """The same number for a source that has hardly moved."""
        for number, spot in enumerate(self._spots):
            if math.dist(spot, source.path[0]) < self.site.dispersion.region.resolution:
                return number
        self._spots.append(source.path[0].tolist())
        return len(self._spots) - 1

    def _spans_of(self, *numbers: int) -> tuple[int, ...]:
        return self.site.spans_of(self.now.sources[k] for k in numbers)

    def _grow(self) -> None:
        for start, stop in self.site.timing.given:
            is_empty = not any(each.rates(slice(start, stop)).any() for each in self.now.sources)
            self._try(self._proposals.added_during(start, stop), is_forced=is_empty)
        for entry in self.site.planned:
            if self._is_new(("planned", entry, len(self.now.sources))):
                self._try(self._proposals.as_logged(*entry))
        for span in (each for each in self._searched_spans() if not self._is_paused):
            for _ in range(MOST_AT_ONCE):
                self._retime(span)
                if not self._add(span):
                    break
        while len(self.now.sources) < self.most and self._try(self._proposals.bursts()):
            pass

    def _add(self, span: int, retiming: Trial | None = None) -> bool:
        """A source for the gas of this span, perhaps in place of a `retiming`."""
        key = self._key(("added", retiming is None), [span])
        if len(self.now.sources) >= self.most or not self._is_new(key):
            return False
        birth = self._proposals.added_instead if retiming else self._proposals.added
        if not (best := self._best_of(birth(span), self.site.comm, is_small=False)):
            return False
        if (retiming and not self._displaces(best, retiming)) or not self._take(best):
            return False
        self._choose_dispersion()
        self._relinearise()
        for number in reversed(range(len(self.now.sources))):
            own = self._spans_of(number) if number < len(self.now.sources) else ()
            if span in own and len(own) <= FEW_SPANS:
                self._try(self._proposals.reshaped(number), is_small=True)
        return True

    def _displaces(self, birth: Trial, retiming: Trial) -> bool:
        """If it is at a new place, half the gain in their common spans will do. A merger can undo a
        birth, while a source that has taken another's gas seldom lets it go."""
        *known, new = (each.place() for each in birth.fit.sources)
        gap = min((math.dist(new[:2], each[:2]) for each in known), default=np.inf)
        least = retiming.gain * np.isin(retiming.focus, birth.focus).mean() / 2
        return gap > APART * self.site.dispersion.region.resolution and birth.gain > least

    def _revise(self) -> None:
        moves = self.site.timing.proposals
        self._try_each(partial(self._of_each, moves.removed, moves.relocated))
        self._try_each(self._mergers)
        shapes = moves.widened, moves.split, moves.listed, moves.reshaped
        self._try_each(partial(self._of_each, *shapes))
        self._try_each(self._changes_of_events)
        for number in self._revised():
            is_new = self._is_new(self._key("fault", self._spans_of(number), number))
            if is_new and self._is_fault(self.now, number):
                sources = self.now.sources
                self._adopt(replace(self.now, sources=sources[:number] + sources[number + 1 :]))

    def _numbers(self) -> Iterator[int]:
        """Of the sources, which may become fewer meanwhile."""
        return (k for k in reversed(range(len(self.now.sources))) if k < len(self.now.sources))

    def _searched_spans(self) -> list[int]:
        return spans_by_excess(self.site)

    def _revised(self) -> Iterator[int]:
        return self._numbers()

    def _retime(self, span: int) -> None:
        """All sources compete, and so does a new one. The first would else take gas that suits
        another better, and bend its place and the errors to it."""
        for _ in (each for each in range(MOST_AT_ONCE) if not self._is_paused):
            keys = {k: self._key("retimed", [span], k) for k in self._numbers()}
            due = (k for k, key in keys.items() if key not in self._tried)
            retimed = (each for k in due for each in self._proposals.retimed(k, span))
            if not (best := self._best_of(retimed, self.site.comm, is_small=True)):
                self._tried.update(keys.values())
                return
            contested = best.focus if best.gain > 2 * WORTH_A_ROUND else ()
            if not any(self._add(k, best) for k in contested):
                self._take(best)

    def _of_each(self, *changes: Callable[[Proposals, int], Iterable[Sources]]) -> Iterator[Change]:
        for change in changes:
            for number in self._revised():
                key = self._key(change, self._spans_of(number), number)
                is_small = change is self.site.timing.proposals.reshaped
                yield Change(key, partial(change, self._proposals, number), is_small)

    def _mergers(self) -> Iterator[Change]:
        number = 0
        while number < len(self.now.sources):
            before, proposals = self.now, self._proposals
            revised = set(self._revised())
            for k in (each for each in proposals.partners(number) if revised & {number, each}):
                # A pair that are each other's partners is tried once.
                if self.now is before and (k > number or number not in proposals.partners(k)):
                    key = self._key("merged", self._spans_of(number, k), number, k)
                    yield Change(key, partial(proposals.merged, number, k))
            # After a merger, another source has this number.
            if self.now is before:
                number += 1

    def _changes_of_events(self) -> Iterator[Change]:
        site, pause = self.site, self.site.timing.longest_pause
        for number in self._revised():
            for k in reversed(range(len(self.now.sources[number].releases))):
                # An earlier change may have left it fewer.
                for release in self.now.sources[number].releases[k:][:1]:
                    ends = release.edges[[0, -1]]
                    key = self._key(("simpler", ends[0]), site.spans_between([ends]), number)
                    yield Change(key, partial(self._proposals.simplified, number, k), True)
            for event in self.now.sources[number].events(pause):
                if len(self.now.sources[number].events(pause)) > 1:
                    key = self._key(event, site.spans_between([np.array(event)]), number)
                    yield Change(key, partial(self._proposals.detached, number, *event))

    def _calibrate(self) -> None:
        """Fits all parameters together, and then the sizes of the errors."""
        for _ in range(0 if self.now is self._calibrated else 3):
            self._relinearise()
            earlier, focus = self.site.dispersion, self.site.spans_of(self.now.sources)
            if not focus:
                return
            now = with_likeliest_sizes(self.site, self.now, focus)
            self._adopt(fitted(self.site, now, focus, 2))
            self._relinearise()
            self._calibrated = self.now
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
            self._adopt(self.now)


def spans_by_excess(site: Site) -> list[int]:
    read = np.maximum(site.transformed, 0) ** 2 * site.record.exists
    spans = site.dispersion.spans
    used = [k for k, span in enumerate(spans) if site.record.exists[span].any()]
    return sorted(used, key=lambda k: -read[spans[k]].sum())
