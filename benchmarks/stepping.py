"""The examples' forward model in plain Firedrake and PETSc, as the peers use it."""

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import numpy as np
from harness import Run, clock, paper
from petsc4py import PETSc

import spacetime


def plain_transport(vertices: int) -> spacetime.Transport:
    """The examples' on the mesh that a Firedrake user would have, whose order suits ILU best."""
    mesh = fd.BoxMesh(*[vertices - 1] * 3, *[2 * paper.L] * 3)
    mesh.coordinates.dat.data[:] -= paper.L
    return replace(paper.transport(vertices), mesh=mesh)


class Stepping:
    """Crank-Nicolson steps with zero boundary values. Arrays are (levels, owned vertices)."""

    def __init__(self, model: spacetime.Transport, step: float, tolerance: float) -> None:
        self.space = space = fd.FunctionSpace(model.mesh, "CG", 1)
        u, w = fd.TrialFunction(space), fd.TestFunction(space)
        wind = fd.Constant(model.velocity)
        flow = (
            fd.Constant(model.diffusivity) * fd.inner(fd.grad(u), fd.grad(w)) + fd.div(wind * u) * w
        )
        walls = fd.DirichletBC(space, 0, list(model.concentration))
        half_step = fd.Constant(step / 2)
        self.mass = fd.assemble(u * w * fd.dx).petscmat
        self._implicit = fd.assemble((u * w + half_step * flow) * fd.dx, bcs=walls).petscmat
        self._explicit = fd.assemble((u * w - half_step * flow) * fd.dx).petscmat
        self._fixed = walls.nodes[walls.nodes < space.dof_dset.size]
        self._step, self._tolerance = step, tolerance
        self._solver = self._create_solver(self._implicit)
        self._adjoint_solver: PETSc.KSP | None = None
        self.iterations = 0

    def forward(self, source: np.ndarray) -> np.ndarray:
        state, rhs, mean = (self.mass.createVecRight() for _ in range(3))
        states = np.zeros_like(source)
        for level in range(1, len(source)):
            mean.array_w[:] = self._step / 2 * (source[level - 1] + source[level])
            self._explicit.mult(state, rhs)
            self.mass.multAdd(mean, rhs, rhs)
            rhs.array[self._fixed] = 0
            self._solver.solve(rhs, state)
            self.iterations += self._solver.its
            states[level] = state.array_r
        return states

    def backward(self, loads: np.ndarray) -> np.ndarray:
        """The transpose of `forward`."""
        if self._adjoint_solver is None:
            self._adjoint_solver = self._create_solver(self._implicit.transpose(PETSc.Mat()))
        adjoint, rhs = self.mass.createVecs()
        gradient = np.zeros_like(loads)
        for level in range(len(loads) - 1, 0, -1):
            self._explicit.multTranspose(adjoint, rhs)
            rhs.array[:] += loads[level]
            rhs.array[self._fixed] = 0
            self._adjoint_solver.solve(rhs, adjoint)
            self.mass.mult(adjoint, rhs)
            gradient[level - 1 : level + 1] += self._step / 2 * rhs.array_r
        return gradient

    def _create_solver(self, matrix: PETSc.Mat) -> PETSc.KSP:
        # PETSc's defaults are GMRES and ILU(0), in one block to a rank.
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(matrix)
        solver.setTolerances(rtol=self._tolerance)
        solver.setInitialGuessNonzero(True)
        solver.setErrorIfNotConverged(True)
        solver.setUp()
        solver.getPC().setUpOnBlocks()
        return solver


def yardstick(
    model: spacetime.Transport, time: spacetime.TimeGrid, source: paper.Source
) -> Callable[[], Run]:
    """A function that times one forward simulation: the time loop alone."""
    stepping, points = Stepping(model, time.step, 1e-8), model.mesh.coordinates.dat.data_ro
    by_level = np.array([source(points, moment) for moment in time.times])

    def timed() -> Run:
        stepping.iterations, started = 0, clock()
        stepping.forward(by_level)
        return Run(clock() - started, stepping.iterations)

    return timed
