"""The subdomains' ILU(k), with no matrix beside it. Equal subdomains share their factors."""

import hashlib
from collections.abc import Callable
from importlib.resources import files

import numpy as np
from petsc4py import PETSc

from ..tensor.compiler import Library, Record, simd_header
from ..tensor.system import System
from .budget import Budget
from .subdomain_matrices import SubdomainFactors

# Depths of fill are stored in a byte.
MOST_FILL = 100

# The pattern, and the lower and upper blocks.
Factors = tuple[Record, np.ndarray, np.ndarray]


class Factorised:
    """The context of a subdomain's Python PC."""

    def __init__(self, kernels: Library, fill: int, factors: Callable[[], Factors]) -> None:
        self._kernels, self._fill, self._factors = kernels, fill, factors

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._kernels.call("solve", *self._factors(), x.array_r, y.array_w)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y)
        self._kernels.call("solve_transposed", *self._factors(), y.array)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        precision = "single" if self._kernels.dtype == np.float32 else "double"
        viewer.printfASCII(f"point-block ILU({self._fill}), stored in {precision} precision\n")


class BlockILU:
    """Creating it is collective; calling it with a subdomain is not.

    Factors that the budget refuses are computed again at each use.
    """

    def __init__(self, system: System, fill: int, dtype: type[np.floating], budget: Budget) -> None:
        source = (files(__package__) / "block_ilu.c").read_text()
        code = "\n".join([f"#define FIELDS {system.fields}", simd_header(dtype), source])
        self._kernels = Library(code, dtype, system.vertices.comm)
        self._system, self._fill, self._budget = system, fill, budget
        self._patterns: dict[bytes, tuple[Record, np.ndarray]] = {}
        self._factorised: dict[bytes, Factorised] = {}

    def __call__(self, own: SubdomainFactors) -> Factorised:
        system, levels = self._system, own.subdomain.levels
        graph = [own.starts.astype(np.int32), own.columns.astype(np.int32)]
        terms = [[term.row, term.column, getattr(term, "matrix", 0)] for term in system.all_terms]
        bands = np.array([term.bands[:, levels] for term in system.all_terms]).T
        is_read = own.is_free & ~system.fixed_levels[levels, None]
        is_free = is_read.copy()
        if system.pins is not None and own.pinned is not None:
            # A pinned unknown's update is zero, so its column may stay.
            is_free[..., system.pins.field] &= ~own.pinned[:, levels].T
        arrays = [own.values, np.array(terms, np.int32), bands, own.sensor_of_entry]
        arrays += [own.sensor_series[:, levels], is_free, is_read]
        arrays = list(map(np.ascontiguousarray, arrays))
        if (key := _digest(*graph, *arrays)) not in self._factorised:
            factors = Record(own.values.shape[1], len(terms), *arrays)
            self._factorised[key] = self._factorise(graph, len(levels), factors)
        return self._factorised[key]

    def _factorise(self, graph: list[np.ndarray], levels: int, factors: Record) -> Factorised:
        kernels, fields = self._kernels, self._system.fields
        nodes, record = (len(graph[0]) - 1) * levels, Record(len(graph[0]) - 1, levels, *graph)
        if (key := _digest(*graph, np.array(levels))) not in self._patterns:
            self._patterns[key] = self._pattern(record, nodes, 2 * levels * len(graph[1]))
        pattern, starts = self._patterns[key]
        longest = int(np.diff(starts).sum(axis=0).max())

        def compute() -> Factors:
            lower, upper = (kernels.zeros(count, fields, fields) for count in starts[:, -1])
            row = kernels.zeros((longest + 1) * fields * 32 // kernels.dtype.itemsize)
            slots = np.zeros(nodes, np.int32)
            kernels.call("factorise", record, factors, pattern, lower, upper, slots, row)
            return pattern, lower, upper

        if not self._budget.grants(int(starts[:, -1].sum()) * fields**2 * kernels.dtype.itemsize):
            return Factorised(kernels, self._fill, compute)
        kept = compute()
        return Factorised(kernels, self._fill, lambda: kept)

    def _pattern(self, graph: Record, nodes: int, room: int) -> tuple[Record, np.ndarray]:
        starts, columns = np.zeros((2, nodes + 1), np.int64), np.empty((2, room), np.int32)
        scratch = *np.empty((2, nodes + 1), np.int32), np.empty(room, np.uint8)
        pattern = Record(nodes, *starts, *columns)
        if not self._kernels.call("find_pattern", graph, self._fill, pattern, room, *scratch):
            return self._pattern(graph, nodes, 3 * room)
        used = [half[:count].copy() for half, count in zip(columns, starts[:, -1], strict=True)]
        return Record(nodes, *starts, *used), starts


def _digest(*arrays: np.ndarray) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    for array in arrays:
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.digest()
