"""Carrying an active set to a coarser level."""

import numpy as np
import scipy.sparse as sp

from .tensor.distribution import Distribution, add_to_owners
from .tensor.system import ActiveSet, System

# Less freedom than this is none.
LEAST_FREEDOM = 1e-4


def coarse_active_set(
    fine: System, interpolation: sp.csr_array, coarse: Distribution
) -> ActiveSet | None:
    """A coarse unknown responds as the fine ones under it do on average."""
    if (active_set := fine.active_set) is None:
        return None
    inside = np.flatnonzero(~fine.fixed_vertices[:, active_set.field])
    values = np.column_stack([(fine.responses * active_set.freedom)[inside], np.ones(len(inside))])
    sums = add_to_owners(abs(interpolation[inside]).T.tocsr(), coarse, values)
    means = sums[:, :-1] / np.maximum(sums[:, -1:], np.finfo(float).tiny)
    return ActiveSet(active_set.field, np.where(means > LEAST_FREEDOM, means, 0))
