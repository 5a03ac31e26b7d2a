"""What the inference needs to know of when sources are on. Times count in steps."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ....results.account import Coverage
from ...screening.record import Record
from ..explanation import Explanation
from ..sources import Period, Release, Source

EDGE_COST = 1.5  # the logarithm of the odds against a start or an end
# By source and edge: the steps at which an event may start or end, and their probabilities.
Odds = dict[tuple[int, float], tuple[np.ndarray, np.ndarray]]
Site = TypeVar("Site")  # which holds its timing


@dataclass(frozen=True)
class Timing(ABC, Generic[Site]):
    steps: int
    longest_pause: float  # within one event
    reference_steps: int  # that the leak of the detection map lasts
    switch_cost: float  # of an edge, with the choice of its step unless a fit makes that
    fits_edges: bool = False
    given: tuple[tuple[int, int], ...] = ()  # spells that must each have a release

    proposals: ClassVar[Any]  # the kind of `Proposals` that the search makes

    def cost(self, edges: np.ndarray) -> float:
        """Minus the log-prior of a release's starts and ends."""
        return self.switch_cost * np.count_nonzero((edges > 0) & (edges < self.steps))

    def free_edges(self, release: Release) -> np.ndarray:
        """The numbers of those that are parameters of a fit."""
        if not self.fits_edges:
            return np.zeros(0, int)
        return np.flatnonzero((release.edges > 0) & (release.edges < self.steps))

    def tidied(self, fit: Explanation) -> Explanation:
        """With its edges in order again."""
        return fit

    def centred(self, site: Site, best: Explanation) -> tuple[Explanation, Odds]:
        """With each edge that a fit does not set at the median of its odds."""
        return best, {}

    @abstractmethod
    def events(self, source: Source) -> Iterable[Period]:
        """Those that get a row each."""

    @abstractmethod
    def gaps(self, record: Record) -> np.ndarray:
        """For each step of which no reading tells, the length of that stretch; else 0."""

    @abstractmethod
    def limits(
        self, site: Site, best: Explanation, number: int, start: int, places: np.ndarray
    ) -> np.ndarray:
        """The detection limits of a further leak that starts at this step of this span."""

    @abstractmethod
    def coverage(
        self, site: Site, best: Explanation, found: Sequence[np.ndarray]
    ) -> Coverage | None:
        """What was watched hour by hour, if the hours can be told apart."""

    @abstractmethod
    def followed(
        self,
        site: Site,
        others: Explanation,
        source: Source,
        period: Period,
        share: float,
        until: float,
    ) -> Period:
        """When an event is known to be over, even at this share of its rate, though not after
        `until`; and the latest step from which on the readings alone would find it."""
