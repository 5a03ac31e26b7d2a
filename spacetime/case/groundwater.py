"""A case whose domain is a MODFLOW model: what [transport] adds to it."""

from dataclasses import dataclass

from ..problem.dates import SECONDS
from ..runtime.checks import check_number
from .domain import ModflowDomain
from .sections import Section
from .timeline import Timeline
from .values import Scalar, scalar

KEYS = ["porosity", "dispersivity", "retardation"]


@dataclass(frozen=True, eq=False)
class Groundwater:
    """`pace` is the case's unit of time in MODFLOW's."""

    porosity: Scalar
    dispersivity: list[float]
    retardation: Scalar
    diffusivity: Scalar
    decay: Scalar
    pace: float


def read_groundwater(section: Section, domain: ModflowDomain, timeline: Timeline) -> Groundwater:
    for key in (key for key in ("velocity", "capacity") if key in section):
        raise section.error(f"the MODFLOW model and the porosity give the {key}, so leave it out")
    axes, lengths = timeline.frame.axes, section["dispersivity"]
    porosity = scalar(section, "porosity", section["porosity"], axes, above=0)
    if isinstance(porosity, float) and porosity > 1:
        raise section.error(f"porosity is a share, such as 0.25, and cannot be {porosity:g}")
    if not isinstance(lengths, list) or len(lengths) not in (2, 3):
        raise section.error(
            "dispersivity must be [longitudinal, transverse], with perhaps a third length for the "
            f"vertical, not {lengths!r}"
        )
    with section.naming_errors():
        for length in lengths:
            check_number("each dispersivity", length, above=0)
    return Groundwater(
        porosity,
        list(map(float, lengths)),
        scalar(section, "retardation", section.get("retardation", 1.0), axes, above=0),
        scalar(section, "diffusivity", section.get("diffusivity", 0.0), axes, least=0),
        scalar(section, "decay", section.get("decay", 0.0), axes, least=0),
        _pace(section, domain, timeline),
    )


def _pace(section: Section, domain: ModflowDomain, timeline: Timeline) -> float:
    theirs = domain.aquifer.model.time_unit
    if theirs is None and timeline.stated_unit and not timeline.states_unit:
        raise section.error(
            "the MODFLOW simulation states no TIME_UNITS, and the readings have dates or a unit. "
            "Give the simulation's as `unit` under [time]."
        )
    return 1.0 if theirs is None else SECONDS[timeline.unit] / SECONDS[theirs]
