"""A quadratic cost of values that are not negative: its least, and the range of a sum of them."""

from functools import cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import brentq, nnls

# A gradient below this share of the largest load is rounding.
ROUNDING = 1e-10
WIDEST_SEARCH = 30  # factors of 4


class BoundedCost:
    """x . H x - 2 b . x, for x >= 0 and a positive definite H. `best` has the least."""

    def __init__(self, hessian: np.ndarray, load: np.ndarray, guess: np.ndarray) -> None:
        self._sizes = np.sqrt(hessian.diagonal())
        self._hessian = hessian / np.outer(self._sizes, self._sizes)
        self._load = load / self._sizes
        self._best = self._least(self._load, guess > 0)
        self.best = self._best / self._sizes
        self.least = self._cost(self._best)

    def solve_free(self, loads: np.ndarray) -> np.ndarray:
        """H^-1 times (values, columns), among the values that are above zero."""
        free, solved = self._best > 0, np.zeros(loads.shape)
        if free.any():
            sizes, factors = self._sizes[free, None], cho_factor(self._hessian[np.ix_(free, free)])
            solved[free] = cho_solve(factors, loads[free] / sizes) / sizes
        return solved

    def furthest(self, weights: np.ndarray, allowed: float) -> float:
        """The greatest weights . x among the x that cost at most `allowed` more than the least.

        Where the bound does not act, that is the Gaussian's quantile sqrt(allowed). The x is the
        least of the cost with a price on that sum, which is searched for.
        """
        weights, is_free = weights / self._sizes, self._best > 0

        @cache
        def priced(log_price: float) -> np.ndarray:
            values = self._least(self._load + np.exp(log_price) * weights, is_free)
            is_free[:] = values > 0
            return values

        def excess(log_price: float) -> float:
            return np.sqrt(max(self._cost(priced(log_price)) - self.least, 0) / allowed) - 1

        is_falling = (weights <= 0).all()
        if is_falling and not weights @ self._best:
            return 0.0
        response = self.solve_free((weights * self._sizes)[:, None])[:, 0] * self._sizes
        low = high = np.log(allowed / (weights @ response or weights @ weights)) / 2
        for _ in range(WIDEST_SEARCH):
            if excess(high) < 0 and is_falling and not weights @ priced(high):
                return 0.0
            if excess(high) < 0:
                low, high = high, high + np.log(4)
            elif excess(low) > 0:
                low, high = low - np.log(4), low
            else:
                break
        found = brentq(excess, low, high, xtol=0.003) if low < high else low
        return float(weights @ priced(found))

    def draws(self, count: int) -> np.ndarray:
        """(count, values): the least of costs whose data and whose prior's mean have had their
        noise added (Bardsley and Fox, Inverse Probl. Sci. Eng. 20, 2012)."""
        noise = np.random.default_rng(0).standard_normal((count, len(self._load)))
        loads = self._load + noise @ cholesky(self._hessian)
        return np.array([self._least(load, self._best > 0) for load in loads]) / self._sizes

    def _cost(self, values: np.ndarray) -> float:
        return float(values @ (self._hessian @ values - 2 * self._load))

    def _least(self, load: np.ndarray, is_tried: np.ndarray) -> np.ndarray:
        """Lawson and Hanson's method on a working set, which grows until no other value would."""
        values, is_tried = np.zeros(len(load)), is_tried.copy()
        while True:
            if is_tried.any():
                upper = cholesky(self._hessian[np.ix_(is_tried, is_tried)], check_finite=False)
                target = solve_triangular(upper, load[is_tried], trans="T", check_finite=False)
                values[is_tried] = nnls(upper, target, maxiter=30 * len(target))[0]
            would_grow = load - self._hessian @ values > ROUNDING * abs(load).max(initial=0)
            if not (would_grow & ~is_tried).any():
                return values
            is_tried |= would_grow
