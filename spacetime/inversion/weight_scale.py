"""The penalty's weights in the problem's own units, as a strength and a ratio."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..discrete.model import DiscreteTransport
from ..problem.regularisation import AUTO, Regularisation

# Weights are powers of 10 to a multiple of this, in the problem's own units. Small differences
# between runs, as on other ranks or in other units, then do not change the choice.
QUARTER = 0.25
FIRST_STRENGTH = -3.0
# How far, in powers of 10, the ratio of the weights may move from its first value: in all, at once.
RATIO_RANGE, RATIO_STEP = 3.0, 1.0


class WeightScale:
    """Turns a strength and a ratio into weights. A weight that the user gave stays."""

    def __init__(self, asked: Regularisation, model: DiscreteTransport) -> None:
        units, self._asked = model.units, asked
        duration = (model.time.end - model.time.start) / units.time
        of_square = 1 / (units.source**2 * units.length**3)
        self._of_time = of_square * units.time**2
        if asked.penalty == "h1-h1":
            self._of_space, self._directions = of_square * units.length**2, 3
            self.first_ratio = rounded(np.log10(duration**2 / 100))
            self._highest_ratio = self.first_ratio + RATIO_RANGE
        else:
            self._of_space, self._directions = of_square, 1
            self.first_ratio = rounded(np.log10(duration**2 / 40))
            # Any higher, and steady sources would be almost unpenalised.
            self._highest_ratio = self.first_ratio + 3 * QUARTER

    def weights(self, strength: float, ratio: float) -> Regularisation:
        both = {
            "beta_time": float(self._of_time * 10 ** (strength + ratio)),
            "beta_space": float(self._of_space * 10**strength),
        }
        chosen: dict[str, Any] = {k: v for k, v in both.items() if getattr(self._asked, k) == AUTO}
        return replace(self._asked, **chosen)

    def first(self) -> Regularisation:
        return self.weights(FIRST_STRENGTH, self.first_ratio)

    def balanced(self, ratio: float, in_time: float, in_space: float) -> float:
        """The ratio at which time would take as much of the penalty as each direction in space."""
        if self._asked.beta_time != self._asked.beta_space or not (in_time and in_space):
            return ratio
        aim = np.log10(self._of_space * in_space / (self._directions * self._of_time * in_time))
        aim = np.clip(aim, ratio - RATIO_STEP, ratio + RATIO_STEP)
        return rounded(np.clip(aim, self.first_ratio - RATIO_RANGE, self._highest_ratio))


def rounded(exponent: float) -> float:
    return QUARTER * round(float(exponent) / QUARTER)
