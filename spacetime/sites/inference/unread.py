"""Whether a leak goes on while no sensor is read. Times count in steps."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from ...results.account import DRAWS
from .site import Site

BRIDGED, BRIDGED_SPREAD = 4.0, 2.0  # hours, and the deviation of their logarithm


class Unread(NamedTuple):
    """A reading says nothing of the time before or after it. A leak is as likely as not to last
    through a gap of a few hours, or through one as long as the time for which it was read."""

    gaps: np.ndarray  # for each step, the length of the gap that it is in, or 0
    bridged: np.ndarray  # for each draw, the longest gap through which the leak goes on

    @classmethod
    def of(cls, site: Site, first: int, stop: int) -> Self:
        gaps = site.gaps[first:stop]
        usual = max(np.sum(gaps == 0), BRIDGED * site.timing.reference_steps)
        # All events have the same draws, since how long leaks last is one doubt.
        normal = np.random.default_rng(1).permutation(ndtri((np.arange(DRAWS) + 0.5) / DRAWS))
        return cls(gaps, usual * np.exp(BRIDGED_SPREAD * normal))

    @property
    def steps_off(self) -> np.ndarray:
        """For each draw."""
        return len(self.gaps) - np.searchsorted(np.sort(self.gaps), self.bridged, "right")


def further_steps(site: Site, edge: int, drawn: np.ndarray, bridged: np.ndarray) -> np.ndarray:
    """For each draw, the steps from an edge to the drawn one through which a leak goes on."""
    first = min(edge, drawn.min())
    gaps = site.gaps[first : max(edge, drawn.max())]
    if not gaps.any():
        return drawn - edge
    before = np.pad((gaps <= bridged[:, None]).cumsum(axis=1), [(0, 0), (1, 0)])
    return before[np.arange(DRAWS), drawn - first] - before[:, edge - first]


def short_of_gaps(site: Site, edge: int, is_start: bool) -> int:
    """A start or an end that lies in a long gap, moved to the event's side of it."""
    longest = BRIDGED * site.timing.reference_steps
    if is_start:
        return edge + int(np.argmax(site.gaps[edge:] <= longest))
    return edge - int(np.argmax(site.gaps[:edge][::-1] <= longest))
