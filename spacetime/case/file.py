"""The case file. docs/case-file.md describes it."""

import json
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..problem.boxes import AXES, check_within
from ..problem.leaks import Candidate
from ..problem.readings import Readings
from ..problem.series import Series
from ..problem.steady import check_can_be_steady
from ..problem.time_grid import TimeGrid
from ..runtime.errors import InputError, on_first_rank
from ..runtime.files import to_json
from ..tables.summaries import recording
from ..tables.text import decode, read_bytes
from . import outdoors
from . import sensors as case_sensors
from .alerts import read_alerts
from .contents import CaseContents
from .domain import BoxDomain, Domain, ModflowDomain, length_unit, read_domain
from .frame import Frame
from .gas import Air
from .leaks import KEYS as LEAK_KEYS
from .leaks import read_leaks
from .plan import read_plan
from .regularisation import KEYS as REGULARISATION_KEYS
from .regularisation import read_regularisation
from .sections import Section
from .table_settings import table_formats
from .timeline import Timeline
from .transport import CaseTransport
from .values import scalar

if TYPE_CHECKING:
    from ..problem.statement import Problem
    from ..problem.transport import Transport

SECTIONS = [
    "outdoors",
    "domain",
    "time",
    "transport",
    "initial",
    "boundary",
    "sensors",
    "regularisation",
    "leaks",
    "simulation",
    "plan",
    "alerts",
]


class Case(CaseContents):
    """The same, ready to be put on its mesh."""

    def build_transport(
        self, comm: MPI.Intracomm = MPI.COMM_WORLD, leaks: np.ndarray | None = None
    ) -> "Transport":
        """The mesh has air at the places of `leaks`."""
        from . import onto_mesh  # here, so that reading alone does not start Firedrake

        return onto_mesh.transport(self, comm, leaks)

    def build_problem(self, comm: MPI.Intracomm = MPI.COMM_WORLD) -> "Problem":
        from . import onto_mesh

        return onto_mesh.problem(self, comm)


class Sensed(NamedTuple):
    readings: Readings
    time: TimeGrid
    units: list[str]
    winds: dict[str, Series] | None = None  # in place of those that [outdoors] names
    needs_readings: bool = False
    candidates: Mapping[str, Candidate] = {}  # beside those that [leaks] names


def read_case(
    source: Path | Mapping[str, Any],
    comm: MPI.Comm = MPI.COMM_WORLD,
    with_readings: bool = True,
    check_size: Callable[[int, int, bool], None] = lambda vertices, levels, is_box: None,
    period: Mapping[str, str | None] | None = None,
    is_live: bool = False,
    text: str | None = None,
) -> Case:
    """From a file or its content. `check_size` is called on all ranks, as soon as it can be.

    `period` may have a start and an end, as text, in place of those of [time]. With `is_live`,
    the tables of an open site are still growing. `text` stands in for the file's own.
    """
    content, case, domain, timeline = on_first_rank(
        comm, lambda: read_outline(source, period or {}, is_live, text)
    )
    if domain is not None:
        check_size(
            domain.vertices,
            1 if timeline.is_steady else timeline.steps + 1,
            isinstance(domain, BoxDomain),
        )

    def read_tables() -> Case:
        with recording() as recorded:
            sense = partial(_sensed, with_readings=with_readings)
            read = read_rest(content, case, domain, timeline, sense)
        path = source if isinstance(source, Path) else None
        return replace(read, tables=recorded.tables, assumed=recorded.assumed, path=path)

    read = on_first_rank(comm, read_tables)
    if domain is None or not read.is_box:
        check_size(read.domain.vertices, read.time.levels, read.is_box)
    return read


def files_named_by(source: Path, comm: MPI.Comm, but: str | None = None) -> list[Path]:
    """The case file, and those in it but under the key `but`."""
    names = on_first_rank(comm, lambda: _parsed(source, None)[1].files(but))
    return [source, *(source.parent / name for name in names)]


def _parsed(source: Path | Mapping[str, Any], text: str | None) -> tuple[str, Section]:
    if not isinstance(source, Path):
        text = to_json(source, is_exact=True)
        return text, Section(Path("the case"), "", json.loads(text), SECTIONS)
    text = text or decode(source, read_bytes(source))
    try:
        entries = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid TOML: {error}") from None
    return text, Section(source, "", entries, SECTIONS)


