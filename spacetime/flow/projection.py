"""The nearest velocity that is free of divergence and crosses no closed boundary."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ..problem.meshes import bounds
from ..runtime.errors import ConvergenceError

SOLVER = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-9,
    "ksp_max_it": 2000,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# It makes the potential unique in a room with no opening, and leaves a divergence of that order.
ANCHOR = 1e-8


class Projection:
    """v - grad(phi), where (grad phi, grad q) = (v, grad q) for all Crouzeix-Raviart q that vanish
    on the open boundaries. That is constant in each cell, with the same flow on both sides of each
    face: the projection onto the Raviart-Thomas fields without divergence (Marini 1985)."""

    def __init__(self, mesh: fd.MeshGeometry, open_boundaries: Sequence[int]) -> None:
        space = fd.FunctionSpace(mesh, "CR", 1)
        self._given = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
        self._potential, trial, test = (
            fd.Function(space),
            *(kind(space) for kind in (fd.TrialFunction, fd.TestFunction)),
        )
        anchor = fd.Constant(ANCHOR / np.ptp(bounds(mesh), axis=0).max() ** 2)
        problem = fd.LinearVariationalProblem(
            (ufl.dot(ufl.grad(trial), ufl.grad(test)) + anchor * trial * test) * ufl.dx,
            ufl.dot(self._given, ufl.grad(test)) * ufl.dx,
            self._potential,
            [fd.DirichletBC(space, 0, tuple(open_boundaries))] if open_boundaries else [],
            constant_jacobian=True,
        )
        self._solver = fd.LinearVariationalSolver(
            problem, solver_parameters=SOLVER, options_prefix="projection_"
        )

    def __call__(self, values: np.ndarray) -> tuple[fd.Function, float]:
        """From a vector for each owned cell. With it comes the relative change, in the L2 norm."""
        self._given.dat.data_wo[:] = values
        self._potential.zero()
        try:
            self._solver.solve()
        except fd.ConvergenceError as error:
            raise ConvergenceError(
                f"the velocity's divergence could not be removed: {error}"
            ) from None
        change = ufl.grad(self._potential)
        velocity = fd.Function(self._given.function_space()).interpolate(self._given - change)
        return velocity, float(fd.norm(change) / (fd.norm(self._given) or 1.0))
