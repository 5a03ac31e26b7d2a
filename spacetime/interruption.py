"""Stopping on a signal at a point that all ranks agree on."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI

# mpiexec passes on SIGUSR1, and on the other two ends the ranks soon after passing on SIGTERM.
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)

_received: list[int] = []
_listeners = 0


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Notes signals for `is_requested`, where they would end the process."""
    global _listeners
    earlier = [signal.signal(number, lambda got, _: _received.append(got)) for number in SIGNALS]
    _listeners += 1
    try:
        yield
    finally:
        _listeners -= 1
        _received.clear()
        for number, handler in zip(SIGNALS, earlier, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def is_requested(comm: "MPI.Comm") -> bool:
    """Whether any rank has had a signal. Collective."""
    return bool(_listeners and comm.allreduce(len(_received)))
