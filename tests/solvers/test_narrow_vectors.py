"""The kernels take the width of the host's registers, so other widths need flags to be tested."""

import platform

import pytest


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are x86's")
@pytest.mark.parametrize("flag", ["-mno-avx512f", "-mno-avx"])
def test_kernels_equal_their_dense_formula(launch, flag):
    test = "tests/solvers/test_column_schwarz.py::test_two_levels_equal_their_dense_formula"
    done = launch("pytest", "-q", "-p", "no:cacheprovider", test, PYOP2_CFLAGS=flag)
    assert done.returncode == 0, done.stdout
