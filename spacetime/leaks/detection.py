"""What "no leak" is worth."""

import numpy as np

from .fit import LEAK_COST, Discount, Linearised
from .misfit import Misfit
from .posterior import CHUNK

# What the evidence charges for fitting a faint leak's position and rate.
FITTING_COST = 9.0
# In deviations: enough to pay for a leak, and as much more as noise takes one time in ten.
DETECTABLE = np.sqrt(2 * (LEAK_COST + FITTING_COST)) + 1.28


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
