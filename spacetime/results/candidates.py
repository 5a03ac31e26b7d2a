"""Which of the listed places a leak is at."""

import numpy as np
from scipy.special import logsumexp, softmax

UNLISTED = 0.1  # the prior probability that it is at none


def candidate_probabilities(
    draws: np.ndarray, candidates: np.ndarray, size: float, room: float
) -> np.ndarray:
    """For each candidate, and last for none. `room` is the region's volume or area."""
    if not len(candidates):
        return np.ones(1)
    densities = [
        logsumexp(-np.sum((draws - point) ** 2, axis=1) / (2 * size**2)) for point in candidates
    ]
    bell = (2 * np.pi * size**2) ** (draws.shape[1] / 2)
    odds = (1 - UNLISTED) / len(candidates) * room / (len(draws) * bell)
    return softmax(np.append(densities + np.log(odds), np.log(UNLISTED)))
