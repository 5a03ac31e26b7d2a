"""Which places the readings need, and the intervals over all explanations that fit them.

A place is needed if, without it, the squared misfit rises by more than its history could gain from
noise alone. Intervals are those of the profiled cost, which keeps rates at or above zero.
"""

import numpy as np
from scipy.special import chdtri

from ...results.places import Places
from ..corrections import QUANTILE, Corrections
from .fit import Explanation, Prior

# The chance that noise alone makes a silent place seem needed.
FALSE_ALARM = 1e-3
# A place stands in for another if it takes over this share of that one's amount.
TAKEN_OVER = 0.2
# Where the readings explain less than this share of the prior's variance, an amount has no bound.
LEAST_DETERMINED = 0.25


def fewest_places(everywhere: Explanation) -> np.ndarray:
    """Drops places, the least missed first, while the rest explain the readings."""
    found = everywhere
    losses = [everywhere.at(_without(everywhere, k)).misfit for k in range(len(found.is_used))]
    for place in np.argsort(losses, kind="stable"):
        fewer = found.at(_without(found, place))
        found = found if _is_missed(found, fewer, place) else fewer
    return found.is_used


def _without(found: Explanation, place: int) -> np.ndarray:
    return found.is_used & (np.arange(len(found.is_used)) != place)


def _is_missed(found: Explanation, fewer: Explanation, place: int) -> bool:
    return fewer.misfit - found.misfit > chdtri(max(found.freedoms[place], 1), FALSE_ALARM)


class Attribution:
    """`tangents` are the data's, whitened. An amount is the rates at the knots times `durations`."""

    def __init__(
        self,
        best: Explanation,
        prior: Prior,
        tangents: np.ndarray,
        corrections: Corrections,
        durations: np.ndarray,
    ) -> None:
        self._best, self._prior, self._tangents = best, prior, tangents
        self._corrections, self._durations = corrections, durations
        count = len(best.is_used)
        self._sums = np.kron(np.vstack([np.eye(count), np.ones(count)]), durations)
        self._everywhere = everywhere = best.at(np.ones(count, bool))
        self.explanations = [best] if best.is_used.all() else [best, everywhere]
        self._stand_ins = np.zeros((count, count), bool)
        doubting, amounts = everywhere.doubting(tangents * corrections.deviations), self.amounts(best)
        for place in np.flatnonzero(best.is_used).tolist():
            fewer = doubting.at(_without(doubting, place))
            if not _is_missed(doubting, fewer, place):
                self.explanations.append(everywhere.at(fewer.is_used))
                gains = self.amounts(fewer) - amounts
                self._stand_ins[place] = gains[:-1] > TAKEN_OVER * amounts[place]

    def amounts(self, found: Explanation) -> np.ndarray:
        """For each place, and then their total."""
        return self._sums @ found.rates

    def places(
        self, names: list[str], positions: np.ndarray, hats: np.ndarray, intervals: bool
    ) -> tuple[Places, np.ndarray, np.ndarray]:
        """With the total amount's value and bounds, and the total rate's, (3, levels)."""
        count = len(names)
        rates = self._rates(self._best) @ hats.T
        amounts = np.full((count + 1, 3), np.nan)
        bands = np.full((count + 1, 3, len(hats)), np.nan)
        amounts[:, 0], bands[:, 0] = self.amounts(self._best), rates
        determined = self._determined()
        if intervals:
            ends = np.array([self._bounds(each) for each in self.explanations])
            amounts[:, 1], amounts[:, 2] = ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)
            ends = np.array([self._bands(each) for each in self.explanations])
            bands[:, 1], bands[:, 2] = ends[:, 0].min(axis=0) @ hats.T, ends[:, 1].max(axis=0) @ hats.T
            is_unseen = determined < LEAST_DETERMINED
            is_open = np.append(is_unseen, is_unseen.any())
            amounts[is_open, 2], bands[is_open, 2] = np.inf, np.inf
        is_confused = self._stand_ins | self._stand_ins.T
        found = Places(names, positions, amounts[:-1], bands[:-1], determined, is_confused)
        return found, amounts[-1], bands[-1]

    def _rates(self, found: Explanation) -> np.ndarray:
        """(places and their total, knots)"""
        rates = found.rates.reshape(len(found.is_used), -1)
        return np.vstack([rates, rates.sum(axis=0)])

    def _bounds(self, found: Explanation) -> np.ndarray:
        """(places and their total, 2). The model's doubt adds in squares."""
        shifts, bounds = found.refitted(self._tangents), np.zeros((len(self._sums), 2))
        for number, weights in enumerate(self._sums[:, found.columns]):
            if not weights.any():
                continue
            value = weights @ found.cost.best
            ends = [-found.cost.furthest(-weights, QUANTILE**2), found.cost.furthest(weights, QUANTILE**2)]
            doubt = QUANTILE * np.sqrt(self._corrections.variance(weights @ shifts))
            bounds[number] = value + np.array([-1, 1]) * np.hypot(np.subtract(ends, value), doubt)
        return np.maximum(bounds, 0)

    def _bands(self, found: Explanation) -> np.ndarray:
        """(2, places and their total, knots), from the Gaussian without the bound."""
        count, knots = len(found.is_used), self._prior.knots
        of_rates = np.kron(np.vstack([np.eye(count), np.ones(count)]), np.eye(knots))
        of_rates = of_rates[:, found.columns]
        variances = np.sum(of_rates @ np.linalg.inv(found.hessian) * of_rates, axis=1)
        variances += list(map(self._corrections.variance, of_rates @ found.refitted(self._tangents)))
        margins = QUANTILE * np.sqrt(variances).reshape(-1, knots)
        return np.maximum(self._rates(found) + np.array([-margins, margins]), 0)

    def _determined(self) -> np.ndarray:
        """For each place alone, the share of its amount's prior variance that the readings remove."""
        knots, weights = self._prior.knots, self._durations
        before = weights @ np.linalg.solve(self._prior.matrix(1), weights)
        blocks = (slice(first, first + knots) for first in range(0, len(self._best.rates), knots))
        hessian = self._everywhere.hessian
        return np.array([1 - weights @ np.linalg.solve(hessian[b, b], weights) / before for b in blocks])
