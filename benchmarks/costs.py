"""What the default solver's parts cost on this number of ranks: kernels and reuse."""

import logging
from dataclasses import replace
from functools import partial

from harness import COMM, add_problem_arguments, build_problem, median_seconds, show

import spacetime
from spacetime.cli import Command

REPEATS = 7


def main(command: Command) -> None:
    logging.getLogger("spacetime").setLevel(logging.WARNING)
    problem = build_problem(command)
    with spacetime.Solver(problem) as solver:
        show(f"{COMM.size} rank(s): {solver.solve().iterations} iterations")
        matrix = solver.ksp.getOperators()[0]
        x, y = matrix.createVecs()
        x.setRandom()
        copy = median_seconds(lambda: x.copy(y), REPEATS)
        for name, apply in (("operator", matrix.mult), ("preconditioner", solver.ksp.pc.apply)):
            seconds = median_seconds(partial(apply, x, y), REPEATS)
            show(f"{name}: {1e3 * seconds:.1f} ms, {seconds / copy:.1f} vector copies")
        show(f"vector copy: {1e3 * copy:.1f} ms, {16 * x.size / copy / 1e9:.0f} GB/s in and out")

        again = solver.solve(readings=problem.readings).seconds
        weights = replace(problem.regularisation, beta_time=2 * problem.regularisation.beta_time)
        reweighted = solver.solve(regularisation=weights).seconds
        show(
            f"set-up for new readings: {again['setup']:.2f} s; "
            f"for new weights: {reweighted['setup']:.2f} s"
        )


if __name__ == "__main__":
    command = Command(__doc__)
    add_problem_arguments(command, vertices=49)
    raise SystemExit(command.run(main))
