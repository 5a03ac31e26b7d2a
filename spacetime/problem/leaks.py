"""What a user may say of the leaks to look for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..runtime.checks import numbers
from ..runtime.errors import InputError


def check_moving(moving: Any) -> None:
    if not isinstance(moving, bool) and moving != "auto":
        raise InputError(f'moving must be true, false or "auto", not {moving!r}')


def named_positions(candidates: Any) -> dict[str, np.ndarray]:
    if not isinstance(candidates, Mapping):
        raise InputError("the candidates must map names to positions")
    found = {str(name): numbers(f"candidate {name}", point) for name, point in candidates.items()}
    for name, point in found.items():
        if point.shape != (3,) or not np.isfinite(point).all():
            raise InputError(f"candidate {name} needs a finite x, y and z")
    return found
