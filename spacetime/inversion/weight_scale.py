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
        units, self._asked = replace(model.units, is_flux=bool(asked.boundary)), asked
        # The names of the weights that are to be chosen.
        names = ["beta_space"] if model.time.is_steady else ["beta_time", "beta_space"]
        self.free = [name for name in names if asked.is_automatic and getattr(asked, name) == AUTO]
        # Whether one factor on the free weights scales the whole penalty, and whether they can
        # change its shape.
        if asked.recover == "initial" or model.time.is_steady:
            self.is_scalable, self.has_shape = True, False
        else:
            is_free = len(self.free) == 2 or asked.beta_time == 0
            self.is_scalable = is_free and asked.beta_initial == AUTO
            self.has_shape = not (self.is_scalable and asked.beta_time == 0)
        self._is_steady = model.time.is_steady
        duration = (model.time.end - model.time.start) / units.time
        of_square = 1 / (units.source**2 * units.volume)
        self._of_time = of_square * units.time**2
        if asked.penalty == "h1-h1":
            self._of_space, self._directions = (
                of_square * units.length**2,
                max(units.dimension - units.is_flux, 1),
            )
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

    def along(self, position: float, decades: float) -> Regularisation:
        """`position` decades from the first shape of the penalty, and `decades` stronger."""
        if self.is_scalable:
            return self.weights(FIRST_STRENGTH + decades, self.first_ratio + position)
        return self.weights(FIRST_STRENGTH + position, self.first_ratio)

    def allows(self, position: float) -> bool:
        is_cheap = (
            self.first_ratio + position > self._highest_ratio and self._asked.penalty != "h1-h1"
        )
        return not (self.is_scalable and is_cheap)

    def numbers(self, weights: Regularisation) -> dict[str, float]:
        beta_time = 0.0 if self._is_steady else float(weights.beta_time)
        return {"beta_time": beta_time, "beta_space": float(weights.beta_space)}

    def text(self, weights: Regularisation) -> str:
        return ", ".join(f"{k} {value:.2e}" for k, value in self.numbers(weights).items() if value)

    def balanced(self, ratio: float, in_time: float, in_space: float) -> float:
        """The ratio at which time would take as much of the penalty as each direction in space."""
        if len(self.free) < 2 or not (in_time and in_space):
            return ratio
        aim = np.log10(self._of_space * in_space / (self._directions * self._of_time * in_time))
        aim = np.clip(aim, ratio - RATIO_STEP, ratio + RATIO_STEP)
        return rounded(np.clip(aim, self.first_ratio - RATIO_RANGE, self._highest_ratio))


def rounded(exponent: float) -> float:
    return QUARTER * round(float(exponent) / QUARTER)
