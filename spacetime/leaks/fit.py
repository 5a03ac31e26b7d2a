"""Fitting a given set of leaks to the data, and the evidence for that set."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from .leak import Leak, Response
from .misfit import TYPICAL, Misfit, Signal, Sizes, likeliest_sizes, occam
from .survey import Survey

# Prior odds against each, as logarithms. The model's error is never quite what is assumed, and
# the excess must not pass for a leak.
LEAK_COST, MOVING_COST, VARYING_COST, EDGE_COST, SIZE_COST = 6.0, 3.0, 1.0, 1.5, 5.0
# A leak may be this share of a cell outside its region, at the cost of one deviation.
GIVE = 0.02


@dataclass(frozen=True, eq=False)
class Explanation:
    """Leaks and error sizes. Higher evidence, a logarithm, is better."""

    leaks: tuple[Leak, ...]
    sizes: Sizes
    evidence: float = -np.inf


class Linearised:
    """The model around some leaks. Parameters count in their prior deviations, from its centre."""

    def __init__(self, survey: Survey, leaks: Sequence[Leak]) -> None:
        self.survey, self.leaks, sites = survey, tuple(leaks), survey.footprints.sites
        self.responses: list[Response] = [leak.respond(survey.footprints) for leak in leaks]
        spreads = [leak.spreads(sites.upper - sites.lower) for leak in leaks]
        self.spreads = np.concatenate([[], *spreads])
        self.starts = np.cumsum([0, *map(len, spreads)])
        self.is_pulled = np.concatenate([np.zeros(0, bool), *(leak.is_pulled for leak in leaks)])
        offsets = np.concatenate([[], *(leak.parameters for leak in leaks)])
        offsets[self.starts[:-1]] -= np.log(survey.typical_rate)
        self.pulls = offsets * self.is_pulled / self.spreads

    @cached_property
    def signal(self) -> Signal:
        return Signal(self.survey, self.leaks, self.responses)

    @cached_property
    def slopes(self) -> np.ndarray:
        """(readings, parameters)"""
        rows = [np.zeros((0, self.survey.data.size)), *(each.slopes for each in self.responses)]
        return np.ascontiguousarray(np.concatenate(rows).T) * self.spreads

    def moved(self, change: np.ndarray) -> list[Leak]:
        parts = np.split(change * self.spreads, self.starts[1:])
        return [
            leak.with_parameters(leak.parameters + part)
            for leak, part in zip(self.leaks, parts, strict=False)
        ]

    def system(self, misfit: Misfit) -> tuple[np.ndarray, np.ndarray]:
        """Residuals whose squares sum to twice the cost, and their Jacobian."""
        modelled = sum(each.slopes[0] for each in self.responses)
        data = misfit.whiten(np.column_stack([modelled - self.survey.data.ravel(), self.slopes]))
        priors = np.column_stack([self.pulls, np.diag(self.is_pulled)])[self.is_pulled]
        cell = self.survey.footprints.sites.cell_size
        weights = [1 / (GIVE * cell * np.sqrt(len(each.breaches))) for each in self.responses]
        pairs = list(zip(weights, self.responses, strict=True))
        walls = np.zeros((sum(len(each.breaches) for each in self.responses), data.shape[1]))
        if any(each.breaches.any() for each in self.responses):
            walls[:, 0] = np.concatenate([weight * each.breaches for weight, each in pairs])
            walls[:, 1:] = block_diag(*(w * each.breach_slopes for w, each in pairs)) * self.spreads
        whole = np.concatenate([data, priors, walls])
        return whole[:, 0], whole[:, 1:]


def refined(
    survey: Survey, guess: Explanation, misfit: Misfit | None, rounds: int, effort: int
) -> Explanation:
    """Fits leaks and errors in turn. The first round weighs by `misfit`, if there is one."""
    model, sizes = Linearised(survey, guess.leaks), guess.sizes
    for _ in range(rounds):
        misfit = misfit or Misfit(survey, model.signal, sizes)
        model = Linearised(survey, _least_squares(model, misfit, effort))
        (sizes, cost), misfit = likeliest_sizes(survey, model.signal, sizes), None
    cost += _complexity(model, Misfit(survey, model.signal, sizes))
    return Explanation(model.leaks, sizes, -cost if np.isfinite(cost) else -np.inf)


def predicted_cost(survey: Survey, leaks: Sequence[Leak], misfit: Misfit) -> float:
    """What a fit from here would reach if the model were linear. It takes one evaluation."""
    model = Linearised(survey, leaks)
    residuals, jacobian = model.system(misfit)
    precision, slope = jacobian.T @ jacobian + np.diag(~model.is_pulled), jacobian.T @ residuals
    left = residuals @ residuals - slope @ np.linalg.solve(precision, slope)
    return (left + np.linalg.slogdet(precision)[1]) / 2 + sum(map(_prior_cost, leaks))


def is_needed(
    survey: Survey, more: Explanation, fewer: Sequence[Leak], doubt: float, caution: float
) -> bool:
    """Whether more leaks still win if the model's error is `doubt` times what was fitted, and at
    least `caution` times the typical.

    That error is alike at neighbouring sensors, and a faint further leak fits it too well.
    """
    names = "lasting", "wandering", "timing"
    raised = {n: max(doubt * getattr(more.sizes, n), caution * getattr(TYPICAL, n)) for n in names}
    misfit = Misfit(survey, Linearised(survey, more.leaks).signal, more.sizes._replace(**raised))

    def cost(leaks: Sequence[Leak]) -> float:
        model = Linearised(survey, _least_squares(Linearised(survey, leaks), misfit, 10))
        whitened = misfit.whiten(model.signal.residuals.flatten())
        return whitened @ whitened / 2 + _complexity(model, misfit)

    return cost(more.leaks) < cost(fewer)


def _complexity(model: Linearised, misfit: Misfit) -> float:
    cell = model.survey.footprints.sites.cell_size
    cost = occam(misfit.whiten(model.slopes.copy())) + model.pulls @ model.pulls / 2
    cost += sum(np.mean((each.breaches / (GIVE * cell)) ** 2) / 2 for each in model.responses)
    return cost + sum(map(_prior_cost, model.leaks))


def _prior_cost(leak: Leak) -> float:
    shape = MOVING_COST * leak.moves + VARYING_COST * (len(leak.log_rate) > 1)
    return (
        LEAK_COST
        + shape
        + SIZE_COST * len(leak.log_size)
        + EDGE_COST * np.count_nonzero(leak.is_free)
    )


def _least_squares(model: Linearised, misfit: Misfit, effort: int) -> list[Leak]:
    if not model.leaks:
        return []

    @lru_cache(maxsize=1)
    def system(change: bytes) -> tuple[np.ndarray, np.ndarray]:
        return Linearised(model.survey, model.moved(np.frombuffer(change))).system(misfit)

    found = least_squares(
        lambda change: system(change.tobytes())[0],
        np.zeros(len(model.spreads)),
        lambda change: system(change.tobytes())[1],
        x_scale=0.3,
        ftol=0.02 / model.survey.data.size,
        max_nfev=effort,
    )
    tidy = [leak.with_edges(leak.edges) for leak in model.moved(found.x)]
    return [leak for leak in tidy if len(leak.edges)]


class Discount:
    """Takes out of whitened values what a change in some parameters could explain."""

    def __init__(self, whitened_slopes: np.ndarray) -> None:
        self._directions, sizes, _ = np.linalg.svd(whitened_slopes, full_matrices=False)
        self._shares = 1 - 1 / np.hypot(1, sizes)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """In place."""
        directions = self._directions.astype(values.dtype)
        values -= (directions * self._shares.astype(values.dtype)) @ (directions.T @ values)
        return values
