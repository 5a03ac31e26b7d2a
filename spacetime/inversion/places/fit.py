"""The histories that fit the data best, with the errors and the smoothness that suit them.

The cost is |W (d - F r)|^2 + beta_time |dr/dt|^2 + beta_rate |r|^2 for rates r >= 0, where W makes
the data's errors independent and of unit size. This is the paper's H1-L2 penalty at each place. Its
weights are the same for all places, and are updated as the errors are. So the size of the
histories together is no cause for a penalty, and that one direction is left nearly free.
"""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from ...forms.equations import TIME_MASS, TIME_STIFFNESS
from ...solvers.tensor.system import tridiagonal
from ..corrections import DEVIATIONS
from .bounded import BoundedCost
from .data import Data
from .errors import Errors

FIRST_MEMORY = 0.1  # the time over which a rate is correlated, as a share of the duration
# The prior lets a steady release at the best seen place be this many of its standard errors.
LEAST_SIGNAL = 30.0
# Directions of the prior that are weaker than this share of the data's hold would be rounding.
LEAST_HOLD = 1e-11
ROUNDS = 3


class Prior:
    """The penalty of one place's history, whose knots are `interval` apart."""

    def __init__(self, knots: int, interval: float) -> None:
        rules = (TIME_STIFFNESS, TIME_MASS) if knots > 1 else (TIME_MASS,)
        self._parts = np.array([tridiagonal(r.bands(interval, knots - 1)).toarray() for r in rules])
        self._memories = interval / 2, interval * max(knots - 1, 1)
        self.knots, self.memory = knots, FIRST_MEMORY * self._memories[1] if knots > 1 else 0.5
        self.size: float | None = None  # the deviation of a rate

    @property
    def weights(self) -> np.ndarray:
        """Those of an Ornstein-Uhlenbeck process with that deviation and that memory."""
        assert self.size is not None
        return np.array([self.memory, 1 / self.memory])[-len(self._parts) :] / (2 * self.size**2)

    def matrix(self, places: int) -> np.ndarray:
        return np.kron(np.eye(places), np.tensordot(self.weights, self._parts, 1))

    def update(self, rates: np.ndarray, covariance: np.ndarray) -> None:
        """From the mean and the covariance of the posterior without the bound."""
        if not rates.any():
            return
        by_place, count = rates.reshape(-1, self.knots), len(rates) // self.knots
        own = np.einsum("pipj->ij", covariance.reshape(2 * (count, self.knots)))
        explained = count * np.linalg.inv(self.matrix(1)) - own
        factors = [
            np.sum(explained * part) / np.sum(by_place @ part * by_place) for part in self._parts
        ]
        weights = self.weights * np.clip(factors, 0.01, 100)
        if self.knots > 1:
            self.memory = float(np.clip(np.sqrt(weights[0] / weights[1]), *self._memories))
        weight = weights[0] / self.memory if self.knots > 1 else weights[0] * self.memory
        self.size = float((2 * weight) ** -0.5)


class Explanation:
    """The best histories at some of the places. All is whitened, and without backgrounds.

    `rates` has a value for each knot of every place, and `residuals` are the data less the model.
    """

    def __init__(
        self,
        matrix: np.ndarray,
        data: np.ndarray,
        prior: Prior,
        is_used: np.ndarray,
        guess: np.ndarray,
    ) -> None:
        self.is_used, self.columns = is_used, np.repeat(is_used, prior.knots)
        self._whole, self._data, self._prior = matrix, data, prior
        self.matrix = matrix[:, self.columns]
        self._hold = self.matrix.T @ self.matrix
        penalty, self.load = prior.matrix(int(is_used.sum())), self.matrix.T @ data
        self.hessian = self._hold + penalty + np.diag(LEAST_HOLD * self._hold.diagonal())
        shrunk = BoundedCost(self.hessian, self.load, guess[self.columns]).best
        # Of the penalty's n units, one is left to act on the histories' common size.
        pull = penalty @ shrunk
        self.hessian -= np.outer(pull, pull) / (1 + pull @ shrunk)
        self.cost = BoundedCost(self.hessian, self.load, shrunk)
        self.rates = np.zeros(matrix.shape[1])
        self.rates[self.columns] = self.cost.best
        self.residuals = data - self.matrix @ self.cost.best
        self.misfit = float(self.residuals @ self.residuals)

    def at(self, is_used: np.ndarray) -> "Explanation":
        return Explanation(self._whole, self._data, self._prior, is_used, self.rates)

    def doubting(self, tangents: np.ndarray) -> "Explanation":
        """With a standard normal multiple of each of these columns as a further error."""
        vectors, sizes, _ = np.linalg.svd(tangents, full_matrices=False)
        shares = vectors * (1 - 1 / np.hypot(1, sizes))
        matrix, data = (each - shares @ (vectors.T @ each) for each in (self._whole, self._data))
        return Explanation(matrix, data, self._prior, self.is_used, self.rates)

    def refitted(self, changes: np.ndarray) -> np.ndarray:
        """(used knots, columns): how the rates above zero follow these changes of the data."""
        return self.cost.solve_free(self.matrix.T @ changes)

    def determined(self, weights: np.ndarray) -> np.ndarray:
        """For each used place alone: the share of a sum's prior variance that the data remove."""
        knots, penalty = self._prior.knots, self._prior.matrix(1)
        blocks = (slice(first, first + knots) for first in range(0, len(self._hold), knots))
        left = [
            weights @ np.linalg.solve(self._hold[own, own] + penalty, weights) for own in blocks
        ]
        return 1 - np.array(left) / (weights @ np.linalg.solve(penalty, weights))

    @cached_property
    def freedoms(self) -> np.ndarray:
        """For each place, how many independent patterns of noise its history would fit."""
        by_knot = np.zeros(len(self.rates))
        by_knot[self.columns] = self.cost.solve_free(self._hold).diagonal()
        return by_knot.reshape(len(self.is_used), -1).sum(axis=1)


