"""The space-time operator, applied from its factors."""

import numpy as np
from petsc4py import PETSc

from .packing import PackedSystem
from .system import System


class TensorOperator:
    """The context of a Python matrix."""

    def __init__(self, system: System) -> None:
        self._packed = PackedSystem(system, np.float64)
        self._columns = self._packed.create_columns(self._packed.halo.size)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, keep_constrained=False)

    def couple(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = what x's constrained unknowns, too, add to the free rows; zero in the other rows."""
        self._apply(x, y, keep_constrained=True)

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            system = self._packed.system
            viewer.printfASCII(
                f"{len(system.terms)} Kronecker products and {len(system.sensors.weights)} "
                f"sensors on {system.vertices.size} vertices x {system.levels} levels\n"
            )

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, keep_constrained: bool) -> None:
        packed, values = self._packed, x.array_r
        packed.kernels.call("load", packed.layout, values, self._columns, keep_constrained)
        packed.halo.exchange(self._columns)
        identity_rows = None if keep_constrained else values
        packed.kernels.call("multiply", packed.operator, self._columns, identity_rows, y.array_w)


def tensor_matrix(system: System) -> PETSc.Mat:
    matrix = PETSc.Mat().createPython(
        (system.sizes, system.sizes), TensorOperator(system), comm=system.vertices.comm
    )
    matrix.setBlockSize(system.fields)
    matrix.setUp()
    system.attach_to(matrix)
    return matrix
