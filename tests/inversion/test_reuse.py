from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from examples import TIGHT, assert_same_source, general_problem, plain_problem, random_readings

import spacetime

pytestmark = [pytest.mark.parallel, pytest.mark.three_ranks]


def test_a_solver_follows_new_readings_weights_and_sensors():
    problem = general_problem(vertices=(7, 7, 6))
    old = problem.readings
    changes = [
        ({"readings": spacetime.Readings(old.positions, old.times, old.values**2)}, True),
        ({"regularisation": spacetime.Regularisation(1e-2, 1e-3)}, False),
        ({"readings": random_readings(problem.time, gaps=False)}, False),
        ({"readings": random_readings(problem.time, count=9)}, False),
        ({"regularisation": spacetime.Regularisation(1e-3, 1e-1, "h1-l2")}, False),
    ]
    with spacetime.Solver(problem, solver_parameters=TIGHT) as solver:
        first = solver.solve()
        source = first.source.copy()
        for change, keeps_all in changes:
            ksp, problem = solver.ksp, replace(problem, **change)
            result, fresh = (
                solver.solve(**change),
                spacetime.solve(problem, solver_parameters=TIGHT),
            )
            assert_same_source(result, fresh)
            assert result.iterations == fresh.iterations
            assert (solver.ksp is ksp) == keeps_all
    np.testing.assert_array_equal(first.source, source)
    with pytest.raises(spacetime.InputError, match="closed"):
        solver.solve()


def test_matrices_are_assembled_once_but_never_stale(monkeypatch):
    problem = plain_problem()
    mesh, scale = problem.transport.mesh, fd.Constant(1.0)
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1.0)
    varying = replace(problem, transport=replace(problem.transport, diffusivity=scale * field))
    spacetime.solve(varying)
    with monkeypatch.context() as patch:
        patch.setattr("spacetime.discrete.mesh_space.MeshSpace.assemble_matrix", None)
        spacetime.solve(varying)
    for change, diffusivity in (
        (lambda: scale.assign(2.0), 2.0),
        (lambda: field.assign(0.35), 0.7),
    ):
        change()
        plain = replace(problem, transport=replace(problem.transport, diffusivity=diffusivity))
        assert_same_source(*(spacetime.solve(p, solver_parameters=TIGHT) for p in (varying, plain)))
