"""A system's factors, laid out as the kernels read them."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .compiler import Kernels, Record
from .distribution import Halo
from .system import Pins, System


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
    kernels: Kernels, fixed_vertices: np.ndarray, fixed_levels: np.ndarray, pins: Pins | None = None
) -> Record:
    """The Layout of layout.c."""
    fixed = np.ascontiguousarray(np.argwhere(fixed_levels), np.int32)
    return Record(
        len(fixed_vertices),
        np.ascontiguousarray(~fixed_vertices, kernels.dtype),
        kernels.padded(~fixed_levels.T),
        len(fixed),
        fixed,
        0 if pins is None else kernels.padded(pins.freedom),
    )


class PackedSystem:
    """One rank's rows of a system, in one precision."""

    def __init__(self, system: System, dtype: type[np.floating]) -> None:
        self.system = system
        self.kernels = kernels = Kernels(system, dtype)
        vertices = system.vertices
        sensors = system.sensor_entries
        if __name__ not in system.reusable:
            starts, columns, values = common_pattern(system.matrices)
            halo = Halo(vertices, np.concatenate([columns, sensors.columns]))
            system.reusable[__name__] = (
                halo,
                starts.astype(np.int32),
                halo.localise(columns),
                values,
            )
        self.halo, self.starts, self.neighbours, values = system.reusable[__name__]
        largest = [abs(matrix.data).max(initial=0) for matrix in system.matrices]
        sensor_starts = np.searchsorted(sensors.rows, np.arange(vertices.owned + 1))
        # Moving each matrix's size into its time factor keeps both within single precision's range.
        self.sizes = 2.0 ** np.frexp(np.max(vertices.comm.allgather(largest), axis=0))[1]
        sizes = [*(self.sizes[term.matrix] for term in system.terms), 1]
        # Clearing the rows of fixed levels here saves the column solves a test at every level.
        time = np.array(
            [
                size * term.bands * ~system.fixed_levels[:, term.row]
                for term, size in zip(system.all_terms, sizes, strict=True)
            ]
        )

        self.layout = pack_layout(kernels, system.fixed_vertices, system.fixed_levels, system.pins)
        self.operator = Record(
            self.layout,
            self.starts,
            self.neighbours,
            np.ascontiguousarray(values / self.sizes, dtype),
            kernels.padded(time),
            sensor_starts.astype(np.int32),
            self.halo.localise(sensors.columns),
            sensors.profile_numbers.astype(np.int32),
            sensors.values.astype(dtype),
            kernels.padded(sensors.profiles),
            kernels.zeros(len(kernels.products), kernels.blocks + 1, kernels.lanes),
            self.create_columns(1),
        )

    def create_columns(self, count: int) -> np.ndarray:
        return self.kernels.zeros(count, self.system.fields, self.kernels.padded_levels)
