"""Errors that reach every rank, so that none is left waiting."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc


class OptionError(ValueError):
    """A solver option is impossible, or does not suit the system."""


def explain(error: PETSc.Error) -> str:
    """PETSc's own words for an error, without its call stack."""
    lines = [line.partition("] ")[2].strip() for line in str(error).splitlines()[1:]]
    return " ".join(line for line in lines if line and "() at " not in line) or str(error)


@contextmanager
def agreed_options(comm: MPI.Intracomm) -> Iterator[None]:
    """Raises OptionError on all ranks if setting up a solver fails on any."""
    message, collects = None, gc.isenabled()
    # A collection drops a Python error that is on its way up through PETSc, and so its message.
    gc.disable()
    try:
        yield
    except OptionError as error:
        message = str(error)
    except PETSc.Error as error:
        if isinstance(error.__cause__, OptionError):
            message = str(error.__cause__)
        elif isinstance(error.__cause__, ImportError):
            message = f"PETSc cannot load a Python solver: {error.__cause__}"
        elif error.__cause__ is None:
            message = f"PETSc cannot use the solver options: {explain(error)}"
        else:
            raise
    finally:
        if collects:
            gc.enable()
    for message_of_rank in comm.allgather(message):
        if message_of_rank is not None:
            raise OptionError(message_of_rank)
