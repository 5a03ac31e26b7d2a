"""An earlier result as the first iterate of a solve."""

import numpy as np

from ..discrete.optimality import DiscreteProblem
from ..results.file import FIELDS
from ..results.layouts import StoredResult
from ..results.solution import Result
from ..runtime.errors import InputError


def unknowns_of(guess: Result | StoredResult | None, discrete: DiscreteProblem) -> np.ndarray:
    """In the problem's own units, without the given values; zeros if there is no guess."""
    system, mesh = discrete.system, discrete.model.mesh
    unknowns = np.zeros(system.shape)
    if guess is None:
        return unknowns
    times = guess.problem.time.times if isinstance(guess, Result) else guess.times
    if not np.array_equal(times, discrete.time.times):
        raise InputError("the result to start from has other time levels than this problem")
    if isinstance(guess, Result):
        rows = slice(None) if guess.problem.transport.mesh is mesh else None
    else:
        is_alike = len(guess.vertices) == system.vertices.size
        rows = guess.rows_of(system.coordinates) if is_alike else None  # type: ignore[assignment]
    if rows is None:
        raise InputError("the result to start from has another mesh than this problem")

    for number, field in enumerate(FIELDS):
        if isinstance(guess, Result):
            unknowns[..., number] = getattr(guess, field)
        else:
            for level in range(system.levels):
                unknowns[:, level, number] = guess.whole_level(field, level)[rows]
    np.nan_to_num(unknowns, copy=False, posinf=0, neginf=0)
    unknowns /= discrete.units.unknowns
    system.clear_constrained(unknowns)
    return unknowns
