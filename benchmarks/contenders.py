"""The methods of the comparison, each as a function that makes one timed run."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import reduced_cg
import stepping
import taped_adjoint
from harness import Run, clock, paper
from petsc4py import PETSc

import spacetime
from spacetime.discrete import assembly

# The paper's 64 subdomains for its smallest mesh.
SCHWARZ = {
    "pc_python_type": "spacetime.SchwarzPC",
    "schwarz_space_parts": 16,
    "schwarz_time_parts": 4,
}


class Contenders:
    """Every inversion stops at the first iterate that is as accurate as the default solver's.

    The time spent on measuring that accuracy is taken off.
    """

    def __init__(self, problem: spacetime.Problem, source: paper.Source, time_limit: float) -> None:
        self._problem, self._time_limit = problem, time_limit
        # The yardstick and the peers that march have a plain Firedrake mesh.
        self._plain = replace(problem, transport=stepping.plain_transport(problem.time.steps + 1))
        self._converged = spacetime.solve(
            problem, solver_parameters={"ksp_rtol": 1e-10}, intervals=False
        )
        self.accuracy = self._error(spacetime.solve(problem, intervals=False).source)
        self.methods: dict[str, Callable[[], Run]] = {
            "forward": stepping.yardstick(self._plain.transport, problem.time, source),
            "default": self._default,
            "one-level": partial(self._schwarz, SCHWARZ),
            "two-level": partial(self._schwarz, SCHWARZ | {"schwarz_levels": 2}),
            "reduced-cg": self._reduced_cg,
            "adjoint": self._taped_adjoint,
        }

    def _error(self, source: np.ndarray) -> float:
        return relative_error(self._converged, self._converged.source, source)

    def _default(self) -> Run:
        assembly.forget(self._problem.transport.mesh)
        started = clock()
        result = spacetime.solve(self._problem, intervals=False)
        seconds = clock() - started
        return Run(seconds, result.iterations, self._error(result.source))

    def _schwarz(self, options: Mapping[str, object]) -> Run:
        assembly.forget(self._problem.transport.mesh)
        race = self._race(self._converged, self._converged.source)
        with spacetime.Solver(
            self._problem, solver_parameters={**options, "ksp_rtol": 0}
        ) as solver:
            iterate = solver.ksp.getOperators()[0].createVecRight()

            def source() -> np.ndarray:
                values = solver.ksp.buildSolution(iterate).array_r
                return values.reshape(*self._converged.source.shape, 3)[..., 2]

            def stop_if_over(ksp: PETSc.KSP, iteration: int, norm: float) -> None:
                if iteration > race.iterations and race.is_over(source):
                    ksp.max_it = iteration

            solver.ksp.setMonitor(stop_if_over)
            with suppress(spacetime.ConvergenceError):
                solver.solve()
        return race.run

    @cached_property
    def _on_plain(self) -> spacetime.Result:
        return spacetime.solve(self._plain, intervals=False)

    @cached_property
    def _minimiser(self) -> np.ndarray:
        """The peers minimise the discrete cost; the paper discretises its optimality system."""
        earlier = np.zeros_like(self._on_plain.source)
        for count, source in enumerate(reduced_cg.iterates(self._plain, 1e-10), start=1):
            if count % 10 == 0:
                if relative_error(self._on_plain, source, earlier) < self.accuracy / 5:
                    break
                earlier = source
        return source

    def _reduced_cg(self) -> Run:
        race = self._race(self._on_plain, self._minimiser)
        for source in reduced_cg.iterates(self._plain):
            if race.is_over(source.view):
                break
        return race.run

    def _taped_adjoint(self) -> Run:
        race = self._race(self._on_plain, self._minimiser)
        taped_adjoint.minimise(self._plain, lambda source: race.is_over(source.view))
        return race.run

    def _race(self, like: spacetime.Result, converged: np.ndarray) -> "Race":
        return Race(partial(relative_error, like, converged), self.accuracy, self._time_limit)


def relative_error(like: spacetime.Result, converged: np.ndarray, source: np.ndarray) -> float:
    """For arrays on the mesh of the result `like`."""
    return like.norm(source - converged) / like.norm(converged)


class Race:
    """A clock that starts at once, and stands still while an iterate is judged."""

    def __init__(self, error: Callable[[np.ndarray], float], accuracy: float, limit: float) -> None:
        self._error, self._accuracy, self._limit = error, accuracy, limit
        self.run = Run(0.0, 0)
        self._resumed = clock()

    @property
    def iterations(self) -> int:
        return self.run.iterations

    def is_over(self, source: Callable[[], np.ndarray]) -> bool:
        seconds = self.run.seconds + clock() - self._resumed
        error = self._error(source())
        self.run = Run(seconds, self.iterations + 1, error, error <= self._accuracy)
        self._resumed = clock()
        return self.run.is_finished or seconds > self._limit
