"""How sure the answer is: draws of each leak from its posterior.

For a leak that stands still, the position is integrated over the whole region, so that a second
likely place shows. All else, and a leak that moves or is wide, is normal around the best fit.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import logsumexp, softmax

from .fit import Discount, Linearised
from .leak import RATE_SPREAD, Leak
from .misfit import Misfit, Sizes

DRAWS, SHAPES = 4000, 400
# The part of the mesh's error that all sensors share looks like a shift, and no residual shows it.
# In cells, and as a share. Above a floor that reflects, the height is least sure.
POSITION_FLOOR, RATE_FLOOR = np.array([0.14, 0.14, 0.19]), 0.08
# Neighbouring sensors err alike, so their errors average out less than is assumed.
WIDENING = 2.2
FIRST_BOXES, SPLITS, ROUNDS = 3000, 120, 9
OCTANTS = np.array(list(product([-0.25, 0.25], repeat=3)))
CHUNK = 256


@dataclass(frozen=True, eq=False)
class Draws:
    positions: np.ndarray  # (draws, 3), means from start to end
    rates: np.ndarray  # (draws,), likewise
    histories: np.ndarray  # (fewer draws, steps), the rate in each step


def widened(sizes: Sizes) -> Sizes:
    """The errors that the intervals allow for."""
    return sizes._replace(lasting=WIDENING * sizes.lasting, wandering=WIDENING * sizes.wandering)


def draw_leak(model: Linearised, misfit: Misfit, number: int, random: np.random.Generator) -> Draws:
    leak, sites = model.leaks[number], model.survey.footprints.sites
    own, slopes = slice(*model.starts[number : number + 2]), misfit.whiten(model.slopes.copy())
    covariance = np.linalg.inv(np.eye(slopes.shape[1]) + slopes.T @ slopes)[own, own]
    root = np.linalg.cholesky(covariance) * model.spreads[own, None]
    changes = random.standard_normal((SHAPES // 2, len(root))) @ root.T
    shapes = [leak.with_parameters(leak.parameters + each) for each in (*changes, *-changes)]

    if leak.moves or leak.log_size:
        means = _slopes_of_means(leak, 1e-3 * np.linalg.norm(root, axis=1)) @ root
        offsets = random.standard_normal((DRAWS, len(root))) @ means.T
        positions = leak.mean_position() + offsets[:, 1:]
        rates = leak.mean_rate() * np.exp(offsets[:, 0])
    else:
        sharpest = np.sqrt(np.linalg.eigvalsh((root @ root.T)[(leak.position_slice,) * 2])[0])
        positions, rates = _Landscape(model, misfit, number, slopes).draw(sharpest, random)

    cell = sites.size_at(model.responses[number].cells).mean()
    positions = positions + POSITION_FLOOR * cell * random.standard_normal(positions.shape)
    rates = rates * np.exp(RATE_FLOOR * random.standard_normal(DRAWS))
    histories = np.array([each.rates() / max(each.mean_rate(), 1e-30) for each in shapes])
    histories *= rates[:: DRAWS // SHAPES, None]
    return Draws(np.clip(positions, sites.lower, sites.upper), rates, histories)


def _slopes_of_means(leak: Leak, steps: np.ndarray) -> np.ndarray:
    """(4, parameters): of the mean rate's logarithm, and of the mean position."""

    def means(change: np.ndarray) -> np.ndarray:
        moved = leak.with_parameters(leak.parameters + change)
        return np.append(np.log(moved.mean_rate()), moved.mean_position())

    return np.column_stack([means(each) - means(-each) for each in np.diag(steps)]) / (2 * steps)


