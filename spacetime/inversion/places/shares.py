"""Where on the mesh each listed place emits.

A place is seldom the very point or disc that was listed, and another place must not be blamed for
the width of its plume. So its size is fitted: a `widening` of 1 adds a Gaussian spread, whose
deviation is a share of the way to the nearest sensor. One below 0 shrinks a disc.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from ...discrete.model import DiscreteTransport
from ...problem.leaks import named_candidates
from ...runtime.checks import point_text
from ...runtime.errors import InputError

PATCH_POINTS = 400
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
SPREAD = 0.25  # of the way to the nearest sensor


class Shares:
    """A place is a level patch, or on a line a reach. What is outside the mesh is left out."""

    def __init__(
        self, places: Mapping[str, Sequence[float]], model: DiscreteTransport, sensors: np.ndarray
    ) -> None:
        self._space, axes = model.space, model.space.dimension
        listed = named_candidates(places, axes)
        self.positions = {name: place.position[:axes] for name, place in listed.items()}
        self._centres = np.array(list(self.positions.values()))
        self._radii = np.array([place.radius for place in listed.values()])
        self._spreads = SPREAD * np.maximum(KDTree(sensors).query(self._centres)[0], model.cell_size)
        # The variance along an axis is r^2 / 4 in a disc, and r^2 / 3 in a reach.
        self.least_widenings = -((self._radii / self._spreads) ** 2) / (3 if axes == 1 else 4)
        stated, is_free = self.at(0 * self._radii), ~model.vertices.allgather(model.is_fixed)
        for (name, centre), own in zip(self.positions.items(), stated.T, strict=True):
            if not own.any():
                raise InputError(f"the place {name} at {point_text(centre)} is outside the mesh")
            if not own @ is_free:
                raise InputError(
                    f"the place {name} lies on a boundary with a given concentration, where a "
                    "release changes nothing"
                )

    def at(self, widenings: np.ndarray) -> np.ndarray:
        """(all vertices, places): each vertex's share of a unit rate."""
        directions, in_disc, in_bell = _pattern(self._space.dimension)
        lost = np.divide(widenings, self.least_widenings, np.zeros(len(widenings)), where=widenings < 0)
        squares = np.outer(self._radii**2 * np.maximum(1 - lost, 0), in_disc)
        squares += np.outer(self._spreads**2 * np.maximum(widenings, 0), in_bell)
        points = self._centres[:, None] + np.sqrt(squares)[..., None] * directions
        rows, is_outside = self._space.locate(points.reshape(-1, points.shape[2]))
        is_inside = ~is_outside.reshape(squares.shape)
        weights = is_inside / np.maximum(is_inside.sum(axis=1, keepdims=True), 1)
        firsts = range(0, len(is_outside), PATCH_POINTS)
        parts = zip(firsts, weights, strict=True)
        return np.transpose([own @ rows[first : first + PATCH_POINTS] for first, own in parts])


def _pattern(axes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For points of equal weight, from the centre on: their directions, and their squared distances
    in a patch of unit radius and in a Gaussian of unit deviation."""
    numbers = np.arange(PATCH_POINTS)
    within = numbers / PATCH_POINTS
    if axes == 1:
        return (-1.0) ** numbers[:, None], within**2, ndtri((1 + within) / 2) ** 2
    angles = GOLDEN_ANGLE * numbers
    directions = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return directions[:, :axes], within, -2 * np.log1p(-within)
