"""The outcome of an inversion."""

import resource
import sys
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np

from .discrete_problem import DiscreteProblem
from .errors import check_choice
from .forms.terms import Unknown
from .outer_solver import Outcome
from .transport import describe
from .writing.folder import ResultFolder
from .writing.gathering import GatheredMesh
from .writing.records import FORMAT, write_hdf5, write_json
from .writing.slices import draw_slices

FIELDS = tuple(unknown.name.lower() for unknown in Unknown)


class Result:
    """The recovered source, and how the solve went.

    `source`, `concentration` and `adjoint` are arrays of (owned vertices, time levels), in the
    order of the mesh's P1 functions. `residual` is the true residual over the right-hand side.
    All methods are collective.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        unknowns: np.ndarray,
        outcome: Outcome,
        solver: Mapping[str, Any],
        seconds: dict[str, float],
    ) -> None:
        self.problem = problem = discrete.problem
        self.concentration, self.adjoint, self.source = np.moveaxis(unknowns, 2, 0)
        self.converged = outcome.failure is None
        self.iterations, self.residual = outcome.iterations, outcome.residual
        self.seconds = seconds
        self._discrete, self._solver = discrete, solver
        self._comm = problem.transport.mesh.comm

    def function(self, field: str, level: int) -> fd.Function:
        """The field "source", "concentration" or "adjoint" at one level, on the spatial mesh."""
        check_choice("the field", field, FIELDS)
        function = fd.Function(self._discrete.model.space, name=field)
        function.dat.data_wo[:] = getattr(self, field)[:, level]
        return function

    def norm(self, values: np.ndarray) -> float:
        """The L2 norm in space and time of an array like `source`."""
        return self._discrete.norm(values)

    def report(self, true_source: np.ndarray | None = None) -> dict[str, Any]:
        """The figures of report.json; with the true source, its relative error too."""
        penalty = self.problem.regularisation
        report = {
            "format": FORMAT,
            "unknowns": self._discrete.system.sizes[1],
            "ranks": self._comm.size,
            "converged": self.converged,
            "iterations": self.iterations,
            "residual": self.residual,
            "beta_time": penalty.beta_time,
            "beta_space": penalty.beta_space,
            "misfit": self._discrete.misfit(self.concentration),
            **{f"{field}_norm": self.norm(getattr(self, field)) for field in FIELDS},
        }
        if true_source is not None:
            size = self.norm(true_source)
            report["relative_error"] = self.norm(self.source - true_source) / size if size else None
        return report | self._costs({})

    def save(
        self,
        folder: str | PathLike[str],
        *,
        plots: bool = True,
        true_source: np.ndarray | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Writes result.h5, report.json and source.png, and returns the report.

        `settings` join those stored in result.h5. Earlier files stay until all new ones are whole.
        """
        started = perf_counter()
        report = self.report(true_source)
        mesh, times = GatheredMesh(self._discrete.model.space), self.problem.time.times
        with ResultFolder(Path(folder), self._comm) as staged:
            fields = {field: getattr(self, field) for field in FIELDS}
            all_settings = self._settings() | dict(settings or {})
            write_hdf5(staged.path("result.h5"), mesh, times, fields, all_settings)
            if plots:
                draw_slices(staged.path("source.png"), mesh, times, self.source, true_source)
            else:
                staged.discard("source.png")
            report |= self._costs({"output": perf_counter() - started})
            write_json(staged.path("report.json"), report, self._comm)
        return report

    def _costs(self, more_seconds: Mapping[str, float]) -> dict[str, Any]:
        seconds = {"mesh": 0.0, "data": 0.0, **self.seconds, "output": 0.0, **more_seconds}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak_bytes = peak if sys.platform == "darwin" else peak * 1024
        return {
            "peak_memory_mb": self._comm.allreduce(peak_bytes) / 1e6,
            "seconds": self._comm.bcast(seconds | {"total": sum(seconds.values())}),
        }

    def _settings(self) -> dict[str, Any]:
        problem = self.problem
        return {
            "transport": describe(problem.transport),
            "time": vars(problem.time),
            "sensors": len(problem.readings.names),
            "regularisation": vars(problem.regularisation),
            "solver": self._solver,
            "converged": self.converged,
        }
