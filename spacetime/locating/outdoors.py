"""Locating the leaks of a case that has [outdoors]."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..case.file import Case, read_case
from ..case.outdoors import Outdoors
from ..dispersion.buildings.dispersion import AmongBuildings
from ..leaks.checkpoints import Checkpoints
from ..leaks.inference import infer
from ..leaks.record import Record
from ..leaks.site import Site
from ..runtime.checks import check_whole_number
from ..runtime.errors import InputError, on_every_rank
from ..runtime.timing import Stopwatch
from ..views.results import Leaks
from .open_dispersion import open_dispersion
from .open_record import open_record
from .prevailing import prevailing_wind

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
    case: Case,
    spells: Spells | None,
    seed: int,
    out: Path | None,
    comm: MPI.Comm,
    start_solvers: Callable[[], None] = lambda: None,
) -> Leaks:
    """The search's progress is kept in `out`, and taken up from there."""
    watch, outdoors = Stopwatch(), open_case(case)
    with watch.phase("setup"):
        site = open_site(case, spells, comm)
    if isinstance(built := site.dispersion, AmongBuildings):
        with watch.phase("library"):
            if not built.library.is_stored:
                start_solvers()
            built.library.open()
    leaks = infer(
        site, case.readings, case.calendar, seed, watch, Checkpoints(out, site, case.text)
    )
    leaks.settings = case.settings | {"leaks": {"seed": seed}}
    leaks.figures["warnings"] += outdoors.notices
    if isinstance(built, AmongBuildings):
        shown = built.library.winds, outdoors.wind, outdoors.wind_height, site.record.levels
        leaks.wind = on_every_rank(comm, lambda: prevailing_wind(*shown))
    return leaks


def open_case(case: Case) -> Outdoors:
    if (outdoors := case.outdoors) is None or outdoors.needs_mesh:
        cause = (
            f"has {outdoors.needs_mesh}, which needs a mesh" if outdoors else "has no [outdoors]"
        )
        raise InputError(f"this case {cause}; use locate")
    return outdoors


def open_site(case: Case, spells: Spells | None, comm: MPI.Comm) -> Site:
    outdoors = open_case(case)
    record, wind = open_record(
        case.readings, outdoors.anemometers, case.time, outdoors.states_background
    )
    dispersion = open_dispersion(case, outdoors, record.levels, wind, comm)
    given = None if spells is None else _in_steps(spells, case, record)
    return Site(record, dispersion, case.leaks.candidates, case.leaks.moving, comm, given)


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
