"""Amounts and rates, with intervals that span all the explanations that fit the readings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...results.places import Places
from ..corrections import COVERAGE, QUANTILE, Corrections
from .fit import Explanation

# A place stands in for another if it takes over this share of that one's amount.
TAKEN_OVER = 0.2
# Where the readings remove less than this share of the prior's variance, an amount has no bound.
LEAST_DETERMINED = 0.25
DRAWS = 39
SIDES = np.array([[-1], [1]])


class Estimate(NamedTuple):
    """An explanation, with the doubt about its transport. `tangents` are whitened."""

    found: Explanation
    tangents: np.ndarray
    corrections: Corrections

    def at(self, is_used: np.ndarray) -> "Estimate":
        return self._replace(found=self.found.at(is_used))

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """From (sums, knots), the rows that take those of each place and then of their total."""
        count = len(self.found.is_used)
        return np.kron(np.vstack([np.eye(count), np.ones(count)]), weights)

    def profiled(self, sums: np.ndarray) -> np.ndarray:
        """(2, sums): the range in which the cost stays within the 90% quantile of chi-squared."""
        cost, ends = self.found.cost, np.zeros((2, len(sums)))
        for number, own in enumerate(sums[:, self.found.columns]):
            ends[:, number] = -cost.furthest(-own, QUANTILE**2), cost.furthest(own, QUANTILE**2)
        return self._with_model(sums, ends)

    def drawn(self, sums: np.ndarray) -> np.ndarray:
        """The same from draws, which serve any number of sums at once."""
        values = self.found.cost.draws(DRAWS) @ sums[:, self.found.columns].T
        ends = np.quantile(values, (1 + SIDES[:, 0] * COVERAGE) / 2, axis=0, method="weibull")
        return self._with_model(sums, ends)

    def _with_model(self, sums: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The doubt about the transport and the mesh adds in squares."""
        values = sums @ self.found.rates
        shifts = sums[:, self.found.columns] @ self.found.refitted(self.tangents)
        doubts = QUANTILE * np.sqrt(list(map(self.corrections.variance, shifts)))
        return np.maximum(
            values + SIDES * np.hypot(np.maximum(SIDES * (ends - values), 0), doubts), 0
        )


def summarised(
    places: Mapping[str, np.ndarray],
    best: Estimate,
    everywhere: Estimate,
    without: Mapping[int, Estimate],
    hats: np.ndarray,
    durations: np.ndarray,
    intervals: bool,
) -> tuple[Places, np.ndarray, np.ndarray]:
    """With the total's amount and its rates. `without` has the explanations that lack a place of
    the `best`. `hats` are (levels, knots), and `durations` weigh the levels in an amount."""
    count, knots = len(places), hats.shape[1]
    of_amounts, of_rates = best.sums(durations @ hats), best.sums(np.eye(knots))
    amounts, rates = np.full((3, count + 1), np.nan), np.full((3, len(of_rates)), np.nan)
    amounts[0], rates[0] = of_amounts @ best.found.rates, of_rates @ best.found.rates
    determined = everywhere.found.determined(durations @ hats)
    if intervals:
        fitting = [best, *([] if best is everywhere else [everywhere]), *without.values()]
        amounts[1:] = _span([each.profiled(of_amounts) for each in fitting])
        rates[1:] = _span([each.drawn(of_rates) for each in fitting])
    rates = rates.reshape(3, count + 1, knots) @ hats.T
    if intervals and (is_unseen := determined < LEAST_DETERMINED).any():
        amounts[2, np.append(is_unseen, True)] = rates[2, np.append(is_unseen, True)] = np.inf
    stands_in = np.zeros((count, count), bool)
    for place, other in without.items():
        gains = (of_amounts @ other.found.rates - amounts[0])[:-1]
        stands_in[place] = gains > TAKEN_OVER * amounts[0, place]
    found = Places(
        list(places),
        np.array(list(places.values())),
        amounts[:, :-1].T,
        rates[:, :-1].swapaxes(0, 1),
        determined,
        stands_in | stands_in.T,
    )
    return found, amounts[:, -1], rates[:, -1]


def _span(intervals: list[np.ndarray]) -> np.ndarray:
    return np.array([np.min(intervals, axis=0)[0], np.max(intervals, axis=0)[1]])
