"""A case's coefficients: numbers, formulas or tables, and their UFL on a mesh."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from ..problem.series import Series
from ..runtime.errors import InputError, check_number
from ..tables.fields import VertexValues
from .formulas import Formula
from .sections import Section

IN_SPACE, IN_SPACE_AND_TIME = "xyz", "xyzt"
Scalar = float | Formula


@dataclass(frozen=True, eq=False)
class Tabled:
    """A vector from a file, times a profile."""

    table: Series | VertexValues
    profile: Scalar


def scalar(section: Section, name: str, value: Any, variables: str, **bounds: float) -> Scalar:
    with section.naming_errors():
        if isinstance(value, str):
            try:
                formula = Formula(value, variables)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            if any(map(formula.uses, variables)):
                return formula
            value = formula()
        check_number(name, value, **bounds)
    return float(value)


def on_mesh(value: Any, mesh: fd.MeshGeometry) -> Any:
    """As `Transport` takes it: UFL, or a function of the time that gives UFL."""
    position = dict(zip(IN_SPACE, fd.SpatialCoordinate(mesh), strict=True))

    def at(value: Any, time: fd.Constant | None) -> Any:
        if isinstance(value, list):
            return [at(part, time) for part in value]
        if isinstance(value, Tabled):
            table = value.table
            return at(value.profile, time) * (table(time) if isinstance(table, Series) else field)
        return value(**position, t=time) if isinstance(value, Formula) else value

    def varies(value: Any) -> bool:
        if isinstance(value, Tabled):
            return isinstance(value.table, Series) or varies(value.profile)
        if isinstance(value, list):
            return any(map(varies, value))
        return isinstance(value, Formula) and value.uses("t")

    is_field = isinstance(value, Tabled) and isinstance(value.table, VertexValues)
    field = value.table.on(mesh) if is_field else None
    return (lambda time: at(value, time)) if varies(value) else at(value, None)


def condition_on_mesh(formula: Formula, mesh: fd.MeshGeometry) -> ufl.classes.Condition:
    return ufl.gt(on_mesh(formula, mesh), 0)
