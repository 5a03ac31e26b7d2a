"""Locating the leaks of a case that has [outdoors]."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..case.file import Case, read_case
from ..case.formulas import Formula
from ..case.outdoors import SHEAR, Outdoors
from ..dispersion.ground import Condition, Ground
from ..dispersion.plume import Plume, Weather
from ..dispersion.stability import depth_factors, solar_elevations
from ..leaks.checkpoints import Checkpoints
from ..leaks.inference import infer
from ..leaks.record import Record
from ..leaks.site import Site
from ..problem.boxes import box_corners
from ..runtime.checks import check_whole_number, point_text
from ..runtime.errors import InputError, on_every_rank
from ..runtime.timing import Stopwatch
from ..views.results import Leaks
from .anemometers import SiteWind
from .open_record import open_record

HIGHEST_EQUIPMENT = 10.0  # metres, unless a region, a sensor or a candidate says otherwise
STEADY_WIND = 1800.0  # seconds over which the speed is averaged for the air's stability
Spells = Sequence[tuple[str | float, str | float]]


def locate_site(
    case: str | PathLike[str] | Mapping[str, Any],
    *,
    spells: Spells | None = None,
    seed: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Leaks:
    """`case` is a case file with [outdoors], or its content as a mapping.

    With `spells`, the releases' starts and ends are given. Each that has readings gets a leak.
    """
    check_whole_number("the seed", seed, least=0)
    return locate_case(
        read_case(case if isinstance(case, Mapping) else Path(case), comm), spells, seed, None, comm
    )


def locate_case(
    case: Case, spells: Spells | None, seed: int, out: Path | None, comm: MPI.Comm
) -> Leaks:
    """The search's progress is kept in `out`, and taken up from there."""
    watch = Stopwatch()
    with watch.phase("setup"):
        site = on_every_rank(comm, lambda: open_site(case, spells, comm))
    leaks = infer(
        site, case.readings, case.calendar, seed, watch, Checkpoints(out, site, case.text)
    )
    leaks.settings = case.settings | {"leaks": {"seed": seed}}
    return leaks


def open_site(case: Case, spells: Spells | None, comm: MPI.Comm) -> Site:
    if (outdoors := case.outdoors) is None or outdoors.needs_mesh:
        cause = (
            f"has {outdoors.needs_mesh}, which needs a mesh" if outdoors else "has no [outdoors]"
        )
        raise InputError(f"this case {cause}; use locate")
    readings, candidates = case.readings, case.leaks.candidates
    record, wind = open_record(
        readings, outdoors.anemometers, case.time, outdoors.states_background
    )
    regions = case.leaks.region, case.region, case.regularisation.region
    region = next((each for each in regions if each is not None), None)
    heights = [HIGHEST_EQUIPMENT, *readings.positions[:, 2], *readings.ends[:, 2]]
    heights += [each.position[2] + 1 for each in candidates.values()]
    condition = _on_lattice(region, max(heights))
    # The lattice is spent on the heights at which a source may be.
    lower, upper = case.domain.lower, case.domain.upper.copy()
    upper[2] = min(upper[2], max(heights) + 1 if region is None else _top(lower, upper, condition))
    ground = Ground(lower, upper, condition, outdoors.extent)
    for name, (point, _) in candidates.items():
        if not ((point >= ground.lower - 1) & (point <= ground.upper + 1)).all():
            raise InputError(
                f"candidate {name} at {point_text(point)} is outside the site or the region"
            )
    plume = Plume(record.levels, _weather(case, outdoors, wind, record), readings, ground)
    given = None if spells is None else _in_steps(spells, case, record)
    return Site(record, plume, candidates, case.leaks.moving, comm, given)


def _weather(case: Case, outdoors: Outdoors, wind: SiteWind, record: Record) -> Weather:
    height = max(float(np.median(case.readings.positions[:, 2])), 1.0)
    at_sensors, depths = wind.wind * (height / outdoors.wind_height) ** SHEAR, None
    if outdoors.location and case.calendar and case.calendar.origin.tzinfo:
        middles = (record.levels[1:] + record.levels[:-1]) / 2
        sun = solar_elevations(case.calendar.origin.timestamp() + middles, *outdoors.location)
        # Pasquill's speeds are those at 10 m.
        speeds = abs(wind.wind) * (10 / outdoors.wind_height) ** SHEAR
        sums, counts = np.append(0, speeds.cumsum()), np.arange(len(speeds) + 1)
        ends = np.searchsorted(wind.times, middles + np.array([[-0.5], [0.5]]) * STEADY_WIND)
        ends = np.clip(ends + np.array([[-1], [1]]), 0, len(speeds))
        depths = depth_factors(
            sun, np.diff(sums[ends], axis=0)[0] / np.diff(counts[ends], axis=0)[0]
        )
    return Weather(wind.times, at_sensors, depths)


def _on_lattice(region: Any, highest: float) -> Condition:
    def is_inside(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        if isinstance(region, Formula):
            return region.on_lattice(x=x, y=y, z=z) > 0
        if region is None:
            return z < highest
        x, y, z = (
            (along >= low) & (along <= high)
            for along, low, high in zip((x, y, z), *box_corners(region), strict=True)
        )
        return x[:, None, None] & y[:, None] & z

    return is_inside


def _top(lower: np.ndarray, upper: np.ndarray, condition: Condition) -> float:
    x, y, z = map(np.linspace, lower, upper, (40, 40, 2000))
    is_inside = np.broadcast_to(condition(x, y, z), (40, 40, 2000)).sum(axis=(0, 1)) > 0
    return z[is_inside].max() + z[1] - z[0] if is_inside.any() else upper[2]


def _in_steps(spells: Spells, case: Case, record: Record) -> tuple[tuple[int, int], ...]:
    def moment(value: str | float) -> float:
        return (
            case.calendar.time(value) if isinstance(value, str) and case.calendar else float(value)
        )

    try:
        ends = [(moment(start), moment(end) + 1e-6) for start, end in spells]
    except ValueError as error:
        raise InputError(
            f"a spell needs a start and an end like the readings' times: {error}"
        ) from None
    middles = (record.levels[1:] + record.levels[:-1]) / 2
    steps = [(int(a), int(b)) for a, b in np.searchsorted(middles, np.reshape(ends, (-1, 2)))]
    is_used = np.asarray(record.exists.any(axis=1))
    return tuple(each for each in dict.fromkeys(steps) if is_used[slice(*each)].sum() > 1)
