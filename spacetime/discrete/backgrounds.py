"""The system whose sensors each have an unknown, steady background."""

import numpy as np
from petsc4py import PETSc

from ..solvers.tensor.system import System
from .optimality import C, DiscreteProblem


class WithoutBackgrounds:
    """The context of a Python matrix in which each sensor's mean misfit counts for nothing.

    That is what remains of the system once its unknown backgrounds are eliminated.
    """

    def __init__(self, discrete: DiscreteProblem, matrix: PETSc.Mat, system: System) -> None:
        self._discrete, self._matrix, self._system = discrete, matrix, system

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(x, y)
        system, seen = self._system, self._discrete.observations
        is_free = ~(system.fixed_vertices[:, C, None] | system.fixed_levels[:, C])
        modelled = seen.modelled(x.array_r.reshape(system.shape)[..., C] * is_free)
        rows = y.array.reshape(system.shape)
        fixed = np.flatnonzero(system.fixed_vertices[:, C])
        kept = rows[fixed]
        self._discrete.add_data(rows, -seen.offsets(modelled))
        rows[fixed] = kept


def system_matrix(
    discrete: DiscreteProblem, plain: PETSc.Mat, system: System | None = None
) -> PETSc.Mat:
    """`system` is the plain matrix's, if it has other given values than the problem's."""
    if not discrete.problem.readings.estimates_background:
        return plain
    matrix = PETSc.Mat().createPython(
        plain.sizes, WithoutBackgrounds(discrete, plain, system or discrete.system), comm=plain.comm
    )
    matrix.setBlockSize(discrete.system.fields)
    return matrix.setUp()
