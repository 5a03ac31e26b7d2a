"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

BATCH, MOST_BATCHES = 320, 14
# It stops at this effective sample size, once a batch moves no bound by this share of its interval.
ENOUGH, SETTLED = 250.0, 0.05
FREEDOM = 4  # of the Student distributions that it draws from, whose tails cover the posterior's
GUIDES = 16.0  # the least effective number of points that the next batch is fitted to
TIPS, NEIGHBOURHOOD, WIDENING = [0.02, 0.98], 0.2, 1.5


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


def importance_draws(
    log_density: Callable[[np.ndarray], np.ndarray],
    starts: Sequence[Gaussian],
    count: int,
    random: np.random.Generator,
    effort: float = 1.0,
) -> tuple[np.ndarray, bool]:
    """Draws of equal weight, and whether they passed the check of convergence. It then goes on
    to `effort` times that sample size, since each bound still has some noise."""
    has_passed = False
    mixture: list[tuple[np.ndarray, np.ndarray, int]] = []
    points, densities, parts = np.zeros((0, len(starts[0].mean))), np.zeros(0), list(starts)
    draws, bounds = random.multivariate_normal(*starts[0], count), np.full(1, np.inf)
    for _ in range(MOST_BATCHES):
        new = [(mean, np.linalg.cholesky(each), BATCH // len(parts)) for mean, each in parts]
        batch = np.vstack([_student_draws(*each, random) for each in new])
        mixture += new
        points, densities = np.vstack([points, batch]), np.append(densities, log_density(batch))
        if not np.isfinite(densities).any():
            continue
        logarithms = densities - logsumexp([_log_student(points, *each) for each in mixture], 0)
        chosen = np.searchsorted(softmax(logarithms).cumsum(), (np.arange(count) + 0.5) / count)
        draws = points[np.minimum(chosen, len(points) - 1)]
        earlier, bounds = bounds, np.quantile(draws, [0.05, 0.95], axis=0)
        is_settled = (abs(bounds - earlier) <= SETTLED * (bounds[1] - bounds[0])).all()
        size = _effective_size(logarithms)
        has_passed |= bool(is_settled and size >= ENOUGH)
        if has_passed and size >= effort * ENOUGH:
            break
        parts = _adapted(points, logarithms, starts[0].covariance)
    return draws, has_passed


def _student_draws(
    mean: np.ndarray, root: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    scales = np.sqrt(FREEDOM / random.chisquare(FREEDOM, (count, 1)))
    return mean + scales * random.standard_normal((count, len(mean))) @ root.T


def _log_student(points: np.ndarray, mean: np.ndarray, root: np.ndarray, count: int) -> np.ndarray:
    squares = np.sum(((points - mean) @ np.linalg.inv(root).T) ** 2, axis=1)
    level = np.log(count) - np.log(root.diagonal()).sum()
    return level - (FREEDOM + len(mean)) / 2 * np.log1p(squares / FREEDOM)


def _effective_size(logarithms: np.ndarray) -> float:
    """Kish's."""
    return float(1 / np.sum(softmax(logarithms) ** 2))


def _adapted(points: np.ndarray, logarithms: np.ndarray, usual: np.ndarray) -> list[Gaussian]:
    """One Gaussian for all the weight, and one at each end of it along each axis, where a bent
    ridge goes on."""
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
    for order in points.argsort(axis=0).T:
        for k in order[np.searchsorted(weights[order].cumsum(), TIPS)]:
            around = np.sum((whitened - whitened[k]) ** 2, axis=1).argsort()
            near = np.zeros(len(points))
            near[around] = weights[around] * (
                weights[around].cumsum() - weights[around] < NEIGHBOURHOOD
            )
            parts.append(Gaussian(points[k], fitted(near).covariance + whole.covariance / 50))
    return parts
