"""Locating the leaks of a case that has [outdoors]."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..case.file import Case, read_case
from ..case.open_site import OpenSite
from ..case.outdoors import Outdoors
from ..problem.leaks import LOG_LEEWAY, Candidate
from ..problem.series import Series
from ..problem.time_grid import TimeGrid
from ..results.account import Account
from ..results.saved import Leaks
from ..results.wind import PrevailingWind
from ..runtime.checks import check_whole_number
from ..runtime.errors import InputError, notice, on_every_rank, on_first_rank
from ..runtime.timing import Stopwatch
from .corrections import corrected
from .dispersion.buildings.dispersion import AmongBuildings
from .dispersion.protocol import TURN
from .inference.checkpoints import Checkpoints
from .inference.detection import MOST_WINDOWS
from .inference.explanation import Explanation
from .inference.inference import account_of, searched
from .inference.mistakes import is_borne_out, likeliest_mistake
from .inference.resumption import Resumption, resumption
from .inference.site import Site
from .inference.source_prior import UNLISTED
from .inference.timing.given import Given
from .inference.timing.levels import Levels
from .monitoring.identities import with_ids
from .monitoring.joining import joined, known_places
from .monitoring.tabulation import tabulated
from .open_dispersion import even_areas, open_dispersion
from .prevailing import prevailing_wind
from .priors.outdoors import MOUNTINGS, open_priors
from .screening.instruments import without_work
from .screening.open_record import AROUND, open_record
from .screening.record import Record

Spells = Sequence[tuple[str | float, str | float]]
CaseSource = str | PathLike[str] | Mapping[str, Any]
# Deviations of the vane's turn: the least of its prior, and the most of a fit that sets it.
STEADY_VANE, KNOWN_VANE = np.radians(2), np.radians(4)
MAPPED_EVERY = 7200.0  # seconds, in an update


def locate_site(
    case: CaseSource | OpenSite,
    *,
    spells: Spells | None = None,
    seed: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Leaks:
    """Finds the leaks of a site outdoors. It needs no mesh. Rates are in g/s.

    Parameters
    ----------
    case : str, path, mapping or OpenSite
        A case file with [outdoors], its content, or the site as arrays.
    spells : sequence of (start, end), optional
        The times of the releases, if they are known, as numbers or dates like the readings'. Each
        that has readings gets a leak.
    seed : int
        Fixes the random draws.
    comm : MPI communicator
        The ranks that share the work.

    Returns
    -------
    Leaks

    Raises
    ------
    InputError
        If a table or a key cannot be used, or the case needs a mesh.
    """
    check_whole_number("the seed", seed, least=0)
    if isinstance(case, OpenSite):
        stated = case.read(comm)
    else:
        stated = read_case(case if isinstance(case, Mapping) else Path(case), comm)
    run = OpenRun(stated, seed, comm)
    return run.result(with_ids(run.account(spells)))


class OpenRun:
    """The search's progress is kept in `out`, and taken up from there."""

    def __init__(
        self,
        case: Case,
        seed: int,
        comm: MPI.Comm,
        out: Path | None = None,
        start_solvers: Callable[[], None] = lambda: None,
    ) -> None:
        self._case, self._outdoors, self._seed, self._comm = case, open_case(case), seed, comm
        self._out, self._start_solvers, self.watch = out, start_solvers, Stopwatch()
        self._built: AmongBuildings | None = None
        if self._outdoors.states_steps and comm.rank == 0:
            notice("`steps` is for a mesh; outdoors, locate takes its steps from the readings")

    def account(self, spells: Spells | None = None, end: float = np.inf) -> Account:
        """From the case's start."""
        case = (
            self._case if end >= self._case.time.end else self._between(self._case.time.start, end)
        )
        site_of = partial(open_site, spells=spells, comm=self._comm)
        return self._inferred(case, site_of, self._seed, MOST_WINDOWS)

    def extended(self, earlier: Account, cut: float, end: float, changed_from: float) -> Account:
        """With the readings from `cut` on looked at again. What is settled by then is a prior."""
        settled = sorted((e for e in earlier.events if e.start < cut), key=lambda e: e.end)
        vanes = [each.vane for each in settled if each.vane[1] < KNOWN_VANE]

        def site_of(case: Case) -> Site:
            site = open_site(case, None, self._comm, earlier.step)
            site.candidates = {**site.candidates, **_as_candidates(earlier, cut)}
            if vanes:
                site.usual_air[TURN], deviation = vanes[-1]
                site.priors.air.site[TURN] = max(deviation, STEADY_VANE)
            elif settled:  # a vane that is mounted wrongly stays so
                site.usual_air[TURN] = MOUNTINGS[0] * round(settled[-1].vane[0] / MOUNTINGS[0])
            return site

        def resume(site: Site) -> Resumption | None:
            return resumption(site, earlier.search, changed_from, bool(vanes))

        seed = [self._seed, int(earlier.times.searchsorted(cut))]
        windows = int(np.clip((end - cut) / MAPPED_EVERY, 2, MOST_WINDOWS))
        later = self._inferred(self._between(cut, end), site_of, seed, windows, resume)
        return joined(earlier, later)

    def result(self, account: Account, wind: PrevailingWind | None = None) -> Leaks:
        """`wind` stands in for the prevailing one, if that is known."""
        settings, outdoors = self._case.settings | {"leaks": {"seed": self._seed}}, self._outdoors
        settings["checksums"] = on_first_rank(self._comm, self._case.checksums)
        with self.watch.phase("inventory"):
            leaks = tabulated(account, settings, self._comm)
        leaks.figures["warnings"] += outdoors.notices
        leaks.wind, leaks.seconds = wind, self.watch.seconds
        if self._built is not None and wind is None:
            shown = self._built.library.winds, outdoors.wind, outdoors.wind_height, account.times
            leaks.wind = on_every_rank(self._comm, lambda: prevailing_wind(*shown))
        return leaks

    def _inferred(
        self,
        case: Case,
        site_of: Callable[[Case], Site],
        seed: int | list[int],
        windows: int,
        resume: Callable[[Site], Resumption | None] = lambda site: None,
    ) -> Account:
        """Of the case as stated, or with a mistake put right if the readings bear that out."""
        site, best = self._searched(case, site_of, resume)
        with self.watch.phase("search"):
            mistake = likeliest_mistake(site, best, case.readings.lengths == 0)
        if mistake := self._comm.bcast(mistake):
            other, findings = corrected(case, mistake)
            rival = self._searched(other, site_of, lambda site: None)
            if self._comm.bcast(is_borne_out((site, best), rival)):
                case, (site, best) = other, rival
                site.record = replace(site.record, findings=(*findings, *site.record.findings))
        return account_of(site, best, case.readings, seed, self.watch, windows)

    def _searched(
        self,
        case: Case,
        site_of: Callable[[Case], Site],
        resume: Callable[[Site], Resumption | None],
    ) -> tuple[Site, Explanation]:
        with self.watch.phase("setup"):
            site = site_of(case)
            start = resume(site)
        if isinstance(built := site.dispersion, AmongBuildings):
            with self.watch.phase("library"):
                if not built.library.is_stored:
                    self._start_solvers()
                built.library.open()
            self._built = built
        checkpoints = Checkpoints(None if start else self._out, site, self._case.text)
        with self.watch.phase("search"):
            return site, searched(site, checkpoints, start)

    def _between(self, start: float, end: float) -> Case:
        """With only the rows near this time, so that it does not matter what else was read."""

        def is_near(times: np.ndarray) -> np.ndarray:
            return (times >= start - AROUND) & (times <= end + AROUND)

        def near(wind: Series) -> Series:
            is_kept = is_near(wind.times)
            return Series(wind.times[is_kept], wind.values[is_kept]) if is_kept.sum() > 1 else wind

        case, winds = self._case, self._outdoors.anemometers
        return replace(
            case,
            time=TimeGrid(start, end, 1),
            readings=case.readings.only(is_near(case.readings.records.times)),
            outdoors=replace(self._outdoors, anemometers={k: near(w) for k, w in winds.items()}),
        )


