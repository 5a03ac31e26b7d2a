"""Block elimination down to a dense system for the source. docs/method.md has the formula."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from petsctools import PCBase
from scipy.linalg import lu_factor, lu_solve

from ..tensor.system import KroneckerTerm, System, tridiagonal
from .marching import SteadyMarch, step_bands

# Beyond these, sparse or dense factors cost more than the multigrid iterations that they save.
MOST_VERTICES, MOST_SOURCE_UNKNOWNS, MOST_RESPONSES = 8000, 2500, 2e7
LARGEST_SHARE = 0.1  # of the vertices


def has_small_region(system: System) -> bool:
    """Whether `RegionPC` can serve it, and is the quicker way."""
    state, adjoint, source = _fields(system)
    vertices, levels, sensors = system.vertices, system.levels, len(system.sensors.weights)
    inside = vertices.comm.allreduce(int(np.count_nonzero(~system.fixed_vertices[:, source])))
    return (
        0 < inside <= LARGEST_SHARE * vertices.size
        and vertices.size <= MOST_VERTICES
        and inside * levels <= MOST_SOURCE_UNKNOWNS
        and inside * sensors * levels**2 <= MOST_RESPONSES
        and all(step_bands(system, field) is not None for field in (state, adjoint))
    )


class RegionPC(PCBase):
    """The system's exact inverse. Each rank computes all of it."""

    prefix = "region_"

    def initialize(self, pc: PETSc.PC) -> None:
        self._system = system = System.behind(pc)
        self._state, self._adjoint, self._source = fields = _fields(system)
        marched = (term.bands.tobytes() for term in system.terms if term.row != self._source)
        if (key := (__name__, *marched)) not in system.reusable:
            system.reusable[key] = Responses(system, *fields)
        self._responses: Responses = system.reusable[key]
        inside = self._responses.inside
        self._is_free = np.ones((len(inside), system.levels), bool)
        if system.pins is not None:
            self._is_free = ~system.vertices.allgather(system.pins.mask)[inside]
        free = np.flatnonzero(self._is_free)
        self._factors = lu_factor(self._responses.schur(system)[np.ix_(free, free)], True, False)

    def update(self, pc: PETSc.PC) -> None:
        if System.behind(pc) is not self._system:
            self.initialize(pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system, inside = self._system, self._responses.inside
        rows = system.vertices.allgather(x.array_r.reshape(system.shape))
        unknowns = self._marched(rows, np.zeros(rows.shape[:2]))
        left = rows[..., self._source] - self._driven(self._source, self._adjoint, unknowns)
        source, own = np.zeros(left.shape), left[inside] * self._is_free
        own[self._is_free] = lu_solve(self._factors, own[self._is_free], check_finite=False)
        source[inside] = own
        y.array_w[:] = self._marched(rows, source)[system.vertices.own].ravel()
        y.array[system.constrained] = x.array_r[system.constrained]

    def _marched(self, rows: np.ndarray, source: np.ndarray) -> np.ndarray:
        """With the state and the adjoint that follow from this source."""
        state, adjoint, sensors = self._state, self._adjoint, self._system.sensors
        unknowns = np.zeros(rows.shape)
        unknowns[..., self._source] = source
        load = rows[..., state] - self._driven(state, self._source, unknowns)
        unknowns[..., state] = self._responses.forward.solve(load)
        read = (sensors.evaluation @ unknowns[..., state]) @ tridiagonal(sensors.bands).T
        load = rows[..., adjoint] - sensors.evaluation.T @ (sensors.weights * read)
        unknowns[..., adjoint] = self._responses.backward.solve(load)
        return unknowns

    def _driven(self, row: int, column: int, unknowns: np.ndarray) -> np.ndarray:
        matrices, values = self._responses.matrices, unknowns[..., column]
        terms = _between(self._system, row, column)
        return np.sum([matrices[t.matrix] @ values @ tridiagonal(t.bands).T for t in terms], axis=0)


class Responses:
    """From the source to the sensors and back. They depend on neither the weights nor the pins."""

    def __init__(self, system: System, state: int, adjoint: int, source: int) -> None:
        vertices, sensors = system.vertices, system.sensors
        self._adjoint, self._source = adjoint, source
        self.matrices = [sp.vstack(vertices.comm.allgather(m), "csr") for m in system.matrices]
        self.inside = inside = np.flatnonzero(vertices.allgather(~system.fixed_vertices[:, source]))
        self.forward = SteadyMarch(system, state, self.matrices)
        self.backward = SteadyMarch(system, adjoint, self.matrices)
        read = sum(
            self.forward.impulses(self.matrices[term.matrix][:, inside], sensors.evaluation, False)
            @ tridiagonal(term.bands).toarray()
            for term in _between(system, state, source)
        )
        misfits = sensors.weights[:, None, :, None] * (tridiagonal(sensors.bands).toarray() @ read)
        shape = len(inside), system.levels, -1
        # For each term of the source's equation, without its matrix in time.
        self._loops = []
        for term in _between(system, source, adjoint):
            loads = self.matrices[term.matrix][inside].T.tocsr()
            back = self.backward.impulses(loads, sensors.evaluation, True)
            self._loops.append(np.tensordot(back, misfits, ((0, 2), (0, 2))).reshape(shape))

    def schur(self, system: System) -> np.ndarray:
        inside, source = self.inside, self._source
        pairs = zip(_between(system, source, self._adjoint), self._loops, strict=True)
        through_sensors = sum(tridiagonal(term.bands).toarray() @ loop for term, loop in pairs)
        penalty = sum(
            sp.kron(self.matrices[term.matrix][inside][:, inside], tridiagonal(term.bands))
            for term in _between(system, source, source)
        )
        return penalty + np.reshape(through_sensors, (len(inside) * system.levels, -1))


def _fields(system: System) -> tuple[int, int, int]:
    """The state, the adjoint and the source."""
    state, adjoint = system.sensors.column, system.sensors.row
    [source] = set(range(system.fields)) - {state, adjoint}
    return state, adjoint, source


def _between(system: System, row: int, column: int) -> list[KroneckerTerm]:
    return [term for term in system.terms if (term.row, term.column) == (row, column)]
