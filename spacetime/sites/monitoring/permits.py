"""What of an event is allowed: by its equipment's permit, or as a release that the log has."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...problem.leaks import LOG_LEEWAY
from ...results.account import Account, Event, Place
from ...results.leaks import LEAK, PERMITTED, PLANNED


class Allowance(NamedTuple):
    equipment: str  # the likeliest, if it is listed
    rate: float
    is_logged: np.ndarray  # for each of the event's steps

    @classmethod
    def of(
        cls, account: Account, event: Event, place: Place, settings: Mapping[str, Any]
    ) -> "Allowance":
        """The rate is the median of the permitted ones, over the equipment that it may be."""
        names, shares = [*account.candidate_names, ""], event.at(place).probabilities
        rates = np.array([settings.get("permits", {}).get(name, 0.0) for name in names])
        order, equipment = rates.argsort(), names[shares.argmax()]
        starts = account.times[event.first_step :][: len(event.rates)]
        is_logged, leeway = np.zeros(len(starts), bool), LOG_LEEWAY + 2 * account.step
        for start, end, name, _ in settings.get("log", ()):
            if name == equipment:
                is_logged |= (starts >= start - leeway) & (starts <= end + leeway)
        permitted = rates[order[shares[order].cumsum().searchsorted(0.5)]]
        return cls(equipment, float(permitted), is_logged)

    def kind(self, event: Event) -> str:
        """An event is a leak as soon as its rate is surely above what is allowed."""
        is_above = event.rates[:, 1] > self.rate if self.rate else np.ones(len(event.rates), bool)
        if (is_above & ~self.is_logged).any():
            return LEAK
        return PLANNED if self.is_logged.all() or is_above.any() else PERMITTED
