"""The subdomains' ILU(k), with no matrix beside it.

A level's factors depend on the levels before it alone, so subdomains that begin alike share them.

It is the incomplete LU by levels of fill (Saad, Iterative Methods for Sparse Linear Systems, 2003,
section 10.3), with the unknowns of a vertex at one level as a block.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files

import numpy as np
from petsc4py import PETSc

from ..tensor.compiler import CompiledCode, Struct, simd_header
from ..tensor.system import System
from .budget import Budget
from .subdomain_matrices import SubdomainFactors

# Depths of fill are stored in a byte.
MOST_FILL = 100

Level = tuple[np.ndarray, np.ndarray]  # its lower and its upper blocks


@dataclass(eq=False)
class Factorised:
    """One subdomain. A level that is None is computed again at each use."""

    kernels: CompiledCode
    graph: Struct
    entries: Struct | None
    pattern: Struct
    starts: np.ndarray  # (2, nodes + 1): those of the lower and of the upper rows
    fields: int
    levels: list[Level | None]

    def solve(self, values: np.ndarray, transposed: bool) -> None:
        """In place."""
        missing = [k for k, level in enumerate(self.levels) if level is None]
        table = _table(self.completed(missing)) if missing else self._kept
        name = "solve_transposed" if transposed else "solve"
        self.kernels.call(name, self.pattern, table, self._vertices, values)
        PETSc.Log.logFlops(2.0 * self.fields**2 * self.starts[:, -1].sum())

    @cached_property
    def _kept(self) -> Struct:
        return _table(self.levels)

    @property
    def blocks(self) -> np.ndarray:
        """(levels, 2)"""
        return np.diff(self.starts[:, :: self._vertices]).T

    def completed(self, numbers: list[int]) -> list[Level | None]:
        """The levels, with these computed. Each of them must follow one that is known."""
        if not numbers:
            return self.levels
        kernels, fields, levels = self.kernels, self.fields, list(self.levels)
        ends = self.blocks[numbers].cumsum()
        # One large array gets huge pages, which are far quicker to touch.
        halves = np.split(kernels.zeros(ends[-1], fields, fields), ends[:-1])
        for number, lower, upper in zip(numbers, halves[::2], halves[1::2], strict=True):
            levels[number] = lower, upper
        longest = int(np.diff(self.starts).sum(axis=0).max())
        scratch = np.zeros(self.starts.shape[1], np.int32), kernels.zeros(longest + 1, fields, 4)
        given = self.graph, self.entries, self.pattern, _table(levels)
        for number in numbers:
            kernels.call("factorise", *given, number, *scratch)
        return levels

    @property
    def _vertices(self) -> int:
        return (self.starts.shape[1] - 1) // len(self.levels)


def _table(levels: list[Level | None]) -> Struct:
    return Struct(*(half for level in levels for half in level or (0, 0)))


class BlockILU:
    """Creating it is collective; calling it with a subdomain is not."""

    def __init__(self, system: System, fill: int, dtype: type[np.floating], budget: Budget) -> None:
        terms = (f"{{{t.row}, {t.column}, {getattr(t, 'matrix', 0)}}}" for t in system.all_terms)
        code = [f"#define FIELDS {system.fields}", f"#define TERMS {len(system.terms)}"]
        code += [f"static const int term[][3] = {{{', '.join(terms)}}};", simd_header(dtype)]
        code += [(files(__package__) / "block_ilu.c").read_text()]
        self.kernels = CompiledCode("\n".join(code), dtype, system.vertices.comm)
        self._system, self._fill, self._budget = system, fill, budget
        self._patterns: dict[bytes, tuple[Struct, np.ndarray]] = {}
        self._levels: dict[bytes, Level | None] = {}

    def __str__(self) -> str:
        precision = "single" if self.kernels.dtype == np.float32 else "double"
        return f"point-block ILU({self._fill}), stored in {precision} precision"

    def __call__(self, own: SubdomainFactors) -> Factorised:
        system, levels, size = self._system, own.subdomain.levels, len(own.subdomain.vertices)
        graph = [own.starts.astype(np.int32), own.columns.astype(np.int32)]
        bands = np.array([term.bands[:, levels] for term in system.all_terms]).T
        is_read = own.is_free & ~system.fixed_levels[levels, None]
        is_free = is_read.copy()
        if system.active_set is not None and own.is_active is not None:
            # An active unknown's update is zero, so its column may stay.
            is_free[..., system.active_set.field] &= ~own.is_active[:, levels].T
        series = own.sensor_series[:, levels]
        keys = [_digest(*graph, own.values, own.sensor_of_entry)]
        for k in range(len(levels)):
            keys.append(
                _digest(bands[k], series[:, k], is_free[k], is_read[k : k + 2], after=keys[-1])
            )
        del keys[0]

        record = Struct(size, len(levels), *graph)
        if (key := _digest(*graph, np.array(len(levels)))) not in self._patterns:
            room = 2 * len(levels) * len(graph[1])
            self._patterns[key] = self._pattern(record, size * len(levels), room)
        arrays = own.values, bands, own.sensor_of_entry, series, is_free, is_read
        entries = Struct(own.values.shape[1], *map(np.ascontiguousarray, arrays))
        known = list(map(self._levels.get, keys))
        found = Factorised(
            self.kernels, record, entries, *self._patterns[key], system.fields, known
        )
        self._add_new_levels(found, keys)
        return found

    def _add_new_levels(self, found: Factorised, keys: list[bytes]) -> None:
        new = [k for k, key in enumerate(keys) if key not in self._levels]
        size = int(found.blocks[new].sum()) * found.fields**2 * self.kernels.dtype.itemsize
        if None in found.levels[: len(keys) - len(new)]:
            self._budget.refused += size
        elif self._budget.grants(size):
            found.levels, found.entries = found.completed(new), None
        self._levels.update(zip(keys, found.levels, strict=True))

    def _pattern(self, graph: Struct, nodes: int, room: int) -> tuple[Struct, np.ndarray]:
        starts, columns = np.zeros((2, nodes + 1), np.int64), np.empty((2, room), np.int32)
        scratch = *np.empty((2, nodes + 1), np.int32), np.empty(room, np.uint8)
        pattern = Struct(nodes, *starts, *columns)
        if not self.kernels.call("find_pattern", graph, self._fill, pattern, room, *scratch):
            return self._pattern(graph, nodes, 3 * room)
        used = [half[:count].copy() for half, count in zip(columns, starts[:, -1], strict=True)]
        return Struct(nodes, *starts, *used), starts


def _digest(*arrays: np.ndarray, after: bytes = b"") -> bytes:
    digest = hashlib.sha1(after, usedforsecurity=False)
    for array in arrays:
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.digest()
