"""The optimality system's inverse by Woodbury's formula, with one dense matrix among the data.

(A + U W V)^-1 = A^-1 - A^-1 U (I + W K)^-1 W V A^-1, where A lacks the misfit and K = V A^-1 U is
the matrix of representers (Bennett, Inverse Modeling of the Ocean and Atmosphere, 2002).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from petsctools import PCBase
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, gmres

from ..options import Options
from ..tensor.system import System
from .blocks import Blocks
from .footprints import Footprints
from .loop import Loop
from .priors import penalty_matrix

MOST_DENSE = 8000
# Without the dense matrix: the residual to reach, for a vector of unit size, and the iterations.
TOLERANCE, MOST_ITERATIONS = 1e-7, 500


class RepresenterPC(PCBase):
    """Solves the system without its misfit, and then corrects for that in the space of the data.

    If the first solve reads y at the sensors, the loads a that the misfit puts on the adjoint obey
    (I + W K) a = W y, for the data's weights W and the representers' matrix K of loop.py. A second
    solve with those loads gives the answer. Only the inverse of the penalty is not exact.

    Options, after ``-representers_``:

    ``dense``
        The most data for which K is formed and factorised (8000). With more, GMRES finds a, with
        a march back and forth for each iteration.
    """

    prefix = "representers_"

    def initialize(self, pc: PETSc.PC) -> None:
        with PETSc.Log.Event("RepresentersSetup"):
            self._system = system = System.behind(pc)
            self._loop = Loop(system)
            self._weigh, self._factors = _weights(system), None
            count = len(self._loop.blocks.data[0])
            if count <= Options(self.full_prefix).whole_number("dense", MOST_DENSE, least=0):
                matrix = self._weigh(self._loop.matrix())
                matrix.flat[:: count + 1] += 1
                self._factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)

    def update(self, pc: PETSc.PC) -> None:
        if System.behind(pc) is not self._system:
            self.initialize(pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system, blocks = self._system, self._loop.blocks
        whole = system.vertices.allgather(x.array_r.reshape(system.shape))
        order = blocks.roles.adjoint, blocks.roles.source, blocks.roles.state
        adjoint_rows, *others = (whole[blocks.free[field], :, field, None] for field in order)
        read = blocks.read(self._loop.solve(adjoint_rows, *others)[2])
        loads = self._loads(self._weigh(read)[:, 0], float(np.linalg.norm(whole)))
        fields = self._loop.solve(adjoint_rows - blocks.spread(loads[:, None]), *others)
        for field, values in zip(order, fields, strict=True):
            whole[blocks.free[field], :, field] = values[..., 0]
        y.array_w[:] = whole[system.vertices.own].ravel()
        y.array[system.constrained] = x.array_r[system.constrained]

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII and self.initialized:
            how = "by GMRES" if self._factors is None else "with a dense matrix"
            viewer.printfASCII(f"{len(self._loop.blocks.data[0])} data, solved for {how}\n")

    def _loads(self, weighted: np.ndarray, size: float) -> np.ndarray:
        if self._factors is not None:
            return lu_solve(self._factors, weighted, trans=1, check_finite=False)

        def product(loads: np.ndarray) -> np.ndarray:
            return loads + self._weigh(self._loop.times(loads[:, None]))[:, 0]

        operator = LinearOperator((len(weighted),) * 2, product, dtype=float)
        limits = {"rtol": 1e-14, "atol": TOLERANCE * size, "restart": MOST_ITERATIONS, "maxiter": 1}
        return gmres(operator, weighted, **limits)[0]


def reduced_matrix(system: System) -> np.ndarray:
    """The source's equation once the state and the adjoint are eliminated, on every rank.

    The transport must be the same at all steps, and the initial state known.
    """
    blocks = Blocks.of(system)
    everywhere = np.ones((len(blocks.free[blocks.roles.source]), system.levels), bool)
    left, right = Footprints.of(system, blocks).at(system, everywhere)
    return right @ _weights(system)(left.T) + penalty_matrix(system, blocks)


def _weights(system: System) -> Callable[[np.ndarray], np.ndarray]:
    """The product with W - W B (B^T W B)^-1 B^T W, which leaves out what backgrounds B explain."""
    sensors, levels = np.nonzero(system.sensors.weights)
    weights, patterns = system.sensors.weights[sensors, levels][:, None], system.sensors.backgrounds
    if patterns is None or not patterns.shape[1]:
        return partial(np.multiply, weights)
    weighted = sp.csr_array(patterns[sensors] * weights)
    totals = (patterns[sensors] * weighted).sum(axis=0)[:, None]
    return lambda values: weights * values - weighted @ (weighted.T @ values / totals)
