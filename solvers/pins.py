"""Carrying pins to a coarser level."""

import numpy as np
import scipy.sparse as sp

from .tensor.distribution import Distribution, add_to_owners
from .tensor.system import Pins, System

# Less freedom than this is none.
LEAST_FREEDOM = 1e-4


def coarse_pins(fine: System, interpolation: sp.csr_array, coarse: Distribution) -> Pins | None:
    """A coarse unknown responds as the fine ones under it do on average."""
    if (pins := fine.pins) is None:
        return None
    inside = np.flatnonzero(~fine.fixed_vertices[:, pins.field])
    values = np.column_stack([(fine.responses * pins.freedom)[inside], np.ones(len(inside))])
    sums = add_to_owners(abs(interpolation[inside]).T.tocsr(), coarse, values)
    means = sums[:, :-1] / np.maximum(sums[:, -1:], np.finfo(float).tiny)
    return Pins(pins.field, np.where(means > LEAST_FREEDOM, means, 0))
