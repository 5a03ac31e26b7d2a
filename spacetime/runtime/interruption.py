"""Stopping on a signal at a point that all ranks agree on."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI

# mpiexec passes on SIGUSR1 and waits. On the other two it soon kills the ranks.
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)

_received: list[int] = []
_listeners = 0


@contextmanager
def handling_signals(handler: Callable[[int, FrameType | None], object]) -> Iterator[None]:
    earlier = [signal.signal(number, handler) for number in SIGNALS]
    try:
        yield
    finally:
        for number, each in zip(SIGNALS, earlier, strict=True):
            signal.signal(number, signal.SIG_DFL if each is None else each)


@contextmanager
def postponing_stop_request() -> Iterator[None]:
    """SIGUSR1 arrives after the block. Within a library's start-up it would kill the process."""
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Notes signals for `is_requested`, where they would end the process."""
    global _listeners
    _listeners += 1
    try:
        with handling_signals(lambda number, _: _received.append(number)):
            yield
    finally:
        _listeners -= 1
        _received.clear()


def is_requested(comm: "MPI.Comm") -> bool:
    """Whether any rank has had a signal. Collective."""
    return bool(_listeners and comm.allreduce(len(_received)))
