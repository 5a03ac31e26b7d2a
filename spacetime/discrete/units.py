"""The problem's own units, in which its system is posed.

The residual, and so the iteration count and the accuracy, are then the same in any of the user's
units. Both units are 1 in the paper's examples, whose rows therefore stay as it prints them.
"""

from dataclasses import dataclass

import numpy as np

# The side of the paper's cube.
SIDE = 4.0


@dataclass(frozen=True)
class Units:
    length: float
    time: float
    capacity: float
    dimension: int
    is_flux: bool = False  # whether the source is spread over a boundary

    @classmethod
    def of(
        cls,
        extent: float,
        duration: float,
        diffusivity: float,
        speed: float,
        capacity: float,
        dimension: int,
    ) -> "Units":
        """Time is the shortest of the duration and the times to diffuse and to drift across."""
        rate = max(1 / duration, np.pi**2 * diffusivity / extent**2, speed / extent)
        return cls(extent / SIDE, 1 / rate, capacity, dimension)

    @property
    def volume(self) -> float:
        """That over which a source is spread: for a flux, an area."""
        return self.length ** (self.dimension - self.is_flux)

    @property
    def source(self) -> float:
        """That which adds a unit of concentration in a unit of time."""
        return self.capacity / self.time * (self.length if self.is_flux else 1)

    @property
    def unknowns(self) -> np.ndarray:
        """The units of (C, G, f), for a unit of concentration."""
        return np.array([1, 1 / (self.source * self.volume), self.source])

    @property
    def equations(self) -> np.ndarray:
        """The units of their equations' rows."""
        stored = self.capacity * self.length**self.dimension
        return np.array([stored, self.time, self.time / self.source], float)
