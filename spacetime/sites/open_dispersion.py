"""The dispersion of a case that has [outdoors]: a plume, or footprints among its buildings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from mpi4py import MPI

from ..case.file import Case
from ..case.formulas import Formula
from ..case.outdoors import Outdoors
from ..problem.boxes import box_corners
from ..problem.leaks import Candidate, tiles
from ..problem.surface_layer import ROUGHNESS, log_wind
from ..runtime.checks import point_text
from ..runtime.errors import InputError
from .dispersion.buildings.dispersion import AmongBuildings
from .dispersion.buildings.library import Library
from .dispersion.buildings.region import BuiltGround
from .dispersion.ground import Condition, Ground
from .dispersion.open_air import OpenAir, Weather
from .dispersion.plume import Plume
from .dispersion.protocol import Tiles
from .dispersion.stability import solar_elevations, spread_factors
from .screening.anemometers import SiteWind
from .wind.site_winds import SiteWinds

HIGHEST_EQUIPMENT = 10.0  # metres, unless a region, a sensor or a candidate says otherwise
ON_A_ROOF = 3.0  # metres above it, or above listed equipment
STEADY_WIND = 1800.0  # seconds over which the speed is averaged for the air's stability


def open_dispersion(
    case: Case, outdoors: Outdoors, levels: np.ndarray, wind: SiteWind, comm: MPI.Comm
) -> OpenAir:
    """Among buildings, its library is not yet open."""
    readings, height = case.readings, max(float(np.median(case.readings.positions[:, 2])), 1.0)
    stability = _stability(case, outdoors, levels, wind)
    at_sensors = wind.wind * outdoors.shear(height)
    weather = Weather(wind.times, at_sensors, stability, outdoors.air.buoyancy)
    bounds = *_bounds(case, outdoors), outdoors.extent
    if outdoors.buildings is None or outdoors.grid is None:
        return Plume(levels, weather, readings, _checked(Ground(*bounds), case))
    ground = _checked(BuiltGround(*bounds, outdoors.buildings, outdoors.grid), case)
    winds = SiteWinds(outdoors.grid, outdoors.roughness or ROUGHNESS, comm)
    library, per_friction = (
        Library(winds, readings, ground.upper[2]),
        log_wind(height, winds.roughness),
    )
    return AmongBuildings(levels, weather, readings, ground, library, float(per_friction))


def even_areas(candidates: Mapping[str, Candidate], resolution: float) -> dict[int | None, Tiles]:
    """By their numbers, those that have an outline, or a radius that the sensors can resolve."""
    found: dict[int | None, Tiles] = {}
    for k, each in enumerate(candidates.values()):
        outline = each.outline
        if outline is None and each.radius > resolution:
            outline = shapely.Point(each.position[:2]).buffer(each.radius)
        if outline is not None:
            centres, shares, spacing = tiles(outline)
            offsets = np.pad(centres - each.position[:2], [(0, 0), (0, 1)])
            found[k] = Tiles(offsets, shares, spacing / np.sqrt(12))
    return found


def _bounds(case: Case, outdoors: Outdoors) -> tuple[np.ndarray, np.ndarray, Condition]:
    readings, regions = case.readings, (case.leaks.region, case.region, case.regularisation.region)
    region = next((each for each in regions if each is not None), None)
    heights = [HIGHEST_EQUIPMENT, *readings.positions[:, 2], *readings.ends[:, 2]]
    heights += [each.position[2] + ON_A_ROOF for each in case.leaks.candidates.values()]
    lower, upper = case.domain.lower, case.domain.upper.copy()
    if outdoors.buildings is not None:
        heights.append(outdoors.buildings.highest_within(lower, upper) + ON_A_ROOF)
    condition = _on_lattice(region, max(heights))
    # The lattice is spent on the heights at which a source may be.
    upper[2] = min(upper[2], max(heights) + 1 if region is None else _top(lower, upper, condition))
    return lower, upper, condition


def _checked(ground: Ground, case: Case) -> Ground:
    for name, (point, *_) in case.leaks.candidates.items():
        if not ((point >= ground.lower - 1) & (point <= ground.upper + 1)).all():
            raise InputError(
                f"candidate {name} at {point_text(point)} is outside the site or the region"
            )
    return ground


def _stability(
    case: Case, outdoors: Outdoors, levels: np.ndarray, wind: SiteWind
) -> np.ndarray | None:
    if not (outdoors.location and case.calendar and case.calendar.origin.tzinfo):
        return None
    middles = (levels[1:] + levels[:-1]) / 2
    sun = solar_elevations(case.calendar.origin.timestamp() + middles, *outdoors.location)
    speeds = abs(wind.wind) * outdoors.shear(10)  # Pasquill's are those at 10 m
    sums, counts = np.append(0, speeds.cumsum()), np.arange(len(speeds) + 1)
    ends = np.searchsorted(wind.times, middles + np.array([[-0.5], [0.5]]) * STEADY_WIND)
    ends = np.clip(ends + np.array([[-1], [1]]), 0, len(speeds))
    return spread_factors(sun, np.diff(sums[ends], axis=0)[0] / np.diff(counts[ends], axis=0)[0])


def _on_lattice(region: Any, highest: float) -> Condition:
    def is_inside(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        if isinstance(region, Formula):
            return region.on_lattice(x=x, y=y, z=z) > 0
        if region is None:
            return z < highest
        x, y, z = (
            (along >= low) & (along <= high)
            for along, low, high in zip((x, y, z), *box_corners(region, 3), strict=True)
        )
        return x[:, None, None] & y[:, None] & z

    return is_inside


def _top(lower: np.ndarray, upper: np.ndarray, condition: Condition) -> float:
    """A wide site's box is high, so a low region is looked at again, more closely."""
    x, y, z = map(np.linspace, lower, upper, (40, 40, 2000))
    is_inside = np.broadcast_to(condition(x, y, z), (40, 40, 2000)).sum(axis=(0, 1)) > 0
    if not is_inside.any():
        return upper[2]
    top = z[is_inside].max() + z[1] - z[0]
    return (
        top
        if top > z[20] or top < lower[2] + 1
        else _top(lower, np.append(upper[:2], top), condition)
    )
