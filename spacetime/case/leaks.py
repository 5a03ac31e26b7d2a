"""A case's [leaks], and regions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..problem.boxes import box_corners
from ..problem.leaks import check_moving
from ..tables.positions import read_positions
from ..tables.quantities import CaseUnits
from .formulas import Formula
from .sections import Section
from .table_settings import table_formats
from .values import IN_SPACE

KEYS = ["region", "candidates", "moving"]


@dataclass(frozen=True, eq=False)
class CaseLeaks:
    region: Any
    candidates: dict[str, np.ndarray]
    moving: bool | str


def read_leaks(section: Section, units: CaseUnits) -> CaseLeaks:
    moving, candidates = section.get("moving", "auto"), dict[str, np.ndarray]()
    with section.naming_errors():
        check_moving(moving)
    if "candidates" in section:
        for form in table_formats(section, "candidates"):
            _, names, positions, ends = read_positions(form, units, "candidate")
            if not np.isnan(ends).all():
                raise section.error("a candidate is a point, and cannot have a far end")
            if twice := set(names) & set(candidates):
                raise section.error(f"the candidate {min(twice)} is listed twice")
            candidates |= dict(zip(names, positions, strict=True))
    return CaseLeaks(read_region(section), candidates, moving)


def read_region(section: Section) -> Any:
    """A formula, a box's corners, or None."""
    with section.naming_errors():
        if isinstance(region := section.get("region", None), str):
            return Formula(region, IN_SPACE)
        if region is not None:
            box_corners(region)
    return region
