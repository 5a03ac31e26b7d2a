"""The results that users hold: plain data that can be saved with its views, and loaded."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..results.file import FIELDS, INTERRUPTED, RESULT, ResultFile
from ..results.folder import ResultFolder
from ..results.layouts import FileLayout
from ..results.records import write_hdf5, write_json
from ..results.solution import Solution
from ..runtime.errors import ConvergenceError, notice, on_every_rank
from ..runtime.timing import Stopwatch
from .all_views import VIEWS, write_views


class Result(Solution):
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
        watch, comm = Stopwatch(), self.layout.comm
        fields = {field: getattr(self, field) for field in FIELDS}
        if true_source is not None:
            fields["true_source"] = true_source
        with ResultFolder(Path(folder), comm) as staged:
            with watch.phase("output"):
                report = self.report(true_source)
                records = {"settings": self.settings | dict(settings or {}), "report": report}
                path = staged.path(INTERRUPTED if self.is_interrupted else RESULT)
                mesh, seen = self.layout.gathered, self._sensitivity_if_any()
                write_hdf5(path, mesh, self.times, fields, seen, self.sensors, records)
                if self.is_interrupted:
                    return report
                staged.add_views(partial(write_views, path, plots=plots), (*VIEWS, INTERRUPTED))
            report |= self.costs(**watch.seconds)
            write_json(staged.path("report.json"), report, comm)
        return report

    def _sensitivity_if_any(self) -> np.ndarray:
        try:
            if not self.is_interrupted:
                return self.sensitivity
        except ConvergenceError as error:
            if self.layout.comm.rank == 0:
                notice(f"there is no sensitivity map: {error}")
        return np.full(len(self.source), np.nan)


class StoredResult(Result):
    """Each rank holds the rows `owned` of the file's vertices; on one rank, that is all of them."""

    def __init__(self, path: Path, comm: MPI.Intracomm) -> None:
        with ResultFile(path) as file:
            layout = FileLayout(file.vertices, file.cells, comm)
            concentration, adjoint, source = (file.columns(name, layout.owned) for name in FIELDS)
        super().__init__(
            layout,
            file.times,
            concentration,
            adjoint,
            source,
            file.sensors,
            file.settings,
            file.report,
            {name: each for name, each in file.report["seconds"].items() if name != "total"},
            file.sensitivity[layout.owned].copy,
        )
        self.vertices, self.cells, self.owned = file.vertices, file.cells, layout.owned


def load(path: str | PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> StoredResult:
    """Reads result.h5, or the one in this folder, on any number of ranks."""
    return on_every_rank(comm, lambda: StoredResult(Path(path), comm))
