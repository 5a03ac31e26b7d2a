"""What each listed place released."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..runtime.checks import listed


@dataclass(frozen=True, eq=False)
class Places:
    """`amounts` are (places, 3), and `rates` (places, 3, levels): a value and its 90% bounds.

    `determined` is the share of each amount's prior variance that the readings remove.
    `is_confused` is (places, places): whether one could stand in for the other.
    """

    names: list[str]
    positions: np.ndarray
    amounts: np.ndarray
    rates: np.ndarray
    determined: np.ndarray
    is_confused: np.ndarray

    @classmethod
    def read(cls, optional: Callable[[str], np.ndarray | None]) -> Self | None:
        names, *others = (optional(f"places/{name}") for name in cls.__annotations__)
        if names is None:
            return None
        return cls([name.decode() for name in names], *map(np.asarray, others))

    def arrays(self) -> dict[str, Any]:
        return {f"places/{name}": values for name, values in vars(self).items()}

    def rows(self, total: str) -> list[dict[str, Any]]:
        """Those of places.csv. `total` is "amount", or in a steady result "rate"."""
        ends = [total] if np.isnan(self.amounts).any() else [total, f"{total}_low", f"{total}_high"]
        shares = self.amounts[:, 0] / (self.amounts[:, 0].sum() or np.nan)
        return [
            {
                "name": name,
                **dict(zip(ends, self.amounts[k].tolist(), strict=False)),
                "share": float(shares[k]),
                "determined": float(self.determined[k]),
                "confused_with": [
                    self.names[other] for other in np.flatnonzero(self.is_confused[k])
                ],
            }
            for k, name in enumerate(self.names)
        ]

    def warnings(self) -> list[str]:
        pairs = np.argwhere(np.triu(self.is_confused))
        found = [
            f"the sensors cannot tell {self.names[one]} from {self.names[other]}"
            for one, other in pairs
        ]
        if unseen := [self.names[k] for k in np.flatnonzero(np.isinf(self.amounts[:, 2]))]:
            found.append(
                f"the sensors hardly see {listed(*unseen)}, so a release there has no upper bound, "
                "and nor has the total"
            )
        return found
