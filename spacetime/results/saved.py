"""The results that users hold: plain data that can be saved, shown and loaded.

The views load only when a result is saved or shown, so no computation depends on them.
"""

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

from ..runtime.checks import numbers
from ..runtime.errors import ConvergenceError, InputError, notice, on_every_rank, on_first_rank
from ..runtime.timing import Stopwatch, costs
from .file import FIELDS, INTERRUPTED, RESULT, ResultFile
from .folder import ResultFolder
from .forecast import FORECAST_FORMAT, ForecastData
from .instruments import Instruments
from .layouts import FileLayout
from .leaks import LEAKS, FoundLeaks, holds_leaks
from .names import PLAN_VIEWS, VIEWS
from .ownership import inputs_in
from .plan import PlanData, check_plan_folder
from .records import write_field, write_hdf5, write_json
from .solution import Solution, all_warnings

AT_VERTICES = ("may_emit", "determined")  # that not every result has


class Result(Solution):
    """The source that `solve` recovered, and how the solve went. A notebook shows its answer.

    Values are in the problem's units. "Owned vertices" are this rank's, in the order of the mesh's
    P1 functions or of a `Box`'s points. Whatever is computed on demand is collective.

    Attributes
    ----------
    source, concentration, adjoint : array of shape (owned vertices, levels)
        The three unknowns.
    times : array of shape (levels,)
        The time of each level.
    problem : Problem
        What was solved, with the weights and the corrected transport that were used.
    rate_bounds : array of shape (2, levels), or None
        The 90% band of `rates`.
    determined : array of shape (owned vertices,), or None
        The share of a steady release at each vertex that the amount would count.
    flux : array like `source`, or None
        A recovered flux, for each unit of area.
    places : Places or None
        With listed places: their `names`, their `amounts` as (places, 3), and their `rates` as
        (places, 3, levels). The three are a value and its 90% bounds.
    sensors : SensorFit
        `names`, `positions` and `background`, and the concentrations `measured` and `modelled` as
        (sensors, steps).
    settings, seconds : dict
        What was stated, and the time that each phase took.
    """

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
        """Writes result.h5 with its tables and its page, and returns the content of report.json.

        The iterate of an interrupted run goes into interrupted.h5, and replaces nothing else.

        Parameters
        ----------
        folder : str or path
            It is made if need be. Earlier files stay until all the new ones are whole.
        plots : bool
            Whether to draw the figures.
        true_source : array like `source`, optional
            It is stored and drawn, and the report gains `relative_error`.
        true_paths : array of shape (moments, sources, 3), optional
            They are drawn beside the tracks.
        settings : mapping, optional
            Further entries for the stored settings.

        Raises
        ------
        InputError
            If the folder cannot be written, or one of the user's files is in the way.
        """
        from ..views.all_views import write_views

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
                report = dict(self.report)
                if true_source is not None:
                    report["relative_error"] = self.relative_error(true_source)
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

    def __repr__(self) -> str:
        from ..views.field_summary import answer_text

        return answer_text(self.figures | self.place_figures)

    def _repr_html_(self) -> str:
        from ..views.notebook import shown

        return shown(self, "source.png" if self.places is None else "histories.png")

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
    """A `Result` that `load` has read. It offers the same, except that its `problem` is None.

    Each rank holds an even share of the file's vertices, the rows `owned`.
    """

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
    """What `locate` and `locate_site` found. A notebook shows its answer and its plan.

    It is whole on every rank. Leak 1, which emits most, comes first in each array. Times are
    numbers. Outdoors, lengths are in metres, times in seconds and rates in g/s.

    Attributes
    ----------
    table, sources, instruments, inventory, tracks : structured array
        The rows of leaks.csv and of the tables of those names, by column name.
    times : array of shape (steps + 1,)
        The ends of the steps.
    draws : array of shape (leaks, draws, axes + 1)
        The position and the rate, drawn from the posterior.
    vertices, cells : array
        The mesh of the detection map.
    detection_limit : array of shape (vertices,)
        The smallest steady rate that would have been found. It is NaN outside the region, and
        infinite where no leak would be found.
    candidate_names, candidate_positions
        The listed equipment.
    probabilities : array of shape (leaks, candidates + 1)
        That a leak is at each candidate, and last that it is at none.
    sensors, settings, seconds
        As on a `Result`.
    """

    def save(
        self,
        folder: str | PathLike[str],
        *,
        plots: bool = True,
        settings: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Writes leaks.h5 with its tables and its page, and returns the content of report.json.

        Parameters
        ----------
        folder : str or path
            It is made if need be. Earlier files stay until all the new ones are whole.
        plots : bool
            Whether to draw the figures.
        settings : mapping, optional
            Further entries for the stored settings.

        Raises
        ------
        InputError
            If the folder cannot be written, or one of the user's files is in the way.
        """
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

    def __repr__(self) -> str:
        from ..views.leak_summary import summary_text

        return summary_text(self)

    def _repr_html_(self) -> str:
        from ..views.notebook import shown

        return shown(self, "plan.png")

    def _write_views(self, folder: Path, plots: bool, comm: MPI.Comm) -> None:
        from ..views.all_views import write_leak_views

        on_first_rank(comm, lambda: write_leak_views(self, folder, plots))


class Forecast(ForecastData):
    """What `forecast` returns. A notebook shows its figure.

    Attributes
    ----------
    times : array of shape (times,)
        From the last reading on.
    concentration : array of shape (owned vertices, times)
        The field.
    names : list of str
        The sensors that stand still.
    readings, low, high : array of shape (times, sensors)
        What they will read, and its 90% band, in their own units and with their backgrounds.
    assumption : str
        What the source was taken to do.
    no_band : str or None
        Why `low` and `high` are NaN, if they are.
    """

    def save(self, folder: str | PathLike[str], *, plots: bool = True) -> dict[str, Any]:
        """Writes forecast.h5, .xdmf, .csv, .png and .json, and returns the last one's content.

        Parameters
        ----------
        folder : str or path
            It is made if need be. Earlier files stay until all the new ones are whole.
        plots : bool
            Whether to draw the figures.

        Raises
        ------
        InputError
            If the folder cannot be written, or one of the user's files is in the way.
        """
        from ..views.forecast import write_forecast_views

        comm, mesh = self.layout.comm, self.layout.gathered
        report = {
            "format": FORECAST_FORMAT,
            "assumption": self.assumption,
            "start": self.times[0],
            "end": self.times[-1],
            "steps": len(self.times) - 1,
            "no_band": self.no_band,
        }

        with ResultFolder(Path(folder), comm, inputs_in(self.settings)) as staged:
            write_field(staged.path("forecast.h5"), mesh, self.times, self.concentration, report)
            staged.add(partial(write_forecast_views, self, mesh, plots), ["forecast.png"])
            write_json(staged.path("forecast.json"), report, comm)
        return report

    def __repr__(self) -> str:
        return f"From {self.times[0]:g} to {self.times[-1]:g}, assuming that {self.assumption}."

    def _repr_html_(self) -> str:
        from ..views.notebook import shown

        return shown(self, "forecast.png")


class SensorPlan(PlanData):
    """What `plan_sensors` returns. A notebook shows its answer and its plan.

    Attributes
    ----------
    report : dict
        The content of report.json, such as `share_caught`.
    """

    def save(self, folder: str | PathLike[str], *, plots: bool = True) -> dict[str, Any]:
        """Writes planned-sensors.csv, the page and report.json, and returns the report.

        Parameters
        ----------
        folder : str or path
            It is made if need be. Earlier files stay until all the new ones are whole.
        plots : bool
            Whether to draw the figures.

        Raises
        ------
        InputError
            If the folder cannot be written, or one of the user's files is in the way.
        """
        from ..views.all_views import write_plan_views

        inputs = inputs_in(self.settings)
        check_plan_folder(Path(folder), self.comm, plots, inputs)
        with ResultFolder(Path(folder), self.comm, inputs) as staged:
            with (watch := Stopwatch()).phase("output"):
                staged.add(partial(write_plan_views, self, plots), PLAN_VIEWS)
            report = self.report | costs(self.seconds | watch.seconds, self.comm)
            write_json(staged.path("report.json"), report, self.comm)
        return report

    def __repr__(self) -> str:
        from ..views.plan import summary_text

        return summary_text(self)

    def _repr_html_(self) -> str:
        from ..views.notebook import shown

        return shown(self, "plan.png")


def load(path: str | PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> StoredResult | Leaks:
    """Reads a stored result, on any number of ranks.

    Parameters
    ----------
    path : str or path
        A result.h5 or a leaks.h5. Of a folder, its result.h5, or else its leaks.h5.
    comm : MPI communicator
        The ranks that share the work.

    Returns
    -------
    StoredResult or Leaks

    Raises
    ------
    InputError
        If there is no whole result there, or it needs a newer version.
    """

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
