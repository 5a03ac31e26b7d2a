"""Where a run's time and memory go."""

import resource
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI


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
