"""The default solver beside its peers, on the same mesh, readings and ranks."""

import gc
import logging
from statistics import median

from harness import (
    COMM,
    add_problem_arguments,
    build_problem,
    chosen_example,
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
    contenders = Contenders(
        build_problem(command), chosen_example(command).source, flags.time_limit
    )
    show(f"Example {flags.example}, {flags.vertices}^4, {COMM.size} rank(s)")
    show("| Method | Seconds | Forward runs | Times the default | Iterations | Error | Peak GB |")
    show("| --- " * 7 + "|")
    peers = [name for name in METHODS[2:] if name in flags.peers]
    found: dict[str, tuple[list, list]] = {name: ([], []) for name in METHODS[:2] + peers}
    # In turn, so that a machine that slows down slows them all.
    for name in METHODS[:2] * flags.repeats + peers * flags.peer_repeats:
        gc.collect()
        PETSc.garbage_cleanup(COMM)
        reset_peak_memory()
        found[name][0].append(contenders.methods[name]())
        found[name][1].append(peak_gigabytes())
    medians = {}
    for name, (runs, memory) in found.items():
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
