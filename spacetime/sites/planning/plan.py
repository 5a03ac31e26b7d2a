"""Planning the sensors of an open site. docs/operations.md has the method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ...case.file import Case
from ...case.planning import PlanningCase, read_planning_case
from ...problem.readings import Readings
from ...results.saved import SensorPlan
from ...runtime.checks import check_whole_number
from ...runtime.errors import InputError, notice, shared_map
from ...runtime.progress import announce
from ...runtime.timing import Stopwatch
from ..dispersion.buildings.dispersion import AmongBuildings
from ..outdoors import CaseSource, open_case
from ..screening.backgrounds import sensor_noise
from ..screening.open_record import SHORTEST_STEP
from .placing import Placing
from .prospects import chance_of_a_catch, position_error
from .trial_leaks import TrialLeaks

FURTHER = 4  # sensors beyond those asked for, to show what they would add
LOCATED = 100  # trial leaks whose position error is found
USUAL_NOISE = 0.1  # ppm, of a cheap methane sensor
AMBIENT = {16: 2.0, 44: 420.0}  # ppm, by molar mass: methane and carbon dioxide
SHORT_RECORD = 7 * 86400.0


def plan_sensors(
    case: CaseSource, sensors: int, *, seed: int = 0, comm: MPI.Comm = MPI.COMM_WORLD
) -> SensorPlan:
    """Chooses places for sensors from the wind alone, beside any that the case has.

    Parameters
    ----------
    case : str, path or mapping
        A case file with [outdoors] and [plan], or its content.
    sensors : int
        How many of the places under [plan] to choose.
    seed : int
        Fixes the random draws.
    comm : MPI communicator
        The ranks that share the work.

    Returns
    -------
    SensorPlan

    Raises
    ------
    InputError
        If the case cannot be read, or has fewer places than that.
    """
    return planned(case if isinstance(case, Mapping) else Path(case), sensors, seed, comm)


def planned(
    source: Path | Mapping[str, Any],
    count: int,
    seed: int,
    comm: MPI.Comm,
    start_solvers: Callable[[], None] = lambda: None,
) -> SensorPlan:
    check_whole_number("the number of sensors", count, least=0)
    check_whole_number("the seed", seed, least=0)
    watch, random = Stopwatch(), np.random.default_rng(seed)
    with watch.phase("data"):
        read = read_planning_case(source, comm)
        _check_count(count, read)
        case, warnings = _with_noise(read.case)
        if case.time.end - case.time.start < SHORT_RECORD:
            warnings.append(
                "the wind's record is shorter than a week, so other winds may be missing"
            )
        for warning in warnings if comm.rank == 0 else []:
            notice(warning)
    with watch.phase("trials"):
        trials, present = TrialLeaks(case, comm, random), read.present
        if isinstance(trials.site.dispersion, AmongBuildings):
            start_solvers()
        announce(f"Trying leaks at {len(trials.points)} places", comm)
        trials.prepare()
        gains = trials.gains(trials.windows(random)).reshape(len(case.readings.names), -1)
    with watch.phase("choice"):
        announce(f"Choosing {count} of {len(read.names)} places", comm)
        chance = partial(chance_of_a_catch, trials.site)
        placing = Placing(gains[present:], gains[:present].sum(axis=0), chance)
        chosen = placing.layouts(count, min(count + FURTHER, len(read.names)), random)
        layouts = [[*range(present), *(present + k for k in sorted(own))] for own in chosen]
    with watch.phase("scores"):
        # On other trials than those that made the choice, which would flatter it.
        windows = trials.windows(random)
        caught = [
            (chance(each[:, -1]), chance(each).sum(1))
            for each in trials.histories(windows, layouts)
        ]
        shares, steps = np.moveaxis(np.array(caught), 0, 2)
        errors = _position_errors(trials, case, layouts[count], windows, shares[count], random)

    with np.errstate(invalid="ignore"):  # a layout that catches nothing has no time
        minutes = SHORTEST_STEP / 60 * (trials.length + 1 - steps.sum((1, 2)) / shares.sum((1, 2)))
    by_leak, names = shares[count].mean(axis=0), list(case.leaks.candidates)
    figures = {
        "sensors": count,
        "present": present,
        "places": len(read.names),
        "rate": case.plan.rate,
        "duration": case.plan.duration,
        "noise": float(np.median(case.readings.absolute_noise)),
        "share_caught": float(by_leak.mean()),
        "minutes_to_catch": float(minutes[count]),
        "position_error": float(np.median(errors)) if errors else np.nan,
        "position_error_high": float(np.quantile(errors, 0.9)) if errors else np.nan,
        "by_equipment": {
            name: float(by_leak[trials.owners == k].mean()) for k, name in enumerate(names)
        },
        "by_count": [
            {
                "sensors": n,
                "share_caught": float(shares[n].mean()),
                "minutes_to_catch": float(minutes[n]),
                "names": [read.names[k] for k in sorted(own)],
            }
            for n, own in enumerate(chosen)
            if layouts[n]
        ],
        "warnings": warnings + open_case(case).notices + list(case.assumed),
        "ranks": comm.size,
    }
    return SensorPlan(
        names=[*case.readings.names[:present], *read.names],
        positions=case.readings.positions,
        ends=case.readings.ends,
        chosen=layouts[count][present:],
        equipment={name: each.position for name, each in case.leaks.candidates.items()},
        leak_places=trials.points,
        shares_caught=by_leak,
        wind=trials.site.record.wind,
        report=figures,
        settings=case.settings,
        seconds=watch.seconds,
        comm=comm,
    )


def _check_count(count: int, read: PlanningCase) -> None:
    if count > len(read.names):
        raise InputError(
            f"{count} sensors are asked for, but only {len(read.names)} places are free"
        )
    if not count + read.present:
        raise InputError("the case has no sensors yet, so at least one must be asked for")


def _with_noise(case: Case) -> tuple[Case, list[str]]:
    """The noise is as stated, or as any readings show. With the warnings."""
    readings, outdoors, warnings = (
        _subset(case.readings, range(len(case.readings.names))),
        open_case(case),
        [],
    )
    sensors, _, values = case.readings.records
    series = [values[sensors == k] for k in np.unique(sensors)]
    noises = [sensor_noise(each[:, None])[0] for each in series if len(each) > 2]
    ppm = None
    if (mass := outdoors.air.molar_mass) is not None:
        ppm = outdoors.air.factors(["each"], {}, "ppm", np.zeros(1)) / readings.factor
    if not readings.absolute_noise.any() and any(noises):
        readings.absolute_noise = np.full(len(readings.names), np.median(noises))
    elif not readings.absolute_noise.any():
        if ppm is None:
            raise InputError("plan needs the sensors' `absolute_noise`, under [sensors]")
        readings.absolute_noise = USUAL_NOISE * ppm
        warnings.append(
            f"the noise is taken as {USUAL_NOISE} ppm; state `absolute_noise` under [sensors]"
        )
    if not outdoors.states_background:
        ambient = AMBIENT.get(round(mass), 0) * ppm if mass and ppm is not None else 0
        levels = [np.quantile(each, 0.2) for each in series]
        readings.background = 0 * readings.factor + (np.median(levels) if levels else ambient)
    return replace(case, readings=readings), warnings


def _subset(readings: Readings, sensors: Sequence[int]) -> Readings:
    """These sensors, with nothing read."""
    own, keys = list(sensors), ("absolute_noise", "relative_noise", "background", "factor", "ends")
    properties = {key: getattr(readings, key)[own] for key in keys}
    names = [readings.names[k] for k in own]
    return Readings(readings.positions[own], [], np.empty((0, len(own))), names, **properties)


def _position_errors(
    trials: TrialLeaks,
    case: Case,
    layout: list[int],
    windows: list[tuple[slice, np.ndarray]],
    shares: np.ndarray,
    random: np.random.Generator,
) -> list[float]:
    """For a sample of the leaks that are caught. `shares` is by window and leak."""
    caught = np.argwhere(shares > 0.5)
    if not len(caught):
        return []
    site, sample = trials.with_sensors(_subset(case.readings, layout)), random.permutation(caught)
    if isinstance(site.dispersion, AmongBuildings):
        site.dispersion.library.open()

    def error(pair: list[int]) -> float:
        return position_error(
            site, trials.points[pair[1]], case.plan.rate or 0, windows[pair[0]][0]
        )

    return shared_map(site.comm, error, sample[:LOCATED].tolist())
