"""The computed wind in a site's prevailing direction, as leaks.h5 keeps it."""

from dataclasses import dataclass, fields
from typing import Self

import h5py
import numpy as np


@dataclass(frozen=True, eq=False)
class PrevailingWind:
    """A point of the grid lies at origin + (x, y, z) @ axes on the site."""

    direction: np.ndarray  # where it comes from, in degrees clockwise from north
    speed: np.ndarray  # at the anemometer
    origin: np.ndarray
    axes: np.ndarray
    x: np.ndarray  # the planes between the cells
    y: np.ndarray
    z: np.ndarray
    velocity: np.ndarray  # (x, y, z, 3) in the cells, east, north and up; NaN in a building
    diffusivity: np.ndarray  # (x, y, z), the vertical one

    def write(self, group: h5py.Group) -> None:
        group.update(vars(self))

    @classmethod
    def read(cls, group: h5py.Group) -> Self:
        return cls(*(group[each.name][()] for each in fields(cls)))
