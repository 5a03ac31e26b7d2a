"""Moving values from the ranks that own their vertices to the order of a result's file."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI


@dataclass(frozen=True, eq=False)
class GatheredMesh:
    """`rows` are this rank's among the file's. Only rank 0 has its `vertices` and `cells`."""

    comm: MPI.Intracomm
    rows: np.ndarray
    vertices: np.ndarray
    cells: np.ndarray

    def gather(self, owned_values: np.ndarray) -> np.ndarray:
        """The values at all vertices on rank 0; an empty array on the others."""
        return self._on_first.of(owned_values[:, None])[0]

    @cached_property
    def _on_first(self) -> "Stretches":
        return Stretches(self.rows, self.comm, is_shared=False)


class Stretches:
    """Each rank takes the file's rows `own`: as many as it owns, or else all on rank 0."""

    def __init__(self, rows: np.ndarray, comm: MPI.Intracomm, is_shared: bool) -> None:
        ends = np.cumsum(comm.allgather(len(rows)))
        offsets = np.append(0, ends if is_shared else np.full(comm.size, ends[-1]))
        start, stop = offsets[comm.rank : comm.rank + 2].tolist()
        self._comm, self.own = comm, slice(start, stop)
        self._is_in_place = all(comm.allgather(np.array_equal(rows, np.arange(start, stop))))
        if not self._is_in_place:
            takers = np.searchsorted(offsets, rows, side="right") - 1
            counts = np.bincount(takers, minlength=comm.size)
            self._sent, self._counts = np.argsort(takers, kind="stable"), counts
            self._received = np.array(comm.alltoall(counts.tolist()))
            self._order = np.argsort(self._exchange(rows[:, None])[:, 0])

    def of(self, values: np.ndarray) -> np.ndarray:
        """From (owned vertices, columns) to (columns, rows of the stretch)."""
        if not self._is_in_place:
            values = self._exchange(values)[self._order]
        return np.ascontiguousarray(values.T)

    def _exchange(self, values: np.ndarray) -> np.ndarray:
        sent, columns = np.ascontiguousarray(values[self._sent]), values.shape[1]
        received = np.empty((self._received.sum(), columns), values.dtype)
        self._comm.Alltoallv((sent, self._counts * columns), (received, self._received * columns))
        return received