def open_case(case: Case) -> Outdoors:
    if (outdoors := case.outdoors) is None or outdoors.needs_mesh:
        cause = (
            f"has {outdoors.needs_mesh}, which needs a mesh" if outdoors else "has no [outdoors]"
        )
        raise InputError(f"this case {cause}; use locate")
    return outdoors


def open_site(case: Case, spells: Spells | None, comm: MPI.Comm, step: float | None = None) -> Site:
    outdoors = open_case(case)
    readings, work = without_work(case.readings, case.leaks.log, case.time)
    record, wind = open_record(
        readings, outdoors.anemometers, case.time, outdoors.states_background, step
    )
    record = replace(record, findings=(*record.findings, *work))
    dispersion = open_dispersion(case, outdoors, record.levels, wind, comm)
    free, listed = Levels.over(dispersion.spans, dispersion.step), case.leaks.candidates
    timing = free if spells is None else Given.instead_of(free, _in_steps(spells, case, record))
    priors = open_priors(dispersion, UNLISTED if listed else 1.0)
    site = Site(record, dispersion, priors, timing, listed, case.leaks.moving, comm)
    site.areas = even_areas(listed, dispersion.region.resolution)
    names, levels = list(site.candidates), record.levels
    for start, end, name, _ in case.leaks.log:
        first, last = levels.searchsorted([start - LOG_LEEWAY, end + LOG_LEEWAY]).tolist()
        if name in names and (first := max(first - 1, 0)) < (last := min(last, record.steps)):
            site.planned = [*site.planned, (names.index(name), first, last)]
    return site


def _as_candidates(account: Account, cut: float) -> dict[str, Candidate]:
    """Places that have leaked before, and are no listed equipment."""
    return {
        f"\0{source}": Candidate(place.point, 2 * place.size, spreads=place.spreads)
        for source, place in known_places(account, cut).items()
        if place.is_on_site and not place.moves and place.probabilities[-1] > 0.5
    }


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
