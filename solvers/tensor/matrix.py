"""The space-time operator, applied from its factors."""

import ctypes

import numpy as np
from petsc4py import PETSc

from .compiler import Struct
from .distribution import add_to_owners
from .packing import PackedSystem
from .system import System, tridiagonal


class TensorOperator:
    """The context of a Python matrix."""

    def __init__(self, system: System, dtype: type[np.floating]) -> None:
        self._packed = packed = PackedSystem(system, dtype)
        owned, ghosts = system.vertices.owned, len(packed.halo.ghosts)
        lead = _bandwidth(packed)
        size = max(min(2 * lead + 1, owned), 1)
        places = np.append(np.arange(owned) % size, size + np.arange(ghosts)).astype(np.int32)
        self._operator = packed.operator(places.take)
        self._ring = Struct(size, lead, ghosts, packed.create_columns(size + ghosts))
        self._barrier = system.barrier_diagonal()
        self._ghosts = np.zeros((ghosts, *system.shape[1:]))

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, keep_constrained=False)
        if self._barrier is not None:
            y.array[:] += self._barrier * x.array_r

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """By SciPy, since only a few Krylov methods ask for it."""
        system, sensors = self._packed.system, self._packed.system.sensors
        vertices, values = system.vertices, x.array_r.reshape(system.shape).copy()
        system.clear_constrained(values)
        result = np.zeros(system.shape)
        for term in system.terms:
            in_time = values[..., term.row] @ tridiagonal(term.bands)
            transposed = system.matrices[term.matrix].T.tocsr()
            result[..., term.column] += add_to_owners(transposed, vertices, in_time)
        own = sensors.evaluation[:, vertices.own]
        read = sensors.weights * vertices.comm.allreduce(own @ values[..., sensors.row])
        result[..., sensors.column] += own.T @ (read @ tridiagonal(sensors.bands))
        result.flat[system.constrained] = x.array_r[system.constrained]
        y.array_w[:] = result.ravel()

    def couple(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = what x's constrained unknowns, too, add to the free rows; zero in the other rows."""
        self._apply(x, y, keep_constrained=True)

    def residual(self, b: PETSc.Vec, x: PETSc.Vec | None, scale: float, out: np.ndarray) -> float:
        """Writes scale * (b - A x) into columns of single precision, and returns |b - A x|.

        Constrained rows count as zero, and so does x if it is None.
        """
        packed = self._packed
        values = None if x is None else x.array_r.reshape(packed.system.shape)
        if values is not None:
            packed.halo.send(values, self._ghosts)
            packed.log_products(1)
        given = self._operator, self._ring, values, self._ghosts, b.array_r, float(scale), out
        squares = packed.kernels.call("residual", *given, returns=ctypes.c_double)
        return float(np.sqrt(packed.system.vertices.comm.allreduce(squares)))

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            system = self._packed.system
            viewer.printfASCII(
                f"{len(system.terms)} Kronecker products and {len(system.sensors.weights)} "
                f"sensors on {system.vertices.size} vertices x {system.levels} levels\n"
            )

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, keep_constrained: bool) -> None:
        packed, values = self._packed, x.array_r.reshape(self._packed.system.shape)
        packed.halo.send(values, self._ghosts)
        arrays = values, self._ghosts, y.array_w
        packed.kernels.call("multiply", self._operator, self._ring, *arrays, keep_constrained)
        packed.log_products(1)


def _bandwidth(packed: PackedSystem) -> int:
    """How far a row's number is at most from that of an owned vertex that it reads."""
    owned = packed.system.vertices.owned
    rows = np.repeat(np.arange(owned, dtype=np.int32), np.diff(packed.starts))
    pairs = (rows, packed.neighbours), (packed.system.sensor_entries.rows, packed.sensor_neighbours)
    return max(int((abs(own - read) * (read < owned)).max(initial=0)) for own, read in pairs)


def tensor_matrix(system: System, dtype: type[np.floating] = np.float64) -> PETSc.Mat:
    """`dtype` is the precision of its arithmetic."""
    matrix = PETSc.Mat().createPython(
        (system.sizes, system.sizes), TensorOperator(system, dtype), comm=system.vertices.comm
    )
    matrix.setBlockSize(system.fields)
    matrix.setUp()
    system.attach_to(matrix)
    return matrix
