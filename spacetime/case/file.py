"""The case file. docs/case-file.md describes it."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..discrete.region import box_corners
from ..discrete.sensors import check_within
from ..discrete.step_means import StepMeans
from ..problem.dates import Calendar
from ..problem.meshes import BOX_FACES
from ..problem.readings import Readings
from ..problem.statement import Problem, Regularisation
from ..problem.time_grid import TimeGrid
from ..problem.transport import Transport
from ..runtime.errors import InputError, on_first_rank
from ..tables.text import decode, read_bytes
from ..tables.times import Timeline
from . import sensors as case_sensors
from .domain import Box, Domain, read_domain
from .formulas import Formula
from .sections import Section
from .transport import CaseTransport
from .values import IN_SPACE, IN_SPACE_AND_TIME, Scalar, condition_on_mesh, scalar

SECTIONS = [
    "domain",
    "time",
    "transport",
    "initial",
    "boundary",
    "sensors",
    "regularisation",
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
    simulated_source: Scalar | None

    def build_transport(self, comm: MPI.Comm = MPI.COMM_WORLD) -> Transport:
        return self.transport.build(self.domain.build(comm), self.domain.names)

    def build_problem(self, comm: MPI.Comm = MPI.COMM_WORLD) -> Problem:
        transport, regularisation = self.build_transport(comm), self.regularisation
        if self.region is not None:
            regularisation = replace(
                regularisation, region=condition_on_mesh(self.region, transport.mesh)
            )
        return Problem(transport, self.time, self.readings, regularisation)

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
) -> Case:
    """`check_size` is called on all ranks, before any table is read."""
    text, case, domain, timeline = on_first_rank(comm, lambda: _read_outline(path))
    check_size(domain.vertices, timeline.steps + 1)
    return on_first_rank(comm, lambda: _read_rest(text, case, domain, timeline, with_readings))


def _read_outline(path: Path) -> tuple[str, Section, Domain, Timeline]:
    text = decode(path, read_bytes(path))
    try:
        case = Section(path, "", tomllib.loads(text), SECTIONS)
    except (ValueError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is not valid TOML: {error}") from None
    timeline = Timeline(case.section("time", ["start", "end", "steps", "unit", "zone"]))
    return text, case, read_domain(case), timeline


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
    transport = CaseTransport(case, timeline, time)
    transport.check_faces(
        domain.names, list(BOX_FACES.values()) if isinstance(domain, Box) else None
    )

    still = [k for k, name in enumerate(readings.names) if name not in readings.paths]
    check_within(
        domain.lower, domain.upper, readings.positions[still], [readings.names[k] for k in still]
    )
    times = readings.records.times
    if with_readings and not np.any((times > time.start) & (times < time.end)):
        with case.section("time", list(case["time"])).naming_errors():
            StepMeans(readings.records, len(readings.names), time).check_any()
    return Case(
        text, domain, transport, time, timeline.calendar, readings, regularisation, region, source
    )


def _regularisation(case: Section) -> tuple[Regularisation, Formula | None]:
    keys = ["penalty", "beta_time", "beta_space", "nonnegative", "region", "sparsity"]
    section = case.section("regularisation", keys)
    settings, formula = dict(section.entries), None
    with section.naming_errors():
        if isinstance(section.get("region", None), str):
            formula = Formula(settings.pop("region"), IN_SPACE)
        elif "region" in section:
            box_corners(section["region"])
        return Regularisation(**settings), formula
