"""A system's factors, laid out as the kernels read them."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .compiler import Kernels, Struct
from .distribution import Halo
from .system import System


def common_pattern(matrices: Sequence[sp.csr_array]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row starts and columns that hold every matrix, and their values as (entries, matrices)."""
    first = matrices[0]
    if all(
        np.array_equal(m.indptr, first.indptr) and np.array_equal(m.indices, first.indices)
        for m in matrices[1:]
    ):
        return first.indptr, first.indices, np.column_stack([m.data for m in matrices])
    rows, width = first.shape
    places = [entry_rows(m.indptr) * width + m.indices for m in matrices]
    union = np.unique(np.concatenate(places))
    values = np.zeros((len(union), len(matrices)))
    for k, (matrix, place) in enumerate(zip(matrices, places, strict=True)):
        values[np.searchsorted(union, place), k] = matrix.data
    return np.searchsorted(union, np.arange(rows + 1) * width), union % width, values


def entry_rows(starts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def pack_layout(
    kernels: Kernels,
    owned: int,
    fixed_vertices: np.ndarray,
    fixed_levels: np.ndarray,
    freedom: np.ndarray | None = None,
) -> Struct:
    """The Layout of layout.c. The arrays by vertex may have further rows, for ghosts."""
    fixed = np.ascontiguousarray(np.argwhere(fixed_levels), np.int32)
    return Struct(
        owned,
        len(fixed_levels),
        kernels.blocks,
        np.ascontiguousarray(~fixed_vertices, kernels.dtype),
        kernels.by_block(~fixed_levels.T),
        len(fixed),
        fixed,
        0 if freedom is None else kernels.padded(freedom),
    )


class PackedSystem:
    """One rank's rows of a system, in one precision."""

    def __init__(self, system: System, dtype: type[np.floating]) -> None:
        self.system = system
        self.kernels = kernels = Kernels(system, dtype)
        vertices, sensors = system.vertices, system.sensor_entries
        if __name__ not in system.reusable:
            starts, columns, values = common_pattern(system.matrices)
            halo = Halo(vertices, np.concatenate([columns, sensors.columns]))
            largest = [max(m.data.max(initial=0), -m.data.min(initial=0)) for m in system.matrices]
            # Moving each matrix's size into its time factor keeps both in single precision's range.
            sizes = 2.0 ** np.frexp(np.max(vertices.comm.allgather(largest), axis=0))[1]
            values *= 1 / sizes
            local = starts.astype(np.int32), halo.localise(columns)
            system.reusable[__name__] = halo, *local, values, sizes
        self.halo, self.starts, self.neighbours, values, self.sizes = system.reusable[__name__]
        self.sensor_neighbours = self.halo.localise(sensors.columns)
        self._values = values.astype(dtype, copy=False)
        # Clearing the rows of fixed levels here saves the column solves a test at every level.
        factors = [*(self.sizes[term.matrix] for term in system.terms), 1]
        self.time = np.array(
            [
                factor * term.bands * ~system.fixed_levels[:, term.row]
                for term, factor in zip(system.all_terms, factors, strict=True)
            ]
        )
        self.layout = pack_layout(
            kernels,
            vertices.owned,
            self.halo.with_ghosts(system.fixed_vertices),
            system.fixed_levels,
            None if system.active_set is None else self.halo.with_ghosts(system.active_set.freedom),
        )

    def operator(self, place_of: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Struct:
        """The Operator of operator.c, for columns that are stored at these places of vertices."""
        kernels, sensors = self.kernels, self.system.sensor_entries
        sensor_starts = np.searchsorted(sensors.rows, np.arange(self.system.vertices.owned + 1))
        return Struct(
            self.layout,
            self.starts,
            place_of(self.neighbours),
            self._values,
            kernels.by_block(self.time),
            sensor_starts.astype(np.int32),
            place_of(self.sensor_neighbours),
            sensors.profile_numbers.astype(np.int32),
            sensors.values.astype(kernels.dtype),
            kernels.padded(sensors.profiles),
            kernels.zeros(len(kernels.products), kernels.blocks + 1, kernels.lanes),
            self.create_columns(1),
        )

    def log_products(self, count: int) -> None:
        """Tells PETSc's log of so many passes over the rows: their operations in space."""
        entries = len(self.neighbours) * len(self.kernels.products)
        PETSc.Log.logFlops(2.0 * count * entries * self.system.levels)

    def create_columns(self, count: int) -> np.ndarray:
        kernels = self.kernels
        return kernels.zeros(count, kernels.blocks, self.system.fields, kernels.lanes)
