"""A peer: conjugate gradients on the source alone, with the penalty as preconditioner."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import scipy.linalg
from harness import COMM
from petsc4py import PETSc
from stepping import Stepping

import spacetime
from spacetime.discrete.assembly import space_on
from spacetime.discrete.sensors import evaluation_matrix
from spacetime.forms.equations import TIME_MASS, TIME_STIFFNESS
from spacetime.solvers.tensor.system import tridiagonal


class Penalty:
    """The H1-H1 penalty's matrix. Its modes in time leave one sparse Cholesky solve each."""

    def __init__(self, problem: spacetime.Problem, stepping: Stepping) -> None:
        time, weights = problem.time, problem.regularisation
        time_mass, time_stiffness = (
            tridiagonal(rule.bands(time.step, time.steps)).toarray()
            for rule in (TIME_MASS, TIME_STIFFNESS)
        )
        u, w = fd.TrialFunction(stepping.space), fd.TestFunction(stepping.space)
        stiffness = fd.assemble(fd.inner(fd.grad(u), fd.grad(w)) * fd.dx).petscmat
        self._terms = [
            (weights.beta_time * time_stiffness, stepping.mass),
            (weights.beta_space * time_mass, stiffness),
        ]
        rates, self._modes = scipy.linalg.eigh(time_stiffness, time_mass)
        # A constant source is not penalised at all, so its mode borrows the next one's rate.
        rates[0] = rates[1]
        self._solvers = []
        for rate in rates:
            matrix = (
                weights.beta_space * stiffness + weights.beta_time * float(rate) * stepping.mass
            )
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            solver = PETSc.PC().create(COMM)
            solver.setType("cholesky")
            solver.setFactorSolverType("mumps")
            solver.setOperators(matrix)
            solver.setUp()
            self._solvers.append(solver)
        self._in, self._out = stiffness.createVecs()

    def multiply(self, source: np.ndarray) -> np.ndarray:
        result = np.zeros_like(source)
        for in_time, in_space in self._terms:
            for level, values in enumerate(in_time @ source):
                self._in.array_w[:] = values
                in_space.mult(self._in, self._out)
                result[level] += self._out.array_r
        return result

    def solve(self, residual: np.ndarray) -> np.ndarray:
        by_mode = self._modes.T @ residual
        for values, solver in zip(by_mode, self._solvers, strict=True):
            self._in.array_w[:] = values
            solver.apply(self._in, self._out)
            values[:] = self._out.array_r
        return self._modes @ by_mode


def iterates(problem: spacetime.Problem, tolerance: float = 1e-8) -> Iterator[np.ndarray]:
    """Each iteration's source, as (owned vertices, levels). `tolerance` is the time steps'."""
    stepping, readings = Stepping(problem.transport, problem.time.step, tolerance), problem.readings
    penalty = Penalty(problem, stepping)
    space = space_on(problem.transport.mesh)
    sensors = evaluation_matrix(space, readings.positions, readings.names)[:, space.vertices.own]

    def back_from_sensors(series: np.ndarray) -> np.ndarray:
        means = np.pad(series[1:] + series[:-1], [(1, 1), (0, 0)]) / 2
        loads = problem.time.step / 2 * (means[1:] + means[:-1]) @ sensors
        return stepping.backward(np.ascontiguousarray(loads))

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return COMM.allreduce(np.vdot(a, b))

    residual = back_from_sensors(readings.values)
    source, direction, product = np.zeros_like(residual), np.zeros_like(residual), 1.0
    while True:
        preconditioned = penalty.solve(residual)
        earlier, product = product, dot(residual, preconditioned)
        direction = preconditioned + product / earlier * direction
        at_sensors = COMM.allreduce(stepping.forward(direction) @ sensors.T)
        curvature = back_from_sensors(at_sensors) + penalty.multiply(direction)
        length = product / dot(direction, curvature)
        source = source + length * direction
        residual -= length * curvature
        yield source.T
