"""What a user may say of the leaks to look for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..runtime.checks import numbers
from ..runtime.errors import InputError


class Candidate(NamedTuple):
    """Equipment that may leak. A pond, or a group of equipment, has a radius."""

    position: np.ndarray
    radius: float = 0.0
    permitted: float = 0.0  # a rate that is no cause for an alert
    spreads: np.ndarray | None = None  # for a place that leaked before: its deviations

    @property
    def is_listed(self) -> bool:
        return self.spreads is None


def check_moving(moving: Any) -> None:
    if not isinstance(moving, bool) and moving != "auto":
        raise InputError(f'moving must be true, false or "auto", not {moving!r}')


def named_candidates(candidates: Any) -> dict[str, Candidate]:
    if not isinstance(candidates, Mapping):
        raise InputError("the candidates must map names to positions")
    return {str(name): _candidate(name, each) for name, each in candidates.items()}


def _candidate(name: object, given: Any) -> Candidate:
    if isinstance(given, Candidate):
        return given
    values = numbers(f"candidate {name}", given)
    if values.shape not in ((3,), (4,)) or not np.isfinite(values).all() or values[3:].sum() < 0:
        raise InputError(f"candidate {name} needs a finite x, y and z, and perhaps a radius")
    return Candidate(values[:3], float(values[3:].sum()))
