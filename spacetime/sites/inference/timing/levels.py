"""Levels of rate: in each step a source is off, or on at one of a ladder of rates."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import gammaln

from ..editing import between
from ..explanation import Explanation
from ..site import Site
from ..sources import Period, Source
from ..unread import short_of_gaps
from .by_step import ByStep
from .interface import EDGE_COST, Odds
from .level_proposals import LevelProposals
from .viterbi import SWITCH_STEPS, switch_odds

LONGEST_PAUSE, REFERENCE = 1800.0, 3600.0  # seconds
TRICKLE = np.log(5)  # by which the logarithm of a rate must fall, to begin a new event


class Levels(ByStep):
    proposals = LevelProposals

    @classmethod
    def over(cls, spans: list[slice], step: float) -> Self:
        """`step` is in seconds. A switch is expected at least once in the record."""
        steps, shortest = spans[-1].stop, min(span.stop - span.start for span in spans)
        reference = int(np.clip(round(REFERENCE / step), 1, shortest))
        return cls(
            steps, LONGEST_PAUSE / step, reference, EDGE_COST + math.log(min(steps, SWITCH_STEPS))
        )

    def cost(self, edges: np.ndarray) -> float:
        """In bursts, intervals and pauses have geometric lengths, whose means are learnt."""
        if len(edges) < 6:
            return super().cost(edges)
        lengths, bursts = np.diff(edges), 2 * self.switch_cost
        for own in (lengths[::2], lengths[1::2]):
            ends, stays = len(own), max(own.sum() - len(own), 0)
            bursts += gammaln(ends + stays + 2) - gammaln(ends + 1) - gammaln(stays + 1)
        return min(super().cost(edges), bursts)

    def centred(self, site: Site, best: Explanation) -> tuple[Explanation, Odds]:
        odds: Odds = {}
        sources = list(best.sources)
        for number, source in enumerate(best.sources):
            events, moved = source.events(self.longest_pause), {}
            edges = np.unique(np.concatenate([each.edges for each in source.releases]))
            # No edge passes the middle of the way to the next.
            limits = np.concatenate([[0], (edges[1:] + edges[:-1]) / 2, [site.record.steps]])
            ends = [each for event in events for each in event]
            for edge in (each for each in ends if ends.count(each) == 1):
                k = np.searchsorted(edges, edge)
                room = np.floor(limits[k]) + (k > 0), np.ceil(limits[k + 1]) - (k + 1 < len(edges))
                steps, chances = switch_odds(site, best, number, edge, room)
                median = int(steps[np.searchsorted(chances.cumsum(), 0.5)])
                own = short_of_gaps(site, median, is_start=ends.index(edge) % 2 == 0)
                moved[edge] = float(np.clip(own, steps[0], steps[-1]))
                odds[number, moved[edge]] = steps, chances
            sources[number] = source.with_releases(
                *(
                    replace(each, edges=np.array([moved.get(e, e) for e in each.edges.tolist()]))
                    for each in source.releases
                )
            )
        return replace(best, sources=tuple(sources)), odds

    def events(self, source: Source) -> Iterator[Period]:
        """A fall to a trickle for good begins an event of its own, since a mean over both
        tells of neither. Each must last longer than a pause may."""
        pause = self.longest_pause
        for start, end in source.events(pause):
            releases = between(source, start, end).releases
            levels = [each.log_rate[0] for each in releases]
            for k, cut in enumerate((float(each.edges[0]) for each in releases[1:]), 1):
                if (
                    max(levels[k:]) < min(levels[:k]) - TRICKLE
                    and min(cut - start, end - cut) > pause
                ):
                    yield start, float(releases[k - 1].edges[-1])
                    start = cut
                    break
            yield start, end
