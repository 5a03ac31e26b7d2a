"""The chance that one event of a source came from another place.

The search pools events at one place unless the readings clearly part them. An event that is too
short to show its own place must not borrow the certainty of the others.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...results.account import DRAWS
from .evidence import Contender, Laplace
from .explanation import Explanation
from .fit import fitted
from .flicker import flicker_factor
from .importance import Gaussian
from .rivals import SAME, TRUST, inside, mahalanobis, marginal
from .site import Site
from .source_prior import SOURCE_COST
from .sources import Period

CANDIDATES = 3  # that are tried for each event
MOST_SPANS = 2  # that an event touches; a longer one shows its own place
NEGLIGIBLE = 0.02


class Elsewhere(NamedTuple):
    """For the draws in which the event is not at its source's place."""

    chosen: np.ndarray  # their numbers
    places: np.ndarray
    amounts: np.ndarray  # in rates times steps


def elsewhere(
    site: Site,
    best: Explanation,
    number: int,
    period: Period,
    seen: np.ndarray,
    random: np.random.Generator,
) -> Elsewhere | None:
    """`seen` are draws of the source's place. A new place and the known one are equally likely
    beforehand, so the cost of a further source does not count here."""
    source, focus = best.sources[number], site.spans_between([np.array(period)])
    is_alone = len(source.events(site.timing.longest_pause)) < 2
    if is_alone or source.moves or len(focus) > MOST_SPANS or site.timing.given:
        return None
    if site.is_planned(source, period[0]):
        return None
    base, steps = Contender(site, best, focus), slice(int(period[0]), int(np.ceil(period[1])))
    known, gains = [Gaussian(seen.mean(axis=0), np.cov(seen.T) + 1e-12 * np.eye(3))], [0.0]
    for sources in site.timing.proposals(site, best).detached(number, *period, CANDIDATES):
        fit = fitted(site, replace(best, sources=sources), focus, 1)
        own = fit.sources[-1]
        if len(fit.sources) <= len(best.sources) or own.moves:
            continue
        if min(mahalanobis(own.path, each)[0] for each in known) > SAME:
            rival = Contender(site, fit, focus)
            if (gain := TRUST * min(rival.gain_over(base) + SOURCE_COST, 0)) > np.log(NEGLIGIBLE):
                normal = marginal(Laplace(rival), len(sources) - 1, 0)[1]
                factor, doubt = flicker_factor(site, fit, own)
                normal.mean[3] = np.log(own.rates(steps).sum() * factor)
                normal.covariance[3, 3] += site.priors.errors.scale**2 + doubt**2
                known.append(normal)
                gains.append(gain)
    counts = (DRAWS * softmax(gains)[1:]).astype(int)
    if not counts.sum():
        return None
    draws = np.vstack(
        [
            inside(site, normal, count, random)
            for normal, count in zip(known[1:], counts, strict=True)
        ]
    )
    return Elsewhere(random.permutation(DRAWS)[: len(draws)], draws[:, :3], np.exp(draws[:, 3]))
