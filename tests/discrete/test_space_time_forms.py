from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from examples import LOWER, TIGHT, UPPER, general_problem, plain_problem

import spacetime

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def with_everything():
    problem = plain_problem()
    faces = [2, 3, 5]  # the wind enters by the last
    transport = replace(problem.transport, diffusivity=0.02, open_boundaries=faces, capacity=0.5)
    asked = replace(problem.regularisation, recover="both", region=[LOWER, (0.7, *UPPER[1:])])
    return replace(problem, transport=replace(transport, initial=0.3), regularisation=asked)


@pytest.mark.parallel
@pytest.mark.parametrize("pose", [general_problem, with_everything])
@pytest.mark.slow
def test_firedrake_solves_them_to_the_result_of_solve(pose):
    problem = pose()
    forms, expected = (
        spacetime.space_time_forms(problem),
        spacetime.solve(problem, solver_parameters=TIGHT),
    )
    solution = fd.Function(forms.space)
    system = forms.state + forms.adjoint + forms.source == forms.load
    plain = {"mode": "vanilla"}
    fd.solve(system, solution, forms.bcs, solver_parameters=LU, form_compiler_parameters=plain)
    for found, name in zip(
        forms.fields(solution), ["concentration", "adjoint", "source"], strict=True
    ):
        wanted = getattr(expected, name)
        assert expected.norm(found - wanted) < 1e-7 * expected.norm(wanted)
    times = forms.space.mesh().coordinates.dat.data_ro[: len(expected.times), 3]
    assert times == pytest.approx(expected.times)


def test_what_no_form_can_state_is_refused():
    problem = plain_problem()
    positions, times, values = (
        getattr(problem.readings, k) for k in ("positions", "times", "values")
    )
    beams = spacetime.Readings(positions, times, values, ends=np.roll(positions, 1, axis=0))
    for changed, message in (
        (plain_problem(mesh=spacetime.Box(LOWER, UPPER, (3, 3, 3))), "use box_mesh"),
        (replace(problem, regularisation=spacetime.Regularisation()), "weights that are numbers"),
        (replace(problem, readings=beams), "fixed points"),
    ):
        with pytest.raises(spacetime.InputError, match=message):
            spacetime.space_time_forms(changed)
