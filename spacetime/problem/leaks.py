"""What a user may say of the leaks to look for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import shapely

from ..runtime.checks import listed, numbers
from ..runtime.errors import InputError
from .simplices import in_three_axes

LOG_LEEWAY = 600.0  # seconds by which a log may miss a release
TILES = 36  # whole ones, that stand for an area


class Candidate(NamedTuple):
    """Equipment that may leak. A pond, or a group of equipment, has a radius. With an `outline`,
    it may leak at one point or evenly all over."""

    position: np.ndarray
    radius: float = 0.0
    permitted: float = 0.0  # a rate that is no cause for an alert
    spreads: np.ndarray | None = None  # for a place that leaked before: its deviations
    outline: shapely.Polygon | None = None

    @property
    def is_listed(self) -> bool:
        return self.spreads is None


class Logged(NamedTuple):
    """A planned release at equipment, or work on an instrument."""

    start: float
    end: float
    name: str
    note: str


def tiles(outline: shapely.Polygon) -> tuple[np.ndarray, np.ndarray, float]:
    """The parts that a square grid cuts it into: their centres, their shares, and the spacing."""
    spacing = float(np.sqrt(outline.area / TILES))
    x, y = np.meshgrid(*map(np.arange, outline.bounds[:2], outline.bounds[2:], [spacing] * 2))
    parts = shapely.intersection(shapely.box(x, y, x + spacing, y + spacing).ravel(), outline)
    parts = parts[shapely.area(parts) > 0]
    centres = shapely.get_coordinates(shapely.centroid(parts))
    return centres, shapely.area(parts) / outline.area, spacing


def check_moving(moving: Any) -> None:
    if not isinstance(moving, bool) and moving != "auto":
        raise InputError(f'moving must be true, false or "auto", not {moving!r}')


def named_candidates(candidates: Any, axes: int = 3) -> dict[str, Candidate]:
    if not isinstance(candidates, Mapping):
        raise InputError("the candidates must map names to positions")
    return {str(name): _candidate(name, each, axes) for name, each in candidates.items()}


def _candidate(name: object, given: Any, axes: int) -> Candidate:
    if isinstance(given, Candidate):
        return given._replace(position=in_three_axes(given.position))
    values = numbers(f"candidate {name}", given)
    is_usable = values.shape in ((axes,), (axes + 1,)) and np.isfinite(values).all()
    if not is_usable or values[axes:].sum() < 0:
        place = listed(*"xyz"[:axes])
        raise InputError(f"candidate {name} needs a finite {place}, and perhaps a radius")
    return Candidate(in_three_axes(values[:axes]), float(values[axes:].sum()))
