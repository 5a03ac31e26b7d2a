"""A case for `plan`. Its sensors are those that it has, then the places where more may stand."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from ..problem.readings import Readings
from ..runtime.errors import notice, on_first_rank
from ..tables.stamps import SECOND
from ..tables.summaries import recording
from ..tables.times import Times
from ..tables.winds import read_rose
from . import outdoors, plan, sensors, wind_rose
from .file import Case, Sensed, read_outline, read_rest
from .gas import Air
from .positions import read_positions
from .sections import Section
from .table_settings import FORMAT_KEYS, table_formats
from .timeline import Timeline

EQUINOX = 985_046_400  # seconds from 1970, at which a rose's hours begin
MOST_PLACES = 5000  # each keeps the evidence of 20,000 trial leaks
SAME_PLACE = 0.05  # metres


class PlanningCase(NamedTuple):
    case: Case
    present: int  # how many sensors are there already
    names: list[str]  # of the places


def read_planning_case(source: Path | Mapping[str, Any], comm: MPI.Comm) -> PlanningCase:
    def read() -> PlanningCase:
        with recording() as recorded:
            found = _read(source)
        return found._replace(case=replace(found.case, assumed=recorded.assumed))

    return on_first_rank(comm, read)


def purposes(source: Path, comm: MPI.Comm) -> tuple[bool, bool]:
    """Whether the case has places to plan for, and whether it names readings."""
    case = on_first_rank(comm, lambda: read_outline(source, {}, False)[1])
    return (
        "positions" in case.section("plan", plan.KEYS),
        "readings" in case.section("sensors", sensors.KEYS),
    )


def _read(source: Path | Mapping[str, Any]) -> PlanningCase:
    text, case, domain, timeline = read_outline(source, {}, False)
    if domain is not None:
        raise case.error("sensors are planned for a site with [outdoors]")
    section, air = case.section("plan", plan.KEYS), Air.of(case.section("outdoors", outdoors.KEYS))
    if "rate" not in section:
        raise section.error("'rate' is missing: that of the leak to be caught, in g/s")
    first, *more = table_formats(case.section("outdoors", outdoors.KEYS), "wind")
    rose = None if more else read_rose(replace(first, is_for_times=True))
    if rose is None:
        times, winds = outdoors.wind_times(case, timeline), None
    else:
        if {"start", "end"} & set(case.get("time", {})):
            raise case.error("a wind rose has no times, so [time] can have no start or end")
        ends = SECOND * (EQUINOX + 3600 * np.array([0, wind_rose.HOURS - 1]))
        times = [Times(str(first.file), "utc", ends)]
        winds = {first.file.name: wind_rose.hours_of(rose, timeline)}

    # The readings must not settle the time, which is the wind's.
    present, units = _present_sensors(case, air, of_readings := copy(timeline), times)
    timeline.frame = of_readings.frame
    names, points, ends = _places(section, timeline, present)
    readings, time = _with_places(present, names, points, ends), timeline.settle(times)
    count = len(readings.names) - len(names)
    if "positions" not in case.get("sensors", {}):
        readings, count = present, 0
    sensed = Sensed(readings, time, units + units[:1] * (len(readings.names) - len(units)), winds)
    read = read_rest(text, case, None, timeline, lambda *_: sensed)
    if read.outdoors and read.outdoors.needs_mesh:
        raise case.error(f"plan cannot follow {read.outdoors.needs_mesh}, which needs a mesh")
    return PlanningCase(read, count, names if count else readings.names)


def _present_sensors(
    case: Section, air: Air, timeline: Timeline, times: list[Times]
) -> tuple[Readings, list[str]]:
    """If there are none, the places stand in. Any readings tell of the noise."""
    section, reads = case.section("sensors", sensors.KEYS), False
    if "positions" not in section:
        settings = {key: each for key, each in section.entries.items() if key not in FORMAT_KEYS}
        case = case.with_entries(
            sensors=settings | {"positions": case.section("plan", plan.KEYS)["positions"]}
        )
        section = case.section("sensors", sensors.KEYS)
    elif "readings" in section:
        reads = any(form.file.exists() for form in table_formats(section, "readings"))
    if not reads and "unit" not in section and "factor" not in section:
        section = section.with_entries(unit="ppm")
    readings, _, units = sensors.read_sensors(section, timeline, reads, air, times)
    return readings, units


def _places(
    section: Section, timeline: Timeline, present: Readings
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Without those at which a sensor stands."""
    form, *more = table_formats(section, "positions")
    if more:
        raise section.error("'positions' takes one file")
    _, names, points, ends, _ = read_positions(form, timeline.frame, "place")
    if len(names) > MOST_PLACES:
        raise section.error(
            f"{form.file} has {len(names):,} places, and the limit is {MOST_PLACES:,}. Places that "
            "are a few metres apart see the same, so keep a coarser grid of them."
        )
    own = np.hstack([points, np.where(np.isnan(ends), points, ends)])
    is_free = (
        KDTree(np.hstack([present.positions, present.ends])).query(own, p=np.inf)[0] > SAME_PLACE
    )
    if is_free.any() and not is_free.all():
        notice(f"{np.sum(~is_free)} of the places in {form.file} have a sensor already")
    return np.array(names)[is_free].tolist(), points[is_free], ends[is_free]


def _with_places(
    present: Readings, names: list[str], points: np.ndarray, ends: np.ndarray
) -> Readings:
    """A new sensor is like the middling one of those that are there."""
    own = {key: getattr(present, key) for key in sensors.PROPERTIES}
    return Readings.from_records(
        np.vstack([present.positions, points]),
        *present.records,
        [*present.names, *(name + (" (new)" if name in present.names else "") for name in names)],
        ends=np.vstack([present.ends, ends]),
        paths=present.paths,
        **{key: np.append(each, np.full(len(names), np.median(each))) for key, each in own.items()},
    )
