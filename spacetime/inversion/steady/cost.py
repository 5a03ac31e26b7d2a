"""An approximate inverse of what a steady source costs: its penalty and its misfit.

A sensor sees such a source rise to a plateau. A few sums of that curve, with the weights z^step,
hold nearly all of it, and each is one solve in space: (current + z previous)^-1. So the misfit has
a low rank, and Woodbury's formula inverts the cost by one dense matrix among those sums.
"""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve

from ...discrete.optimality import DiscreteProblem
from ...discrete.step_matrices import StepMatrices
from ...runtime.interruption import is_requested
from ...runtime.progress import with_progress
from ...solvers.tensor.distribution import multiply, own_rows, to_petsc, transformed

# Sums for each sensor. The set-up grows as their square, and more would gain little.
MOST_SUMS, MOST_SUMS_OF_MANY, MANY_SENSORS = 6, 4, 500
FASTEST = 12  # a decay's rate times the step; faster ones all look alike
FACTOR_BYTES = 160  # times vertices^(4/3), as nested dissection fills in three dimensions
SENSORS_AT_ONCE = 128
# Chebyshev's first-degree inverse of mass / lumped mass, whose eigenvalues lie in [1/5, 1].
MASS_INVERSE = 15 / 3.5, -12.5 / 3.5
# Relative to the dense matrix's diagonal: what keeps it definite, and a background's variance.
RIDGE, UNKNOWN = 1e-11, 10


