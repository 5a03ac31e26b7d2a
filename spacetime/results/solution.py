"""The outcome of an inversion."""

import resource
import sys
from collections.abc import Mapping
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np

from ..discrete.optimality import DiscreteProblem
from ..inversion.outer_solver import Outcome
from ..problem.transport import describe
from ..runtime.errors import ConvergenceError, check_choice, notice, on_first_rank
from ..views.all_views import VIEWS, write_views
from .file import FIELDS, FORMAT, RESULT, SensorFit
from .folder import ResultFolder
from .gathering import GatheredMesh
from .records import write_hdf5, write_json

INTERRUPTED = "interrupted.h5"


class Result:
    """The recovered source, and how the solve went.

    `source`, `concentration` and `adjoint` are arrays of (owned vertices, time levels), in the
    order of the mesh's P1 functions. `residual` is the true residual over the right-hand side.
    `problem` has the weights that were used. All methods are collective.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        unknowns: np.ndarray,
        outcome: Outcome,
        solver: Mapping[str, Any],
        seconds: dict[str, float],
        weight_choice: Mapping[str, Any] | None,
    ) -> None:
        self.problem = problem = discrete.problem
        self.concentration, self.adjoint, self.source = np.moveaxis(unknowns, 2, 0)
        self.converged = outcome.failure is None
        self.iterations, self.residual = outcome.iterations, outcome.residual
        self.seconds = seconds
        self._discrete, self._solver, self._weight_choice = discrete, solver, weight_choice
        self._is_interrupted = outcome.is_interrupted
        self._comm = problem.transport.mesh.comm

    @property
    def sensitivity(self) -> np.ndarray:
        """For each owned vertex, what a steady source of unit rate there adds to the readings."""
        return self._discrete.observations.sensitivity

    @property
    def volumes(self) -> np.ndarray:
        """Each owned vertex's share of the mesh: `volumes @ source` is this rank's emission."""
        return self._discrete.model.volumes

    @cached_property
    def sensors(self) -> SensorFit:
        """What each sensor measured in each step, and what the model gives."""
        seen, readings = self._discrete.observations, self.problem.readings
        modelled = seen.modelled(self.concentration)
        offsets = seen.offsets(seen.data - modelled)
        background = readings.background + offsets[:, 0] / readings.factor
        return SensorFit(
            readings.names, readings.positions, background, seen.data - offsets, modelled
        )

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
        penalty, fit = self.problem.regularisation, self.sensors
        report = {
            "format": FORMAT,
            "unknowns": self._discrete.system.sizes[1],
            "ranks": self._comm.size,
            "converged": self.converged,
            "iterations": self.iterations,
            "residual": self.residual,
            "beta_time": penalty.beta_time,
            "beta_space": penalty.beta_space,
            "misfit": float(np.sqrt(np.nanmean((fit.modelled - fit.measured) ** 2))),
            **{f"{field}_norm": self.norm(getattr(self, field)) for field in FIELDS},
        }
        if self._weight_choice is not None:
            report["weight_choice"] = self._weight_choice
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
        """Writes the result's files, and returns the report.

        `settings` join those stored in result.h5. Earlier files stay until all new ones are whole.
        The iterate of an interrupted run goes into interrupted.h5, and replaces nothing else.
        """
        started = perf_counter()
        report = self.report(true_source)
        mesh, times = GatheredMesh(self._discrete.model.space), self.problem.time.times
        fields = {field: getattr(self, field) for field in FIELDS}
        if true_source is not None:
            fields["true_source"] = true_source
        records = {"settings": self._settings() | dict(settings or {}), "report": report}
        with ResultFolder(Path(folder), self._comm) as staged:
            path = staged.path(INTERRUPTED if self._is_interrupted else RESULT)
            write_hdf5(path, mesh, times, fields, self._sensitivity_if_any(), self.sensors, records)
            if self._is_interrupted:
                return report
            written = on_first_rank(self._comm, partial(write_views, path, staged.folder, plots))
            staged.replace((*VIEWS, INTERRUPTED), written)
            report |= self._costs({"output": perf_counter() - started})
            write_json(staged.path("report.json"), report, self._comm)
        return report

    def _sensitivity_if_any(self) -> np.ndarray:
        try:
            if not self._is_interrupted:
                return self.sensitivity
        except ConvergenceError as error:
            if self._comm.rank == 0:
                notice(f"there is no sensitivity map: {error}")
        return np.full(len(self.source), np.nan)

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
            "regularisation": describe(vars(problem.regularisation)),
            "solver": self._solver,
            "converged": self.converged,
        }
