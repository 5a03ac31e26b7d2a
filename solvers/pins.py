"""Carrying pins to a coarser level."""

import numpy as np
import scipy.sparse as sp

from .distribution import Distribution, add_to_owners
from .obstacles import solve_where_free
from .system import Pins, System

# Less freedom than this is none.
LEAST_FREEDOM = 1e-4


def coarse_pins(fine: System, interpolation: sp.csr_array, coarse: Distribution) -> Pins | None:
    """A coarse unknown responds to a steady drive as the fine ones under it do on average.

    Counting pins would not do: where the field is stiff in time, one holds down its whole column.
    """
    if (pins := fine.pins) is None:
        return None
    inside = np.flatnonzero(~fine.fixed_vertices[:, pins.field])
    bands, freedom = fine.own_columns(pins.field, inside), pins.freedom[inside]
    response = solve_where_free(bands, freedom * bands.sum(axis=0), freedom > 0)
    values = np.column_stack([np.clip(response, 0, 1), np.ones(len(inside))])
    sums = add_to_owners(abs(interpolation[inside]).T.tocsr(), coarse, values)
    means = sums[:, :-1] / np.maximum(sums[:, -1:], np.finfo(float).tiny)
    return Pins(pins.field, np.where(means > LEAST_FREEDOM, means, 0))
