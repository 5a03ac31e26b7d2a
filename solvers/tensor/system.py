"""A space-time system, described by its factors. Every operator and preconditioner starts here.

A = sum_k S_k (x) T_k + the sensor term, for sparse matrices S_k in space and tridiagonal T_k in
time. Each product joins one field to one equation.
"""

import mmap
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..errors import OptionError
from .distribution import Distribution
from .obstacles import solve_where_free
from .sensor_entries import SensorEntries, sensor_entries


@dataclass(frozen=True, eq=False)
class KroneckerTerm:
    """System.matrices[matrix] in space times a tridiagonal matrix in time, between two fields."""

    row: int
    column: int
    matrix: int
    bands: np.ndarray  # (3, levels): [b, n] couples row n to level n + b - 1


@dataclass(frozen=True, eq=False)
class SensorTerm:
    """H^T (weights * (H x T^T)), with H the evaluation and T the bands. Every rank holds it all."""

    row: int
    column: int
    evaluation: sp.csr_array  # (sensors, all vertices)
    bands: np.ndarray
    weights: np.ndarray  # (sensors, levels), by the level of the row
    # (sensors, unknown backgrounds): what each adds. The term itself takes them as known.
    backgrounds: sp.csr_array | None = None


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """The values of one field that a bound holds at zero.

    `freedom` is (owned vertices, levels): 0 for a constrained unknown and 1 for a free one. Between
    the two, on a coarse level, it scales the terms by which other fields drive this one.

    A `barrier` of the same shape is added to the field's diagonal, and holds it softly. Only the
    operator and the direct methods know of that.
    """

    field: int
    freedom: np.ndarray
    barrier: np.ndarray | None = None

    @cached_property
    def mask(self) -> np.ndarray:
        return self.freedom == 0


@dataclass(frozen=True, eq=False)
class CoarseSpace:
    interpolation: sp.csr_array  # (owned fine vertices, all coarse vertices)
    vertices: Distribution  # on the fine communicator
    coordinates: np.ndarray  # of all coarse vertices
    is_nodal: bool = True  # whether each coarse vertex is a fine one, where its function is 1


def at_coarse_vertices(interpolation: sp.csr_array) -> sp.csr_array:
    """The entries of a nodal interpolation that join a coarse vertex to the same fine one."""
    return (interpolation > 1 - 1e-6).astype(np.float64)


