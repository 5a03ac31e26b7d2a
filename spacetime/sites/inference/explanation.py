"""What the search varies."""

from dataclasses import dataclass

import numpy as np

from ..priors.protocol import ErrorSizes
from .sources import Source


@dataclass(frozen=True, eq=False)
class Explanation:
    """Sources, the errors of the transport, and the sizes of the other errors."""

    sources: tuple[Source, ...]
    air: np.ndarray
    span_air: np.ndarray  # (spans + 1, air): beside the site's, at the ends of the spans
    sizes: ErrorSizes

    def air_in(self, number: int) -> np.ndarray:
        """(2, air): at the start and at the end of a span."""
        return np.add(self.air, self.span_air[number : number + 2], order="C")
