"""What given leaks add to the readings of an open site, by the model that `locate` fits."""

import numpy as np
from mpi4py import MPI

from ..case.file import Case
from ..case.outdoors import Outdoors
from ..case.releases import Releases
from ..runtime.checks import point_text
from ..runtime.errors import InputError, notice
from .dispersion.buildings.dispersion import AmongBuildings
from .dispersion.protocol import AIR_PARAMETERS
from .open_dispersion import open_dispersion
from .screening.anemometers import site_wind
from .screening.open_record import SHORTEST_STEP

LOGGED, MOST_ROWS = 10, 10**6  # a wind with fewer rows than the first was stated, not logged


def simulate_site(
    case: Case, outdoors: Outdoors, releases: Releases, comm: MPI.Comm
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and (times, sensors) of mean concentrations around them; NaN without a wind."""
    time, step = case.time, _step(case, outdoors)
    times = time.start + step * np.arange(max(int((time.end - time.start) / step + 1e-6), 1) + 1)
    levels = np.append(times, times[-1] + step) - step / 2
    wind = site_wind(outdoors.anemometers, levels)
    dispersion, air = (
        open_dispersion(case, outdoors, levels, wind, comm),
        np.zeros((2, AIR_PARAMETERS)),
    )
    if (is_buried := releases.points[:, 2] < 0).any():
        raise InputError(f"the leak {releases.names[is_buried.argmax()]} is below the ground")
    footprints = None
    if isinstance(dispersion, AmongBuildings):
        _check_in_grid(dispersion, releases)
        found = dispersion.library.of_leaks(releases.points, dispersion.directions_used(air))
        footprints = np.ascontiguousarray(np.moveaxis(found, 0, -1))

    rates, values = (
        releases.amounts(levels[:-1], levels[1:]) / step,
        np.zeros((len(times), len(dispersion.sensors))),
    )
    for span in dispersion.spans:
        on, ones = np.flatnonzero(rates[span].any(axis=0)), np.ones(span.stop - span.start)
        if isinstance(dispersion, AmongBuildings) and footprints is not None:
            unit = dispersion.mixed(span, air, footprints[..., on], ones)
        else:
            unit = dispersion.couple(span, air, releases.points[on], 0.0, ones)
        values[span] = np.einsum("tsk,tk->ts", unit, rates[span][:, on])
    values[~wind.is_known] = np.nan
    if not wind.is_known.all() and comm.rank == 0:
        notice(f"{np.count_nonzero(~wind.is_known):,} row(s) are blank, since no anemometer worked")
    return times, values


def _step(case: Case, outdoors: Outdoors) -> float:
    if outdoors.states_steps:
        return case.time.step
    gaps, length = np.diff(outdoors.wind.times), case.time.end - case.time.start
    usual = float(np.median(gaps)) if len(gaps) >= LOGGED else 0.0
    return min(max(usual, SHORTEST_STEP, length / MOST_ROWS), length)


def _check_in_grid(dispersion: AmongBuildings, releases: Releases) -> None:
    grid = dispersion.library.winds.grid
    lower, upper = np.transpose([planes[[0, -1]] for planes in grid.planes])
    for name, point in zip(releases.names, releases.points, strict=True):
        if ((local := grid.from_site(point)) < lower).any() or (local > upper).any():
            raise InputError(
                f"the leak {name} at {point_text(point)} is beyond where the wind is computed; a "
                "candidate there, under [leaks], would take the wind that far"
            )
