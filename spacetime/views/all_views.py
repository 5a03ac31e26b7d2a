"""All that is made from a stored result: tables, the series for ParaView, figures and the page."""

import os
from pathlib import Path

from mpi4py import MPI

from ..results.file import RESULT, ResultFile
from ..results.leaks import FoundLeaks, holds_leaks
from ..results.tracks import find_emissions
from .leak_tables import write_leak_tables
from .paraview import write_series
from .tables import write_emission, write_sensor_fit, write_tracks

LINK = "linked-result.h5"
VIEWS = (
    LINK,
    "tracks.csv",
    "emission.csv",
    "sensor-fit.csv",
    "result.xdmf",
    "source.png",
    "tracks.png",
    "sensitivity.png",
    "weights.png",
    "leaks.csv",
    "leaks.geojson",
    "rates.csv",
    "candidates.csv",
    "plan.png",
    "rates.png",
    "detection.png",
    "report.html",
)


def write_views(result: Path, folder: Path, plots: bool, final_folder: Path | None = None) -> None:
    """`final_folder` is where they will be, if not beside `result`."""
    if holds_leaks(result):
        _write_leak_views(FoundLeaks.read(result, MPI.COMM_SELF), folder, plots)
        return
    with ResultFile(result) as file:
        emissions = find_emissions(file)
        write_tracks(folder / "tracks.csv", file, emissions)
        write_emission(folder / "emission.csv", file, emissions)
        write_sensor_fit(folder / "sensor-fit.csv", file.sensors)
        link = RESULT if final_folder is None else os.path.relpath(file.path, final_folder)
        if ":" in link:
            # XDMF would take the colon for the end of the file's name.
            (folder / LINK).symlink_to(file.path.resolve())
            link = LINK
        write_series(folder / "result.xdmf", file, link)
        if plots:
            # Imported here because Matplotlib takes a second, which only one rank should spend.
            from .figures import draw_figures
            from .report_page import write_page
            from .slices import Slicer

            slicer = Slicer(file.vertices, file.cells)
            draw_figures(folder, file, slicer, emissions)
            write_page(folder / "report.html", file, slicer, emissions)


def _write_leak_views(leaks: FoundLeaks, folder: Path, plots: bool) -> None:
    write_leak_tables(folder, leaks)
    if plots:
        from .leak_figures import draw_leak_figures
        from .leak_page import write_leak_page

        draw_leak_figures(folder, leaks)
        write_leak_page(folder / "report.html", leaks)
