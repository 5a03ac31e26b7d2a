"""Setting up a PETSc solver from defaults, a user's parameters and the options database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc
from petsctools import OptionsManager, flatten_parameters

from ..runtime.errors import InputError
from .errors import OptionError, agreed_options


def chosen_options(parameters: Mapping[str, object] | None, prefix: str) -> dict[str, object]:
    """What the user asks for. As in Firedrake, the command line overrides the parameters."""
    return OptionsManager(flatten_parameters(dict(parameters or {})), prefix).parameters


@contextmanager
def configured_solver(
    matrix: PETSc.Mat,
    parameters: Mapping[str, object],
    prefix: str,
    approximation: PETSc.Mat | None = None,
) -> Iterator[PETSc.KSP]:
    """A solver that is ready to use. Its options stay in the database until the block ends.

    With an `approximation`, the preconditioner is built from that and not from `matrix`.
    """
    options = OptionsManager(dict(parameters), prefix)
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(options.options_prefix)
    ksp.setOperators(matrix, approximation)
    with options.inserted_options():
        try:
            with agreed_options(matrix.comm.tompi4py()):
                ksp.setFromOptions()
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
        except OptionError as error:
            raise InputError(str(error)) from None
        yield ksp


def stop_reason(ksp: PETSc.KSP) -> str:
    names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
    return f"PETSc stopped with {names[ksp.getConvergedReason()]}"
