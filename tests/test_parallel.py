"""Runs the tests marked `parallel` again under mpiexec."""

import sys

import pytest


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(launch, ranks, tmp_path):
    # A rank that stops at a failure takes the others down with it, so nothing hangs.
    done = launch(
        sys.executable,
        "-m",
        "mpi4py",
        "-m",
        "pytest",
        "-m",
        "parallel",
        "-x",
        "-q",
        "-p",
        "no:cacheprovider",
        ranks=ranks,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
    assert done.stdout.count(" passed") == ranks
