"""The weighted sums in time of what the sensors see of a steady source, and their transposes."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from ...solvers.tensor.distribution import Distribution, multiply, to_petsc, transformed

# Chebyshev's first-degree inverse of mass / lumped mass, whose eigenvalues lie in [1/5, 1].
MASS_INVERSE = 15 / 3.5, -12.5 / 3.5
RIGHT_SIDES = 27, 128  # MUMPS's control of how many it takes at once, and that number


@dataclass(eq=False)
class Sums:
    """Arrays have a row for each owned vertex, and `evaluation` a column."""

    vertices: Distribution
    evaluation: sp.csr_array
    source: sp.csr_array
    mass: sp.csr_array
    inverse_volumes: np.ndarray
    operators: list[sp.csr_array]  # one for each sum
    _solvers: dict[int, PETSc.KSP] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._source_transposed = transformed(
            self.source, self.vertices, lambda matrix: matrix.transpose(PETSc.Mat())
        )

    def whole(self) -> "Sums":
        """A copy for this rank alone."""
        comm = self.vertices.comm

        def stacked(rows: sp.csr_array) -> sp.csr_array:
            return sp.csr_array(sp.vstack(comm.allgather(rows)))

        return Sums(
            Distribution.from_owned(MPI.COMM_SELF, self.vertices.size),
            sp.csr_array(sp.hstack(comm.allgather(self.evaluation))),
            stacked(self.source),
            stacked(self.mass),
            self.vertices.allgather(self.inverse_volumes),
            list(map(stacked, self.operators)),
        )

    def read(self, sources: np.ndarray, count: int) -> np.ndarray:
        """This rank's share of the first sums: (count, sensors, sources)."""
        driven = np.asfortranarray(multiply(self.source, self.vertices, sources))
        return np.array([self.evaluation @ self._solve(k, driven, False) for k in range(count)])

    def adjoint(self, number: int, loads: np.ndarray) -> np.ndarray:
        return self._solve(number, loads, True)

    def source_of(self, adjoint: np.ndarray) -> np.ndarray:
        return self.without_mass(multiply(self._source_transposed, self.vertices, adjoint))

    def without_mass(self, load: np.ndarray) -> np.ndarray:
        """Nearly the inverse of the mass matrix within the source's region."""
        lumped = self.inverse_volumes * load
        again = self.inverse_volumes * multiply(self.mass, self.vertices, lumped)
        return MASS_INVERSE[0] * lumped + MASS_INVERSE[1] * again

    def destroy(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1].destroy()

    def _solve(self, number: int, loads: np.ndarray, transposed: bool) -> np.ndarray:
        if number not in self._solvers:
            self._solvers[number] = self._factorised(self.operators[number])
        ksp = self._solvers[number]
        sizes = ksp.getOperators()[0].sizes[0], (None, loads.shape[1])
        arrays = np.asfortranarray(loads), np.zeros(loads.shape, order="F")
        rhs, solution = (PETSc.Mat().createDense(sizes, array=a, comm=ksp.comm) for a in arrays)
        (ksp.matSolveTranspose if transposed else ksp.matSolve)(rhs, solution)
        for each in (rhs, solution):
            each.destroy()
        return arrays[1]

    def _factorised(self, rows: sp.csr_array) -> PETSc.KSP:
        matrix = to_petsc(rows, self.vertices)
        ksp = PETSc.KSP().create(self.vertices.comm)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.pc.setType("lu")
        ksp.pc.setFactorSolverType("mumps")
        ksp.pc.setFactorSetUpSolverType()
        ksp.pc.getFactorMatrix().setMumpsIcntl(*RIGHT_SIDES)
        ksp.setUp()
        matrix.destroy()
        return ksp
