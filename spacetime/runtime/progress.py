"""Telling of long work, from the first rank: a bar on a terminal, and plain lines in a log."""

import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from time import perf_counter
from typing import TYPE_CHECKING, Any, Self, TypeVar

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
log = logging.getLogger("spacetime")

SECONDS_BEFORE_BAR, SECONDS_BETWEEN_LINES = 1.5, 5
BAR = "  {desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} to go"
_bars: list[Any] = []


def is_terminal() -> bool:
    """A rank cannot tell where mpiexec sends its output, so ./run looks before it starts that."""
    is_direct = sys.stdout.isatty() and sys.stderr.isatty()
    return is_direct or os.environ.get("SPACETIME_TERMINAL") == "1"


def clear_of_bars() -> AbstractContextManager[object]:
    """For printing a line above any bar."""
    return _bars[0].external_write_mode() if _bars else nullcontext()


class Progress:
    """Use it in a `with` block. Nothing shows of work that is soon done, or if nobody listens.

    Work that prints lines of its own `is_logged`, and gets only the bar.
    """

    def __init__(self, what: str, comm: "MPI.Comm", is_logged: bool = False) -> None:
        self._is_heard = is_heard = comm.rank == 0 and log.isEnabledFor(logging.INFO)
        self._has_bar = is_heard and is_terminal()
        self._has_lines = is_heard and not self._has_bar and not is_logged
        self._what = what
        self._bar: Any = None
        self._started = self._last_line = perf_counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            _bars.remove(self._bar)
            self._bar.close()

    def reach(self, share: float) -> None:
        """So much of the work is done."""
        gone, share = perf_counter() - self._started, min(max(share, 0.0), 1.0)
        if self._has_bar and gone > SECONDS_BEFORE_BAR:
            self._show_bar(share, gone)
        elif self._has_lines and 0.005 < share < 1:
            self.tell(f"{share:.0%}, about {gone / share - gone:.0f} s to go")

    def tell(self, news: str) -> None:
        """A line every few seconds, which is all that work of unknown length can give."""
        if self._is_heard and perf_counter() - self._last_line > SECONDS_BETWEEN_LINES:
            self._last_line = perf_counter()
            log.info(f"  {self._what}: {news}")

    def _show_bar(self, share: float, gone: float) -> None:
        from tqdm import tqdm  # here, because most runs never need it

        if self._bar is None:
            # Under mpiexec the terminal's width is unknown.
            width = None if sys.stderr.isatty() else 79
            # On the stream of the other lines, because mpiexec does not keep two in order.
            looks = {"bar_format": BAR, "ncols": width, "leave": False, "file": sys.stdout}
            bar = tqdm(desc=self._what, total=1.0, **looks)
            bar.start_t -= gone
            self._bar = bar
            _bars.append(bar)
        self._bar.n = share
        self._bar.refresh()


def with_progress(items: Sequence[T], what: str, comm: "MPI.Comm") -> Iterator[T]:
    with Progress(what, comm) as progress:
        for done, item in enumerate(items):
            progress.reach(done / len(items))
            yield item


def announce(message: str, comm: "MPI.Comm") -> None:
    if comm.rank == 0:
        log.info(message)
