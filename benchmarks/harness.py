"""What the benchmarks share: the problem, clocks and memory readings."""

import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from time import perf_counter

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import paper

import spacetime
from spacetime.cli import Command

COMM = MPI.COMM_WORLD


@dataclass(frozen=True)
class Run:
    seconds: float
    iterations: int
    error: float | None = None  # of the source, against the method's own converged answer
    is_finished: bool = True


def add_problem_arguments(command: Command, vertices: int) -> None:
    add = command.parser.add_argument
    add(
        "--vertices",
        type=paper.at_least(3),
        default=vertices,
        help="an axis, and time levels (%(default)s)",
    )
    add("--example", type=int, choices=[1, 2, 3], default=1, help="(%(default)s)")


def chosen_example(command: Command) -> paper.Example:
    return importlib.import_module(f"example{command.arguments.example}").EXAMPLE


def build_problem(command: Command) -> "spacetime.Problem":
    """The example with 1% noise, and readings from its own mesh."""
    flags = command.arguments
    time = spacetime.TimeGrid(0, 1, flags.vertices - 1)
    return paper.problem(chosen_example(command), paper.transport(flags.vertices), time)


def clock() -> float:
    """Rank 0's time, once all ranks are here."""
    COMM.Barrier()
    return COMM.bcast(perf_counter())


def median_seconds(action: Callable[[], object], repeats: int) -> float:
    def once() -> float:
        started = clock()
        action()
        return clock() - started

    return median(once() for _ in range(repeats))


def reset_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def own_peak_gigabytes() -> float:
    """Since the last reset. Linux only."""
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e9


def peak_gigabytes() -> float:
    return COMM.allreduce(own_peak_gigabytes())


def show(text: str) -> None:
    if COMM.rank == 0:
        print(text, flush=True)
