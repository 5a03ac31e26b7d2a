"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

BATCH, MOST_BATCHES = 320, 14
ENOUGH = 160.0  # the effective sample size at which it stops
GUIDES = 16.0  # the least effective number of points that the next batch is fitted to
KERNELS, WIDENING = 8, 1.5


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


def importance_draws(
    log_density: Callable[[np.ndarray], np.ndarray],
    starts: Sequence[Gaussian],
    count: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """Draws of equal weight, and whether the effective sample size came to be enough."""
    mixture: list[tuple[np.ndarray, np.ndarray, int]] = []
    points, densities, parts = np.zeros((0, len(starts[0].mean))), np.zeros(0), list(starts)
    for _ in range(MOST_BATCHES):
        new = [(mean, np.linalg.cholesky(each), BATCH // len(parts)) for mean, each in parts]
        batch = [mean + random.standard_normal((n, len(mean))) @ root.T for mean, root, n in new]
        mixture += new
        points = np.vstack([points, *batch])
        densities = np.append(densities, log_density(np.vstack(batch)))
        if not np.isfinite(densities).any():
            continue
        logarithms = densities - logsumexp(
            [_log_gaussian(points, *each) for each in mixture], axis=0
        )
        if _effective_size(logarithms) >= ENOUGH:
            break
        parts = _adapted(points, logarithms, starts[0].covariance, random)
    if not np.isfinite(densities).any():
        return random.multivariate_normal(*starts[0], count), False
    chosen = np.searchsorted(softmax(logarithms).cumsum(), (np.arange(count) + 0.5) / count)
    return points[np.minimum(chosen, len(points) - 1)], _effective_size(logarithms) >= ENOUGH


def _log_gaussian(points: np.ndarray, mean: np.ndarray, root: np.ndarray, count: int) -> np.ndarray:
    whitened = (points - mean) @ np.linalg.inv(root).T
    return np.log(count) - np.log(root.diagonal()).sum() - np.sum(whitened**2, axis=1) / 2


def _effective_size(logarithms: np.ndarray) -> float:
    """Kish's."""
    return float(1 / np.sum(softmax(logarithms) ** 2))


def _adapted(
    points: np.ndarray, logarithms: np.ndarray, usual: np.ndarray, random: np.random.Generator
) -> list[Gaussian]:
    """One Gaussian for all the weight, and some for the neighbourhoods of heavy points."""
    for _ in range(30):
        if _effective_size(logarithms) < GUIDES:
            logarithms = 0.7 * logarithms
    weights = softmax(logarithms)

    def fitted(own: np.ndarray) -> Gaussian:
        mean = own @ points / own.sum()
        covariance = (own * (points - mean).T) @ (points - mean) / own.sum()
        return Gaussian(mean, WIDENING * covariance + usual / 200)

    whole = fitted(weights)
    whitened, parts = points @ np.linalg.inv(np.linalg.cholesky(whole.covariance)).T, [whole, whole]
    for k in np.searchsorted(weights.cumsum(), (np.arange(KERNELS) + random.uniform()) / KERNELS):
        order = np.sum((whitened - whitened[min(k, len(points) - 1)]) ** 2, axis=1).argsort()
        near = np.zeros(len(points))
        near[order] = weights[order] * (weights[order].cumsum() - weights[order] < 0.35)
        local = fitted(near)
        parts.append(local._replace(covariance=local.covariance + whole.covariance / 20))
    return parts
