"""A case's [leaks], and regions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from ..problem.boxes import box_corners
from ..problem.leaks import Candidate, Logged, check_moving
from ..runtime.checks import check_number
from ..tables.numbers import read_numbers
from ..tables.table import Table
from ..tables.titles import folded
from .formulas import Formula
from .frame import Frame, length_factors
from .gas import Air
from .plan import quantity
from .positions import Positions, read_positions
from .releases import read_log, read_rates
from .sections import Section
from .table_settings import table_formats
from .timeline import Timeline

KEYS = ["region", "candidates", "areas", "moving", "watched_rate", "log"]
PERMITTED = {"permitted": r"permit(ted)?([\W_]?rate)?"}


@dataclass(frozen=True, eq=False)
class CaseLeaks:
    region: Any
    candidates: dict[str, Candidate]
    moving: bool | str
    watched_rate: float | None
    log: list[Logged]


def read_leaks(
    section: Section, timeline: Timeline, air: Air | None, sensors: list[str]
) -> CaseLeaks:
    frame, log = timeline.frame, list[Logged]()
    moving, candidates = section.get("moving", "auto"), dict[str, Candidate]()
    with section.naming_errors():
        check_moving(moving)
    if "candidates" in section:
        candidates = read_candidates(section, "candidates", frame, air, "candidate", PERMITTED)
    if "areas" in section:
        if air is None:
            raise section.error("`areas` need [outdoors]")
        for form in table_formats(section, "areas"):
            areas = _areas(
                read_positions(replace(form, corners=True), frame, "area", PERMITTED), air
            )
            if twice := set(areas) & set(candidates):
                raise section.error(f"the candidate {min(twice)} is listed twice")
            candidates |= areas
    if "log" in section:
        if air is None:
            raise section.error("a `log` needs [outdoors]")
        if twice := set(sensors) & set(candidates):
            raise section.error(f"{min(twice)} names a sensor and equipment, so a log is ambiguous")
        for form in table_formats(section, "log"):
            log += read_log(form, timeline, [*candidates, *sensors])
    region = read_region(section, frame)
    return CaseLeaks(region, candidates, moving, _watched_rate(section, air), sorted(log))


def read_candidates(
    section: Section,
    key: str,
    frame: Frame,
    air: Air | None,
    kind: str,
    own: Mapping[str, str] = {},
) -> dict[str, Candidate]:
    """The tables of named points at `key`. `own` has patterns of further titles, by role."""
    found: dict[str, Candidate] = {}
    for form in table_formats(section, key):
        table, names, positions, ends, frame = read_positions(form, frame, kind, own)
        if not np.isnan(ends).all():
            raise section.error(f"a {kind} is a point, and cannot have a far end")
        if twice := set(names) & set(found):
            raise section.error(f"the {kind} {min(twice)} is listed twice")
        listed = map(Candidate, positions, _radii(table, frame), _permitted(table, air))
        found |= dict(zip(names, listed, strict=True))
    return found


def _areas(corners: Positions, air: Air) -> dict[str, Candidate]:
    """Each has the rows of its name, in their order round it."""
    table, permitted, areas = corners.table, np.array(_permitted(corners.table, air)), {}
    spellings = list(map(folded, corners.names))
    for spelling in dict.fromkeys(spellings):
        rows = np.flatnonzero([each == spelling for each in spellings])
        name = corners.names[rows[0]]
        if len(np.unique(corners.points[rows, :2], axis=0)) < 3:
            raise table.row_error(rows[0], f"the area {name} needs at least three corners")
        outline = shapely.Polygon(corners.points[rows, :2])
        if not outline.is_valid:
            cause = f"the sides of the area {name} cross; list its corners in order round it"
            raise table.row_error(rows[0], cause)
        if len(set(permitted[rows].tolist()) - {0}) > 1:
            raise table.row_error(rows[0], f"the area {name} has several permitted rates")
        centre = np.array([*outline.centroid.coords[0], corners.points[rows, 2].mean()])
        radius = float(np.sqrt(outline.area / np.pi))
        areas[name] = Candidate(centre, radius, permitted[rows].max(), outline=outline)
    return areas


def _watched_rate(section: Section, air: Air | None) -> float | None:
    if "watched_rate" not in section:
        return None
    if air is not None:
        return quantity(section, "watched_rate", air.rate_factor, "2 kg/h")
    with section.naming_errors():
        check_number("watched_rate", section["watched_rate"], above=0)
    return float(section["watched_rate"])


def _radii(table: Table, frame: Frame) -> list[float]:
    """A blank is a point."""
    if "radius" not in table.roles:
        return [0.0] * len(table.rows)
    place = table.place("radius")
    radii = read_numbers(table, [place], may_have_gaps=True, are_places=True)
    if (radii < 0).any():
        raise table.error([place], radii < 0, "is no radius")
    return np.nan_to_num(length_factors(table, frame, ("radius",))[0] * radii)[0].tolist()


def _permitted(table: Table, air: Air | None) -> list[float]:
    """A blank permits nothing."""
    if "permitted" not in table.roles:
        return [0.0] * len(table.rows)
    rates = read_rates(table, "permitted", air.rate_factor if air else lambda unit: None, True)
    return np.nan_to_num(rates).tolist()


def read_region(section: Section, frame: Frame) -> Any:
    """A formula, a box's corners, or None."""
    with section.naming_errors():
        if isinstance(region := section.get("region", None), str):
            return Formula(region, frame.axes)
        if region is not None:
            box_corners(region, len(frame.axes))
    return region
