"""Which rank owns which vertex, and how ranks read each other's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from ...runtime.memory import level_blocks


@dataclass(frozen=True, eq=False)
class Distribution:
    """Rank r owns the numbers from offsets[r] up to offsets[r + 1]."""

    comm: MPI.Intracomm
    offsets: np.ndarray

    @classmethod
    def from_owned(cls, comm: MPI.Intracomm, owned: int) -> "Distribution":
        return cls(comm, np.cumsum([0, *comm.allgather(owned)]))

    @property
    def start(self) -> int:
        return int(self.offsets[self.comm.rank])

    @property
    def stop(self) -> int:
        return int(self.offsets[self.comm.rank + 1])

    @property
    def own(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def owned(self) -> int:
        return self.stop - self.start

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.offsets, numbers, side="right") - 1

    def allgather(self, owned_values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.allgather(owned_values))

    def merged_onto(self, ranks: int) -> "Distribution":
        """The same numbers on the first `ranks` ranks, each taking over some neighbours' parts."""
        taken = np.minimum(np.arange(self.comm.size + 1), ranks) * self.comm.size // ranks
        return Distribution(self.comm, self.offsets[taken])

    def on_first(self, ranks: int) -> "Distribution | None":
        """This distribution on a communicator of its first ranks; None on the others."""
        comm = _first_ranks(self.comm, ranks)
        return None if comm == MPI.COMM_NULL else Distribution(comm, self.offsets[: ranks + 1])


def _free_subcommunicators(comm: MPI.Comm, key: int, by_size: dict[int, MPI.Intracomm]) -> None:
    for subcomm in by_size.values():
        if subcomm != MPI.COMM_NULL:
            subcomm.Free()


_SUBCOMMUNICATORS = MPI.Comm.Create_keyval(delete_fn=_free_subcommunicators)


def _first_ranks(comm: MPI.Intracomm, ranks: int) -> MPI.Intracomm:
    # Kept with the parent: MPI has few communicators to give, and a program may solve many times.
    if ranks == comm.size:
        return comm
    if comm.Get_attr(_SUBCOMMUNICATORS) is None:
        comm.Set_attr(_SUBCOMMUNICATORS, {})
    by_size = cast(dict[int, Any], comm.Get_attr(_SUBCOMMUNICATORS))
    if ranks not in by_size:
        by_size[ranks] = comm.Split(0 if comm.rank < ranks else MPI.UNDEFINED)
    return by_size[ranks]


