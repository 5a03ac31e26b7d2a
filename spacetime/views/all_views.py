"""All that is made from result.h5: tables, the series for ParaView, figures and the page."""

import os
from pathlib import Path

from ..results.file import RESULT, ResultFile
from ..results.tracks import find_emissions
from .paraview import write_series
from .tables import write_emission, write_sensor_fit, write_tracks

VIEWS = (
    "tracks.csv",
    "emission.csv",
    "sensor-fit.csv",
    "result.xdmf",
    "source.png",
    "tracks.png",
    "sensitivity.png",
    "weights.png",
    "report.html",
)


def write_views(result: Path, folder: Path, plots: bool, final_folder: Path | None = None) -> None:
    """`final_folder` is where they will be, if not beside `result`."""
    with ResultFile(result) as file:
        emissions = find_emissions(file)
        write_tracks(folder / "tracks.csv", file, emissions)
        write_emission(folder / "emission.csv", file, emissions)
        write_sensor_fit(folder / "sensor-fit.csv", file.sensors)
        link = RESULT if final_folder is None else os.path.relpath(file.path, final_folder)
        write_series(folder / "result.xdmf", file, link)
        if plots:
            # Imported here because Matplotlib takes a second, which only one rank should spend.
            from .figures import draw_figures
            from .report_page import write_page
            from .slices import Slicer

            slicer = Slicer(file.vertices, file.cells)
            draw_figures(folder, file, slicer, emissions)
            write_page(folder / "report.html", file, slicer, emissions)
