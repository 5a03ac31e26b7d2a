"""What "no leak" is worth, and which listed place a leak is at."""

import numpy as np
from scipy.special import logsumexp, softmax

from .fit import LEAK_COST, Discount, Linearised
from .misfit import Misfit
from .posterior import CHUNK

# What the evidence charges for fitting a faint leak's position and rate.
FITTING_COST = 9.0
# In deviations: enough to pay for a leak, and as much more as noise takes one time in ten.
DETECTABLE = np.sqrt(2 * (LEAK_COST + FITTING_COST)) + 1.28

# The prior probability that a leak is at none of the candidates, and their size in cells.
UNLISTED, CANDIDATE_SIZE = 0.1, 0.25


def detection_limits(model: Linearised, misfit: Misfit) -> np.ndarray:
    """For each vertex, the least steady rate that would be found beside the model's leaks."""
    footprints, sites = model.survey.footprints, model.survey.footprints.sites
    discount, steady = Discount(misfit.whiten(model.slopes.copy())), np.ones(footprints.steps)
    sizes = np.zeros(len(sites.points))
    for k in range(0, len(sites.kept), CHUNK):
        responses = discount(misfit.whiten(footprints.summed(steady, slice(k, k + CHUNK))))
        sizes[sites.kept[k : k + CHUNK]] = np.linalg.norm(responses, axis=0)
    with np.errstate(divide="ignore"):
        return np.where(sites.is_allowed, DETECTABLE / sizes, np.nan)


def candidate_probabilities(
    draws: np.ndarray, candidates: np.ndarray, cell: float, volume: float
) -> np.ndarray:
    """For each candidate, and last for none of them. `volume` is the region's."""
    width = CANDIDATE_SIZE * cell
    densities = [
        logsumexp(-np.sum((draws - point) ** 2, axis=1) / (2 * width**2)) for point in candidates
    ]
    odds = (1 - UNLISTED) / len(candidates) * volume / (len(draws) * (2 * np.pi * width**2) ** 1.5)
    return softmax(np.append(densities + np.log(odds), np.log(UNLISTED)))
