"""Sparse products and solves for panels of right-hand sides, as (vertices, width).

PETSc's block solves go through the matrix once for each column. Here a row's columns fill vectors.
"""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import SuperLU, splu

from ...solvers.tensor.compiler import Record
from .compiled import marching_kernels

# Below this tolerance, single precision would lose more than the iteration does.
SINGLE_PRECISION = 1e-5
MOST_PRODUCTS = 300


class PanelAlgebra:
    """For matrices that have the pattern of `shape`, each given by its values."""

    def __init__(self, shape: sp.csr_array, tolerance: float, comm: MPI.Comm) -> None:
        self.shape, self.tolerance, self.size = shape, tolerance, shape.shape[0]
        dtype = np.float32 if tolerance >= SINGLE_PRECISION else np.float64
        self.kernels = marching_kernels(dtype, comm)
        self.width: int = self.kernels.call("panel_width")
        rows = np.repeat(np.arange(self.size), np.diff(shape.indptr))
        self.diagonal = np.flatnonzero(rows == shape.indices)
        arrays = shape.indptr, shape.indices, self.diagonal
        self.pattern = Record(self.size, *(each.astype(np.int32) for each in arrays))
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
        self._direct: SuperLU | None = None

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
            self._direct = splu(matrix.astype(float).tocsc())
        solution[:] = self._direct.solve(load.astype(float))
