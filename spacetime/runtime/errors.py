"""The errors that users meet. Each is raised on every rank."""

import logging
import math
import sys
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    import numpy as np
    from mpi4py import MPI

T = TypeVar("T")


class InputError(ValueError):
    """The problem, a file or an option cannot be used as given."""


class ConvergenceError(RuntimeError):
    """A solve stopped short of its tolerance. `result` holds an inversion's last iterate."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Interrupted(ConvergenceError):
    """A signal asked the run to stop."""


def on_first_rank(comm: "MPI.Comm", action: Callable[[], T]) -> T:
    """Runs `action` on rank 0, then returns its result or raises its error on every rank."""
    result, error = None, None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as caught:
            error = caught
    shared_result, shared_error = comm.bcast((result, error) if comm.size > 1 else (None, None))
    if error or shared_error:
        raise error or shared_error
    return result if comm.rank == 0 else shared_result  # type: ignore[return-value]


def on_every_rank(comm: "MPI.Comm", action: Callable[[], T]) -> T:
    """Runs `action`, which does not communicate, and raises any rank's error on every rank."""
    result, error = None, None
    try:
        result = action()
    except Exception as caught:
        error = caught
    for shared_error in comm.allgather(error) if comm.size > 1 else [error]:
        if shared_error is not None:
            raise error or shared_error
    return result  # type: ignore[return-value]


def check_number(name: str, value: Any, above: float = -math.inf, least: float = -math.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not abs(value) <= sys.float_info.max  # type: ignore[operator]
    ):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if float(value) <= above:
        raise InputError(f"{name} must be above {above:g}, not {float(value):g}")
    if float(value) < least:
        raise InputError(f"{name} must be at least {least:g}, not {float(value):g}")


def check_whole_number(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        hint = f" Did you mean '{close}'?" if (close := closest(str(value), choices)) else ""
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{hint}")


def closest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that a misspelt word probably stands for."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(word.casefold(), by_folded, n=1)
    return by_folded[close[0]] if close else None


def numbers(name: str, values: Any) -> "np.ndarray":
    import numpy as np  # here, because --help loads this module

    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def point_text(coordinates: Iterable[float]) -> str:
    return f"({', '.join(f'{value:.10g}' for value in coordinates)})"


def notice(message: str) -> None:
    """Tells of something that was assumed. Call it on one rank."""
    logging.getLogger("spacetime").warning(f"note: {message}")


def some_of(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    texts = list(map(str, items))
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
