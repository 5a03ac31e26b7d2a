"""Where on the mesh each listed place emits."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...discrete.space import Space
from ...problem.leaks import named_candidates
from ...runtime.checks import point_text
from ...runtime.errors import InputError

PATCH_POINTS = 400
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def shares_of(
    places: Mapping[str, Sequence[float]], space: Space, is_fixed: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The places' positions, and (all vertices, places): each vertex's share of a unit rate.

    A radius makes a place a level disc, or on a line a reach. What is outside the mesh is left out.
    """
    positions, shares = {}, []
    is_free = ~space.vertices.allgather(is_fixed)
    for name, place in named_candidates(places, space.dimension).items():
        centre = place.position[: space.dimension]
        offsets = place.radius * _patch(space.dimension) if place.radius else 0 * centre[None]
        rows, is_outside = space.locate(centre + offsets)
        if is_outside.all():
            raise InputError(f"the place {name} at {point_text(centre)} is outside the mesh")
        positions[name] = centre
        shares.append(rows[np.flatnonzero(~is_outside)].mean(axis=0))
        if not shares[-1] @ is_free:
            raise InputError(
                f"the place {name} lies on a boundary with a given concentration, where a release "
                "changes nothing"
            )
    return positions, np.transpose(shares)


def _patch(axes: int) -> np.ndarray:
    """Points spread evenly within a unit radius."""
    numbers = np.arange(PATCH_POINTS) + 0.5
    if axes == 1:
        return (2 * numbers / PATCH_POINTS - 1)[:, None]
    angles = GOLDEN_ANGLE * numbers
    directions = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return np.sqrt(numbers / PATCH_POINTS)[:, None] * directions[:, :axes]
