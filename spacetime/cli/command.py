"""Running one command: its arguments, progress, summary and exit status."""

import argparse
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ..runtime.errors import ConvergenceError, on_every_rank
from ..runtime.interruption import (
    SIGNALS,
    deferred_signals,
    handling_signals,
    postponing_stop_request,
)
from ..runtime.progress import clear_of_bars
from ..runtime.timing import Stopwatch
from ..views.field_summary import answer_text, cost_lines
from .arguments import (
    PETSC_OPTION,
    RANK_VARIABLES,
    Parser,
    add_inversion_arguments,
    check_launch,
    complain,
    is_first_rank,
    split_petsc_options,
)
from .failure import report_failure

if TYPE_CHECKING:
    import numpy as np

    from ..problem.statement import Problem
    from ..results.saved import Result

log = logging.getLogger("spacetime")

HARMLESS_IN_EVERY_TASK = ("init", "check")


class Command:
    """A program that takes the flags of `spacetime invert`, and PETSc's options.

    Add arguments to `parser`, then call `run`. Firedrake must not be imported before that, because
    PETSc would then read the whole command line as its own.

    Parameters
    ----------
    description : str
        For ``--help``.
    parser : argparse.ArgumentParser, optional
        In place of one with those flags.
    resumes : bool
        Whether to offer ``--resume``.
    """

    def __init__(
        self,
        description: str,
        parser: argparse.ArgumentParser | None = None,
        *,
        resumes: bool = True,
    ) -> None:
        self.parser = parser or Parser(description=description)
        if parser is None:
            add_inversion_arguments(self.parser, resumes)
        self.arguments = argparse.Namespace()
        self.watch = Stopwatch()

    def run(self, main: Callable[["Command"], None], argv: Sequence[str] | None = None) -> int:
        """Calls `main` with `arguments` parsed, and returns the exit status."""
        self.words = list(sys.argv[1:] if argv is None else argv)
        try:
            ours, petscs = split_petsc_options(self.words)
            self.arguments = self.parser.parse_args(ours)
            self._petsc_options, needs = petscs, getattr(self.arguments, "needs_firedrake", True)
            if petscs and not needs:
                self.parser.error(f"unrecognized arguments: {' '.join(petscs)}")
            with handling_signals(signal.default_int_handler):
                with _without_network_on_one_machine(), postponing_stop_request():
                    if needs is True or petscs:
                        self.start_firedrake()
                    ranks = import_module("mpi4py.MPI").COMM_WORLD.size
                if getattr(self.arguments, "command", "") not in HARMLESS_IN_EVERY_TASK:
                    check_launch(ranks)
                with _showing_progress():
                    main(self)
            _warn_of_unused(petscs)
        except (Exception, KeyboardInterrupt) as error:
            return report_failure(error)
        return 0

    def start_firedrake(self) -> None:
        """For a command that learns from its case whether it needs it."""
        _start_firedrake(self._petsc_options)
        # PETSc has put its own in place.
        for number in SIGNALS:
            signal.signal(number, signal.getsignal(number) or signal.SIG_DFL)

    def check_memory(self, vertices: int, levels: int, is_box: bool = True) -> None:
        """Refuses a problem that is too large. With no levels, it is for a forward run."""
        from mpi4py import MPI

        from ..inversion.memory import check_memory

        check_memory(vertices, levels, MPI.COMM_WORLD, *self.solver_choice(), is_box)

    def solver_choice(self) -> tuple[str, str]:
        """The operator and the preconditioner that the command line asks for."""
        from ..inversion.defaults import pc_name
        from ..solvers.krylov import chosen_options

        return getattr(self.arguments, "operator", "tensor"), pc_name(chosen_options({}, ""))

    def check_output(self, *names: str, inputs: Sequence[Path] = ()) -> None:
        """Refuses an --out that cannot be written, or in which files of these names would replace
        the user's. Call it before the work starts."""
        from mpi4py import MPI

        from ..results.folder import check_writable
        from ..results.names import written

        files = written(names, not getattr(self.arguments, "no_plots", False))
        check_writable(self.arguments.out, MPI.COMM_WORLD, files, inputs)

    def write(self, write_files: Callable[[Path], None]) -> None:
        """Has one rank write files into a folder, and moves them into --out when all are whole."""
        from mpi4py import MPI

        from ..results.folder import write_together

        write_together(self.arguments.out, MPI.COMM_WORLD, write_files)

    @contextmanager
    def phase(self, name: str, message: str) -> Iterator[None]:
        """Announces a part of the work, and adds its time to the report's seconds."""
        log.info(message)
        with self.watch.phase(name):
            yield

    def invert(
        self,
        problem: "Problem",
        true_source: "np.ndarray | Callable[[], np.ndarray] | None" = None,
        settings: Mapping[str, Any] | None = None,
        true_paths: "np.ndarray | None" = None,
    ) -> None:
        """Solves, writes the results and prints a summary. What is true is for the report alone.

        A `true_source` that is a function is called after the solve, and takes no memory before.
        """
        from ..inversion.solver import Solver, solve
        from ..results.names import FIELD_FILES
        from ..results.ownership import inputs_in

        self.check_output(*FIELD_FILES, inputs=inputs_in(settings or {}))
        failure, out, guess = None, self.arguments.out, self._earlier_iterate(problem)
        intervals = not getattr(self.arguments, "no_intervals", False)
        result = solve(problem, intervals=intervals) if problem.regularisation.places else None
        # From here on there is an iterate to keep.
        with deferred_signals():
            try:
                if result is None:
                    with Solver(problem, operator=self.arguments.operator) as solver:
                        result = solver.solve(guess=guess, intervals=intervals)
            except ConvergenceError as error:
                failure, result = error, error.result
            del guess
            assert result is not None
            result.seconds = self.watch.with_rest(result.seconds)
            log.info(f"Writing {out}")
            report = result.save(
                out,
                plots=not self.arguments.no_plots,
                true_source=true_source() if callable(true_source) else true_source,
                true_paths=true_paths,
                settings={"command": self.words, **(settings or {})},
            )
        if failure is not None:
            raise ConvergenceError(
                f"{failure}. The last iterate is in {out}, and --resume goes on from it."
            )
        log.info(f"{answer_text(report)}\n{cost_lines(report)}")

    def _earlier_iterate(self, problem: "Problem") -> "Result | None":
        from ..results.file import INTERRUPTED, RESULT
        from ..results.saved import StoredResult

        if not self.arguments.resume:
            return None
        out, comm = self.arguments.out, problem.transport.mesh.comm
        saved = [out / name for name in (INTERRUPTED, RESULT) if (out / name).exists()]
        if not (saved := comm.bcast(saved)):
            log.info(f"{out} holds no iterate, so the run starts from the beginning")
            return None
        path = saved[0]
        log.info(f"Going on from {path}")
        return on_every_rank(comm, lambda: StoredResult(path, comm))


