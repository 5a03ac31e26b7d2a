"""How much memory locating leaks needs on each rank."""

from mpi4py import MPI

from ...runtime.memory import refuse_beyond_memory
from .region import SCANNED_VALUES

PER_RANK = 300e6
PER_VERTEX = 16e3  # the mesh, in Firedrake and as arrays
CURE = "Use fewer vertices, steps or ranks, or a smaller region under [leaks]"


def needed_bytes(
    vertices: int, kept: int, sensors: int, steps: int, lifetime: int, is_shifted: bool
) -> float:
    """For footprints that last `lifetime` steps, and are stored at `kept` vertices."""
    live = float(sensors) * lifetime
    stored = 2 * live if is_shifted else live * (steps - (lifetime - 1) / 2)
    marched = vertices * (sensors if is_shifted else live)
    searched = 10 * min(SCANNED_VALUES, float(kept) * sensors * steps)
    return PER_RANK + PER_VERTEX * vertices + 4 * (kept * stored + marched + searched)


def check_mesh_size(vertices: int, comm: MPI.Comm) -> None:
    """What can be told before the mesh is built."""
    needed = comm.size * (PER_RANK + PER_VERTEX * float(vertices))
    refuse_beyond_memory(needed, f"{vertices:,} vertices", CURE, comm)
