"""Where on the mesh each listed place emits.

A place is seldom the very point or disc that was listed, and another place must not be blamed for
the difference. So each has `changes` that are fitted, with standard normal priors. The first adds a
Gaussian spread to it, or if below 0 shrinks its disc. The others shift it on the level.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from ...discrete.model import DiscreteTransport
from ...problem.leaks import named_candidates
from ...runtime.checks import point_text
from ...runtime.errors import InputError

PATCH_POINTS = 400
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
# For a change of 1, as shares of the way to the nearest sensor: the spread's deviation, and the
# shift. That is at most a share of the way to the next place, so that none turns into another.
SPREAD, SHIFT, TOWARD_NEXT = 0.25, 0.1, 0.15
NUDGE = 0.1  # of a change, for its tangent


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
        ways = np.maximum(KDTree(sensors).query(self._centres)[0], model.cell_size)
        to_next = KDTree(self._centres).query(self._centres, [2])[0][:, 0]
        self._spreads = SPREAD * ways
        lengths = np.minimum(np.hypot(SHIFT * ways, self._radii / 2), TOWARD_NEXT * to_next)
        self._shifts = lengths[:, None] * _directions(model, self._centres)
        # (changes, places). The variance along an axis is r^2 / 4 in a disc, r^2 / 3 in a reach.
        self.least = np.full((1 + len(self._shifts), len(listed)), -np.inf)
        self.least[0] = -((self._radii / self._spreads) ** 2) / (3 if axes == 1 else 4)
        self._stated = np.zeros((model.vertices.size, len(listed)))
        self._stated = stated = self.at(np.zeros(self.least.size))
        is_free = ~model.vertices.allgather(model.is_fixed)
        for (name, centre), own in zip(self.positions.items(), stated.T, strict=True):
            if not own.any():
                raise InputError(f"the place {name} at {point_text(centre)} is outside the mesh")
            if not own @ is_free:
                raise InputError(
                    f"the place {name} lies on a boundary with a given concentration, where a "
                    "release changes nothing"
                )

    def tangents(self, changes: np.ndarray) -> np.ndarray:
        """(all vertices, changes and places)"""
        now, nudges = self.at(changes), NUDGE * np.eye(len(self.least)).repeat(len(self._radii), 1)
        return np.hstack([(self.at(changes + nudge) - now) / NUDGE for nudge in nudges])

    def at(self, changes: np.ndarray) -> np.ndarray:
        """(all vertices, places): each vertex's share of a unit rate."""
        widenings, shifts = changes[: len(self._radii)], changes.reshape(self.least.shape)[1:]
        centres = self._centres + np.einsum("sp,spk->pk", shifts, self._shifts)
        directions, in_disc, in_gaussian = _pattern(self._space.dimension)
        lost = np.divide(widenings, self.least[0], np.zeros(len(widenings)), where=widenings < 0)
        squares = np.outer(self._radii**2 * np.maximum(1 - lost, 0), in_disc)
        squares += np.outer(self._spreads**2 * np.maximum(widenings, 0), in_gaussian)
        points = centres[:, None] + np.sqrt(squares)[..., None] * directions
        rows, is_outside = self._space.locate(points.reshape(-1, points.shape[2]))
        is_inside = ~is_outside.reshape(squares.shape)
        weights = is_inside / np.maximum(is_inside.sum(axis=1, keepdims=True), 1)
        firsts = range(0, len(is_outside), PATCH_POINTS)
        parts = zip(firsts, weights, strict=True)
        shares = np.transpose([own @ rows[first : first + PATCH_POINTS] for first, own in parts])
        return np.where(is_inside.any(axis=1), shares, self._stated)


def _directions(model: DiscreteTransport, centres: np.ndarray) -> np.ndarray:
    """(shifts, places, axes). Along a steady flow a shift is only a delay, which no reading tells
    from the history's own. There a place moves across the flow alone."""
    velocity, axes = model.velocity, model.space.dimension
    if model.time.is_steady or not model.speed or np.ptp(velocity.series, axis=1).any():
        return np.repeat(np.eye(min(axes, 2), axes)[:, None], len(centres), axis=1)
    if axes == 1:
        return np.zeros((0, len(centres), 1))
    cells = model.space.cell_corners().mean(axis=1)
    near = (1 + (cdist(centres, cells) / model.cell_size) ** 2) ** -4
    flows = model.mesh.comm.allreduce(near @ np.broadcast_to(velocity.at_step(0), cells.shape))
    angles = np.arctan2(flows[:, 1], flows[:, 0])
    return np.column_stack([-np.sin(angles), np.cos(angles), 0 * angles])[None, :, :axes]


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
