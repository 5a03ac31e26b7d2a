"""A case's [regularisation]."""

from typing import Any

import numpy as np

from ..problem.regularisation import Regularisation
from ..tables.summaries import assume
from .domain import Domain, ModflowDomain
from .formulas import Formula
from .leaks import read_candidates, read_region
from .sections import Section
from .timeline import Timeline

KEYS = ["penalty", "beta_time", "beta_space", "nonnegative", "region", "sparsity", "recover"]
KEYS += ["beta_initial", "price", "boundary", "places"]


def read_regularisation(
    case: Section, timeline: Timeline, domain: Domain
) -> tuple[Regularisation, Formula | None]:
    """A region that is a formula waits for the mesh, and so the boundary goes by its names."""
    section = case.section("regularisation", KEYS)
    region = read_region(section, timeline.frame)
    if timeline.is_steady and section.get("beta_time", "auto") != "auto":
        assume("the case is steady, so `beta_time` has no effect")
    if section.get("recover", None) == "initial":
        has_own_weight = section.get("beta_initial", "auto") != "auto"
        for key in ["region", "beta_time"] + (["beta_space"] if has_own_weight else []):
            if section.get(key, "auto") != "auto":
                raise section.error(f'{key} is for the source, and "initial" recovers none')
    is_sparse = section.get("sparsity", Regularisation.sparsity) != Regularisation.sparsity
    if is_sparse and section.get("penalty", None) != "compact":
        assume('the penalty is not "compact", so `sparsity` has no effect')
    faces = section.get("boundary", [])
    faces = list(map(str, faces if isinstance(faces, list) else [faces]))
    formula = region if isinstance(region, Formula) else None
    stated: dict[str, Any] = {"region": None if formula else region, "boundary": faces}
    if "places" in section:
        stated |= {"region": region, "places": _places(section, timeline, domain)}
    with section.naming_errors():
        return Regularisation(**section.entries | stated), formula


def _places(section: Section, timeline: Timeline, domain: Domain) -> dict[str, list[float]]:
    if section.get("nonnegative", True) is False:
        raise section.error("a release at a listed place is never negative; leave out nonnegative")
    listed = read_candidates(section, "places", timeline.frame, None, "place")
    points = np.array([each.position for each in listed.values()])
    if isinstance(domain, ModflowDomain):
        points = domain.aquifer.in_water(points, points)[0]
    pairs = zip(listed.items(), points.tolist(), strict=True)
    return {name: [*point, each.radius] for (name, each), point in pairs}
