"""Fitting given sources to the readings of some spans."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from ..priors.protocol import ErrorSizes
from .errors import Errors, Signal, size_cost
from .explanation import Explanation
from .linearised import Linearised, add_products
from .parameters import Parameters
from .site import Site

CONVERGED = 0.05  # the fall in the cost at which a fit stops
WORSE = 10.0  # the rise in the cost for which a round is taken back
FIRST_DAMPING, LONGEST_STEP = 3.0, 1.0  # in prior deviations
SIZE_RANGE = 6.0  # prior deviations
SIZE_GAIN = 10.0  # a fit of the sizes stops at a fiftieth of this, or of what it has gained


class Quadratic:
    """Minus the log-posterior near one point. `errors` are those of this point, unless given."""

    def __init__(
        self, parameters: Parameters, vector: np.ndarray, errors: Sequence[Errors] | None = None
    ) -> None:
        self.parameters, self.vector, self.now = parameters, vector, parameters.explanation(vector)
        self._prior = parameters.prior(vector, self.now)
        self.cost, sums = self._prior[0], np.zeros((parameters.size + 1,) * 2)
        self.errors: list[Errors] = []
        for k, number in enumerate(parameters.focus):
            model = Linearised(parameters, self.now, number)
            self.errors.append(errors[k] if errors else Errors(model.signal, self.now.sizes))
            cost, system, _ = model.whitened(self.errors[-1])
            add_products(system, model.indices, sums)
            self.cost += cost
        self.gradient, self.information = self._prior[1] - sums[-1, :-1], sums[:-1, :-1]

    def step(self, damping: float) -> tuple[np.ndarray, float]:
        """Levenberg and Marquardt's, and the fall in the cost that it promises. One that would
        leave the region is found again, with the walls that it met."""
        hessian, gradient = self.information + self._prior[2], self.gradient
        hessian.flat[:: len(hessian) + 1] += damping + 1e-10 * hessian.diagonal()
        for _ in range(self.parameters.site.dispersion.region.walls_met):
            step = -cho_solve(cho_factor(hessian, check_finite=False), gradient, check_finite=False)
            promised = float(damping * step @ step - step @ gradient) / 2
            step *= min(1, LONGEST_STEP / (abs(step).max() + 1e-300))
            walls = self.parameters.walls(self.vector + step)
            if walls is None or walls[0] < promised / 10:
                break
            hessian, gradient = hessian + walls[2], gradient + walls[1] - walls[2] @ step
        return step, min(promised, -float(step @ self.gradient))


def fitted(
    site: Site,
    guess: Explanation,
    focus: tuple[int, ...],
    rounds: int,
    steps: int = 6,
    with_sizes: bool = False,
) -> Explanation:
    """Each round takes the errors of the present signal, and some Gauss-Newton steps with them.

    Skewed errors grow where a plume only grazes a sensor, so a round that gains with the old ones
    may lose with its own. That one is taken back, or a source would creep to such a place.
    """
    earlier: Quadratic | None = None
    for _ in range(rounds):
        parameters = Parameters(site, guess, focus)
        first = Quadratic(parameters, parameters.first)
        if earlier and site.priors.errors.is_skewed and first.cost > earlier.cost + WORSE:
            return earlier.now
        earlier, last = first, _descended(first, steps)
        guess = site.timing.tidied(last.now)
        if with_sizes and parameters.is_global:
            guess = with_likeliest_sizes(site, guess, focus)
        if first.cost - last.cost < 10 * CONVERGED and guess.sizes == first.now.sizes:
            break
    return guess


def with_likeliest_sizes(site: Site, now: Explanation, focus: Sequence[int]) -> Explanation:
    signals = [Signal.of(site, now, number) for number in focus]
    spans = [(Errors(signal, now.sizes), signal.residuals) for signal in signals]
    prior = site.priors.errors
    typical, spreads = np.log(prior.typical), np.array(prior.spreads)

    def cost(logarithms: np.ndarray) -> float:
        sizes, total = ErrorSizes(*np.exp(logarithms).tolist()), size_cost(site, logarithms)
        for errors, residuals in spans:
            errors.resize(sizes)
            total += errors.weighed(errors.whiten(residuals))[0]
        return total

    bounds = typical[:, None] + SIZE_RANGE * np.outer(spreads, [-1, 1])
    bounds[-1, 0] = 0  # sensors are no better than they are stated or seen to be
    first = cost(np.log(now.sizes))
    found = minimize(
        lambda logarithms: cost(logarithms) - first - SIZE_GAIN,
        np.log(now.sizes),
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 0.02, "gtol": 0.2, "maxiter": 10, "eps": 1e-5},
    )
    return replace(now, sizes=ErrorSizes(*np.exp(found.x).tolist()))


def _descended(now: Quadratic, steps: int) -> Quadratic:
    damping = FIRST_DAMPING
    for _ in range(steps if now.parameters.size and np.isfinite(now.cost) else 0):
        step, promised = now.step(damping)
        if promised < CONVERGED:
            break
        trial = Quadratic(now.parameters, now.vector + step, now.errors)
        if trial.cost < now.cost:
            now, damping = trial, damping / 3
        else:
            # Enough to halve the step that failed.
            damping = max(4 * damping, 2 * promised / (step @ step))
    return now
