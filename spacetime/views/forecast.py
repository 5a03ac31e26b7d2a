"""A forecast's table, figure and series for ParaView."""

from pathlib import Path

import numpy as np

from ..problem.dates import Calendar
from ..results.forecast import ForecastData
from ..results.gathering import GatheredMesh
from .fonts import missing_letters_told_once
from .paraview import write_series
from .tables import as_text, write_in_time

MOST_PANELS = 12


def write_forecast_views(
    forecast: ForecastData, mesh: GatheredMesh, plots: bool, folder: Path
) -> None:
    series = folder / "forecast.xdmf"
    write_series(series, mesh, forecast.times, "forecast.h5", ["concentration"], [])
    _write_table(forecast, folder / "forecast.csv")
    if plots and forecast.names:
        with missing_letters_told_once():
            _draw(forecast, folder / "forecast.png")


def _write_table(forecast: ForecastData, path: Path) -> None:
    values = np.stack([forecast.readings, forecast.low, forecast.high], axis=-1).tolist()
    rows = [
        [time, as_text(name), *numbers]
        for time, at_time in zip(forecast.times.tolist(), values, strict=True)
        for name, numbers in zip(forecast.names, at_time, strict=True)
    ]
    write_in_time(path, forecast.settings, ["time", "sensor", "value", "low", "high"], rows)


def _draw(forecast: ForecastData, path: Path) -> None:
    """The sensors that will read most."""
    from matplotlib.figure import Figure  # here, because it takes a second

    shown = np.argsort(-forecast.readings.max(axis=0), kind="stable")[:MOST_PANELS]
    columns = min(len(shown), 4)
    rows = -(-len(shown) // columns)
    figure = Figure((1.5 + 3 * max(columns, 2), 0.9 + 2.1 * rows), layout="constrained")
    for place, sensor in enumerate(shown, start=1):
        panel = figure.add_subplot(rows, columns, place)
        panel.fill_between(
            forecast.times, forecast.low[:, sensor], forecast.high[:, sensor], alpha=0.25
        )
        panel.plot(forecast.times, forecast.readings[:, sensor])
        panel.set_title(forecast.names[sensor], parse_math=False)
    band = "" if forecast.no_band else ", with its 90% band"
    figure.suptitle(f"The forecast{band}, if {forecast.assumption}", parse_math=False, wrap=True)
    calendar = Calendar.of(forecast.settings)
    figure.supxlabel(calendar.axis_label() if calendar else "time")
    figure.savefig(path, dpi=110)
