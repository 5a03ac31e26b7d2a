"""How much memory an inversion needs."""

from mpi4py import MPI

from ..runtime.memory import refuse_beyond_memory

# Bytes, fitted to the peaks in docs/performance.md. A node is a vertex at a time level.
PER_RANK = 250e6
PER_VERTEX = 9e3
PER_NODE = 310
PER_NODE_OF_ENTRIES = 3400  # an assembled matrix, or the subdomains' ILU(0)
PER_NODE_OF_FGMRES = 1150


def needed_bytes(vertices: float, levels: int, ranks: int, operator: str, pc: str) -> float:
    """Summed over the ranks. With no levels, it is what the mesh and a forward run need."""
    per_node = PER_NODE + PER_NODE_OF_ENTRIES * (operator == "assembled")
    if not pc.endswith("ColumnSchwarzPC"):
        per_node += PER_NODE_OF_ENTRIES * (pc != "none") + PER_NODE_OF_FGMRES
    return ranks * PER_RANK + float(vertices) * (PER_VERTEX + float(levels) * per_node)


def check_memory(
    vertices: float,
    levels: int,
    comm: MPI.Comm,
    operator: str = "tensor",
    pc: str = "ColumnSchwarzPC",
) -> None:
    size = f"{vertices:,} vertices" + (f" at {levels:,} time levels" if levels else "")
    cure = "Use fewer vertices or steps"
    if operator != "tensor" or not pc.endswith("ColumnSchwarzPC"):
        cure += ", or the default operator and preconditioner"
    refuse_beyond_memory(needed_bytes(vertices, levels, comm.size, operator, pc), size, cure, comm)
