"""How sure the answer is: joint draws of all parameters.

They are normal around the best fit, after Laplace. A still source's place and the scale of its
rates are then drawn again without that assumption, so that a ridge or a second place shows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from ..runtime.errors import shared_map
from .evidence import Laplace, gain_over
from .fit import fitted
from .importance import Gaussian, importance_draws
from .linearised import Linearisation
from .parameters import Parameters
from .priors import RATE_SPREAD, UNIFORM, candidate_priors, log_place_priors
from .proposals import Proposals
from .scan import strongest
from .site import Explanation, Site

DRAWS = 1600
RIVAL = 12.0  # another place is sampled too, unless its evidence is lower by this


class Posterior(NamedTuple):
    parameters: Parameters
    draws: np.ndarray  # (draws, parameters), in their own units
    are_converged: list[bool]  # for each source


def posterior(site: Site, best: Explanation, random: np.random.Generator) -> Posterior:
    laplace = Laplace(Linearisation(site, best, site.spans_of(best.sources)))
    # The shared errors widen the draws, but are known too poorly to move them.
    laplace.slope[laplace.parameters.size :] = 0
    normal = random.standard_normal((len(laplace.precision), DRAWS // 2))
    shifts = laplace.shifts(normal)
    shifts = (np.vstack([shifts, -shifts]) + laplace.mean)[:, : laplace.parameters.size]
    draws = laplace.parameters.values(laplace.parameters.first + shifts)

    still = [k for k, source in enumerate(best.sources) if not source.moves]
    streams, are_converged = random.spawn(len(best.sources)), [True] * len(best.sources)
    sampled = shared_map(site.comm, lambda k: _Place(laplace, k).draws(streams[k]), still)
    for number, (anchor, found, is_converged) in zip(still, sampled, strict=True):
        indices, are_converged[number] = laplace.parameters.sources[number], is_converged
        # By rank, so that an error in the rate that all sources share stays shared.
        found = found[found[:, 3].argsort()][draws[:, anchor].argsort().argsort()]
        change = found[:, 3] - draws[:, anchor]
        draws[:, [each[0] for each in indices.rates]] += change[:, None]
        draws[:, indices.path] = found[:, :3]
    return Posterior(laplace.parameters, draws, are_converged)


class _Place:
    """The posterior of one source's x, y, z and log-rate, with all else integrated out linearly.

    The rate is that of its best seen release, the `anchor`, which takes the others along.
    """

    def __init__(self, laplace: Laplace, number: int) -> None:
        self._laplace, self._number, self._site = laplace, number, laplace.site
        self._source, indices = laplace.now.sources[number], laplace.parameters.sources[number]
        levels = [each[0] for each in indices.rates]
        self._release = int(laplace.precision.diagonal()[levels].argmax())
        self._own = np.append(indices.path, levels[self._release])
        self._log_rates = np.array([each.log_rate[0] for each in self._source.releases])

        self._rest = np.setdiff1d(np.arange(len(laplace.precision)), self._own)
        self._root = np.linalg.cholesky(laplace.precision[np.ix_(self._rest, self._rest)])
        self._spans = {}
        for k in self._site.spans_of([self._source]):
            span, own = laplace.span(k), self._site.respond(self._source, k, laplace.now).values
            single = span.jacobian.astype(np.float32), (span.values - own).astype(np.float32)
            self._spans[k] = span._replace(jacobian=single[0], values=single[1])
        self._strongest = strongest(self._site, self._source, list(self._spans))[0]

    def draws(self, random: np.random.Generator) -> tuple[int, np.ndarray, bool]:
        """The anchor's index, (draws, 4), and whether the sampler passed its check."""
        site, laplace, spreads = (
            self._site,
            self._laplace,
            self._laplace.parameters.spreads[self._own],
        )
        columns = np.eye(len(laplace.precision))[:, self._own]
        covariance = cho_solve(cho_factor(laplace.precision), columns)[self._own]
        centre = np.append(self._source.path[0], self._log_rates[self._release])
        best = self._unbent(
            centre + laplace.mean[self._own] * spreads, covariance * np.outer(spreads, spreads)
        )
        region, level = site.dispersion.region, self._straightened(centre[None])[0, 3]
        wide = np.diag(np.append((region.upper - region.lower) / UNIFORM, 0.5) ** 2)
        starts = [best, best, best._replace(covariance=4 * best.covariance), *self._rivals()]
        starts.append(Gaussian(np.append((region.upper + region.lower) / 2, level), wide))
        starts[0] = best._replace(mean=np.append(centre[:3], level))
        # A candidate's prior is too narrow for the others to hit.
        places, deviations = candidate_priors(site)
        for k in np.linalg.norm(places - centre[:3], axis=1).argsort()[:3].tolist():
            starts.append(
                Gaussian(np.append(places[k], level), np.diag(np.append(deviations[k], 0.3) ** 2))
            )
        found, is_converged = importance_draws(self._log_density, starts, DRAWS, random)
        distinct, copies = np.unique(found, axis=0, return_inverse=True)
        return self._own[3], self._straightened(distinct, -1)[copies], is_converged

    def _rivals(self) -> list[Gaussian]:
        """Other places that a scan and a fit find."""
        site, best, focus = self._site, self._laplace.now, tuple(self._spans)
        if len(focus) > 3:
            return []
        found = []
        for sources in Proposals(site, best).elsewhere(self._number):
            fit = fitted(site, replace(best, sources=sources), focus, 2)
            counts = [[len(each.releases) for each in own.sources] for own in (fit, best)]
            if counts[0] == counts[1] and gain_over(site, fit, best, focus) > -RIVAL:
                other = Laplace(Linearisation(site, fit, focus))
                indices, parameters = other.parameters.sources[self._number], other.parameters
                own = np.append(indices.path, indices.rates[self._release][0])
                covariance = np.linalg.inv(other.precision)[np.ix_(own, own)]
                covariance *= np.outer(*[parameters.spreads[own]] * 2)
                mean = parameters.values(parameters.first)[own]
                found.append(self._unbent(mean, 2 * covariance))
        return found

    def _coupled(self, number: int, places: np.ndarray) -> np.ndarray:
        site, best, span = self._site, self._laplace.now, self._site.dispersion.spans[number]
        air = best.air_in(number, self._source)
        return site.dispersion.couple(
            span, air, places, self._source.size, self._source.rates(span)
        )

    def _straightened(self, points: np.ndarray, sign: int = 1) -> np.ndarray:
        """With the rate's logarithm plus that of the signal per rate, which the readings fix."""
        values = self._coupled(self._strongest, np.vstack([self._source.path, points[:, :3]]))
        weights = self._site.record.exists[self._site.dispersion.spans[self._strongest]].ravel()
        totals = weights.astype(np.float32) @ abs(values).reshape(len(weights), -1) + 1e-35
        return points + np.outer(np.log(totals[1:] / totals[0] + 1e-3), [0, 0, 0, sign])

    def _unbent(self, mean: np.ndarray, covariance: np.ndarray) -> Gaussian:
        """A normal distribution, as it is after `_straightened`."""
        steps = np.sqrt(covariance.diagonal()) / 4
        centre, *around = self._straightened(
            np.vstack([mean, mean + np.diag(steps), mean - np.diag(steps)])
        )
        slopes = (np.array(around[:4]) - around[4:]).T / (2 * steps)
        region = self._site.dispersion.region
        # Along a direction that the readings leave open, the region's size is the limit.
        limits = np.diag(np.append(region.upper - region.lower, np.inf) ** -2.0 * 4)
        return Gaussian(
            centre, np.linalg.inv(np.linalg.inv(slopes @ covariance @ slopes.T) + limits)
        )

    def _log_density(self, straight: np.ndarray) -> np.ndarray:
        site, region = self._site, self._site.dispersion.region
        found, is_allowed = (
            np.full(len(straight), -np.inf),
            region.breaches(straight[:, :3])[:, 0] == 0,
        )
        if not is_allowed.any():
            return found
        points = self._straightened(straight[is_allowed], -1)
        changes = np.clip(points[:, 3] - self._log_rates[self._release], -15, 15)
        scales = (np.exp(changes) / site.knee[:, None]).astype(np.float32)
        costs, slopes = np.zeros(len(points)), np.tile(self._laplace.slope[:, None], len(points))
        for number, span in self._spans.items():
            values = self._coupled(number, points[:, :3]) * scales
            values += (span.values / site.knee).astype(np.float32)[..., None]
            residuals = site.residuals(site.dispersion.spans[number], np.arcsinh(values))
            residuals = span.errors.whiten(np.ascontiguousarray(residuals))
            residuals *= span.weights.astype(np.float32)[..., None]
            change = residuals.reshape(-1, len(points)) - span.residuals.astype(np.float32)[:, None]
            costs += (
                np.einsum("rp,rp->p", change, change, dtype=float) / 2 + span.residuals @ change
            )
            slopes[span.indices] += span.jacobian.T @ change
        gains = solve_triangular(self._root, slopes[self._rest], lower=True, check_finite=False)
        pulls = (self._log_rates[:, None] + changes - np.log(site.typical_rate)) / RATE_SPREAD
        priors = np.logaddexp.reduce(log_place_priors(site, points[:, :3]), axis=0)
        found[is_allowed] = (
            priors - costs + np.sum(gains**2, axis=0) / 2 - np.mean(pulls**2, axis=0) / 2
        )
        return np.where(np.isnan(found), -np.inf, found)
