"""How sure the answer is: joint draws of all parameters.

They are normal around the best fit, after Laplace. A still source's place and the scale of its
rates are then drawn again without that assumption, and from any other place that fits as well.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from ...results.account import COMMON_RANKS, DRAWS
from ...runtime.errors import shared_map
from .evidence import Laplace
from .explanation import Explanation
from .importance import Gaussian, importance_draws
from .linearised import Linearisation
from .parameters import Parameters
from .rivals import LONG, TRUST, inside, mahalanobis, marginal, rivals_of, with_doubt
from .scan import strongest
from .site import Site
from .source_prior import RATE_SPREAD, RELEASE_SPREAD, lift_of, log_place_priors

MANY_READINGS, MOST_EFFORT = 4000, 4
REACH = 5.0  # deviations of Laplace's approximation, within which a linear model of all else holds


class PosteriorDraws(NamedTuple):
    parameters: Parameters
    draws: np.ndarray  # (draws, parameters), in their own units
    are_converged: list[bool]  # for each source


def posterior(site: Site, best: Explanation, random: np.random.Generator) -> PosteriorDraws:
    laplace = with_doubt(Linearisation(site, best, site.spans_of(best.sources)))
    parameters = laplace.parameters
    # A source's releases are alike, which bounds the rate of one that the sensors hardly saw.
    for own in parameters.sources:
        levels = np.array([each[0] for each in own.rates])
        apart = np.eye(len(levels)) - 1 / len(levels)
        laplace.precision[np.ix_(levels, levels)] += (RATE_SPREAD / RELEASE_SPREAD) ** 2 * apart
    # The shared errors widen the draws, but are known too poorly to move them from the best fit.
    shifts = laplace.shifts(random.standard_normal((len(laplace.precision), DRAWS // 2)))
    draws = parameters.values(parameters.first + np.vstack([shifts, -shifts])[:, : parameters.size])

    still = [
        k for k, source in enumerate(best.sources) if not (source.moves or site.is_known(source))
    ]
    streams, are_converged = random.spawn(len(best.sources)), [True] * len(best.sources)
    sampled = shared_map(site.comm, lambda k: _Place(laplace, k).draws(streams[k]), still)
    for number, (anchor, found, is_converged) in zip(still, sampled, strict=True):
        indices, are_converged[number] = parameters.sources[number], is_converged
        # By rank, so that an error in the rate that all sources share stays shared.
        found = found[found[:, 3].argsort()][draws[:, anchor].argsort().argsort()]
        change = found[:, 3] - draws[:, anchor]
        draws[:, [each[0] for each in indices.rates]] += change[:, None]
        draws[:, indices.path] = found[:, :3]
    # An error that scales all readings alike leaves no residual.
    scale = site.priors.errors.scale * random.standard_normal((DRAWS, 1))
    rates = [each[0] for own in parameters.sources for each in own.rates]
    draws[:, rates] += scale
    order = _by_common_error(np.hstack([draws[:, parameters.air], scale]), draws[:, rates])
    return PosteriorDraws(parameters, draws[order], are_converged)


def _by_common_error(causes: np.ndarray, log_rates: np.ndarray) -> np.ndarray:
    """An order of the draws in which those of any two runs on a site share this error."""
    causes = causes - causes.mean(axis=0)
    common = causes @ np.linalg.lstsq(causes, log_rates.mean(axis=1), rcond=None)[0]
    return common.argsort()[COMMON_RANKS]


class _Place:
    """The posterior of one source's x, y, z and log-rate, with all else integrated out linearly.

    The rate is that of its best seen release, which takes the others along.
    """

    def __init__(self, laplace: Laplace, number: int) -> None:
        self._laplace, self._number, self._site = laplace, number, laplace.site
        self._source, indices = laplace.now.sources[number], laplace.parameters.sources[number]
        self._release = int(laplace.precision.diagonal()[[r[0] for r in indices.rates]].argmax())
        self._own, self._normal = marginal(laplace, number, self._release)
        self._log_rates = np.array([each.log_rate[0] for each in self._source.releases])

        self._rest = np.setdiff1d(np.arange(len(laplace.precision)), self._own)
        self._root = np.linalg.cholesky(laplace.precision[np.ix_(self._rest, self._rest)])
        self._spans, self._left = {}, {}
        numbers = self._site.spans_of([self._source])
        for k in numbers if len(numbers) <= LONG else ():
            span, own = laplace.span(k), self._site.respond(self._source, k, laplace.now).values
            single = span.system.astype(np.float32), (span.values - own).astype(np.float32)
            self._spans[k] = span._replace(system=single[0], values=single[1])
            self._left[k] = span.system[0] - laplace.mean[span.indices] @ span.system[1:]
        self._strongest = strongest(self._site, self._source, numbers)[0]
        self._straight = self._unbent(self._normal)

    def draws(self, random: np.random.Generator) -> tuple[int, np.ndarray, bool]:
        """The index of the rate, (draws, 4), and whether the sampler passed its check."""
        rivals = rivals_of(self._laplace, self._number, self._release)
        weights = softmax([0.0, *(TRUST * gain for gain, _ in rivals)])
        counts = np.diff(np.append(0, DRAWS * weights.cumsum()).round()).astype(int)
        parts = [
            inside(self._site, each, n, random)
            for (_, each), n in zip(rivals, counts[1:], strict=True)
        ]
        if not self._spans or counts[0] < DRAWS / 10:
            return (
                self._own[3],
                np.vstack([inside(self._site, self._normal, counts[0], random), *parts]),
                True,
            )
        starts = [
            self._straight._replace(covariance=n * self._straight.covariance) for n in (1, 1, 3)
        ]
        # Few readings give the widest intervals, and the cheapest draws.
        effort = min(MANY_READINGS / sum(s.weights.size for s in self._spans.values()), MOST_EFFORT)
        found, is_converged = importance_draws(self._log_density, starts, counts[0], random, effort)
        distinct, copies = np.unique(found, axis=0, return_inverse=True)
        return (
            self._own[3],
            np.vstack([self._straightened(distinct, -1)[copies], *parts]),
            is_converged,
        )

    def _coupled(self, number: int, places: np.ndarray) -> np.ndarray:
        dispersion, source = self._site.dispersion, self._source
        span, air = dispersion.spans[number], self._laplace.now.air_in(number)
        return dispersion.couple(span, air, places, source.size, source.rates(span))

    def _straightened(self, points: np.ndarray, sign: int = 1) -> np.ndarray:
        """With the rate's logarithm plus that of the signal per rate, which the readings fix."""
        values = self._coupled(self._strongest, np.vstack([self._source.path, points[:, :3]]))
        weights = self._site.record.exists[self._site.dispersion.spans[self._strongest]].ravel()
        totals = weights.astype(np.float32) @ abs(values).reshape(len(weights), -1) + 1e-35
        return points + np.outer(np.log(totals[1:] / totals[0] + 1e-3), [0, 0, 0, sign])

    def _unbent(self, normal: Gaussian) -> Gaussian:
        """As it is after `_straightened`."""
        mean, steps = normal.mean, np.diag(np.sqrt(normal.covariance.diagonal()) / 20)
        centre, *around = self._straightened(np.vstack([mean, mean + steps, mean - steps]))
        derivatives = (np.array(around[:4]) - around[4:]).T / (2 * steps.diagonal())
        return Gaussian(centre, derivatives @ normal.covariance @ derivatives.T)

    @np.errstate(
        over="ignore", invalid="ignore"
    )  # at a place that no sensor sees; it gets no weight
    def _log_density(self, straight: np.ndarray) -> np.ndarray:
        site, found = self._site, np.full(len(straight), -np.inf)
        is_allowed = site.dispersion.region.violations(straight[:, :3])[:, 0] == 0
        is_allowed &= mahalanobis(straight, self._straight) < REACH
        if not is_allowed.any():
            return found
        points = self._straightened(straight[is_allowed], -1)
        changes = np.clip(points[:, 3] - self._log_rates[self._release], -15, 15)
        # The air makes up for a change of the whole signal, so both must be linear alike.
        rises = (straight[is_allowed, 3] - self._straight.mean[3]).astype(np.float32)
        scales = (np.exp(changes - rises) / site.linear_width[:, None]).astype(np.float32)
        costs, derivatives = (
            np.zeros(len(points)),
            np.zeros((len(self._laplace.slope), len(points))),
        )
        asinh = _quick_asinh if site.priors.errors.is_skewed else np.arcsinh
        for number, span in self._spans.items():
            own = self._coupled(number, points[:, :3]) * scales
            values = own + (span.values / site.linear_width).astype(np.float32)[..., None]
            modelled = asinh(values) + rises * own / np.sqrt(1 + values * values)
            residuals = site.residuals(site.dispersion.spans[number], modelled)
            change = span.errors.whiten_places(residuals, np.ones(span.weights.shape))
            change *= span.weights.astype(np.float32).reshape(-1, 1)
            change -= span.system[0, :, None]
            costs += np.einsum("rp,rp->p", change, change, dtype=float) / 2
            costs += self._left[number] @ change
            derivatives[span.indices] += span.system[1:] @ change
        gains = solve_triangular(
            self._root, derivatives[self._rest], lower=True, check_finite=False
        )
        pulls = (self._log_rates[:, None] + changes - np.log(site.typical_rate)) / RATE_SPREAD
        lift = lift_of(site, self._source, changes)
        priors = np.logaddexp.reduce(log_place_priors(site, points[:, :3], lift), axis=0)
        found[is_allowed] = priors - costs + (np.sum(gains**2, 0) - np.mean(pulls**2, 0)) / 2
        return np.where(np.isnan(found), -np.inf, found)


def _quick_asinh(values: np.ndarray) -> np.ndarray:
    """For values that are not negative, to the rounding of 1. On most processors NumPy has vector
    code for the logarithm, and none for asinh or log1p."""
    return np.log(values + np.sqrt(1 + values * values))
