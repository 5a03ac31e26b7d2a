"""Norms in space and time of fields given as (owned vertices, levels)."""

import numpy as np
import scipy.sparse as sp

from ..forms.terms import TimeRule
from ..problem.time_grid import TimeGrid
from ..solvers.tensor.distribution import Distribution, level_products


def squared_norm(
    values: np.ndarray, rows: sp.csr_array, vertices: Distribution, rule: TimeRule, time: TimeGrid
) -> float:
    """For the owned rows of a symmetric matrix in space, and a symmetric rule in time."""
    same, next_level = level_products(rows, vertices, values)
    bands = rule.bands(time.step, time.levels - 1)
    square = bands[1] @ same + 2 * bands[2, :-1] @ next_level
    return max(vertices.comm.allreduce(square), 0.0)
