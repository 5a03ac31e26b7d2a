"""The errors that users meet. Each is raised on every rank."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from mpi4py import MPI

S = TypeVar("S")
T = TypeVar("T")


class InputError(ValueError):
    """The problem, a file or an option cannot be used as given. The message names the cause."""


class NoRows(InputError):
    """A table has no values, which one of a pattern of files need not have."""

    def __init__(self, message: str, is_expected: bool = False) -> None:
        super().__init__(message)
        self.is_expected = is_expected


class BadRows(InputError):
    """A fault of some rows of a file, which a watch may set aside. With `columns`, each row's fault
    is in that one cell. `share` is that of the table's rows or cells."""

    def __init__(
        self,
        message: str,
        file: Path = Path(),
        rows: Sequence[int] = (),
        columns: Sequence[int] = (),
        share: float = 0.0,
    ) -> None:
        super().__init__(message)
        self.file, self.rows, self.columns, self.share = file, rows, columns, share


class ConvergenceError(RuntimeError):
    """A solve stopped short of its tolerance.

    Parameters
    ----------
    message : str
        The cause, and what may cure it.
    result : Result, optional
        An inversion's last iterate, which can be saved or be the guess of another solve.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Interrupted(ConvergenceError):
    """The `ConvergenceError` that a signal raises within a `Command`. It has the same arguments."""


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


def shared_map(comm: "MPI.Comm", work: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """The ranks take the items in turn, and each gets all the results."""
    own = on_every_rank(comm, lambda: list(map(work, items[comm.rank :: comm.size])))
    by_rank = comm.allgather(own) if comm.size > 1 else [own]
    return [by_rank[k % comm.size][k // comm.size] for k in range(len(items))]


def notice(message: str) -> None:
    """Tells of something that was assumed. Call it on one rank."""
    logging.getLogger("spacetime").warning(f"note: {message}")


class HeldNotices(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self._records: list[logging.LogRecord] = []

    def filter(self, record: logging.LogRecord) -> bool:
        self._records.append(record)
        return False

    def release(self) -> None:
        for record in self._records:
            logging.getLogger("spacetime").callHandlers(record)


@contextmanager
def held_notices() -> Iterator[HeldNotices]:
    """For an attempt that may be given up. Its notices are told only if they are released."""
    logging.getLogger("spacetime").addFilter(held := HeldNotices())
    try:
        yield held
    finally:
        logging.getLogger("spacetime").removeFilter(held)