@contextmanager
def _without_network_on_one_machine() -> Iterator[None]:
    """Open MPI spends a second on its transports, even if all ranks share their memory. UCX, one
    of them, spends a third of a second on its hooks into malloc as soon as it is loaded."""
    settings = {"OMPI_MCA_btl": "self,vader", "OMPI_MCA_pml": "ob1", "UCX_MEM_EVENTS": "no"}
    is_alone = os.environ.keys().isdisjoint([*RANK_VARIABLES, "SLURM_PROCID"])
    ranks = os.environ.get("OMPI_COMM_WORLD_SIZE", "unknown")
    is_local = is_alone or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") == ranks
    if not is_local or not os.environ.keys().isdisjoint(settings):
        settings = {}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del os.environ[name]


def imported(name: str) -> ModuleType:
    """Nothing that an import makes is garbage, and searching it adds a fifth to the start-up."""
    gc.disable()
    try:
        return import_module(name, __package__)
    finally:
        gc.freeze()
        gc.enable()


def _start_firedrake(petsc_options: list[str]) -> None:
    if "firedrake" in sys.modules:
        return
    whole, sys.argv = sys.argv, [sys.argv[0], *petsc_options]
    try:
        imported("firedrake")
    finally:
        sys.argv = whole
    # PETSc would abort on it.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def _warn_of_unused(petsc_options: list[str]) -> None:
    """A misspelt option would otherwise pass in silence."""
    if not petsc_options:
        return
    from petsc4py import PETSc

    names = (
        name
        for name in petsc_options
        if PETSC_OPTION.fullmatch(name) and not name.startswith("-options_")
    )  # PETSc's start reads these
    unused = [name for name in names if not PETSc.Options().used(name[1:])]
    # The first rank takes part in every coarse solve, so it has seen all that any rank has.
    if unused and is_first_rank():
        complain(f"warning: nothing used the option {', '.join(unused)}")


class _Printer(logging.StreamHandler):
    def emit(self, record: logging.LogRecord) -> None:
        with clear_of_bars():
            super().emit(record)

    def handleError(self, record: logging.LogRecord) -> None:
        """A reader that has gone, as `| head` does, is no reason to lose the run."""
        if not isinstance(sys.exception(), BrokenPipeError):
            return super().handleError(record)
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.stream.fileno())


@contextmanager
def _showing_progress() -> Iterator[None]:
    propagate, level, handlers = log.propagate, log.level, log.handlers
    log.propagate = False
    log.setLevel(logging.INFO)
    log.handlers = [_Printer(sys.stdout) if is_first_rank() else logging.NullHandler()]
    try:
        yield
    finally:
        log.propagate, log.handlers = propagate, handlers
        log.setLevel(level)
