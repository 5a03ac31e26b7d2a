"""How much memory an inversion needs."""

from mpi4py import MPI

from ..runtime.memory import available_bytes, refuse_beyond_memory

# Bytes, fitted to the peaks in docs/performance.md. A node is a vertex at a time level.
PER_RANK = 330e6
PER_VERTEX = 2.5e3
PER_VERTEX_OF_MESH = 7e3  # Firedrake's, which a Box does without
PER_VERTEX_OF_MARCH = 7e3
PER_NODE = 180
PER_NODE_OF_ENTRIES = 3400  # an assembled matrix, or its ILU(0)
PER_NODE_OF_SCHWARZ = 1700  # ILU(0) in single precision, with the overlap
PER_NODE_OF_FGMRES = 1150
PER_NODE_OF_LONG_SCHWARZ = 2500  # all but the factors, once the Krylov method has restarted
# What a budget may count on, of all the memory.
USABLE = 0.9


def needed_bytes(
    vertices: float, levels: int, ranks: int, operator: str, pc: str, is_box: bool
) -> float:
    """Summed over the ranks. With no levels, it is what the mesh and a forward run need."""
    # A box's assembled matrix is copied into the box's own order.
    per_node = PER_NODE + PER_NODE_OF_ENTRIES * (operator == "assembled") * (1 + is_box)
    if pc.endswith(".SchwarzPC"):
        per_node += PER_NODE_OF_SCHWARZ + PER_NODE_OF_FGMRES
    elif not pc.endswith("ColumnSchwarzPC"):
        per_node += PER_NODE_OF_ENTRIES * (pc != "none") + PER_NODE_OF_FGMRES
    per_vertex = max(PER_VERTEX + float(levels) * per_node, PER_VERTEX_OF_MARCH)
    per_vertex += PER_VERTEX_OF_MESH * (operator == "assembled" or not is_box)
    return ranks * PER_RANK + float(vertices) * per_vertex


def check_memory(
    vertices: float,
    levels: int,
    comm: MPI.Comm,
    operator: str = "tensor",
    pc: str = "ColumnSchwarzPC",
    is_box: bool = True,
) -> None:
    size = f"{vertices:,} vertices" + (f" at {levels:,} time levels" if levels else "")
    cure = "Use fewer vertices or steps"
    if operator != "tensor" or not pc.endswith("ColumnSchwarzPC"):
        cure += ", or the default operator and preconditioner"
    needed = needed_bytes(vertices, levels, comm.size, operator, pc, is_box)
    refuse_beyond_memory(needed, size, cure, comm)


def gigabytes_for_factors(vertices: int, levels: int, comm: MPI.Comm) -> float:
    """What a long solve leaves to SchwarzPC."""
    others = comm.size * PER_RANK + vertices * (PER_VERTEX + levels * PER_NODE_OF_LONG_SCHWARZ)
    return max(round((USABLE * available_bytes(comm) - others) / 1e9, 1), 0.1)


def spare_beside_fgmres(vertices: int, levels: int, comm: MPI.Comm) -> float:
    """The bytes that a weak H1-L2 penalty's solves leave. Refuses a system that they do not fit."""
    needed = needed_bytes(vertices, levels, comm.size, "tensor", "ColumnSchwarzPC", True)
    needed += vertices * levels * PER_NODE_OF_FGMRES
    cure = "Use fewer vertices or steps, or a larger beta_space"
    refuse_beyond_memory(needed, "the solves of so weak a penalty", cure, comm)
    return available_bytes(comm) - needed
