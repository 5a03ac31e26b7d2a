"""How far readings and model may differ: noise, the model's own error, and backgrounds.

The model's error follows the modelled signal. If it followed the readings, it could explain any
leak away. docs/leaks.md gives the formula.
"""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..solvers.tensor.compiler import Record
from .leak import Leak, Response
from .survey import Survey


class Sizes(NamedTuple):
    lasting: float  # the share of a leak's signal by which a sensor far from it is off throughout
    wandering: float  # the share of its whole signal that comes and goes
    timing: float  # the share of a step by which changes come early or late
    absolute: float  # noise beyond the stated, in shares of the largest datum
    relative: float


# These and the constants below were measured on closed-form plumes; see docs/leaks.md.
TYPICAL = Sizes(0.02, 0.02, 0.1, 1e-4, 0.005)
# The prior deviations of their logarithms.
SPREADS = np.array(Sizes(0.4, 0.5, 0.5, 4.0, 2.0))
BOUNDS = np.log([Sizes(0.01, 5e-3, 0.01, 1e-6, 1e-3), Sizes(0.1, 1, 0.5, 3, 1)]).T
# Within this many cells of a leak, the mesh's error grows as one over the distance squared.
NEAR, MOST_GROWTH = 5.0, 20.0
# Below this share of the typical signal, the error falls only as the signal's square root.
FAINT = 0.3
# Errors are forgotten over this many steps, and once a leak has moved this many cells.
MEMORY_STEPS, MEMORY_CELLS = 8.0, 1.5
BACKGROUND_SPREAD = 5.0
WHITENERS = {4: "whiten_float32", 8: "whiten_float64"}


class Signal:
    """What the errors scale with, for one set of leaks. Arrays are (steps, sensors)."""

    def __init__(
        self, survey: Survey, leaks: Sequence[Leak], responses: Sequence[Response]
    ) -> None:
        shape, sites = survey.data.shape, survey.footprints.sites
        self.modelled = np.zeros(shape)
        self.lasting, self.memories = [], []
        for leak, response in zip(leaks, responses, strict=True):
            own, path = response.slopes[0].reshape(shape), leak.positions()
            cell = sites.size_at(response.cells)[:, None]
            squares = np.sum((survey.positions - path[:, None]) ** 2, axis=2) / (NEAR * cell) ** 2
            self.lasting.append(own * np.hypot(1, 1 / np.maximum(squares, 1 / MOST_GROWTH)))
            travel = np.linalg.norm(np.diff(path, axis=0), axis=1).sum() / np.ptp(leak.span)
            self.memories.append(np.exp(-travel / (MEMORY_CELLS * cell.mean())))
            self.modelled += own
        self.residuals = (survey.data - self.modelled) * survey.exists

        whole = self.modelled + survey.given
        self.squares = whole**2
        typical = np.sqrt(self.squares.mean(axis=1, keepdims=True))
        self.wandering = np.sqrt(self.squares + FAINT * abs(whole) * typical)
        changes = np.diff(whole, axis=0, prepend=survey.given[:1], append=whole[-1:])
        self.change_squares = (changes[1:] ** 2 + changes[:-1] ** 2) / 2
        offsets = self.residuals.sum(axis=0) / np.maximum(survey.exists.sum(axis=0), 1)
        level = whole + survey.stated_background + offsets * survey.estimates_background
        self.stated = survey.absolute_variance + survey.relative_variance * level**2


class Misfit:
    """The errors' covariance. Whitening makes them independent, and of unit variance."""

    def __init__(self, survey: Survey, signal: Signal, sizes: Sizes) -> None:
        self._survey, self._signal, self._kernels = survey, signal, survey.footprints.sites.kernels
        parts, memories = (
            [signal.wandering, *signal.lasting],
            [np.exp(-1 / MEMORY_STEPS), *signal.memories],
        )
        if survey.estimates_background:
            parts.append(np.full(survey.data.shape, BACKGROUND_SPREAD))
            memories.append(1.0)
        self._shapes, self._parts = np.array(parts), np.array(parts)
        gains = np.empty((survey.data.size, len(parts) + 1))
        self._filter = Record(
            *survey.data.shape, len(parts), self._parts, np.array(memories), gains
        )
        self.resize(sizes)

    def resize(self, sizes: Sizes) -> None:
        signal, leaks = self._signal, slice(1, 1 + len(self._signal.lasting))
        np.multiply(self._shapes[0], sizes.wandering, out=self._parts[0])
        np.multiply(self._shapes[leaks], sizes.lasting, out=self._parts[leaks])
        white = signal.stated + sizes.absolute**2 + sizes.relative**2 * signal.squares
        white = (white + sizes.timing**2 * signal.change_squares) * self._survey.exists
        self.log_deviations: float = self._kernels.call(
            "find_gains", self._filter, white, returns=ctypes.c_double
        )

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """In place, for contiguous values that have a row for each reading."""
        self._run(values)
        return values

    def backgrounds(self, residuals: np.ndarray) -> np.ndarray:
        last = self._run(residuals.copy())[:, -1, 0]
        return BACKGROUND_SPREAD * last * self._survey.estimates_background

    def _run(self, values: np.ndarray) -> np.ndarray:
        columns, name = values.size // self._survey.data.size, WHITENERS[values.itemsize]
        state = np.zeros((self._parts.shape[2], len(self._parts), columns), values.dtype)
        self._kernels.call(name, self._filter, columns, values, state)
        return state


def likeliest_sizes(
    survey: Survey, signal: Signal, first: Sizes, slopes: np.ndarray | None = None
) -> tuple[Sizes, float]:
    """Also returns minus the logarithm of their posterior.

    `slopes`, (readings, parameters) in prior deviations, allow for what the fit has absorbed.
    """
    typical, misfit = np.log(TYPICAL), Misfit(survey, signal, first)

    def cost(logarithms: np.ndarray) -> float:
        misfit.resize(Sizes(*np.exp(logarithms).tolist()))
        whitened, pulls = (
            misfit.whiten(signal.residuals.flatten()),
            (logarithms - typical) / SPREADS,
        )
        total = misfit.log_deviations + (whitened @ whitened + pulls @ pulls) / 2
        return total if slopes is None else total + occam(misfit.whiten(slopes.copy()))

    # Where the extra noise is too small to matter, the cost has no slope towards more of it.
    scatter = np.sqrt(np.mean(np.diff(signal.residuals, axis=0, prepend=0) ** 2) / 2)
    starts = [first, first._replace(absolute=max(scatter, first.absolute))]
    start = min(np.clip(np.log(starts), *BOUNDS.T), key=cost)
    options = {"ftol": 0.0, "gtol": 0.5, "maxiter": 15, "eps": 1e-5}
    found = minimize(cost, start, method="L-BFGS-B", bounds=BOUNDS, options=options)
    return Sizes(*np.exp(found.x).tolist()), float(found.fun)


def occam(whitened_slopes: np.ndarray) -> float:
    """The logarithm of the factor by which the data narrow the parameters' prior."""
    precision = np.eye(whitened_slopes.shape[1]) + whitened_slopes.T @ whitened_slopes
    return float(np.linalg.slogdet(precision)[1] / 2)