class Trial(NamedTuple):
    found: Explanation
    deviance: float  # -2 ln(likelihood), up to a constant
    signals: np.ndarray  # for each place, the size of what it adds to the data


class Fitter:
    """Keeps the errors, the prior and the rates from one transport to the next."""

    _matrix: np.ndarray
    _given: np.ndarray

    def __init__(self, data: Data, places: int, knots: int, interval: float) -> None:
        self._data, self.errors, self.prior = data, Errors(data), Prior(knots, interval)
        self._rates = np.zeros(places * knots)

    def fit(self, matrix: np.ndarray, given: np.ndarray, is_used: np.ndarray) -> Explanation:
        """For the responses `matrix`, beside what is `given`."""
        self._matrix, self._given = matrix, given
        return self._fit(is_used, keeps_prior=False)

    def apart(self) -> "Fitter":
        """One whose fits leave this as it is."""
        other = copy(self)
        other.errors, other.prior = copy(self.errors), copy(self.prior)
        return other

    def trial(self, is_used: np.ndarray, tangents: np.ndarray, by_sensor: np.ndarray) -> "Trial":
        """These places with the errors that suit them. This fitter stays as it is.

        The data may also change by a standard normal multiple of each of the `tangents`, and
        of those that are marked `by_sensor`, by a smaller one at each sensor alone.
        """
        other, tangents = self.apart(), tangents * is_used.any()  # with no plume, none can be off
        if by_sensor.any():
            other.errors.tangents = tangents[:, by_sensor] / DEVIATIONS["speed"]
            other.errors.follow(self._given + self._matrix @ self._rates)
        found = other._fit(is_used, keeps_prior=True).doubting(other.whitened(tangents))
        by_place = (self._matrix * found.rates).reshape(len(self._matrix), len(is_used), -1)
        deviance = found.misfit + other.errors.log_determinant
        return Trial(found, deviance, np.linalg.norm(by_place.sum(axis=2), axis=0))

    def _fit(self, is_used: np.ndarray, keeps_prior: bool) -> Explanation:
        columns = np.column_stack([self._matrix, self._data.values - self._given])
        for left in reversed(range(ROUNDS)):
            whitened = self.whitened(columns)
            matrix, data = whitened[:, :-1], whitened[:, -1]
            self._bound_size(matrix, data)
            found = Explanation(matrix, data, copy(self.prior), is_used, self._rates)
            self._rates = found.rates
            if left:
                self._update_errors(found)
                if not keeps_prior:
                    covariance = np.linalg.inv(found.hessian)
                    self.prior.update(covariance @ found.load, covariance)
        return found

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Without what unknown backgrounds could explain."""
        whitened, patterns = self.errors.whitened(columns), self._backgrounds()
        return whitened - patterns @ (patterns.T @ whitened)

    def backgrounds(self, residuals: np.ndarray) -> np.ndarray:
        """What the likeliest backgrounds add to each datum."""
        whitened = self.errors.whitened(np.column_stack([self._data.backgrounds, residuals]))
        return self._data.backgrounds @ np.linalg.lstsq(whitened[:, :-1], whitened[:, -1])[0]

    def _backgrounds(self) -> np.ndarray:
        patterns = self._data.backgrounds
        return orth(self.errors.whitened(patterns)) if patterns.size else patterns

    def _bound_size(self, matrix: np.ndarray, data: np.ndarray) -> None:
        """Readings that show nothing must not shrink the prior until it rules out a release."""
        steady = matrix.reshape(len(matrix), -1, self.prior.knots).sum(axis=2)
        seen = np.linalg.norm(steady, axis=0).max() or 1.0
        self.prior.size = max(self.prior.size or np.linalg.norm(data) / seen, LEAST_SIGNAL / seen)

    def _update_errors(self, found: Explanation) -> None:
        free = found.cost.best > 0
        covariance = np.linalg.inv(found.hessian[np.ix_(free, free)])
        matrix = found.matrix[:, free]
        leverages = np.sum(matrix @ covariance * matrix, axis=1)
        leverages += np.sum(self._backgrounds() ** 2, axis=1)
        self.errors.update(found.residuals, leverages)
        self.errors.follow(self._given + self._matrix @ found.rates)
