"""Telling our arguments from PETSc's."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from ..runtime.errors import InputError

PETSC_OPTION = re.compile(r"-[A-Za-z]\w+")
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")


class Parser(argparse.ArgumentParser):
    """Under MPI, argparse would print its errors and its help once for each rank."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def _print_message(self, message: str, file: Any = None) -> None:
        if is_first_rank():
            super()._print_message(message, file)


def is_first_rank() -> bool:
    """Starting MPI takes a second, which --help should not."""
    if "mpi4py.MPI" in sys.modules:
        return sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)


def check_launch(ranks: int) -> None:
    """Where srun and MPI do not understand each other, every task would run the whole case."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "")
    is_by_mpiexec = "OMPI_COMM_WORLD_SIZE" in os.environ
    # In the shell of `srun --pty`, a command runs once, however many tasks the step has.
    is_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    is_typed = "SLURM_PTY_PORT" in os.environ and not is_task
    if ranks == 1 and tasks.isdecimal() and int(tasks) > 1 and not (is_by_mpiexec or is_typed):
        raise InputError(
            f"SLURM started {tasks} tasks, but MPI has 1 rank, so each would run the whole case. "
            "Start it with `srun --mpi=pmix` or with mpiexec. If the tasks are meant to run "
            "separate cases, unset SLURM_STEP_NUM_TASKS in each."
        )


def add_output_arguments(parser: argparse.ArgumentParser, default: Path = Path("results")) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=default,
        metavar="DIR",
        help="the folder for the results (default: %(default)s)",
    )
    parser.add_argument(
        "--no-plots", action="store_true", help="draw no figures and no report.html"
    )


def add_inversion_arguments(parser: argparse.ArgumentParser, resumes: bool = True) -> None:
    add_output_arguments(parser)
    parser.add_argument(
        "--no-intervals", action="store_true", help="skip the error bars, which cost about a solve"
    )
    if resumes:
        parser.add_argument(
            "--resume",
            action="store_true",
            help="go on from the interrupted or unconverged run in DIR",
        )
    add_solver_arguments(parser)


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--operator",
        choices=["tensor", "assembled"],
        default="tensor",
        help="the form of the space-time matrix (default: %(default)s)",
    )
    parser.epilog = "Any PETSc option may follow, such as -ksp_rtol 1e-8 or -ksp_view."


def split_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our words and PETSc's: those with one dash, each with the value that may follow it."""
    ours: list[str] = []
    petscs: list[str] = []
    may_be_value = False
    for word in words:
        is_option = bool(PETSC_OPTION.fullmatch(word))
        is_value = may_be_value and not (
            word.startswith("--") or word == "-h" or word.endswith(".toml")
        )
        (petscs if is_option or is_value else ours).append(word)
        may_be_value = is_option
    return ours, petscs


def complain(line: str) -> None:
    """In one write: Open MPI 5 may move the start of a line to the other stream."""
    sys.stderr.write(f"{line}\n")
    sys.stderr.flush()