class Halo:
    """A local numbering: the owned vertices, then those of other ranks that this rank reads."""

    def __init__(self, vertices: Distribution, read: np.ndarray) -> None:
        self.vertices = vertices
        self.ghosts = np.unique(read[(read < vertices.start) | (read >= vertices.stop)])
        self.size = vertices.owned + len(self.ghosts)
        owners = vertices.owners(self.ghosts)
        remote = np.column_stack([owners, self.ghosts - vertices.offsets[owners]])
        self._star_forest = PETSc.SF().create(vertices.comm)
        self._star_forest.setGraph(vertices.owned, None, remote.astype(PETSc.IntType))

    @classmethod
    def fetch(cls, vertices: Distribution, owned: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The rows with these numbers, of values of which each rank has its own."""
        halo = cls(vertices, numbers.ravel())
        return halo.with_ghosts(owned)[halo.localise(numbers)]

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        local = np.empty((self.size, *owned.shape[1:]), owned.dtype)
        local[: self.vertices.owned] = owned
        self.exchange(local)
        return local

    def localise(self, numbers: np.ndarray) -> np.ndarray:
        if self.vertices.owned == self.vertices.size:
            return numbers.astype(np.int32, copy=False)
        local = numbers - self.vertices.start
        is_ghost = (local < 0) | (local >= self.vertices.owned)
        local[is_ghost] = self.vertices.owned + np.searchsorted(self.ghosts, numbers[is_ghost])
        return local.astype(np.int32)

    def localise_columns(self, rows: sp.csr_array) -> sp.csr_array:
        entries = (rows.data, self.localise(rows.indices), rows.indptr)
        return sp.csr_array(entries, shape=(rows.shape[0], self.size))

    def exchange(self, values: np.ndarray) -> None:
        """Fills the ghosts' rows of `values`, which has a row for each local vertex."""
        self.send(values[: self.vertices.owned], values[self.vertices.owned :])

    def send(self, owned: np.ndarray, ghosts: np.ndarray) -> None:
        if self.vertices.comm.size == 1:
            return
        row = MPI.BYTE.Create_contiguous(owned.itemsize * int(np.prod(owned.shape[1:]))).Commit()
        self._star_forest.bcastBegin(row, owned, ghosts, MPI.REPLACE)
        self._star_forest.bcastEnd(row, owned, ghosts, MPI.REPLACE)
        row.Free()


def multiplier(rows: sp.csr_array, vertices: Distribution) -> Callable[[np.ndarray], np.ndarray]:
    """What multiplies a distributed matrix by values that have a row for each owned vertex."""
    if vertices.comm.size == 1:
        return rows.dot
    halo = Halo(vertices, rows.indices)
    local = halo.localise_columns(rows)
    return lambda values: local @ halo.with_ghosts(values.astype(float, copy=False))


def multiply(rows: sp.csr_array, vertices: Distribution, values: np.ndarray) -> np.ndarray:
    return multiplier(rows, vertices)(values)


def level_products(
    rows: sp.csr_array, vertices: Distribution, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """This rank's share of u_n . M u_n and of u_n . M u_n+1, for values u of (vertices, levels)."""
    times, levels = multiplier(rows, vertices), values.shape[1]
    same, next_level = np.zeros(levels), np.zeros(levels - 1)
    for block in level_blocks(levels, overlap=1):
        own = np.ascontiguousarray(values[:, block])
        products = own.T @ times(own)
        same[block] = products.diagonal()
        next_level[block.start : block.stop - 1] = products.diagonal(1)
    return same, next_level


def add_to_owners(columns: sp.csr_array, rows: Distribution, values: np.ndarray) -> np.ndarray:
    """The owned rows of a matrix times values, where each rank holds its own columns and values."""
    touched = np.flatnonzero(np.diff(columns.indptr))
    owners, own_share = rows.owners(touched), columns[touched] @ values
    parts = [(touched[owners == r], own_share[owners == r]) for r in range(rows.comm.size)]
    total = np.zeros((rows.owned, values.shape[1]))
    for numbers, share in rows.comm.alltoall(parts):
        total[numbers - rows.start] += share
    return total


def to_petsc(rows: sp.csr_array, columns: Distribution) -> PETSc.Mat:
    """A distributed matrix from each rank's own rows."""
    rows.sort_indices()
    sizes = ((rows.shape[0], None), (columns.owned, columns.size))
    # Handing over arrays is far quicker than having PETSc insert the rows.
    parts = (
        _split(rows, columns)
        if columns.comm.size > 1
        else _arrays(rows.indptr, rows.indices, rows.data)
    )
    return PETSc.Mat().createAIJWithArrays(sizes, parts, comm=columns.comm)


def _split(rows: sp.csr_array, columns: Distribution) -> tuple[Any, ...]:
    """The entries in this rank's own columns, numbered from its first, and the others."""
    is_own = (rows.indices >= columns.start) & (rows.indices < columns.stop)
    others = np.flatnonzero(~is_own)
    before = np.searchsorted(others, rows.indptr)
    return (
        _arrays(rows.indptr - before, rows.indices[is_own] - columns.start, rows.data[is_own]),
        _arrays(before, rows.indices[others], rows.data[others]),
    )


def _arrays(starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> tuple[Any, ...]:
    return starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), values.astype(float)


def own_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows of a distributed matrix, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def transformed(
    rows: sp.csr_array, columns: Distribution, transform: Callable[[PETSc.Mat], PETSc.Mat]
) -> sp.csr_array:
    """The own rows of what PETSc makes of a distributed matrix."""
    matrix = to_petsc(rows, columns)
    result = transform(matrix)
    result_rows = own_rows(result)
    # In parallel, PETSc keeps what is merely dropped.
    for each in (result, matrix):
        each.destroy()
    return result_rows
