"""From a site to its account: the search, the posterior, and what may have been missed."""

from dataclasses import replace

import numpy as np

from ...problem.readings import Readings
from ...results.account import Account, Coverage, Faint
from ...runtime.progress import announce
from ...runtime.timing import Stopwatch
from .checkpoints import Checkpoints
from .detection import MOST_WINDOWS, detection_maps
from .estimates import estimate
from .explanation import Explanation
from .faint import faint_sources
from .posterior import posterior
from .restarts import explain
from .result import AccountBuilder
from .resumption import Resumption, resumed, search_state
from .site import Site


def searched(
    site: Site, checkpoints: Checkpoints | None = None, earlier: Resumption | None = None
) -> Explanation:
    checkpoints = checkpoints or Checkpoints(None, site, "")
    announce("Searching for leaks", site.comm)
    best, is_final = checkpoints.latest() or (site.no_sources(), False)
    if not is_final and site.record.exists.any():
        best = resumed(site, earlier) if earlier else explain(site, best, checkpoints.keep)
        checkpoints.keep(best, is_final=True)
    return best


def account_of(
    site: Site,
    best: Explanation,
    readings: Readings,
    seed: int | list[int],
    watch: Stopwatch,
    mapped_windows: int = MOST_WINDOWS,
) -> Account:
    random = np.random.default_rng(seed)
    with watch.phase("intervals"):
        state = search_state(site, best)
        best, odds = site.timing.centred(site, best)
        drawn = posterior(site, best, random) if best.sources else None
        estimates = [
            estimate(site, drawn, k, odds, random) for k in range(len(best.sources)) if drawn
        ]
    with watch.phase("map"):
        vertices, cells, is_on_site = site.dispersion.region.mesh()
        maps = detection_maps(site, best, vertices, is_on_site, mapped_windows)
        found = [each.place for each in estimates if each.is_on_site]
        covered = site.timing.coverage(site, best, found)
        account = AccountBuilder(site, best, drawn, estimates, readings).account(
            vertices, cells, maps, covered
        )
        faint = (
            [_faint(site, best, covered, random)] if covered and site.record.exists.any() else []
        )
    return replace(account, search=state, faint=faint)


def _faint(site: Site, best: Explanation, covered: Coverage, random: np.random.Generator) -> Faint:
    """At each piece of equipment, or without a list, on the ground as a whole."""
    found = faint_sources(site, best, covered.places[covered.usual_places], random)
    return found if covered.listed else replace(found, rates=found.rates.sum(1, keepdims=True))
