"""Each rank's work, traffic and memory in a solve of Example 1. Ranks may share cores."""

import logging
import tempfile

import numpy as np
from harness import COMM, add_problem_arguments, own_peak_gigabytes, paper, reset_peak_memory, show

import spacetime
from spacetime.cli import Command


def main(command: Command) -> None:
    import example1
    from petsc4py import PETSc

    logging.getLogger("spacetime").setLevel(logging.ERROR)
    PETSc.Log.begin()
    options: dict[str, object] = {}
    if command.arguments.schwarz:
        options = {"pc_python_type": "spacetime.SchwarzPC", "schwarz_levels": 2}
        options["schwarz_time_parts"] = min(COMM.size, 4)

    def run(vertices: int) -> tuple[dict[str, float], dict[str, float]]:
        """PETSc's counts for the iteration and the peaks of memory; and the report."""
        time = spacetime.TimeGrid(0, 1, vertices - 1)
        problem = paper.problem(example1.EXAMPLE, paper.transport(vertices), time)
        stage = PETSc.Log.Stage(f"solve at {vertices}")
        with spacetime.Solver(problem, solver_parameters=options) as solver, stage:
            result = solver.solve()
        counts = PETSc.Log.Event("KSPSolve").getPerfInfo(stage.id)
        counts["solve"] = own_peak_gigabytes()
        with tempfile.TemporaryDirectory() as folder:
            report = result.save(COMM.bcast(folder))
        return counts | {"whole": own_peak_gigabytes()}, report

    # The start-up ends after a tiny run, which loads all the code.
    run(9)
    reset_peak_memory()
    start_up = own_peak_gigabytes()
    counts, report = run(command.arguments.vertices)
    each = report["iterations"]
    figures = {
        "Gflop": counts["flops"] / 1e9 / each,
        "MB sent and received": counts["messageLength"] / 1e6 / each,
        "messages": counts["numMessages"] / each,
        "reductions": counts["numReductions"] / each,
        "MB beyond start-up, to the end of the solve": 1e3 * (counts["solve"] - start_up),
        "and to the report": 1e3 * (counts["whole"] - start_up),
    }
    largest = np.max(COMM.allgather(list(figures.values())), axis=0)
    show(f"{COMM.size} rank(s): {each} iterations, source norm {report['source_norm']:.7f}")
    show("the largest rank, with counts for one iteration:")
    show("\n".join(f"  {value:8.4g} {name}" for name, value in zip(figures, largest, strict=True)))


if __name__ == "__main__":
    command = Command(__doc__)
    add_problem_arguments(command, vertices=49)
    command.parser.add_argument(
        "--schwarz", action="store_true", help="the paper's method, with one subdomain to a rank"
    )
    raise SystemExit(command.run(main))
