"""Where a run's time and memory go."""

import logging
import resource
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI

QUIET_SECONDS = 3


class Stopwatch:
    """Sums the seconds spent in each phase."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._started = perf_counter()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        started = perf_counter()
        try:
            yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + perf_counter() - started

    def with_rest(self, inner: Mapping[str, float]) -> dict[str, float]:
        """Its phases, those that another watch has timed, and all time beside them as "other"."""
        seconds = {**inner, **self.seconds}
        return seconds | {"other": perf_counter() - self._started - sum(seconds.values())}


def costs(seconds: Mapping[str, float], comm: "MPI.Comm") -> dict[str, Any]:
    """The last entries of a report, the same on every rank."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_bytes = peak if sys.platform == "darwin" else peak * 1024
    return {
        "peak_memory_mb": comm.allreduce(peak_bytes) / 1e6,
        "seconds": comm.bcast({**seconds, "total": sum(seconds.values())}),
    }


class Progress:
    """Tells of long work every few seconds, on the first rank."""

    def __init__(self, comm: "MPI.Comm") -> None:
        self._prints, self._last = comm.rank == 0, perf_counter()

    def announce(self, message: str) -> None:
        self._last = perf_counter()
        if self._prints:
            logging.getLogger("spacetime").info(message)

    def update(self, message: str) -> None:
        if perf_counter() - self._last > QUIET_SECONDS:
            self.announce(f"  {message}")
