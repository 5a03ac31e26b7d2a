"""How much memory a problem needs, and how much there is."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from .errors import InputError

# Bytes, fitted to the peaks in docs/performance.md. A node is a vertex at a time level.
PER_RANK = 250e6
PER_VERTEX = 9e3
PER_NODE = 310
PER_NODE_OF_ENTRIES = 3400  # an assembled matrix, or the subdomains' ILU(0)
PER_NODE_OF_FGMRES = 1150

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def needed_bytes(vertices: float, levels: int, ranks: int, operator: str, pc: str) -> float:
    """Summed over the ranks. With no levels, it is what the mesh and a forward run need."""
    per_node = PER_NODE + PER_NODE_OF_ENTRIES * (operator == "assembled")
    if not pc.endswith("ColumnSchwarzPC"):
        per_node += PER_NODE_OF_ENTRIES * (pc != "none") + PER_NODE_OF_FGMRES
    return ranks * PER_RANK + float(vertices) * (PER_VERTEX + float(levels) * per_node)


def available_bytes(comm: MPI.Comm) -> float:
    """Summed over the machines that the ranks run on."""
    own = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            own = min(own, int(Path(path).read_text()))
    return sum(dict(comm.allgather((MPI.Get_processor_name(), own))).values())


def check_memory(
    vertices: float,
    levels: int,
    comm: MPI.Comm,
    operator: str = "tensor",
    pc: str = "ColumnSchwarzPC",
) -> None:
    needed, available = (
        needed_bytes(vertices, levels, comm.size, operator, pc),
        available_bytes(comm),
    )
    if needed > available:
        size = f"{vertices:,} vertices" + (f" at {levels:,} time levels" if levels else "")
        cure = ", or the default operator and preconditioner"
        is_default = operator == "tensor" and pc.endswith("ColumnSchwarzPC")
        raise InputError(
            f"{size} need about {needed / 1e9:,.1f} GB of memory, but there are only "
            f"{available / 1e9:,.1f} GB. Use fewer vertices or steps{'' if is_default else cure}."
        )