def read_outline(
    source: Path | Mapping[str, Any],
    period: Mapping[str, str | None],
    is_live: bool,
    text: str | None = None,
) -> tuple[str, Section, Domain | None, Timeline]:
    """Outdoors, the domain and the steps wait for the tables."""
    text, case = _parsed(source, text)
    time = case.section("time", ["start", "end", "steps", "unit", "zone", "steady"])
    given = {key: moment for key, moment in period.items() if moment is not None}
    if "outdoors" not in case:
        stated = read_domain(case)
        length = length_unit(case, stated)
        if isinstance(stated, ModflowDomain) and (unit := stated.aquifer.model.time_unit):
            time = time.with_entries(unit=time.get("unit", unit))
        frame = Frame(AXES[: len(stated.lower)], length, converts_lengths=length is not None)
        return text, case, stated, Timeline(time, given, frame)
    if time.get("steady", False):
        raise time.error("a site [outdoors] follows its wind in time, and cannot be steady")
    outdoors.check_units(case)
    domain = case.get("domain", {})
    frame = Frame(
        length="m",
        converts_lengths=True,
        is_outdoors=True,
        is_on_ground=not (isinstance(domain, dict) and {"mesh", "box"} & set(domain)),
        location=outdoors.stated_location(case),
    )
    time = time.with_entries(unit="s", steps=time.get("steps", 1))
    return text, case, None, Timeline(time, given, frame, is_live)


def _sensed(case: Section, timeline: Timeline, air: Air | None, with_readings: bool) -> Sensed:
    sensors = case.section("sensors", case_sensors.KEYS)
    # Outdoors, even a simulation takes its time and its unit from any readings, or else the wind.
    reads, others = with_readings, []
    if air is not None and not reads and "end" not in case.get("time", {}):
        forms = table_formats(sensors, "readings") if "readings" in sensors else []
        reads = any(form.file.exists() for form in forms)
        others = [] if reads else outdoors.wind_times(case, timeline)
    found = case_sensors.read_sensors(sensors, timeline, reads, air, others)
    return Sensed(*found, needs_readings=with_readings)


def read_rest(
    text: str,
    case: Section,
    domain: Domain | None,
    timeline: Timeline,
    sense: Callable[[Section, Timeline, Air | None], Sensed],
) -> Case:
    case.section("regularisation", REGULARISATION_KEYS)
    simulation, source = case.section("simulation", ["source"]), None
    if "source" in simulation:
        source = scalar(simulation, "source", simulation["source"], timeline.variables)
    air = Air.of(case.section("outdoors", outdoors.KEYS)) if domain is None else None
    readings, time, units, winds, with_readings, candidates = sense(case, timeline, air)
    leaks = read_leaks(case.section("leaks", LEAK_KEYS), timeline, air, readings.names)
    leaks.candidates.update(candidates)
    plan, alerts, site = read_plan(case, air), read_alerts(case, air, readings), None
    if air is not None:
        time = time if "steps" in case.get("time", {}) else outdoors.chosen_steps(readings, time)
        site = outdoors.read_outdoors(case, air, readings, leaks.candidates, timeline, time, winds)
        if (
            timeline.is_live
            and not site.needs_mesh
            and site.wind.times[-1] > time.end + alerts.silence
        ):
            # The gas logger has stopped, and time has not.
            time = TimeGrid(time.start, min(site.wind.times[-1], timeline.stated_end), time.steps)
        places = [each.position for each in leaks.candidates.values()]
        case = outdoors.completed(case, site, readings, places)
        if "background" not in case.get("sensors", {}):
            readings.background = outdoors.clean_air(readings)
    domain = domain or read_domain(case)
    if site is not None and len(domain.lower) < 3:
        raise case.error("a site [outdoors] needs a [domain] with x, y and z")
    if isinstance(domain, ModflowDomain):
        readings.move_to(*domain.aquifer.in_water(readings.positions, readings.ends))
    regularisation, region = read_regularisation(case, timeline, domain)
    transport = CaseTransport(case, domain, timeline, time, site.coefficients if site else {})
    known = list(domain.names.values()) if isinstance(domain, BoxDomain) else None
    for faces in (transport.conditions, regularisation.boundary):
        transport.markers_of(faces, domain, known)

    still = [k for k, name in enumerate(readings.names) if name not in readings.paths]
    for points in (readings.positions, readings.ends):
        check_within(domain.lower, domain.upper, points[still], [readings.names[k] for k in still])
    times, margin = readings.records.times, time.step / 1000  # files round their times
    if time.is_steady:
        with case.naming_errors():
            check_can_be_steady(readings, regularisation)
    elif timeline.is_live and not (site and site.needs_mesh):
        pass  # a watch goes on while its sensors read nothing
    elif with_readings and not np.any((times > time.start - margin) & (times < time.end + margin)):
        raise case.section("time", list(case.get("time", {}))).error(
            str(readings.none_within(time))
        )
    parts = readings, regularisation, region, leaks, source, site, timeline, units, plan, alerts
    return Case(text, domain, transport, time, timeline.calendar, *parts, case.files())
