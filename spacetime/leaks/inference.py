"""From a site to its result: the search, the posterior, and what may have been missed."""

import numpy as np

from ..problem.dates import Calendar
from ..problem.readings import Readings
from ..runtime.errors import notice
from ..runtime.progress import announce
from ..runtime.timing import Stopwatch
from ..views.results import Leaks
from .checkpoints import Checkpoints
from .detection import detection_limits
from .estimates import estimate, with_centred_switches
from .posterior import posterior
from .result import Outcome
from .search import explain
from .site import Site


def infer(
    site: Site,
    readings: Readings,
    calendar: Calendar | None,
    seed: int,
    watch: Stopwatch,
    checkpoints: Checkpoints | None = None,
) -> Leaks:
    comm, random = site.comm, np.random.default_rng(seed)
    checkpoints = checkpoints or Checkpoints(None, site, "")
    with watch.phase("search"):
        announce("Searching for leaks", comm)
        best, is_final = checkpoints.latest() or (site.no_sources(), False)
        if not is_final and site.record.exists.any():
            best = explain(site, best, checkpoints.keep)
            checkpoints.keep(best, is_final=True)
    with watch.phase("intervals"):
        best, odds = with_centred_switches(site, best)
        drawn = posterior(site, best, random) if best.sources else None
        estimates = [
            estimate(site, drawn, k, odds, random) for k in range(len(best.sources)) if drawn
        ]
    with watch.phase("map"):
        vertices, cells, is_on_site = site.dispersion.region.mesh()
        limits = np.where(is_on_site, np.inf, np.nan)
        if site.record.exists.any():
            limits[is_on_site] = detection_limits(site, best, vertices[is_on_site])
        leaks = Outcome(site, best, drawn, estimates, readings, calendar).leaks(
            vertices, cells, limits
        )
    for warning in leaks.figures["warnings"] if comm.rank == 0 else []:
        notice(warning)
    leaks.seconds = watch.seconds
    return leaks