class SteadyCost:
    """The transport must be steady. Arrays have a row for each owned vertex."""

    def __init__(self, discrete: DiscreteProblem, step: StepMatrices, most_bytes: float) -> None:
        model, seen = discrete.model, discrete.observations
        self._discrete, self._vertices = discrete, model.vertices
        self._comm, self._is_free = model.vertices.comm, ~model.is_fixed
        self._price = discrete.penalty.weights[1] * (model.time.end - model.time.start)
        self._inverse_volumes = (~discrete.penalty.is_outside / model.volumes)[:, None]

        evaluation = seen.evaluation[:, self._vertices.own] @ _diagonal(self._is_free)
        weights = seen.weights.mean(axis=1)
        sees = weights * (self._comm.allreduce(abs(evaluation).sum(axis=1)) > 1e-9) > 0
        self._evaluation = sp.csr_array(evaluation[np.flatnonzero(sees)])
        self._source = sp.csr_array(_diagonal(-2.0 * self._is_free) @ own_rows(step.from_source))
        self._source_transposed = transformed(
            self._source, self._vertices, lambda matrix: matrix.transpose(PETSc.Mat())
        )
        current, previous = own_rows(step.current), own_rows(step.previous)
        self._ratios = self._choose_ratios(current, previous, most_bytes)
        self._solvers = [self._factorise(current + z * previous) for z in self._ratios]
        self._dense = self._factorise_dense(weights[sees]) if self._solvers else None

    @property
    def is_ready(self) -> bool:
        """Not if there was too little memory for the set-up, or if that was interrupted."""
        return bool(self._solvers)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The source for this load, with the cost in units of its penalty."""
        unseen = self._without_mass(load[:, None])
        driven = multiply(self._source, self._vertices, unseen)
        sums = self._comm.reduce(np.array([self._read(ksp, driven) for ksp in self._solvers]))
        if self._dense is not None and sums is not None:
            sums = cho_solve(self._dense, sums.ravel(), check_finite=False).reshape(sums.shape)
        loads = (self._evaluation.T @ each for each in self._comm.bcast(sums))
        adjoint = sum(
            _solve(ksp, each, True) for ksp, each in zip(self._solvers, loads, strict=True)
        )
        return (unseen - self._source_of(np.asarray(adjoint)))[:, 0]

    def destroy(self) -> None:
        while self._solvers:
            self._solvers.pop().destroy()

    def _choose_ratios(
        self, current: sp.csr_array, previous: sp.csr_array, most_bytes: float
    ) -> np.ndarray:
        """The z of decays whose rates run from that of the whole time to that of a cell."""
        sensors, size = self._evaluation.shape[0], self._vertices.size
        count = MOST_SUMS if sensors < MANY_SENSORS else MOST_SUMS_OF_MANY
        count = min(count, -(-size // sensors)) if sensors else 0
        while count * FACTOR_BYTES * size ** (4 / 3) + 8 * (count * sensors) ** 2 > most_bytes:
            count -= 1
        theta, start = self._discrete.model.balance.implicitness, self._vertices.start
        ends, starts = (each.diagonal(start)[self._is_free] for each in (current, previous))
        rates = (ends + starts) / ((1 - theta) * ends - theta * starts)  # times the step
        fastest = np.median(self._vertices.allgather(rates)) / 2 if count else 0
        slowest = min(2 / self._discrete.time.steps, 0.5)
        span = np.clip(fastest, 8 * slowest, FASTEST) / slowest
        # Most are fast, as are the patterns that hide between the sensors.
        rates = slowest * span ** np.sqrt(np.linspace(0, 1, count))
        return (1 - (1 - theta) * rates) / (1 + theta * rates)

    def _factorise(self, rows: sp.csr_array) -> PETSc.KSP:
        own = self._vertices
        is_free = _diagonal(self._is_free) @ rows @ _diagonal(own.allgather(self._is_free))
        fixed = sp.diags_array(1.0 - self._is_free, offsets=own.start, shape=rows.shape)
        matrix = to_petsc(sp.csr_array(is_free + fixed), own)
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.pc.setType("lu")
        ksp.pc.setFactorSolverType("mumps")
        ksp.setUp()
        matrix.destroy()
        return ksp

    def _factorise_dense(self, weights: np.ndarray) -> tuple[np.ndarray, bool] | None:
        """The sums' covariance, of the source and of the noise. The first rank alone holds it."""
        count, sensors, is_first = len(self._ratios), len(weights), self._comm.rank == 0
        dense = np.zeros((count, sensors, count, sensors)) if is_first else np.empty(0)
        starts = range(0, sensors, SENSORS_AT_ONCE)
        for start in with_progress(starts, "Finding what the sensors see", self._comm):
            if is_requested(self._comm):
                self.destroy()
                return None
            some = slice(start, start + SENSORS_AT_ONCE)
            read = self._evaluation[some].T.toarray()
            for row, ksp in enumerate(self._solvers):
                source = self._source_of(_solve(ksp, read, True))
                driven = multiply(self._source, self._vertices, source)
                for column in range(row + 1):
                    block = self._comm.reduce(self._read(self._solvers[column], driven))
                    if block is not None:
                        dense[row, some, column] = block.T
        if not is_first:
            return None
        # The solves give the sums without these factors, which the noise therefore takes.
        z, theta = self._ratios, self._discrete.model.balance.implicitness
        shares = (1 - z) / (theta + (1 - theta) * z)
        noise = np.outer(shares, shares) / (1 - np.outer(z, z)) / self._discrete.time.step
        own, square = np.arange(sensors), dense.reshape(count * sensors, -1).T
        dense[:, own, :, own] += self._price * noise / weights[:, None, None]
        if self._discrete.problem.readings.estimates_background:
            level = shares / (1 - z)
            dense[:, own, :, own] += UNKNOWN * square.diagonal().max() * np.outer(level, level)
        np.fill_diagonal(square, (1 + RIDGE) * square.diagonal())
        return cho_factor(square, overwrite_a=True, check_finite=False)

    def _read(self, ksp: PETSc.KSP, driven: np.ndarray) -> np.ndarray:
        return self._evaluation @ _solve(ksp, driven, False)

    def _source_of(self, adjoint: np.ndarray) -> np.ndarray:
        return self._without_mass(multiply(self._source_transposed, self._vertices, adjoint))

    def _without_mass(self, load: np.ndarray) -> np.ndarray:
        """Nearly the inverse of the mass matrix within the source's region."""
        lumped = self._inverse_volumes * load
        again = self._inverse_volumes * multiply(self._discrete.mass, self._vertices, lumped)
        return MASS_INVERSE[0] * lumped + MASS_INVERSE[1] * again


def _diagonal(values: np.ndarray) -> sp.dia_array:
    return sp.diags_array(values.astype(float))


def _solve(ksp: PETSc.KSP, loads: np.ndarray, transposed: bool) -> np.ndarray:
    sizes = ksp.getOperators()[0].sizes[0], (None, loads.shape[1])
    arrays = np.asfortranarray(loads), np.zeros(loads.shape, order="F")
    rhs, solution = (PETSc.Mat().createDense(sizes, array=each, comm=ksp.comm) for each in arrays)
    (ksp.matSolveTranspose if transposed else ksp.matSolve)(rhs, solution)
    for each in (rhs, solution):
        each.destroy()
    return arrays[1]
