"""An earlier result as the first iterate of a solve."""

import numpy as np

from ..discrete.optimality import DiscreteProblem
from ..results.file import FIELDS
from ..results.solution import Solution
from ..runtime.errors import InputError


def unknowns_of(guess: Solution | None, discrete: DiscreteProblem) -> np.ndarray:
    """In the problem's own units, without the given values; zeros if there is no guess."""
    unknowns = np.zeros(discrete.system.shape)
    if guess is None:
        return unknowns
    if not np.array_equal(guess.times, discrete.time.times):
        raise InputError("the result to start from has other time levels than this problem")
    for number, field in enumerate(FIELDS):
        if (values := guess.layout.on_mesh(getattr(guess, field), discrete.model.mesh)) is None:
            raise InputError("the result to start from has another mesh than this problem")
        unknowns[..., number] = values
    np.nan_to_num(unknowns, copy=False, posinf=0, neginf=0)
    return discrete.unknowns_of(unknowns)
