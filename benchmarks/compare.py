"""The default solver beside its peers, on the same mesh, readings and ranks."""

import gc
import logging
from statistics import median

from harness import (
    COMM,
    add_problem_arguments,
    build_problem,
    paper,
    peak_gigabytes,
    reset_peak_memory,
    show,
)

from spacetime.cli import Command

METHODS = ["forward", "default", "one-level", "two-level", "reduced-cg", "adjoint"]


def main(command: Command) -> None:
    from contenders import Contenders
    from petsc4py import PETSc

    logging.getLogger("spacetime").setLevel(logging.WARNING)
    flags = command.arguments
    contenders = Contenders(build_problem(command), flags.time_limit)
    show(f"Example {flags.example}, {flags.vertices}^4, {COMM.size} rank(s)")
    show("| Method | Seconds | Forward runs | Times the default | Iterations | Error | Peak GB |")
    show("| --- " * 7 + "|")
    medians = {}
    for name in METHODS[:2] + [name for name in METHODS[2:] if name in flags.peers]:
        runs, memory = [], []
        for _ in range(flags.repeats if name in METHODS[:2] else flags.peer_repeats):
            gc.collect()
            PETSc.garbage_cleanup(COMM)
            reset_peak_memory()
            runs.append(contenders.methods[name]())
            memory.append(peak_gigabytes())
        medians[name] = seconds = median(run.seconds for run in runs)
        last = runs[-1]
        over = "" if last.is_finished else "over "
        cells = [
            name,
            f"{over}{seconds:.2f}",
            f"{over}{seconds / medians['forward']:.1f}",
            f"{over}{seconds / medians['default']:.1f}" if "default" in medians else "",
            str(last.iterations),
            "" if last.error is None else f"{last.error:.1e}",
            f"{memory[-1]:.1f}",
        ]
        show(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    command = Command(__doc__)
    add_problem_arguments(command, vertices=17)
    add = command.parser.add_argument
    add("--peers", nargs="*", choices=METHODS[2:], default=METHODS[2:], help="(default: all)")
    add("--repeats", type=paper.at_least(1), default=5, help="of the first two (%(default)s)")
    add("--peer-repeats", type=paper.at_least(1), default=3, help="(%(default)s)")
    add("--time-limit", type=float, default=300, help="seconds for a peer's run (%(default)s)")
    raise SystemExit(command.run(main))
