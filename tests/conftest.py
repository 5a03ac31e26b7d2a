import os
import subprocess
import sys
from pathlib import Path

import pytest

# Taken before MPI starts: what it adds to the environment would stop a child's mpiexec.
CLEAN_ENVIRONMENT = dict(os.environ)

# PETSc must not take pytest's arguments for its own.
arguments, sys.argv = sys.argv, sys.argv[:1]
import firedrake  # noqa: E402

sys.argv = arguments


def pytest_runtest_logreport(report):
    # The other ranks would wait for ever in their next collective call.
    if report.failed and firedrake.COMM_WORLD.size > 1:
        print(report.nodeid, report.longreprtext, sep="\n", file=sys.stderr, flush=True)
        firedrake.COMM_WORLD.Abort(1)


@pytest.fixture
def comm():
    return firedrake.COMM_WORLD


@pytest.fixture
def shared_folder(tmp_path, comm):
    """One temporary folder for all ranks."""
    return Path(comm.bcast(str(tmp_path)))


@pytest.fixture
def launch():
    """Runs a command from the checkout's root, on one rank or under mpiexec."""

    def run(*words, ranks=1, timeout=300, **environment):
        prefix = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        return subprocess.run(
            [*prefix, *map(str, words)],
            cwd=Path(__file__).parent.parent,
            timeout=timeout,
            env=CLEAN_ENVIRONMENT | environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )

    return run


@pytest.fixture
def petsc_options():
    """Sets options as a command line would, until the test ends."""
    database, names = firedrake.PETSc.Options(), []

    def set_options(**options):
        names.extend(options)
        for name, value in options.items():
            database[name] = value

    yield set_options
    for name in names:
        del database[name]
