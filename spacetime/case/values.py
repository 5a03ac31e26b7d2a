"""A case's coefficients: numbers, formulas or tables."""

from dataclasses import dataclass
from typing import Any

from ..problem.series import Series
from ..runtime.checks import check_number
from ..runtime.errors import InputError
from .formulas import Formula
from .sections import Section
from .series import VertexValues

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
