"""The kernels take the width of the host's registers, so other widths need flags to be tested."""

import platform

import pytest


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are x86's")
@pytest.mark.parametrize("flag", ["-mno-avx512f", "-mno-avx"])
@pytest.mark.slow
def test_kernels_equal_their_dense_formula(launch, flag):
    test = "tests/solvers/test_column_schwarz.py::test_two_levels_equal_their_dense_formula"
    done = launch("pytest", "-q", "-p", "no:cacheprovider", test, PYOP2_CFLAGS=flag)
    assert done.returncode == 0, done.stdout


@pytest.mark.parallel
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are x86's")
def test_ranks_on_unlike_processors_agree_on_a_width(monkeypatch, comm):
    from examples import TIGHT, assert_same_source, plain_problem

    import spacetime

    problem = plain_problem((7, 6, 5), steps=9)
    expected = spacetime.solve(problem, solver_parameters=TIGHT)
    flags = ("-mno-avx",) * (comm.rank == comm.size - 1)
    monkeypatch.setattr("spacetime.solvers.tensor.compiler.FLAGS", ("-ffast-math", *flags))
    assert_same_source(spacetime.solve(problem, solver_parameters=TIGHT), expected)
