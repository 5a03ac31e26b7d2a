"""Locating point leaks: from a problem to a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..discrete.model import DiscreteTransport
from ..discrete.observations import Observations
from ..problem.leaks import check_moving, named_positions
from ..problem.meshes import own_points
from ..problem.statement import Problem
from ..problem.transport import describe
from ..runtime.checks import check_whole_number
from ..runtime.progress import announce
from ..runtime.timing import Stopwatch
from ..views.results import Leaks
from .harvest import harvest
from .marching import find_footprints
from .memory import check_mesh_size
from .search import Search
from .sites import Sites
from .survey import Survey

# Of each adjoint step. What this loses is far below the mesh's error.
TOLERANCE = 7e-4


def locate(
    problem: Problem,
    *,
    region: Any = None,
    candidates: Mapping[str, Sequence[float] | ArrayLike] | None = None,
    moving: bool | str = "auto",
    seed: int = 0,
) -> Leaks:
    """Finds how many point leaks there are, where, how large, and how sure that is.

    `region` is like a `Regularisation`'s, and defaults to the problem's. `candidates` maps names to
    positions.
    """
    check_moving(moving)
    check_whole_number("the seed", seed, least=0)
    listed = named_positions(candidates or {})
    region = problem.regularisation.region if region is None else region
    mesh, watch = problem.transport.mesh, Stopwatch()
    random = np.random.default_rng(seed)

    with watch.phase("setup"):
        check_mesh_size(mesh.comm.allreduce(len(own_points(mesh))), mesh.comm)
        model = DiscreteTransport(problem.transport, problem.time)
        seen, sites = Observations(problem.readings, model), Sites(model, region)
        sites.check_candidates(listed)
    with watch.phase("footprints"):
        announce(f"Tracing {seen.means.exists.sum():,} readings back through the air", mesh.comm)
        footprints = find_footprints(model, seen, sites, TOLERANCE)
        survey = Survey.of(model, seen, footprints)
    with watch.phase("search"):
        announce("Searching for leaks", mesh.comm)
        best = Search(survey, moving, random).run()
    with watch.phase("intervals"):
        result = harvest(problem, survey, best, listed, random)
    result.seconds = watch.seconds
    result.settings = {
        "transport": describe(problem.transport),
        "time": vars(problem.time),
        "leaks": describe({"region": region, "moving": moving, "seed": seed}),
    }
    return result
