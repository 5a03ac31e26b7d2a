"""A peer: firedrake.adjoint with L-BFGS, as a Firedrake user would write it."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import scipy.optimize
from firedrake.adjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    stop_annotating,
)
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

import spacetime


def minimise(problem: spacetime.Problem, is_done: Callable[[np.ndarray], bool]) -> None:
    """Calls `is_done` with each iteration's source, as (owned vertices, levels), until it is."""
    space = fd.FunctionSpace(problem.transport.mesh, "CG", 1)
    sources = [fd.Function(space) for _ in problem.time.times]
    with set_working_tape() as tape:
        continue_annotation()
        cost = _cost(problem, sources)
        pause_annotation()
        controls = [Control(source) for source in sources]
        functional = ReducedFunctionalNumPy(ReducedFunctional(cost, controls, tape=tape))

        def stop_if_done(values: np.ndarray) -> None:
            own = slice(*space.dof_dset.layout_vec.getOwnershipRange())
            if is_done(values.reshape(len(sources), -1).T[own]):
                raise StopIteration

        scipy.optimize.minimize(
            lambda values: (float(functional(values)), functional.derivative()),
            functional.get_controls(),
            jac=True,
            method="L-BFGS-B",
            callback=stop_if_done,
            options={"maxcor": 30, "ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6},
        )


def _cost(problem: spacetime.Problem, sources: list[fd.Function]) -> AdjFloat:
    model, weights, step = problem.transport, problem.regularisation, problem.time.step
    space = sources[0].function_space()
    with stop_annotating():
        points = fd.VertexOnlyMesh(model.mesh, problem.readings.positions)
        at_points, as_listed = (
            fd.FunctionSpace(m, "DG", 0) for m in (points, points.input_ordering)
        )
        data = []
        for values in (problem.readings.values[1:] + problem.readings.values[:-1]) / 2:
            listed = fd.Function(as_listed)
            listed.dat.data_wo[:] = values[: len(listed.dat.data_ro)]
            data.append(fd.Function(at_points).interpolate(listed))

    old, new, load = (fd.Function(space) for _ in range(3))
    u, w = fd.TrialFunction(space), fd.TestFunction(space)
    mean = (u + old) / 2
    flow = model.diffusivity * fd.inner(fd.grad(mean), fd.grad(w))
    flow += fd.div(fd.as_vector(model.velocity) * mean) * w
    equation = ((u - old) / step * w + flow - load * w) * fd.dx
    walls = fd.DirichletBC(space, 0, list(model.concentration))
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(*fd.system(equation), new, bcs=walls, constant_jacobian=True)
    )
    cost = 0
    for before, after, datum in zip(sources, sources[1:], data, strict=False):
        load.assign((before + after) / 2)
        solver.solve()
        modelled = fd.assemble(fd.interpolate((old + new) / 2, at_points))
        slopes = fd.grad(before), fd.grad(after)
        roughness = (slopes[0] ** 2 + fd.inner(*slopes) + slopes[1] ** 2) / 3
        penalty = (
            weights.beta_time * ((after - before) / step) ** 2 + weights.beta_space * roughness
        )
        cost += (
            step / 2 * (fd.assemble((modelled - datum) ** 2 * fd.dx) + fd.assemble(penalty * fd.dx))
        )
        old.assign(new)
    return cost
