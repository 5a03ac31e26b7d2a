"""What the ranks of SchwarzPC hold and receive on the fine level, counted without running them.

It uses the package's own division of a box among ranks, and its own assignment of subdomains.
"""

import argparse
from collections import Counter
from types import SimpleNamespace
from typing import Any

import numpy as np

from spacetime.problem.lattice import Lattice
from spacetime.solvers.schwarz.decomposition import assign, most_compact_boxes

TIME_PARTS, OVERLAP = 4, 1


def count(vertices: int, ranks: int) -> np.ndarray:
    """(ranks, 4): nodes that are owned, in the subdomain, received for it, and received back."""
    comm: Any = SimpleNamespace(size=ranks, rank=0)
    lattice, along = Lattice([np.arange(vertices)] * 3, comm), np.arange(vertices)
    owners = np.searchsorted(lattice.offsets, lattice.numbers(np.ix_(*[along] * 3)), "right") - 1
    shape = most_compact_boxes((vertices,) * 3, ranks // TIME_PARTS)
    assert shape is not None
    parts = np.ravel_multi_index(np.ix_(*(along * n // vertices for n in shape)), shape)
    shares = Counter(zip(parts.ravel().tolist(), owners.ravel().tolist(), strict=True))
    takers = assign([(n, *key) for key, n in shares.items()], (parts.max() + 1, TIME_PARTS), ranks)

    def extended(core: np.ndarray) -> slice:
        return slice(max(core.min() - OVERLAP, 0), core.max() + OVERLAP + 1)

    counts = np.zeros((ranks, 4))
    counts[:, 0] = np.diff(lattice.offsets) * vertices
    for (part, time_part), rank in np.ndenumerate(takers):
        core, levels = np.nonzero(parts == part), along[along * TIME_PARTS // vertices == time_part]
        read, read_levels = owners[*map(extended, core)], along[extended(levels)]
        counts[rank, 1:3] = np.multiply([read.size, np.sum(read != rank)], len(read_levels))
        others = owners[core][owners[core] != rank]
        counts[:, 3] += np.bincount(others, minlength=ranks) * len(levels)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--vertices", type=int, default=49, help="an axis (%(default)s)")
    parser.add_argument("ranks", type=int, nargs="*", default=[128, 256, 512, 1024])
    flags = parser.parse_args()
    for ranks in flags.ranks:
        owned, held, forth, back = count(flags.vertices, ranks).T
        print(
            f"{ranks} ranks: the largest subdomain has {held.max():,.0f} nodes. Over what it owns, "
            f"a rank receives {forth.sum() / owned.sum():.2f} for its subdomain and "
            f"{back.sum() / owned.sum():.2f} back; the most for a subdomain is "
            f"{np.max(forth / owned):.2f}"
        )


if __name__ == "__main__":
    main()