@dataclass(frozen=True, eq=False)
class System:
    """A sum of terms on unknowns ordered by vertex, then level, then field.

    A constrained unknown has the identity's row and column in place of its own.
    """

    vertices: Distribution
    coordinates: np.ndarray  # (owned vertices, axes)
    matrices: Sequence[sp.csr_array]  # each (owned vertices, all vertices)
    terms: Sequence[KroneckerTerm]
    sensors: SensorTerm
    fixed_vertices: np.ndarray  # (owned vertices, fields): constrained at every level
    fixed_levels: np.ndarray  # (levels, fields): constrained at every vertex
    # Nested coarser meshes that came with the mesh, by ratio, each built only if asked for.
    hierarchy: Mapping[int, Callable[[], CoarseSpace]] = field(default_factory=dict)
    # Work that depends on neither the time matrices nor the readings. `replace` hands it on.
    reusable: dict[Hashable, Any] = field(default_factory=dict)
    active_set: ActiveSet | None = None

    @property
    def all_terms(self) -> list[KroneckerTerm | SensorTerm]:
        return [*self.terms, self.sensors]

    @property
    def levels(self) -> int:
        return self.fixed_levels.shape[0]

    @property
    def fields(self) -> int:
        return self.fixed_levels.shape[1]

    @property
    def has_initial(self) -> bool:
        """Whether the state at the start is unknown."""
        return self.levels > 1 and not self.fixed_levels[0, self.sensors.column]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of this rank's part of a vector."""
        return self.vertices.owned, self.levels, self.fields

    @property
    def sizes(self) -> tuple[int, int]:
        """The local and the global number of unknowns."""
        column = self.levels * self.fields
        return self.vertices.owned * column, self.vertices.size * column

    @cached_property
    def constrained(self) -> np.ndarray:
        """The local numbers of the constrained unknowns."""
        fixed = self.fixed_vertices[:, None, :] | self.fixed_levels[None]
        if self.active_set is not None:
            fixed[..., self.active_set.field] |= self.active_set.mask
        return np.flatnonzero(fixed).astype(PETSc.IntType)

    @cached_property
    def diagonals(self) -> np.ndarray:
        """(owned vertices, matrices)"""
        return np.column_stack([m.diagonal(self.vertices.start) for m in self.matrices])

    @cached_property
    def sensor_entries(self) -> SensorEntries:
        """The owned rows of the sensor term."""
        sensors, kept = self.sensors, self.reusable.get(SensorEntries)
        if kept is None or kept[0] is not sensors:  # a new active set keeps the term
            entries = sensor_entries(sensors.evaluation, sensors.weights, self.vertices.own)
            kept = self.reusable[SensorEntries] = sensors, entries
        return kept[1]

    def own_columns(self, field: int, diagonals: np.ndarray) -> np.ndarray:
        """(3, vertices, levels): the bands that join a field to itself, for these `diagonals`."""
        own = [term for term in self.terms if term.row == term.column == field]
        return np.sum([t.bands[:, None] * diagonals[:, t.matrix, None] for t in own], 0)

    @cached_property
    def responses(self) -> np.ndarray:
        """(owned vertices, levels): the share of a steady response that the bound leaves.

        Counting active values would not do: if the field is stiff in time, one holds its column.
        """
        shares = np.ones(self.shape[:2])
        if self.active_set is not None:
            inside = np.flatnonzero(~self.fixed_vertices[:, self.active_set.field])
            bands = self.own_columns(self.active_set.field, self.diagonals[inside])
            shares[inside] = solve_where_free(
                bands, bands.sum(axis=0), ~self.active_set.mask[inside]
            )
        return np.clip(shares, 0, 1)

    def barrier_diagonal(self) -> np.ndarray | None:
        """The active set's barrier, as this rank's part of a vector."""
        if self.active_set is None or self.active_set.barrier is None:
            return None
        diagonal = np.zeros(self.shape)
        diagonal[..., self.active_set.field] = self.active_set.barrier
        return diagonal.ravel()

    def clear_constrained(self, values: np.ndarray) -> None:
        """Zeroes the constrained unknowns of this rank's part of a vector."""
        by_vertex = values.reshape(self.shape)
        vertices, fields = np.nonzero(self.fixed_vertices)
        # Zeros are not written again, so that the pages of `sparse_zeros` stay untouched.
        is_set = by_vertex[vertices, :, fields].any(axis=1)
        by_vertex[vertices[is_set], :, fields[is_set]] = 0
        for level, number in np.argwhere(self.fixed_levels):
            by_vertex[np.flatnonzero(by_vertex[:, level, number]), level, number] = 0
        if self.active_set is not None:
            by_vertex[..., self.active_set.field][self.active_set.mask] = 0

    def sparse_zeros(self) -> np.ndarray:
        """For a vector that is mostly zero. Only the pages that are written take memory."""
        size = self.sizes[0]
        memory = mmap.mmap(-1, 8 * max(size, 1), flags=mmap.MAP_PRIVATE)
        return np.frombuffer(memory, count=size).reshape(self.shape)

    def create_vector(self, values: np.ndarray | None = None) -> PETSc.Vec:
        """A vector of zeros, or one that shares the memory of `values`."""
        # NumPy's memory is cheaper than PETSc's: huge pages, and none until they are touched.
        values = np.zeros(self.shape) if values is None else values
        return PETSc.Vec().createWithArray(values, self.sizes, self.fields, self.vertices.comm)

    def attach_to(self, matrix: PETSc.Mat) -> None:
        """Lets a preconditioner find the factors behind a PETSc matrix."""
        matrix.setAttr("spacetime_system", self)

    @staticmethod
    def behind(pc: PETSc.PC) -> "System":
        system = pc.getOperators()[1].getAttr("spacetime_system")
        if system is None:
            raise OptionError(
                "ColumnSchwarzPC and RepresenterPC work on spacetime's whole space-time system "
                "only, not on a block of it or on another matrix. SchwarzPC serves forms of your "
                "own."
            )
        return system


def tridiagonal(bands: np.ndarray) -> sp.csr_array:
    return sp.diags_array([bands[0, 1:], bands[1], bands[2, :-1]], offsets=[-1, 0, 1], format="csr")
