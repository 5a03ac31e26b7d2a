"""The errors of the data: the sensors' noise, and the model's own error at each sensor.

At one sensor, for the modelled values m at the times t, their covariance is

    noise * diag(stated variances) + model * (m m^T + e e^T rho + sum u u^T).

So the model may be off by a steady factor, and by a share that wanders. Half of that share is new
at each datum, and half has the correlation exp(-|t - t'| / tau): together they make rho. tau is a
quarter of the time that the plume takes to pass, and e the root mean square of m over such a time.

Each u is m delayed by an exponential time. Real ground and real rivers hold back some of what
passes and give it up slowly, which must not pass for a release further down.

A Gaussian plume's edge changes more with its width than its middle does. So the model's part is
(1 + ln r)^2 times as large, where r is the highest peak over that sensor's.

Both factors are fitted to the residuals (Fellner, Technometrics 28, 1986; Schall, Biometrika 78,
1991).
"""

from itertools import pairwise

import numpy as np

from .data import Data

# The model's error as a share of its values: the first guess, the least and the most.
FIRST_SHARE, LEAST_SHARE, MOST_SHARE = 0.1, 0.01, 0.5
# Of the largest reading: no datum is surer than this, whatever noise is stated.
LEAST_NOISE = 1e-4
DELAYS = (1, 4, 16)  # in units of tau
UPDATES = 10


class Errors:
    """`noise` and `model` are the two factors. Any `tangents` join the shapes u: the flow, the
    mixing and the mesh may be off by more on one sensor's path than on another's."""

    def __init__(self, data: Data) -> None:
        self._data, self.noise, self.model = data, 1.0, FIRST_SHARE**2
        self.tangents = np.zeros((len(data.values), 0))
        self._size = np.ptp(data.values) or abs(data.values).max() or 1.0
        self._least_noise = 1.0 if data.readings.states_noise else (100 * LEAST_NOISE) ** 2
        self._edges = np.flatnonzero(np.diff(data.sensors, prepend=-1, append=-1))
        floors = np.minimum.reduceat(data.values, self._edges[:-1])
        if not data.backgrounds.size:
            floors[:] = 0
        self.follow(data.values - np.repeat(floors, np.diff(self._edges)))
        # Errors in the shape of the readings themselves would explain them without any release.
        self._spectrum[:] = 0

    @property
    def variances(self) -> np.ndarray:
        return self.noise + self.model * self._spectrum

    @property
    def log_determinant(self) -> float:
        """Of the covariance."""
        return float(np.sum(np.log(self.variances * self._stated)))

    def follow(self, modelled: np.ndarray) -> None:
        """Shapes the errors after these values of the model."""
        data = self._data
        stated = data.stated_variances(modelled) + (LEAST_NOISE * self._size) ** 2
        if not data.readings.states_noise:
            stated = (self._size / 100) ** 2 / data.counts
        blocks, spectra = [], []
        for own in (slice(*ends) for ends in pairwise(self._edges)):
            scales = 1 / np.sqrt(stated[own])
            covariance = _model_covariance(data.times[own], modelled[own])
            peak = abs(modelled[own]).max()
            covariance *= (1 + np.log(abs(modelled).max() / peak)) ** 2 if peak else 0
            covariance += self.tangents[own] @ self.tangents[own].T
            spectrum, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
            blocks.append(vectors.T * scales)
            spectra.append(np.maximum(spectrum, 0))
        self._blocks, self._spectrum, self._stated = blocks, np.concatenate(spectra), stated

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """From (data, columns), those whose errors are independent and of unit size."""
        parts = zip(self._blocks, pairwise(self._edges), strict=True)
        rotated = np.vstack([block @ columns[first:last] for block, (first, last) in parts])
        return rotated / np.sqrt(self.variances)[:, None]

    def update(self, residuals: np.ndarray, leverages: np.ndarray) -> None:
        """From whitened residuals, and the share of each datum's error that the fit takes up."""
        squares, left = residuals**2 * self.variances, np.maximum(1 - leverages, 1e-6)
        for _ in range(UPDATES):
            variances, factors = self.variances, []
            for shape in (np.ones(len(left)), self._spectrum):
                expected = shape @ (left / variances)
                factors.append(shape @ (squares / variances**2) / expected if expected else 1.0)
            self.noise = max(self.noise * factors[0], self._least_noise)
            self.model = float(np.clip(self.model * factors[1], LEAST_SHARE**2, MOST_SHARE**2))


def _model_covariance(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    spans = np.gradient(times) if len(times) > 1 else 0 * times
    if not spans @ values**2:
        return 2 * np.outer(values, values)
    lasting = (spans @ abs(values)) ** 2 / (spans @ values**2) / 4
    correlation = np.exp(-abs(times[:, None] - times) / lasting)
    near = correlation**2
    envelope = np.sqrt(near @ values**2 / near.sum(axis=1))
    ages, passed = times[:, None] - times, values * spans
    delayed = [
        np.tril(np.exp(-abs(ages) / delay)) @ passed / delay
        for delay in np.multiply(DELAYS, lasting)
    ]
    shapes = np.array([values, *delayed])
    return shapes.T @ shapes + np.outer(envelope, envelope) * (correlation + np.eye(len(times))) / 2
