"""Compiles the C kernels for one list of terms and one precision."""

import ctypes
from graphlib import CycleError, TopologicalSorter
from importlib.resources import files
from typing import Any

import numpy as np
from mpi4py import MPI

from ...runtime.errors import on_every_rank
from ...runtime.native import compiled, to_c
from .system import System

SOURCES = ("layout.c", "operator.c", "column_solves.c", "sweep.c", "transfer.c", "iteration.c")
ALIGNMENT = 64
FLAGS = ("-ffast-math",)


class Struct:
    """A C struct whose members are all 8 bytes wide. It keeps alive what it points to."""

    def __init__(self, *members: "int | np.ndarray | Struct") -> None:
        self._members = members
        self.words = np.array([m if isinstance(m, int) else _address(m) for m in members], np.int64)


def _address(target: np.ndarray | Struct) -> int:
    array = target.words if isinstance(target, Struct) else target
    if not array.flags.c_contiguous:
        raise ValueError("the kernels take contiguous arrays only")
    return array.ctypes.data


def simd_header(dtype: type[np.floating]) -> str:
    """What all kernels begin with."""
    text = (files(__package__) / "kernels/simd.h").read_text()
    return f"#define REAL_BYTES {np.dtype(dtype).itemsize}\n{text}"


class CompiledCode:
    """Compiled C whose numbers are of this type."""

    def __init__(self, code: str, dtype: type[np.floating], comm: MPI.Comm) -> None:
        self.dtype = np.dtype(dtype)
        self._library = on_every_rank(comm, lambda: compiled(code, *FLAGS))
        widths = comm.allgather(self._library.lanes())
        self.lanes: int = min(widths)
        if max(widths) > self.lanes:
            # The width sets the layout of what the ranks exchange, so unlike processors take one.
            agreed = f"#define VECTOR_BYTES {self.lanes * self.dtype.itemsize}\n"
            self._library = on_every_rank(comm, lambda: compiled(agreed + code, *FLAGS))

    def call(
        self,
        name: str,
        *arguments: int | float | np.ndarray | Struct | None,
        returns: Any = ctypes.c_int,
    ) -> Any:
        function = getattr(self._library, name)
        function.restype = returns
        return function(*(to_c(a.words if isinstance(a, Struct) else a) for a in arguments))

    def zeros(self, *shape: int) -> np.ndarray:
        """Aligned memory, with a vector of zeros on each side, which shifts in time read."""
        size = int(np.prod(shape)) * self.dtype.itemsize
        raw = np.zeros(size + 3 * ALIGNMENT, np.uint8)
        start = ALIGNMENT + -raw.ctypes.data % ALIGNMENT
        return raw[start : start + size].view(self.dtype).reshape(shape)


def library_of(package: str, name: str, dtype: type[np.floating], comm: MPI.Comm) -> CompiledCode:
    """One file among a package's kernels."""
    return CompiledCode(
        simd_header(dtype) + (files(package) / "kernels" / name).read_text(), dtype, comm
    )


class Kernels(CompiledCode):
    """The compiled functions of kernels/*.c, and the memory layout that they expect."""

    def __init__(self, system: System, dtype: type[np.floating]) -> None:
        self.products = sorted({(term.matrix, term.column) for term in system.terms})
        sources = [(files(__package__) / "kernels" / name).read_text() for name in SOURCES]
        code = "\n".join([self._header(system), simd_header(dtype), *sources])
        super().__init__(code, dtype, system.vertices.comm)
        self.blocks = -(-system.levels // self.lanes)
        self.padded_levels = self.blocks * self.lanes

    def padded(self, series: np.ndarray) -> np.ndarray:
        """A copy whose last axis, time, fills whole vectors."""
        result = self.zeros(*series.shape[:-1], self.padded_levels)
        result[..., : series.shape[-1]] = series
        return result

    def by_block(self, series: np.ndarray) -> np.ndarray:
        """Likewise, but with the blocks of time as the first axis."""
        blocks = self.padded(series).reshape(*series.shape[:-1], self.blocks, self.lanes)
        result = self.zeros(self.blocks, *series.shape[:-1], self.lanes)
        result[:] = np.moveaxis(blocks, -2, 0)
        return result

    def _header(self, system: System) -> str:
        order, fields = _field_order(system), range(system.fields)
        constants = {
            "FIELDS": system.fields,
            "MATRICES": len(system.matrices),
            "PRODUCTS": len(self.products),
            "TERMS": len(system.terms),
            "BOUNDED_FIELD": -1 if system.active_set is None else system.active_set.field,
            "IS_TRIANGULAR": order is not None,
            "SENSOR_ROW": system.sensors.row,
            "SENSOR_COLUMN": system.sensors.column,
        }
        bands = [term.bands for term in system.all_terms]
        tables: dict[str, list[Any]] = {
            "product_matrix[]": [matrix for matrix, _ in self.products],
            "product_field[]": [field for _, field in self.products],
            "term_row[]": [term.row for term in system.terms],
            "term_product[]": [self.products.index((t.matrix, t.column)) for t in system.terms],
            "term_bands[][3]": np.any(bands, axis=2).tolist(),
            "field_order[]": order or list(fields),
            "reaches_later[]": [
                any(t.row == t.column == f and t.bands[2].any() for t in system.terms)
                for f in fields
            ],
        }
        return "\n".join(
            [
                *(f"#define {name} {int(value)}" for name, value in constants.items()),
                *(f"static const int {name} = {_braces(table)};" for name, table in tables.items()),
            ]
        )


def _field_order(system: System) -> list[int] | None:
    """One in which, but for the sensors, no field depends on a later one; None if there is none."""
    needs = {
        field: {term.column for term in system.terms if term.row == field != term.column}
        for field in range(system.fields)
    }
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError:
        return None


def _braces(table: list[Any] | int) -> str:
    return f"{{{', '.join(map(_braces, table))}}}" if isinstance(table, list) else str(int(table))
