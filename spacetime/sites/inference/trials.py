"""Judging a change of the sources: fit it as cheaply as will tell, and compare the evidence."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...runtime.errors import shared_map
from ...runtime.progress import Progress
from .editing import Sources
from .evidence import Contender, gain_over
from .explanation import Explanation
from .fit import fitted
from .linearised import MOST_KEPT
from .scan import strongest
from .site import Site
from .source_prior import complexity
from .sources import Source

LEAST_GAIN, WORTH_A_ROUND = 0.5, 8.0
HOPELESS = 12.0  # a change that falls this far short after a rough fit is given up
MANY_SPANS = 6
FEW_SPANS = 3  # within which a trial also fits the sizes of the errors


class Trial(NamedTuple):
    gain: float
    fit: Explanation
    focus: tuple[int, ...]  # the spans that it changes


class Change(NamedTuple):
    """`key` tells it from those that were tried. It is worked out only if it is new."""

    key: Hashable
    proposals: Callable[[], Iterable[Sources]]
    is_small: bool = False


class Trials:
    """The ranks share the trials. `now` is the best explanation so far."""

    def __init__(self, site: Site, start: Explanation) -> None:
        self.site, self.now = site, start
        self._baselines: dict[tuple[int, ...], Contender] = {}
        self._adopted: Contender | None = None
        self._sample: Contender | None = None
        self._tried: set[Hashable] = set()
        self._progress, self._gained = Progress("Searching", site.comm), 0.0

    def _adopt(self, now: Explanation) -> None:
        self.now, self._sample, self._adopted = now, None, None
        self._baselines.clear()

    def _is_new(self, key: Hashable) -> bool:
        is_new = key not in self._tried
        self._tried.add(key)
        return is_new

    def _try_each(self, changes: Callable[[], Iterator[Change]]) -> None:
        """`changes` must follow `now` as it goes. Most fail, so the ranks first share them all as
        they stand, and only the rest are then taken in turn."""
        listed = [each for each in changes() if each.key not in self._tried]
        if len(listed) == 1:  # the ranks will share its proposals instead
            listed = []
        start = self.now
        found = shared_map(
            self.site.comm,
            lambda each: self._best_of(each.proposals(), MPI.COMM_SELF, each.is_small),
            listed,
        )
        winners = {each.key: trial for each, trial in zip(listed, found, strict=True) if trial}
        self._tried.update({each.key for each in listed} - winners.keys())
        for change in (each for each in changes() if self._is_new(each.key)):
            if self.now is start and change.key in winners:
                self._take(winners[change.key])
            else:
                self._try(change.proposals(), change.is_small)

    def _try(
        self,
        proposals: Iterable[Sources],
        is_small: bool = False,
        is_forced: bool = False,
    ) -> bool:
        """Takes the best of these, if it is better than the present sources."""
        best = self._best_of(proposals, self.site.comm, is_small, is_forced)
        return best is not None and self._take(best)

    def _best_of(
        self,
        proposals: Iterable[Sources],
        comm: MPI.Comm,
        is_small: bool,
        is_forced: bool = False,
    ) -> Trial | None:
        trials = []
        for sources in filter(self._keeps_intervals, proposals):
            focus = _focus(self.site, self.now.sources, sources)
            if focus and (len(focus) <= MANY_SPANS or is_small or self._is_promising(sources)):
                guess = replace(self.now, sources=sources, sizes=self._baseline(focus).now.sizes)
                trials.append(Trial(0.0, guess, focus))
        for stage, least in (
            (self._linearly if is_small else self._roughly, -HOPELESS / 2),
            (self._thoroughly, LEAST_GAIN),
        ):
            trials = _finalists(shared_map(comm, stage, trials), -np.inf if is_forced else least)
        return trials[0] if trials else None

    def _take(self, trial: Trial) -> bool:
        gain, best, focus = trial
        count = len(best.sources)
        if count > len(self.now.sources) and self._is_fault(best, count - 1):
            return False
        self._gained += gain
        self._adopt(best)
        self._adopted = Contender(self.site, best, focus)
        self._progress.tell(f"{count} source(s) so far")
        return True

    def _is_promising(self, sources: Sources) -> bool:
        """Tries a change of long sources on their strongest spans alone."""
        site, spans = self.site, self.site.dispersion.spans
        places = {each.path.tobytes() for each in self.now.sources}
        if all(each.path.tobytes() in places for each in sources[:-1]) and len(sources) > len(
            places
        ):
            return True
        changed = [each for each in self.now.sources if each not in sources]
        focus = tuple(
            sorted({k for s in changed for k in strongest(site, s, site.spans_of([s]))[:2]})
        )

        def sample(these: Sources) -> Explanation:
            parts = (
                each.with_releases(
                    *(
                        r.between(spans[k].start, spans[k].stop)
                        for r in each.releases
                        for k in focus
                    )
                )
                for each in these
            )
            return replace(self.now, sources=tuple(each for each in parts if each.releases))

        if not focus:
            return True
        if self._sample is None or self._sample.focus != focus:
            self._sample = Contender(site, fitted(site, sample(self.now.sources), focus, 1), focus)
        fit = fitted(site, sample(sources), focus, 1, 4)
        is_alike = complexity(site, fit.sources) == complexity(site, self._sample.now.sources)
        gain = Contender(site, fit, focus).gain_over(self._sample)
        return gain > (WORTH_A_ROUND / 2 if is_alike else -WORTH_A_ROUND / 2)

    def _linearly(self, trial: Trial) -> Trial:
        """A linear model tells what a small change would gain, at the price of one evaluation."""
        return self._judged(trial.fit, trial.focus, is_expected=True)

    def _roughly(self, trial: Trial) -> Trial:
        return self._judged(fitted(self.site, trial.fit, trial.focus, 1, 4), trial.focus)

    def _thoroughly(self, trial: Trial) -> Trial:
        site, focus, sources = self.site, trial.focus, trial.fit.sources
        if len(sources) > len(self.now.sources):
            # Sources that stood in for the new one must be free to go back to their own places.
            both = *self.now.sources, *sources
            whole = site.spans_of(s for s in both if not site.spans_touched(s).isdisjoint(focus))
            focus = whole if len(whole) <= MANY_SPANS else focus
        return self._judged(self._finished(trial.fit, focus), focus)

    def _judged(self, fit: Explanation, focus: tuple[int, ...], is_expected: bool = False) -> Trial:
        gain = Contender(self.site, fit, focus).gain_over(self._baseline(focus), is_expected)
        return Trial(gain, fit, focus)

    def _finished(self, rough: Explanation, focus: tuple[int, ...]) -> Explanation:
        return fitted(
            self.site,
            rough,
            focus,
            3 if len(focus) <= FEW_SPANS else 2,
            with_sizes=len(focus) <= FEW_SPANS,
        )

    def _baseline(self, focus: tuple[int, ...]) -> Contender:
        """The present sources, fitted as a trial in these spans is."""
        if self._adopted is not None and self._adopted.focus == focus:
            return self._adopted
        if focus not in self._baselines:
            while sum(map(len, self._baselines)) > MOST_KEPT and len(self._baselines) > 2:
                del self._baselines[next(iter(self._baselines))]
            now = self._finished(self.now, focus) if len(focus) <= FEW_SPANS else self.now
            self._baselines[focus] = Contender(self.site, now, focus)
        return self._baselines[focus]

    def _is_fault(self, now: Explanation, number: int) -> bool:
        """Whether one sensor that reads high in any wind explains as much as this source."""
        site, focus = self.site, self.site.spans_of([now.sources[number]])

        def gain(sources: Sources) -> float:
            return gain_over(
                site, fitted(site, replace(now, sources=sources), focus, 2), now, focus
            )

        return (
            max(
                shared_map(
                    site.comm, gain, list(site.timing.proposals(site, now).as_fault(number))
                ),
                default=0,
            )
            > 0
        )

    def _keeps_intervals(self, sources: Sources) -> bool:
        def covered(these: Sources) -> set[float]:
            return {release.edges[0] for each in these for release in each.releases}

        return not self.site.timing.given or covered(sources) >= covered(self.now.sources)


def _finalists(trials: list[Trial], least: float) -> list[Trial]:
    """The best, and the next if it is not far behind. One that gains as much is the same fit."""
    trials = sorted((each for each in trials if each.gain >= least), key=lambda each: -each.gain)
    others = (each for each in trials if LEAST_GAIN < trials[0].gain - each.gain <= HOPELESS)
    return trials[:1] + list(others)[:1]


def _focus(site: Site, old: Sources, new: Sources) -> tuple[int, ...]:
    """The spans in which two sets of sources differ. A short release that changes counts whole."""

    def by_place(sources: Sources) -> dict[Hashable, Source]:
        return {(s.path.tobytes(), s.size, s.candidate, s.fault): s for s in sources}

    before, after, focus = by_place(old), by_place(new), set[int]()
    focus.update(site.spans_of((before | after)[key] for key in before.keys() ^ after.keys()))
    for one, other in ((before[key], after[key]) for key in before.keys() & after.keys()):
        for release in set(one.releases) ^ set(other.releases):
            own = site.spans_between([release.edges[[0, -1]]])
            for span in (site.dispersion.spans[k] for k in own):
                if len(own) <= FEW_SPANS or not np.allclose(
                    one.rates(span), other.rates(span), 0.1, 0
                ):
                    focus.update(site.spans_between([np.array([span.start, span.stop])]))
    return tuple(sorted(focus))
