"""Laplace's approximation of the posterior, and the evidence that it gives.

log Z = log p(readings | t) + log p(t) + n/2 log 2 pi - 1/2 log det H, for the best fit t of n
parameters and its Gauss-Newton Hessian H (Kass and Raftery, J. Amer. Statist. Assoc. 90, 1995).
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import pdist

from ..priors.protocol import ErrorSizes
from .errors import Errors, Signal, size_cost, source_correlations
from .explanation import Explanation
from .linearised import MOST_KEPT, Linearisation, add_products
from .site import Site
from .source_prior import FIRST_SOURCE_COST, complexity, source_cost, unevenness_cost

LINEAR_GAIN = 8.0  # the most that a fit is trusted to have left
UPRIGHT = np.array([1, 1, 0.4])  # heights are the harder to tell apart
FEIGNED, NEAR = 0.2, 2.5  # the share of a source's amount, and the resolutions from it
AREA_CAUTION = 4.0  # on the errors while a listed area emits, which is never quite evenly
STEP_COST = 0.07  # so that a faint, even excess is no source, however long it lasts
TAIL = 15.0  # the plume edge over the plume, 2.7 deviations from its axis
PEAK_COST = 1.5  # minus the log-density of a transformed peak that a plume explains


class WhitenedSpan(NamedTuple):
    """A span's residuals and Jacobian, each of unit variance."""

    indices: np.ndarray
    system: np.ndarray  # (1 + indices, readings)
    errors: Errors
    weights: np.ndarray
    values: np.ndarray
    cost: float


class Laplace:
    """In the spans `focus`. The parameters are followed by each source's shared errors: those that
    last for as long as it does, and are alike at neighbouring sensors. A faint further source
    would otherwise fit them."""

    def __init__(
        self,
        models: Linearisation,
        errors: Callable[[int], Errors] | None = None,
        caution: float = 1.0,
    ) -> None:
        """`errors`, by span, take the place of its own. `caution` scales the shared ones."""
        self._models, self._errors, self._caution = models, errors, caution
        self.site, self.now, self.parameters = site, now, parameters = (
            models.site,
            models.now,
            models.parameters,
        )
        focus = models.focus
        self._count = 2 * site.sensor_modes.shape[1]
        self._firsts, size = {}, parameters.size
        for k, source in enumerate(now.sources):
            if any(source.is_in(site.dispersion.spans[number]) for number in focus):
                self._firsts[k], size = size, size + self._count

        self.cost, gradient, hessian = models.prior
        self.precision, self.slope = np.eye(size), np.zeros(size)
        self.precision[parameters.air, parameters.air] = hessian[parameters.air, parameters.air]
        is_held = (hessian.diagonal() > 2) & (np.arange(parameters.size) >= len(parameters.air))
        self._walls = hessian * is_held * is_held[:, None]
        self.slope[: parameters.size] = -gradient
        if len(self._firsts) > 1:
            correlations = source_correlations(site, [now.sources[k] for k in self._firsts])
            shared = slice(parameters.size, size)
            self.precision[shared, shared] = np.kron(
                np.linalg.inv(correlations), np.eye(self._count)
            )
            self.cost += self._count * np.linalg.slogdet(correlations)[1] / 2
        sums = np.zeros((size + 1, size + 1))
        for number in focus:
            span = self.span(number)
            add_products(span.system, span.indices, sums)
            self.cost += span.cost
        self.precision += sums[:-1, :-1]
        self.slope += sums[-1, :-1]
        self.precision.flat[:: size + 1] *= 1 + 1e-10

    @cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.precision)

    @cached_property
    def mean(self) -> np.ndarray:
        """The step to the posterior's centre. Places stay within their region."""
        held, size = self.precision.copy(), self.parameters.size
        held[:size, :size] += self._walls
        return np.linalg.solve(held, self.slope)

    def evidence(self, is_expected: bool = False) -> float:
        """With `is_expected`, what a fit from here would reach if the model were linear."""
        site, size = self.site, self.parameters.size
        if not (np.isfinite(self.cost) and np.isfinite(self.precision).all()):
            return -np.inf
        gain = self.slope @ self.mean / 2
        if not is_expected and size:
            # A long step that the fit itself could not take is not to be had.
            own, precision = self.slope[:size], self.precision[:size, :size] + self._walls
            gain -= max(own @ np.linalg.solve(precision, own) / 2 - LINEAR_GAIN, 0)
        cost = self.cost - gain + np.log(self.root.diagonal()).sum()
        cost += 0 if self._errors else size_cost(site, np.log(self.now.sizes))
        if self.now.sources:
            cost += FIRST_SOURCE_COST
        return float(
            -cost
            - sum(
                source_cost(site, each) + unevenness_cost(site, each) for each in self.now.sources
            )
        )

    def shifts(self, normal: np.ndarray) -> np.ndarray:
        """From standard normal columns to rows of deviations from the mean."""
        return solve_triangular(self.root.T, normal).T

    def span(self, number: int) -> WhitenedSpan:
        model = self._models[number]
        errors = self._errors(number) if self._errors else Errors(model.signal, self.now.sizes)
        cost, system, weights = model.whitened(errors, self._caution)
        shared = [self._firsts[k] + np.arange(self._count) for k in model.active]
        indices, values = np.concatenate([model.indices, *shared]), model.signal.values
        return WhitenedSpan(indices, system, errors, weights, values, cost)


