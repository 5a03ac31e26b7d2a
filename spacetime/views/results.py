"""The results that users hold: plain data that can be saved with its views, and loaded."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..results.file import FIELDS, INTERRUPTED, RESULT, ResultFile
from ..results.folder import ResultFolder
from ..results.instruments import Instruments
from ..results.layouts import FileLayout
from ..results.leaks import LEAKS, FoundLeaks, holds_leaks
from ..results.ownership import inputs_in
from ..results.records import write_hdf5, write_json
from ..results.solution import Solution, all_warnings
from ..runtime.checks import numbers
from ..runtime.errors import ConvergenceError, InputError, notice, on_every_rank, on_first_rank
from ..runtime.timing import Stopwatch
from .all_views import VIEWS, write_leak_views, write_views

AT_VERTICES = ("may_emit", "determined")  # that not every result has


class Result(Solution):
    _has_warned = False

    def warn(self) -> list[str]:
        """What a reader of this result must know. The first call logs it."""
        if "unseen_share" not in self.figures and self.places is None:
            self.figures["unseen_share"] = self.unseen_share(self._sensitivity_if_any)
        warnings = all_warnings(self.times, self.sensors, self.figures, self.places)
        for warning in warnings if self.layout.comm.rank == 0 and not self._has_warned else ():
            logging.getLogger("spacetime").warning(f"warning: {warning}.")
        self._has_warned = True
        return warnings

    def save(
        self,
        folder: str | PathLike[str],
        *,
        plots: bool = True,
        true_source: np.ndarray | None = None,
        true_paths: ArrayLike | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Writes the result's files, and returns the report.

        `settings` join those stored in result.h5. Earlier files stay until all new ones are whole.
        `true_paths`, (moments, sources, 3), are drawn beside the tracks.
        The iterate of an interrupted run goes into interrupted.h5, and replaces nothing else.
        """
        watch, comm = Stopwatch(), self.layout.comm
        fields = {field: getattr(self, field) for field in FIELDS}
        optional = {"true_source": true_source, "flux": self.flux}
        fields |= {name: field for name, field in optional.items() if field is not None}
        arrays = {"times": self.times}
        if true_paths is not None:
            arrays["true_paths"] = paths = numbers("true_paths", true_paths)
            if paths.ndim != 3 or paths.shape[2] != 3:
                raise InputError("true_paths must have the shape (moments, sources, 3)")
        inputs = inputs_in(self.settings | dict(settings or {}))
        with ResultFolder(Path(folder), comm, inputs) as staged:
            with watch.phase("output"):
                mesh, seen = self.layout.gathered, self._sensitivity_if_any
                arrays |= self._further_arrays()
                warnings = [] if self.is_interrupted else self.warn()
                report = self.report(true_source)
                records = {"settings": self.settings | dict(settings or {}), "report": report}
                if warnings := [*warnings, *records["settings"].get("assumed", ())]:
                    report["warnings"] = warnings
                path = staged.path(INTERRUPTED if self.is_interrupted else RESULT)
                write_hdf5(path, mesh, arrays, fields, seen, self.sensors, records)
                if self.is_interrupted:
                    return report
                staged.add_views(partial(write_views, path), plots, (*VIEWS, INTERRUPTED))
            report |= self.costs(**watch.seconds)
            write_json(staged.path("report.json"), report, comm)
        return report

    def _further_arrays(self) -> dict[str, np.ndarray]:
        arrays = self.instruments.arrays() if self.instruments else {}
        arrays |= self.places.arrays() if self.places else {}
        if self.rate_bounds is not None:
            arrays["rate_bounds"] = self.rate_bounds
        for name in AT_VERTICES:
            if (values := getattr(self, name)) is not None:
                arrays[name] = self.layout.gathered.gather(values)
        if (faces := self.layout.marked_faces()) is not None:
            arrays["marked_faces"] = faces
        return arrays

    @cached_property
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
            layout = FileLayout(file.vertices, file.cells, file.optional("marked_faces"), comm)
            instruments = Instruments.read(file.optional)
            found = {name: file.optional(name) for name in AT_VERTICES}
            concentration, adjoint, source = (file.columns(name, layout.owned) for name in FIELDS)
            flux = file.columns("flux", layout.owned) if file.has("flux") else None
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
            rate_bounds=file.rate_bounds,
            instruments=instruments,
            flux=flux,
            places=file.places,
        )
        for name, values in found.items():
            setattr(self, name, None if values is None else values[layout.owned])
        self.vertices, self.cells, self.owned = file.vertices, file.cells, layout.owned


class Leaks(FoundLeaks):
    def save(
        self,
        folder: str | PathLike[str],
        *,
        plots: bool = True,
        settings: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Writes leaks.h5 and its views, as `Result.save` does, and returns the report."""
        watch = Stopwatch()
        inputs = inputs_in(self.settings | dict(settings or {}))
        with ResultFolder(Path(folder), self.comm, inputs) as staged:
            with watch.phase("output"):
                report, path = dict(self.report), staged.path(LEAKS)
                records = {"settings": self.settings | dict(settings or {}), "report": report}
                on_first_rank(self.comm, partial(self.write, path, records))
                shown = replace(self, settings=records["settings"])
                staged.add_views(shown._write_views, plots, VIEWS, (OSError,))
            report |= self.costs(**watch.seconds)
            write_json(staged.path("report.json"), report, self.comm)
        return report

    def _write_views(self, folder: Path, plots: bool, comm: MPI.Comm) -> None:
        on_first_rank(comm, lambda: write_leak_views(self, folder, plots))


def load(path: str | PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> StoredResult | Leaks:
    """Reads a result on any number of ranks. Of a folder: its result.h5, or else leaks.h5."""

    def read() -> StoredResult | Leaks:
        file = Path(path)
        if (file / LEAKS).exists() and not (file / RESULT).exists():
            file = file / LEAKS
        return (
            Leaks.read(file, comm)
            if file.is_file() and holds_leaks(file)
            else StoredResult(file, comm)
        )

    return on_every_rank(comm, read)
