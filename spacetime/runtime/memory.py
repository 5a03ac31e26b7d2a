"""How much memory there is."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from .errors import InputError

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes(comm: MPI.Comm) -> float:
    """Summed over the machines that the ranks run on."""
    own = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            own = min(own, int(Path(path).read_text()))
    return sum(dict(comm.allgather((MPI.Get_processor_name(), own))).values())


def refuse_beyond_memory(needed: float, what: str, cure: str, comm: MPI.Comm) -> None:
    """`needed` is in bytes, summed over the ranks."""
    if needed > (available := available_bytes(comm)):
        raise InputError(
            f"{what} need about {needed / 1e9:,.1f} GB of memory, but there are only "
            f"{available / 1e9:,.1f} GB. {cure}."
        )