class _Landscape:
    """The posterior of one still leak's position and rate, with all other parameters let go."""

    def __init__(self, model: Linearised, misfit: Misfit, number: int, slopes: np.ndarray) -> None:
        self._leak, self._survey = leak, survey = model.leaks[number], model.survey
        first, place, slopes = model.starts[number], leak.position_slice, slopes.copy()
        spreads, own = model.spreads[first:][: place.stop], slopes[:, first] / RATE_SPREAD
        # Changes of shape are made to keep the mean rate, which is then the one free factor.
        of_mean = _slopes_of_means(leak, 1e-6 * spreads)[0] * spreads
        slopes[:, first : first + place.stop] -= np.outer(own, of_mean)
        slopes[:, first + place.start : first + place.stop] = 0

        discount = Discount(slopes)
        left = misfit.whiten(model.signal.residuals.flatten()) + own + slopes @ model.pulls
        self._left = discount(left).astype(np.float32)
        footprints, rates = survey.footprints, leak.rates() / leak.mean_rate()
        self._responses = np.empty((len(footprints.sites.kept), footprints.size), np.float32)
        for k in range(0, len(self._responses), CHUNK):
            rows = slice(k, k + CHUNK)
            self._responses[rows] = discount(misfit.whiten(footprints.summed(rates, rows))).T

    def draw(self, sharpest: float, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        centres, sides, masses, fits = self._boxes(sharpest)
        chosen = np.searchsorted(softmax(masses).cumsum(), (np.arange(DRAWS) + 0.5) / DRAWS)
        positions = centres[chosen] + sides[chosen] * random.uniform(-0.5, 0.5, (DRAWS, 3))
        rates, weights = self._over_rates(fits[chosen])
        below = softmax(weights, axis=1).cumsum(axis=1) < random.uniform(size=(DRAWS, 1))
        return positions, rates[np.arange(DRAWS), np.minimum(below.sum(axis=1), rates.shape[1] - 1)]

    def _boxes(self, sharpest: float) -> tuple[np.ndarray, ...]:
        """Boxes that fill the region, smallest where the posterior is, and its logarithm."""
        sites, best = self._survey.footprints.sites, self._leak.path[0]
        extent = sites.upper - sites.lower
        counts = np.ceil(extent / np.cbrt(extent.prod() / FIRST_BOXES)).astype(int)
        centres = sites.lower + (np.array(list(np.ndindex(*counts))) + 0.5) * extent / counts
        sides = np.tile(extent / counts, (len(centres), 1))
        heights, fits = self._heights(centres)
        peak = self._heights(np.clip(best, sites.lower, sites.upper)[None], anywhere=True)[0][0]
        for _ in range(ROUNDS):
            # A large box may hide a sharp peak, so a low centre counts against it less.
            trust = 1 / (1 + np.sum(sides**2, axis=1) / (6 * sharpest) ** 2)
            urgency = np.log(sides).sum(axis=1) + trust * (heights - max(peak, heights.max()))
            urgency[(abs(centres - best) <= sides).all(axis=1) & (trust < 0.9)] = np.inf
            split = np.argsort(-urgency, kind="stable")[:SPLITS]
            inner = (centres[split, None] + OCTANTS * sides[split, None]).reshape(-1, 3)
            parts = inner, np.repeat(sides[split] / 2, 8, axis=0), *self._heights(inner)
            centres, sides, heights, fits = (
                np.concatenate([np.delete(old, split, axis=0), new])
                for old, new in zip((centres, sides, heights, fits), parts, strict=True)
            )
        return centres, sides, heights + np.log(sides).sum(axis=1), fits

    def _heights(self, points: np.ndarray, anywhere: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's logarithm, and the match and the size of a unit leak's readings."""
        weights, distances = self._survey.footprints.sites.interpolation(points)
        responses = weights @ self._responses
        sizes = np.sqrt(np.einsum("pr,pr->p", responses, responses, dtype=float)) + 1e-30
        fits = np.column_stack([responses @ self._left / sizes, sizes])
        heights = logsumexp(self._over_rates(fits)[1], axis=1)
        return np.where(anywhere | (distances == 0), heights, -1e12), fits

    def _over_rates(self, fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(points, rates): rates around the best that leave some trace, and their log weights."""
        matches, sizes = fits.T[:, :, None]
        traces = np.maximum(matches - 4, 1) + np.linspace(0, 8, 41)
        pulls = np.log(traces / sizes / self._survey.typical_rate) / RATE_SPREAD
        return traces / sizes, traces * matches - (traces**2 + pulls**2) / 2 - np.log(traces)
