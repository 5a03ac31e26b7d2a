"""A case's [transport], [initial] and [boundary]."""

import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from ..flow.cfd_file import CHECKPOINT, VTK, CfdField
from ..problem.schemes import STABILISATIONS
from ..problem.series import Series
from ..problem.time_grid import TimeGrid
from ..runtime.checks import check_choice, check_number, closest
from ..runtime.errors import InputError
from ..tables.titles import Names
from . import groundwater
from .domain import Domain, ModflowDomain
from .sections import Section
from .series import VertexValues, check_holes, read_diffusivity, read_velocity
from .table_settings import FORMAT_KEYS, table_format
from .timeline import Timeline
from .values import Scalar, Tabled, scalar


class CaseTransport:
    def __init__(
        self,
        case: Section,
        domain: Domain,
        timeline: Timeline,
        time: TimeGrid,
        defaults: Mapping[str, Any],
    ) -> None:
        keys = ["diffusivity", "velocity", "decay", "capacity", "stabilisation", "exact"]
        section = case.section("transport", keys + groundwater.KEYS)
        initial = case.section("initial", ["concentration"])
        if time.is_steady and "concentration" in initial:
            raise initial.error("a steady case has no initial concentration")
        self._timeline, self._time, axes = timeline, time, timeline.frame.axes
        self.stabilisation = section.get("stabilisation", "auto")
        with section.naming_errors():
            check_choice("stabilisation", self.stabilisation, STABILISATIONS)
        self.exact = section.get("exact", False)
        if not isinstance(self.exact, bool):
            raise section.error(f"exact must be true or false, not {self.exact!r}")
        self.groundwater, self.coefficients = None, dict[str, Any]()
        if isinstance(domain, ModflowDomain):
            self.groundwater = groundwater.read_groundwater(section, domain, timeline)
        else:
            self.coefficients = self._coefficients(section, defaults)
        start = initial.get("concentration", 0.0)
        self.coefficients["initial"] = scalar(initial, "concentration", start, axes)
        faces = case.get("boundary", {})
        self._boundary = case.section("boundary", list(faces) if isinstance(faces, dict) else [])
        if faces and self.groundwater:
            raise self._boundary.error("the MODFLOW model says where water enters and leaves")
        self.conditions = {name: self._condition(name) for name in faces}

    def _coefficients(self, section: Section, defaults: Mapping[str, Any]) -> dict[str, Any]:
        for key in (key for key in groundwater.KEYS if key in section):
            raise section.error(f"{key} is for a [domain] that is a MODFLOW model")
        timeline, axes = self._timeline, self._timeline.frame.axes
        diffusivity: Any = defaults.get("diffusivity")
        stated = section.get("diffusivity", None)
        if isinstance(stated, list) and any(isinstance(row, list) for row in stated):
            diffusivity = _tensor(section, stated, timeline)
        elif isinstance(stated, list | dict):
            diffusivity = self._vector(
                section, "diffusivity", section["diffusivity"], read_diffusivity, above=0
            )
        elif "diffusivity" in section or diffusivity is None:
            diffusivity = scalar(
                section, "diffusivity", section["diffusivity"], self._timeline.variables, above=0
            )
        velocity: Any = defaults.get("velocity", [0.0] * len(axes))
        if "velocity" in section:
            velocity = self._vector(section, "velocity", section["velocity"], read_velocity)
        return {
            "diffusivity": diffusivity,
            "velocity": velocity,
            "decay": scalar(section, "decay", section.get("decay", 0.0), axes, least=0),
            "capacity": scalar(section, "capacity", section.get("capacity", 1.0), axes, above=0),
        }

    @property
    def cfd_fields(self) -> list[CfdField]:
        return [each for each in self.coefficients.values() if isinstance(each, CfdField)]

    def markers_of(
        self, faces: Iterable[Any], domain: Domain, markers: list[int] | None
    ) -> dict[str, int]:
        """Each of these faces' markers. Without the mesh's `markers`, any number is let through."""
        names = domain.names
        known, found = Names(list(names)), dict[str, int]()
        for face in faces:
            number = known.find(face)
            marker = int(face) if face.isdecimal() else None
            if number is not None:
                marker = list(names.values())[number]
            if number is not None and list(names)[number] in domain.empty:
                raise self._boundary.error(
                    f"the physical surface '{face}' has no faces on the mesh"
                )
            if markers is not None and marker not in markers:
                raise self._unknown(face, names, markers, is_inside=number is not None)
            if marker in found.values():
                raise self._boundary.error(f"'{face}' is listed twice, by name or by number")
            if marker is not None:
                found[face] = marker
        return found

    def _unknown(
        self, face: str, names: Mapping[str, int], markers: list[int], is_inside: bool
    ) -> InputError:
        named = {marker: name for name, marker in names.items()}
        listed = ", ".join(f"{named[m]} ({m})" if m in named else str(m) for m in markers)
        cause = f"there is no boundary '{face}'"
        if is_inside:
            cause = f"'{face}' lies inside the mesh, and is no boundary"
        elif close := closest(face, names):
            cause += f" (did you mean '{close}'?)"
        has = listed or "none that is marked: give it a Physical Surface"
        return self._boundary.error(f"{cause}; the mesh has {has}")

    def _vector(
        self,
        section: Section,
        name: str,
        value: Any,
        read: Callable[..., Series | VertexValues],
        **bounds: float,
    ) -> list[Scalar] | Tabled | CfdField:
        axes = len(self._timeline.frame.axes)
        if axes == 1 and not isinstance(value, list | dict):
            value = [value]
        if isinstance(value, list) and len(value) == axes:
            return [
                scalar(
                    section, f"each component of {name}", part, self._timeline.variables, **bounds
                )
                for part in value
            ]
        if not isinstance(value, dict):
            raise section.error(
                f"{name} must have {axes} component{'s' if axes > 1 else ''}, or be like "
                f'{{ file = "wind.csv" }}, not {value!r}'
            )
        if "field" in value or Path(str(value.get("file"))).suffix.lower() in (*VTK, *CHECKPOINT):
            if axes < 3:
                raise section.error(f"a CFD field as the {name} needs a domain with x, y and z")
            return _cfd_field(section.section(name, ["file", "field", "factor"]), name)
        own = section.section(name, ["file", "profile", *FORMAT_KEYS])
        profile = scalar(
            own, "profile", own.get("profile", 1.0), self._timeline.variables, **bounds
        )
        form = table_format(own)
        table = read(form, self._timeline, _scalings(profile) if profile != 1 else None)
        if isinstance(table, Series):
            if self._time.is_steady:
                raise own.error(f"the case is steady, so the {name} cannot be a table in time")
            with own.naming_errors():
                table.at(self._time.times[[0, -1]])
            check_holes(form.file, table, self._time.start, self._time.end)
        return Tabled(table, profile)

    def _condition(self, name: str) -> tuple[str, Scalar]:
        if self._boundary[name] == "open":
            return "open", 0.0
        face = self._boundary.section(name, ["concentration", "flux", "open"])
        if len(face.entries) != 1 or face.get("open", True) is not True:
            raise face.error("give either a concentration, or a flux, or open = true")
        [(kind, value)] = face.entries.items()
        return kind, 0.0 if kind == "open" else scalar(face, kind, value, self._timeline.variables)


