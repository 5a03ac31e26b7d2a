"""Many small problems with a lower bound of zero, each with a tridiagonal matrix."""

import numpy as np
from scipy.linalg import solve_banded


def tridiagonal_products(bands: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`bands` is (3, problems, levels): [b, :, n] couples row n to level n + b - 1."""
    return bands[0] * np.roll(x, 1, axis=1) + bands[1] * x + bands[2] * np.roll(x, -1, axis=1)


def solve_where_free(bands: np.ndarray, rhs: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """x = 0 where it is not free, and A x = rhs in the other rows."""
    if not rhs.size:
        return rhs
    lower, diagonal, upper = (bands * is_free).reshape(3, -1)
    by_column = [np.roll(upper, 1), diagonal + ~is_free.ravel(), np.roll(lower, -1)]
    x = solve_banded((1, 1), by_column, (rhs * is_free).ravel(), check_finite=False)
    return x.reshape(rhs.shape) * is_free


def solve_obstacles(bands: np.ndarray, rhs: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """For each problem, x >= 0 with A x >= rhs, and equality where x > 0.

    The matrices must be positive definite. `is_free` is a guess of where x > 0.
    """
    solution, is_free = np.zeros(rhs.shape), is_free.copy()
    unsettled = np.flatnonzero((rhs > 0).any(axis=1))
    # The edge of a free stretch may move by only one level each time.
    for _ in range(2 * rhs.shape[1] + 10):
        if not unsettled.size:
            break
        own, load, free = bands[:, unsettled], rhs[unsettled], is_free[unsettled]
        solution[unsettled] = x = solve_where_free(own, load, free)
        is_free[unsettled] = np.where(free, x > 0, tridiagonal_products(own, x) < load)
        unsettled = unsettled[(is_free[unsettled] != free).any(axis=1)]
    return np.maximum(solution, 0)
