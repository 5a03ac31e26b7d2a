"""Locating the leaks of a case that has [outdoors]."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..case.file import Case, read_case
from ..case.formulas import Formula
from ..problem.boxes import box_corners
from ..runtime.checks import check_whole_number, point_text
from ..runtime.errors import InputError
from ..runtime.timing import Stopwatch
from ..views.results import Leaks
from .checkpoints import Checkpoints
from .ground import Ground, Region
from .harvest import harvest
from .record import Record
from .survey import survey

HIGHEST_EQUIPMENT = 10.0  # metres, unless a region says otherwise


def locate_site(
    case: str | PathLike[str] | Mapping[str, Any],
    *,
    spells: Sequence[tuple[str | float, str | float]] | None = None,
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
    case: Case,
    spells: Sequence[tuple[str | float, str | float]] | None,
    seed: int,
    out: Path | None,
    comm: MPI.Comm,
) -> Leaks:
    """Finished pieces are kept in `out`, and taken from there."""
    if (site := case.outdoors) is None or site.needs_mesh:
        cause = (
            "has no [outdoors]" if site is None else f"has {site.needs_mesh}, which needs a mesh"
        )
        raise InputError(f"this case {cause}; use locate")
    watch = Stopwatch()
    with watch.phase("setup"):
        record = Record.of(case.readings, site.wind, case.time, site.states_background)
        regions = case.leaks.region, case.region, case.regularisation.region
        region = next((each for each in regions if each is not None), None)
        ground = Ground(record, case.domain.lower, case.domain.upper, _on_lattice(region, record))
        for name, point in case.leaks.candidates.items():
            if not ((point >= ground.lower - 1) & (point <= ground.upper + 1)).all():
                raise InputError(
                    f"candidate {name} at {point_text(point)} is outside the site or the region"
                )
        given = None if spells is None else _in_ticks(spells, case, record)
    with watch.phase("search"):
        inputs = (
            *vars(record).values(),
            ground.places,
            ground.lower,
            ground.upper,
            given or [],
            seed,
        )
        found = survey(record, ground, given, seed, Checkpoints(out, inputs, comm))
    with watch.phase("map"):
        leaks = harvest(found, case, comm)
    leaks.seconds, leaks.settings = watch.seconds, case.settings | {"leaks": {"seed": seed}}
    return leaks


def _on_lattice(region: Any, record: Record) -> Region:
    def is_inside(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        if isinstance(region, Formula):
            return region.on_lattice(x=x, y=y, z=z) > 0
        if region is None:
            return z < max(HIGHEST_EQUIPMENT, record.points[:, 2].max())
        lower, upper = box_corners(region)
        points = np.stack(np.meshgrid(x, y, z, indexing="ij"), axis=-1)
        return ((points >= lower) & (points <= upper)).all(axis=-1)

    return is_inside


def _in_ticks(
    spells: Sequence[tuple[str | float, str | float]], case: Case, record: Record
) -> list[tuple[int, int]]:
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
    ticks = [(int(a), int(b)) for a, b in np.searchsorted(record.times, np.reshape(ends, (-1, 2)))]
    return [each for each in dict.fromkeys(ticks) if len(record.ticks_in(*each)) > 1]
