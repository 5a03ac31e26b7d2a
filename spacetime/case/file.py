"""The case file. docs/case-file.md describes it."""

import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from ..problem.boxes import BOX_FACES, check_within
from ..problem.dates import Calendar
from ..problem.readings import Readings
from ..problem.regularisation import Regularisation
from ..problem.time_grid import TimeGrid
from ..runtime.errors import InputError, on_first_rank
from ..tables.summaries import Summary, recording
from ..tables.text import decode, read_bytes
from . import sensors as case_sensors
from .domain import Box, Domain, length_unit, read_domain
from .formulas import Formula
from .leaks import KEYS as LEAK_KEYS
from .leaks import CaseLeaks, read_leaks, read_region
from .sections import Section
from .timeline import Timeline
from .transport import CaseTransport
from .values import IN_SPACE_AND_TIME, Scalar, scalar

if TYPE_CHECKING:
    from ..problem.statement import Problem
    from ..problem.transport import Transport

SECTIONS = [
    "domain",
    "time",
    "transport",
    "initial",
    "boundary",
    "sensors",
    "regularisation",
    "leaks",
    "simulation",
]


@dataclass(frozen=True, eq=False)
class Case:
    """A case, checked as far as can be without building its mesh."""

    text: str
    domain: Domain
    transport: CaseTransport
    time: TimeGrid
    calendar: Calendar | None
    readings: Readings
    regularisation: Regularisation
    region: Formula | None
    leaks: CaseLeaks
    simulated_source: Scalar | None
    tables: Sequence[Summary] = ()

    def build_transport(self, comm: MPI.Comm = MPI.COMM_WORLD) -> "Transport":
        from . import building  # here, so that reading alone does not start Firedrake

        return building.transport(self.transport, self.domain, comm)

    def build_problem(self, comm: MPI.Comm = MPI.COMM_WORLD) -> "Problem":
        from . import building

        transport = self.build_transport(comm)
        return building.problem(
            transport, self.time, self.readings, self.regularisation, self.region
        )

    @property
    def settings(self) -> dict[str, Any]:
        """For the record of a run."""
        return {"case_file": self.text} | (
            {"calendar": self.calendar.record()} if self.calendar else {}
        )


def read_case(
    path: Path,
    comm: MPI.Comm = MPI.COMM_WORLD,
    with_readings: bool = True,
    check_size: Callable[[int, int], None] = lambda vertices, levels: None,
    period: Mapping[str, str | None] | None = None,
) -> Case:
    """`check_size` is called on all ranks, before any table is read.

    `period` may have a start and an end, as text, in place of those of [time].
    """
    text, case, domain, timeline = on_first_rank(comm, lambda: _read_outline(path, period or {}))
    check_size(domain.vertices, timeline.steps + 1)

    def read_tables() -> Case:
        with recording() as tables:
            return replace(_read_rest(text, case, domain, timeline, with_readings), tables=tables)

    return on_first_rank(comm, read_tables)


def _read_outline(
    path: Path, period: Mapping[str, str | None]
) -> tuple[str, Section, Domain, Timeline]:
    text = decode(path, read_bytes(path))
    try:
        case = Section(path, "", tomllib.loads(text), SECTIONS)
    except (ValueError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is not valid TOML: {error}") from None
    time = case.section("time", ["start", "end", "steps", "unit", "zone"])
    given = {key: text for key, text in period.items() if text is not None}
    domain = read_domain(case)
    return text, case, domain, Timeline(time, given, length_unit(case))


def _read_rest(
    text: str, case: Section, domain: Domain, timeline: Timeline, with_readings: bool
) -> Case:
    regularisation, region = _regularisation(case)
    simulation, source = case.section("simulation", ["source"]), None
    if "source" in simulation:
        source = scalar(simulation, "source", simulation["source"], IN_SPACE_AND_TIME)
    readings, time = case_sensors.read_sensors(
        case.section("sensors", case_sensors.KEYS), timeline, with_readings
    )
    leaks = read_leaks(case.section("leaks", LEAK_KEYS), timeline.units)
    transport = CaseTransport(case, timeline, time)
    transport.check_faces(domain, list(BOX_FACES.values()) if isinstance(domain, Box) else None)

    still = [k for k, name in enumerate(readings.names) if name not in readings.paths]
    check_within(
        domain.lower, domain.upper, readings.positions[still], [readings.names[k] for k in still]
    )
    times, margin = readings.records.times, time.step / 1000  # files round their times
    if with_readings and not np.any((times > time.start - margin) & (times < time.end + margin)):
        raise case.section("time", list(case["time"])).error(str(readings.none_within(time)))
    return Case(
        text,
        domain,
        transport,
        time,
        timeline.calendar,
        readings,
        regularisation,
        region,
        leaks,
        source,
    )


def _regularisation(case: Section) -> tuple[Regularisation, Formula | None]:
    keys = ["penalty", "beta_time", "beta_space", "nonnegative", "region", "sparsity"]
    section = case.section("regularisation", keys)
    region = read_region(section)
    formula = region if isinstance(region, Formula) else None
    with section.naming_errors():
        return Regularisation(**section.entries | {"region": None if formula else region}), formula
