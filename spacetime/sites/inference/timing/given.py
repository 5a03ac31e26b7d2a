"""Spells that the user gives: the search finds only their places and rates."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from ..editing import PLACES, Sources
from ..explanation import Explanation
from ..proposals import Proposals
from ..scan import pooled_places
from ..sources import Period, Release, Source
from .by_step import ByStep


class GivenProposals(Proposals):
    def added_during(self, start: int, stop: int) -> Iterator[Sources]:
        site, now = self._site, self._now
        unit = Source(np.zeros((1, 3)), (Release.steady(site.typical_rate, start, stop),))
        places = pooled_places(site, now, unit, PLACES) or [
            (site.dispersion.region.places[0], 0.01)
        ]
        for place, factor in places:
            yield *now.sources, self._as_asked(replace(unit, path=place[None]).scaled(factor))

    def _timed_as_one(self, rest: Explanation, source: Source, pair: Sources) -> list[Source]:
        return [source.scaled(1.5)]


class Given(ByStep):
    proposals = GivenProposals

    @classmethod
    def instead_of(cls, free: ByStep, spells: tuple[tuple[int, int], ...]) -> Self:
        """Its switches cost nothing, and even spells that touch are two events."""
        return cls(free.steps, -1, free.reference_steps, 0.0, given=spells)

    def events(self, source: Source) -> list[Period]:
        return list(dict.fromkeys(tuple(each.edges[[0, -1]].tolist()) for each in source.releases))