class Contender(Linearisation):
    """An explanation that is compared with others in some spans."""

    @cached_property
    def own_evidence(self) -> float:
        return Laplace(self).evidence()

    @cached_property
    def seen_steps(self) -> int:
        """Summed over its sources: the steps in which each reaches a sensor."""
        count = 0
        for signal in (self[number].signal for number in self.focus):
            least = self.site.clean_air[signal.span] / 2
            count += sum(int((own.values > least).any(axis=1).sum()) for own in signal.responses)
        return count

    def gain_over(self, old: "Contender", is_expected: bool = False) -> float:
        """The logarithm of the odds."""
        site = self.site
        if complexity(site, self.now.sources) >= complexity(site, old.now.sources):
            gain = _cautious_gain(self, old, is_expected)
        else:
            gain = -_cautious_gain(old, self, is_expected)
        return gain if np.isfinite(gain) else -np.inf


def gain_over(site: Site, new: Explanation, old: Explanation, focus: tuple[int, ...]) -> float:
    return Contender(site, new, focus).gain_over(Contender(site, old, focus))


def _cautious_gain(more: Contender, less: Contender, is_expected: bool) -> float:
    """Of the fuller explanation, if both have the plainer one's errors, taken on the high side.

    Errors are never quite what is assumed. What is left of them must not pass for a source, a
    pause or a movement, and no explanation must win by its errors alone.
    """
    site, caution, credits = more.site, _caution(more, less), {}
    sizes, prior = on_the_high_side(site, more.now.sizes, caution), site.priors.errors

    @lru_cache(MOST_KEPT)
    def errors(number: int) -> Errors:
        own, other = less[number].signal, more[number].signal
        further, left = np.maximum(other.values - own.values, 0), other.spikes
        is_aside = own.spikes | left
        if prior.is_skewed:
            clean = site.clean_air[own.span]
            # A plume's far tail is known so poorly that it could explain anything.
            is_tail = (other.plume_edge - own.plume_edge > TAIL * further) & (
                further > own.values + clean
            )
            is_tail &= site.record.excess[own.span] > further / 2
            is_aside, left = is_aside | is_tail, left | (is_tail & own.spikes)
        credits[number] = (int(own.spikes.sum()) - int(left.sum())) * (site.spike_cost - PEAK_COST)
        return Errors(own, sizes, further, is_aside)

    first, second = (Laplace(each, errors, caution).evidence(is_expected) for each in (more, less))
    return first - second + sum(credits.values()) - STEP_COST * (more.seen_steps - less.seen_steps)


def beside(signal: Signal, fitted: ErrorSizes) -> ErrorSizes:
    """The errors through which a further source must show."""
    site = signal.site
    if any(map(site.is_even, signal.sources)):
        return on_the_high_side(site, fitted, AREA_CAUTION)
    return fitted._replace(noise=fitted.noise * site.priors.errors.noise_caution)


def on_the_high_side(site: Site, fitted: ErrorSizes, caution: float) -> ErrorSizes:
    prior = site.priors.errors
    raised = ErrorSizes(*caution * np.maximum(fitted, prior.typical))
    return raised._replace(noise=fitted.noise * prior.noise_caution)


def _caution(more: Contender, less: Contender) -> float:
    """The factor on the model's errors. Those of a source can feign a small one or a near one, but
    no other. Those of a listed area can feign any."""
    site, sources, plainer = more.site, more.now.sources, less.now.sources
    excess = site.priors.errors.caution - 1
    if len(sources) <= max(len(plainer), 1):
        return 1 + excess / 2
    if any(
        site.is_even(each) and not site.spans_touched(each).isdisjoint(less.focus)
        for each in plainer
    ):
        return AREA_CAUTION
    if not excess:
        return 1.0
    amounts = [each.rates(site.whole).sum() for each in sources]
    gap = pdist([s.place() * UPRIGHT for s in sources]).min() / site.dispersion.region.resolution
    return 1 + excess / (1 + min(min(amounts) / max(amounts) / FEIGNED, (gap / NEAR) ** 2) ** 4)
