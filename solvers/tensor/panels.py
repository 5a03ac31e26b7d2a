"""Sparse products and solves for panels of right-hand sides, as (vertices, width).

PETSc's block solves go through the matrix once for each column. Here a row's columns fill vectors.
"""

from functools import cache

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import splu

from .compiler import CompiledCode, Struct, library_of

# Below this tolerance, single precision would lose more than the iteration does.
SINGLE_PRECISION = 1e-5
MOST_PRODUCTS = 300


class Factors:
    """A sparse matrix's LU factors, by SuperLU. Its own solves take several times as long."""

    def __init__(self, matrix: sp.sparray) -> None:
        found = splu(
            sp.csc_array(matrix, dtype=float),
            "MMD_AT_PLUS_A",
            0.01,
            options={"SymmetricMode": True},
        )
        both, self._size = sp.csr_array(sp.tril(found.L, -1) + found.U), matrix.shape[0]
        both.sort_indices()
        rows = np.repeat(np.arange(self._size), np.diff(both.indptr))
        diagonal = np.flatnonzero(rows == both.indices)
        self._values = -both.data
        self._values[diagonal] = 1 / found.U.diagonal()
        self._pattern = Struct(
            self._size, *(each.astype(np.int32) for each in (both.indptr, both.indices, diagonal))
        )
        self._orders = [each.astype(np.int32) for each in (found.perm_r, found.perm_c)]

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The first axis is the matrix's."""
        kernels, solutions = _exact(), np.empty(loads.shape)
        given = self._pattern, self._values, *self._orders, np.ascontiguousarray(loads, float)
        if loads.size == self._size:
            kernels.call("substitute_one", *given, solutions, np.empty(self._size))
        else:
            work = kernels.zeros(self._size, kernels.call("panel_width"))
            kernels.call("substitute", *given, solutions, loads[0].size, work)
        return solutions


@cache
def _exact() -> CompiledCode:
    return library_of(__package__, "panels.c", np.float64, MPI.COMM_SELF)


class PanelAlgebra:
    """For matrices that have the pattern of `shape`, each given by its values."""

    def __init__(self, shape: sp.csr_array, tolerance: float, comm: MPI.Comm) -> None:
        self.shape, self.tolerance, self.size = shape, tolerance, shape.shape[0]
        dtype = np.float32 if tolerance >= SINGLE_PRECISION else np.float64
        self.kernels = library_of(__package__, "panels.c", dtype, comm)
        self.width: int = self.kernels.call("panel_width")
        rows = np.repeat(np.arange(self.size), np.diff(shape.indptr))
        self.diagonal = np.flatnonzero(rows == shape.indices)
        arrays = shape.indptr, shape.indices, self.diagonal
        self.pattern = Struct(self.size, *(each.astype(np.int32) for each in arrays))
        self.work = self.kernels.zeros(6, self.size, self.width)

    def new_values(self) -> np.ndarray:
        return self.kernels.zeros(self.size, self.width)

    def multiply(self, matrix: np.ndarray, values: np.ndarray, product: np.ndarray) -> None:
        self.kernels.call("multiply", self.pattern, matrix, values, product)


class PanelSolver:
    """BiCGStab with ILU(0), or a direct solve once that has failed, as it may with no SUPG."""

    def __init__(self, algebra: PanelAlgebra, matrix: np.ndarray) -> None:
        self._algebra, self._matrix, self._factors = algebra, matrix, matrix.copy()
        places = np.empty(algebra.size, np.int32)
        algebra.kernels.call("factorise", algebra.pattern, self._factors, places)
        self._direct: Factors | None = None

    def iterate(
        self, load: np.ndarray, solution: np.ndarray, largest: np.ndarray, most: int
    ) -> bool:
        """Whether it converges within this many products."""
        algebra = self._algebra
        system = algebra.pattern, self._matrix, self._factors, load, solution, largest
        products = algebra.kernels.call("solve", *system, algebra.tolerance, algebra.work, most)
        return bool(products > 0 and np.isfinite(np.vdot(solution, solution)))

    def solve(self, load: np.ndarray, solution: np.ndarray, largest: np.ndarray) -> None:
        """From the guess `solution`. `largest` keeps each column's largest squared load."""
        algebra = self._algebra
        if self._direct is None:
            if self.iterate(load, solution, largest, MOST_PRODUCTS):
                return
            matrix = sp.csr_array((self._matrix, algebra.shape.indices, algebra.shape.indptr))
            self._direct = Factors(matrix)
        solution[:] = self._direct.solve(load)
