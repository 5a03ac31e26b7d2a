"""A forecast, and its files."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..problem.dates import Calendar
from ..results.folder import ResultFolder
from ..results.layouts import Layout
from ..results.ownership import inputs_in
from ..results.records import write_field, write_json
from .fonts import missing_letters_told_once
from .paraview import write_series
from .tables import as_text, write_in_time

FORMAT = 1
MOST_PANELS = 12
FORECAST_FILES = [f"forecast.{kind}" for kind in ("h5", "xdmf", "csv", "png", "json")]


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """`concentration` is (owned vertices, times).

    `readings`, and their 90% band from `low` to `high`, are (times, sensors), in the sensors' own
    units and with their backgrounds. Without a band those two are NaN, and `no_band` says why.
    """

    layout: Layout
    times: np.ndarray
    concentration: np.ndarray
    names: list[str]
    readings: np.ndarray
    low: np.ndarray
    high: np.ndarray
    assumption: str
    no_band: str | None
    settings: dict[str, Any]

    def save(self, folder: str | PathLike[str], *, plots: bool = True) -> dict[str, Any]:
        """Writes forecast.h5, .xdmf, .csv, .png and .json, and returns the last one's content."""
        comm, mesh = self.layout.comm, self.layout.gathered
        report = {
            "format": FORMAT,
            "assumption": self.assumption,
            "start": self.times[0],
            "end": self.times[-1],
            "steps": len(self.times) - 1,
            "no_band": self.no_band,
        }

        def write_views(staged: Path) -> None:
            series = staged / "forecast.xdmf"
            write_series(series, mesh, self.times, "forecast.h5", ["concentration"], [])
            self._write_table(staged / "forecast.csv")
            if plots and self.names:
                with missing_letters_told_once():
                    self._draw(staged / "forecast.png")

        with ResultFolder(Path(folder), comm, inputs_in(self.settings)) as staged:
            write_field(staged.path("forecast.h5"), mesh, self.times, self.concentration, report)
            staged.add(write_views, ["forecast.png"])
            write_json(staged.path("forecast.json"), report, comm)
        return report

    def _write_table(self, path: Path) -> None:
        values = np.stack([self.readings, self.low, self.high], axis=-1).tolist()
        rows = [
            [time, as_text(name), *numbers]
            for time, at_time in zip(self.times.tolist(), values, strict=True)
            for name, numbers in zip(self.names, at_time, strict=True)
        ]
        write_in_time(path, self.settings, ["time", "sensor", "value", "low", "high"], rows)

    def _draw(self, path: Path) -> None:
        """The sensors that will read most."""
        from matplotlib.figure import Figure  # here, because it takes a second

        shown = np.argsort(-self.readings.max(axis=0), kind="stable")[:MOST_PANELS]
        columns = min(len(shown), 4)
        rows = -(-len(shown) // columns)
        figure = Figure((1.5 + 3 * max(columns, 2), 0.9 + 2.1 * rows), layout="constrained")
        for place, sensor in enumerate(shown, start=1):
            panel = figure.add_subplot(rows, columns, place)
            panel.fill_between(self.times, self.low[:, sensor], self.high[:, sensor], alpha=0.25)
            panel.plot(self.times, self.readings[:, sensor])
            panel.set_title(self.names[sensor], parse_math=False)
        band = "" if self.no_band else ", with its 90% band"
        figure.suptitle(f"The forecast{band}, if {self.assumption}", parse_math=False, wrap=True)
        calendar = Calendar.of(self.settings)
        figure.supxlabel(calendar.axis_label() if calendar else "time")
        figure.savefig(path, dpi=110)
