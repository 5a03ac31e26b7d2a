"""Sharing a hill among the sources that overlap in it, by fitting a round Gaussian to each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .peaks import Hill

# A fit pays as much for each of these as for a misfit of 1%: a Gaussian that is this many widths
# from where it was expected, or whose width or height has changed by these logarithms.
FREE_SHIFT, FREE_WIDENING, FREE_GROWTH = 0.35, 0.04, 0.1
MOST_ITERATIONS = 12


@dataclass(frozen=True, eq=False)
class Gaussian:
    """height exp(-|x - position|^2 / (2 width^2)), which has this much of its hill's rate."""

    position: np.ndarray
    width: float
    height: float
    rate: float


def whole_gaussian(hill: Hill) -> Gaussian:
    """For a hill with one source, which need not have a Gaussian's shape."""
    height = hill.values.max()
    squares = np.sum((hill.points - hill.position) ** 2, axis=1)
    weights = hill.volumes * hill.values**2
    falls = weights @ (squares * np.log(height / hill.values))
    width = np.sqrt(weights @ squares**2 / (2 * falls)) if falls > 0 else hill.reach
    return Gaussian(hill.position, float(width), height, hill.rate)


def oval_misfit(hill: Hill) -> float:
    """The relative misfit of one Gaussian that may be longer in any direction."""
    offsets, (rows, columns) = (
        (hill.points - hill.position) / hill.reach,
        np.triu_indices(hill.points.shape[1]),
    )
    basis = np.column_stack([offsets, offsets[:, rows] * offsets[:, columns], 0 * hill.values + 1])
    # Weighted so, errors of the logarithm are errors of the values.
    weights = np.sqrt(hill.volumes) * hill.values
    fit = np.linalg.lstsq(basis * weights[:, None], weights * np.log(hill.values), rcond=None)[0]
    ratios = np.exp(np.minimum(basis @ fit - np.log(hill.values), 10))
    return float(np.linalg.norm(weights * (ratios - 1)) / np.linalg.norm(weights))


def fitted_gaussians(hill: Hill, expected: Sequence[Gaussian]) -> tuple[list[Gaussian], float]:
    """The Gaussians nearest to those expected that make up the hill, and their relative misfit."""
    start = np.array([[*b.position, np.log(b.width), np.log(b.height)] for b in expected])
    axes = hill.points.shape[1]
    free = np.array(
        [[*[FREE_SHIFT * b.width] * axes, FREE_WIDENING, FREE_GROWTH] for b in expected]
    )
    values, points = hill.values, hill.points
    weights = np.sqrt(hill.volumes / (hill.volumes @ values**2)) / 0.01
    lower, upper = hill.bounds
    start[:, :axes] = np.clip(start[:, :axes], lower, upper)

    def evaluate(now: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        offsets = (points.T - now[:, :axes, None]) * np.exp(-now[:, axes, None, None])
        gaussians = np.exp(now[:, -1:] - np.einsum("kan,kan->kn", offsets, offsets) / 2)
        residual = weights * (values - gaussians.sum(axis=0))
        return (
            residual @ residual + np.sum(((now - start) / free) ** 2),
            residual,
            offsets,
            gaussians,
        )

    now, damping = start, 0.1
    cost, residual, offsets, gaussians = evaluate(now)
    for _ in range(MOST_ITERATIONS):
        by_shift = offsets * np.exp(-now[:, axes, None, None])
        by_size = np.stack([np.sum(offsets**2, axis=1), np.ones(gaussians.shape)], axis=1)
        jacobian = np.concatenate([by_shift, by_size], axis=1) * (gaussians * weights)[:, None]
        jacobian = jacobian.reshape(start.size, -1) * free.reshape(-1, 1)
        matrix = jacobian @ jacobian.T + np.eye(start.size)
        gradient = jacobian @ residual - ((now - start) / free).ravel()
        step = np.linalg.solve(matrix + damping * np.diag(matrix.diagonal()), gradient)
        trial = now + np.clip(step.reshape(start.shape), -5, 5) * free
        trial[:, :axes] = np.clip(trial[:, :axes], lower, upper)
        if (outcome := evaluate(trial))[0] >= cost:
            damping = 10 * damping + 0.1
            continue
        now, damping, earlier = trial, damping / 10, cost
        cost, residual, offsets, gaussians = outcome
        if cost > 0.99 * earlier:
            break
    masses = gaussians @ hill.volumes + np.finfo(float).tiny
    rates = hill.rate * (masses / masses.sum())
    widths, heights = np.exp(now[:, axes:]).T.tolist()
    found = list(map(Gaussian, now[:, :axes], widths, heights, rates))
    return found, 0.01 * float(np.linalg.norm(residual))
