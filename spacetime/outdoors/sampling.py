"""Draws from an event's posterior, and the pooling of leaks that come back to one place."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from .events import EventModel
from .ground import Ground

WALKERS, SWEEPS, SETTLING, DRAWS = 32, 160, 60, 1600
# What no fit shows: a share of the distance to the nearest sensor, metres, and a share of the rate.
AIMING, LEAST_SPREAD, RATE_FLOOR = 0.09, 1.0, 0.25
# The prior probability that a leak is at the place of some other, and that place's size in metres.
RETURNING, SAME_PLACE = 0.5, 1.5


def draw_event(model: EventModel, ground: Ground, random: np.random.Generator) -> np.ndarray:
    """(sources, draws, 4) of x, y, z and rate, by differential evolution Monte Carlo."""
    best, count = model.event.parameters, len(model.event.sources)

    def heights(trials: np.ndarray) -> np.ndarray:
        is_allowed = ground.allows(trials[:, : 4 * count].reshape(-1, count, 4)[..., :3]).all(
            axis=1
        )
        # Outside the region, a walker falls towards the best fit until it is inside.
        found = -1e9 * (1 + np.linalg.norm((trials - best) / model.spreads, axis=1))
        if is_allowed.any():
            found[is_allowed] = (
                -np.sum(model.residuals(trials[is_allowed], np.float32) ** 2, axis=1) / 2
            )
        return found

    jacobian = model.jacobian(best)
    root = np.linalg.cholesky(np.linalg.inv(jacobian.T @ jacobian))
    walkers = best + random.standard_normal((WALKERS, len(best))) @ root.T
    walkers = np.clip(walkers, model.lower + 1e-3, model.upper - 1e-3)
    now, history, kept = heights(walkers), walkers.copy(), []
    for sweep in range(SWEEPS):
        first, second = history[random.integers(len(history) // 3, len(history), (2, WALKERS))]
        lengths = random.choice([0.6, 1.7, np.sqrt(len(best))], (WALKERS, 1), p=[0.4, 0.5, 0.1])
        trials = walkers + lengths / np.sqrt(len(best)) * (first - second)
        tried = heights(trials)
        moves = np.log(random.uniform(size=WALKERS)) < tried - now
        walkers[moves], now[moves] = trials[moves], tried[moves]
        history = np.vstack([history, walkers]) if sweep % 3 == 0 else history
        kept += [walkers[:, : 4 * count].copy()] * (sweep >= SETTLING)

    draws = np.concatenate(kept[::2])[:DRAWS].reshape(-1, count, 4).transpose(1, 0, 2).copy()
    draws[..., 3] = model.mean_share() * np.exp(draws[..., 3])
    return draws


def with_floors(draws: np.ndarray, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """These errors are the site's, so pooling does not lessen them. `points` are the sensors'."""
    nearest = np.linalg.norm(points - np.median(draws[:, :3], axis=0), axis=1).min()
    shifts = np.hypot(LEAST_SPREAD, AIMING * nearest) * random.standard_normal((DRAWS, 2))
    rates = draws[:, 3] * np.exp(RATE_FLOOR * random.standard_normal(DRAWS))
    return np.column_stack([draws[:, :2] + shifts, draws[:, 2], rates])


def pooled_draws(draws: list[np.ndarray], events: list[int], area: float) -> list[np.ndarray]:
    """Each leak's draws, weighted by the chance that it is where a leak of another event was."""
    means = np.reshape([each[:, :2].mean(axis=0) for each in draws], (-1, 2))
    spreads = np.array([each[:, :2].std(axis=0).max() for each in draws])
    pooled = []
    for own, event, mean, spread in zip(draws, events, means, spreads, strict=True):
        is_other = np.not_equal(events, event)
        is_near = is_other & (np.linalg.norm(means - mean, axis=1) < 4 * (spread + spreads))
        logarithms = np.zeros(DRAWS)
        for other in np.flatnonzero(is_near).tolist():
            width = max(SAME_PLACE, spreads[other] / 3)
            squares = cdist(own[:, :2], draws[other][::8, :2], "sqeuclidean")
            density = np.exp(-squares / (2 * width**2)).mean(axis=1) / (2 * np.pi * width**2)
            logarithms = np.logaddexp(
                logarithms,
                np.log(RETURNING / (1 - RETURNING) / is_other.sum() * area * density + 1e-300),
            )
        chosen = np.searchsorted(softmax(logarithms).cumsum(), (np.arange(DRAWS) + 0.5) / DRAWS)
        pooled.append(own[np.minimum(chosen, DRAWS - 1)])
    return pooled
