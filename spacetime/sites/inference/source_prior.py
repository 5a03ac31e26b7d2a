"""What is expected of sources before the readings. Costs are logarithms of odds against."""

from collections.abc import Sequence
from statistics import median

import numpy as np

from .site import Site, remembered
from .sources import Release, Source

# docs/model.md gives the origin of each constant.
FIRST_SOURCE_COST, SOURCE_COST, VARYING_COST = 2.0, 4.0, 2.0
FAULT_COST = 4.0  # about what a place's uncertainty costs, so that only the wind decides
FAULT_STEP_COST = 0.4  # a fault that goes on seldom flickers as a plume does
LOGGED = 10.0  # the logarithm of the odds that gas at a logged time is from the logged release
UNLISTED = 0.1  # the probability that a source is at none of the candidates
# Deviations: of the logarithms of a rate, of its first Fourier mode and of a size; and of a path's
# first term, as a share of the region.
RATE_SPREAD, MODE_SPREAD, SIZE_SPREAD, PATH_SPREAD = 2.5, 0.35, 1.0, 0.12
RELEASE_SPREAD = 1.2  # of the logarithms of one source's rates
RAISED = 2.0  # deviations of the height, by which an area may lie above the usual one
UNIFORM = np.sqrt(2 * np.pi)  # a range over the deviation of a Gaussian that is as dense


@remembered
def source_cost(site: Site, source: Source) -> float:
    """Of all that is discrete in it."""
    if site.planned:
        unplanned = [r for r in source.releases if not site.is_planned(source, r.edges[0])]
        if planned := [each for each in source.releases if each not in unplanned]:
            # The log tells of one rate, and of its start and its end.
            count = len(source.with_releases(*planned).events(site.timing.longest_pause))
            rest = source_cost(site, source.with_releases(*unplanned)) if unplanned else 0.0
            return rest + (len(planned) - count) * site.timing.switch_cost - LOGGED * count
    cost = SOURCE_COST + site.priors.moving_cost * source.moves
    cost += sum(_release_cost(site, each) for each in source.releases)
    # One release's end is the next one's start, if only the rate changes.
    shared = sum(
        a.edges[-1] == b.edges[0]
        for a, b in zip(source.releases, source.releases[1:], strict=False)
    )
    cost -= shared * site.timing.switch_cost
    if source.fault is not None:
        # Only on top of the sensor can a plume be as blind to the wind as a fault is.
        distance = np.linalg.norm(source.path[0] - site.dispersion.sensors[source.fault])
        steps = sum(np.diff(each.edges)[::2].sum() for each in source.releases)
        is_apart = distance > 1.5 * site.dispersion.region.resolution
        return cost + FAULT_COST + (FAULT_STEP_COST * steps if is_apart else 0)
    listed = None if source.candidate is None else list(site.candidates.values())[source.candidate]
    if source.size > 0 and not (listed and listed.radius > 0):
        cost += site.priors.area_cost
    if listed is None:
        if (heights := area_heights(site, source)) and heights[0] > heights[1]:
            cost += RAISED**2 / 2
        return cost - np.log(UNLISTED) if site.candidates else cost
    return cost + np.log(len(site.candidates) / (1 - UNLISTED))


@remembered
def unevenness_cost(site: Site, source: Source) -> float:
    """The releases of one source are more alike than those of different ones."""
    levels = [float(each.log_rate[0]) for each in source.releases]
    middle = median(levels)
    return sum((each - middle) ** 2 for each in levels) / (2 * RELEASE_SPREAD**2)


def complexity(site: Site, sources: Sequence[Source]) -> float:
    """Orders explanations from the plainer to the fuller."""
    terms = sum(len(s.path) + sum(len(r.log_rate) for r in s.releases) for s in sources)
    return round(100 * len(sources) + terms + sum(source_cost(site, each) for each in sources), 6)


def lift_of(site: Site, source: Source, changes: np.ndarray | float = 0.0) -> np.ndarray:
    """The mean and the deviation of the height that its plume gains, for these changes of its
    log-rate. They are equal, since a jet may point any way and a rise may end early or late."""
    highest = max(each.log_rate[0] for each in source.releases)
    lift = site.dispersion.rise(np.exp(np.minimum(highest + changes, 30)))
    # Gas that seeps from a whole area is too thin to rise.
    return lift * (not site.is_even(source))


def area_heights(site: Site, source: Source) -> list[float]:
    """The two that an unlisted area may have, its own first: the usual one, and a raised
    one. Its breadth hides its height, so a fitted one would follow the model's errors."""
    if not (source.size and (height := site.priors.place.height(source.path[0]))):
        return []
    high = min(height[0] + RAISED * height[1], site.dispersion.region.upper[2])
    return sorted([height[0], high], key=lambda each: abs(each - source.path[0, 2]))


def candidate_priors(
    site: Site, is_seen: bool = True, lift: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """(candidates, 3): the means and the deviations of a leak's place at each, or with `is_seen`
    of the place where its plume seems to begin."""
    listed = site.candidates.values()
    radii = np.array([each.radius for each in listed])[:, None] * [1, 1, 0]
    centres = np.reshape([each.position for each in listed], (-1, 3))
    region = site.dispersion.region
    radii = np.minimum(radii, region.upper - region.lower)
    shifts = site.candidate_displacements if is_seen else 0.0
    spreads = np.sqrt(site.priors.place.equipment**2 + (radii / 2) ** 2 + shifts**2)
    for own, each in zip(spreads, listed, strict=True):
        if not each.is_listed:
            # Earlier plumes, too, showed only where they seemed to begin.
            own[:] = each.spreads if is_seen else np.inf
    spreads[:, 2] = np.hypot(spreads[:, 2], lift)
    return centres + np.array([0, 0, lift]), spreads


def log_place_priors(site: Site, points: np.ndarray, lifts: np.ndarray) -> np.ndarray:
    """(candidates + 1, points): the density of a leak there at each, and last at none. There is
    one lift, or one for each point."""
    (centres, spreads), rises = candidate_priors(site), np.outer(lifts, [0, 0, 1])
    unlisted = site.priors.place.log_density(points - rises)
    if not len(centres):
        return unlisted[None]
    spreads = np.hypot(spreads[:, None], rises)
    squares = np.sum(((points - rises - centres[:, None]) / spreads) ** 2, axis=2)
    levels = np.log((1 - UNLISTED) / len(centres) / np.prod(UNIFORM * spreads, axis=2))
    return np.vstack([levels - squares / 2, unlisted + np.log(UNLISTED)])


@remembered
def _release_cost(site: Site, release: Release) -> float:
    return VARYING_COST * (len(release.log_rate) > 1) + site.timing.cost(release.edges)