def _tensor(section: Section, rows: list[Any], timeline: Timeline) -> list[list[Scalar]]:
    axes = len(timeline.frame.axes)
    if len(rows) != axes or not all(isinstance(row, list) and len(row) == axes for row in rows):
        raise section.error(
            f"a full diffusivity must have {axes} rows of {axes} entries, not {rows!r}"
        )
    name = "each entry of diffusivity"
    return [[scalar(section, name, entry, timeline.variables) for entry in row] for row in rows]


def _cfd_field(section: Section, name: str) -> CfdField:
    path, field, factor = section.path("file"), section["field"], section.get("factor", 1.0)
    if path.suffix.lower() not in (*VTK, *CHECKPOINT):
        raise section.error(
            f"a `field` is read from a file that VTK knows ({', '.join(VTK)}) or a Firedrake "
            f"checkpoint (.h5), not from {path.name}"
        )
    names = tuple(field) if isinstance(field, list) else (field,)
    if not names or not all(isinstance(each, str) for each in names):
        raise section.error(f"field must be a name in quotes, or one for each axis, not {field!r}")
    with section.naming_errors():
        check_number("factor", factor, above=-math.inf if name == "velocity" else 0)
        if not path.is_file():
            raise InputError(f"cannot read {path}: there is no such file")
    return CfdField(path, names, factor, (3,) if name == "velocity" else (1, 3))


def _scalings(profile: Scalar) -> list[float]:
    """The factors by which a profile might convert a unit."""
    numbers = [profile] if isinstance(profile, float) else [n for n in profile.numbers() if n]
    return (
        numbers
        if isinstance(profile, float)
        else [a / b for a in (1, *numbers) for b in (1, *numbers)]
    )
