"""The case file. docs/case-file.md describes it."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import InputError, check_choice, check_number, on_first_rank
from ..meshes import BOX_FACES, box_mesh, check_box
from ..problem import Regularisation
from ..readings import Readings
from ..time_grid import TimeGrid
from ..transport import Transport
from .sections import Section
from .tables import read_readings
from .text import read_text

SECTIONS = ["domain", "time", "transport", "initial", "boundary", "sensors", "regularisation"]


@dataclass(frozen=True, eq=False)
class Case:
    """A case, checked as far as can be without building its mesh."""

    text: str
    box: tuple[list[float], list[float], list[int]]
    coefficients: dict[str, Any]
    time: TimeGrid
    readings: Readings
    regularisation: Regularisation

    def build_transport(self, comm: MPI.Comm = MPI.COMM_WORLD) -> Transport:
        return Transport(box_mesh(*self.box, comm=comm), **self.coefficients)


def read_case(path: Path, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    return on_first_rank(comm, lambda: _read(path))


def _read(path: Path) -> Case:
    text = read_text(path)
    try:
        case = Section(path, "", tomllib.loads(text), SECTIONS)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    box, time, regularisation = _box(case), _time(case), _regularisation(case)
    coefficients = _coefficients(case) | _boundary_conditions(case)
    sensors = case.section("sensors", ["positions", "readings"])
    readings = read_readings(sensors.path("positions"), sensors.path("readings"))
    return Case(text, box, coefficients, time, readings, regularisation)


def _box(case: Section) -> tuple[list[float], list[float], list[int]]:
    domain = case.section("domain", ["box", "vertices"])
    corners, vertices = domain["box"], domain["vertices"]
    if not isinstance(corners, list) or len(corners) != 2:
        raise domain.error("box must be two corners, as in [[0, 0, 0], [1, 1, 1]]")
    with domain.naming_errors():
        check_box(corners[0], corners[1], vertices)
    return corners[0], corners[1], vertices


def _time(case: Section) -> TimeGrid:
    time = case.section("time", ["start", "end", "steps"])
    with time.naming_errors():
        return TimeGrid(time.get("start", 0.0), time["end"], time["steps"])


def _regularisation(case: Section) -> Regularisation:
    section = case.section("regularisation", ["penalty", "beta_time", "beta_space"])
    with section.naming_errors():
        penalty = section.get("penalty", "h1-h1")
        return Regularisation(section["beta_time"], section["beta_space"], penalty)


def _coefficients(case: Section) -> dict[str, Any]:
    transport = case.section("transport", ["diffusivity", "velocity", "stabilisation"])
    velocity = transport.get("velocity", [0.0, 0.0, 0.0])
    with transport.naming_errors():
        check_number("diffusivity", transport["diffusivity"], above=0)
        check_choice("stabilisation", transport.get("stabilisation", "none"), ["none"])
        if not isinstance(velocity, list) or len(velocity) != 3:
            raise InputError(f"velocity must have 3 components, not {velocity!r}")
        for component in velocity:
            check_number("each component of velocity", component)
    initial = case.section("initial", ["concentration"])
    concentration = initial.get("concentration", 0.0)
    with initial.naming_errors():
        check_number("concentration", concentration)
    return {"diffusivity": transport["diffusivity"], "velocity": velocity, "initial": concentration}


def _boundary_conditions(case: Section) -> dict[str, Any]:
    boundary = case.section("boundary", list(BOX_FACES))
    conditions: dict[str, dict[int, float]] = {"concentration": {}, "flux": {}}
    for name in boundary.entries:
        face = boundary.section(name, list(conditions))
        if len(face.entries) != 1:
            raise face.error("give either a concentration or a flux")
        [(kind, value)] = face.entries.items()
        with face.naming_errors():
            check_number(kind, value)
        conditions[kind][BOX_FACES[name]] = value
    return conditions
