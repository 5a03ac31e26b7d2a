"""How much memory there is, and how to touch little of it."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from .errors import InputError

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

LEVELS_AT_ONCE = 8


def _limit_files() -> Iterator[Path]:
    """Those of this process's control groups and of all above them, in versions 2 and 1."""
    lines = OWN_CGROUPS.read_text().splitlines() if OWN_CGROUPS.exists() else []
    for line in ("0::/", "0:memory:/", *lines):
        _, controllers, group = line.split(":", 2)
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:
                yield CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield CGROUPS / "memory" / folder / "memory.limit_in_bytes"


def available_bytes(comm: MPI.Comm) -> float:
    """Summed over the machines that the ranks run on."""
    own = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _limit_files():
        with suppress(OSError, ValueError):
            own = min(own, int(path.read_text()))
    return sum(dict(comm.allgather((MPI.Get_processor_name(), own))).values())


def refuse_beyond_memory(needed: float, what: str, cure: str, comm: MPI.Comm) -> None:
    """`needed` is in bytes, summed over the ranks."""
    if needed > (available := available_bytes(comm)):
        raise InputError(
            f"{what} need about {needed / 1e9:,.1f} GB of memory, but there are only "
            f"{available / 1e9:,.1f} GB. {cure}."
        )


def level_blocks(levels: int, overlap: int = 0) -> list[slice]:
    """A few levels at a time. Touching a whole field's fresh memory costs more than the sums do."""
    starts = range(0, levels, LEVELS_AT_ONCE)
    return [slice(start, min(start + LEVELS_AT_ONCE + overlap, levels)) for start in starts]
