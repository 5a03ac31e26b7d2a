"""All that is made from a stored result: tables, the series for ParaView, figures and the page."""

import os
from collections.abc import Iterable
from functools import partial
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

from ..results.file import FIELDS, INTERRUPTED, RESULT, ResultFile
from ..results.leaks import LEAKS, FoundLeaks, holds_leaks
from ..results.tracks import find_emissions
from ..runtime.errors import on_every_rank, on_first_rank
from .buildings import write_wind
from .fonts import missing_letters_told_once
from .leak_tables import write_leak_tables
from .paraview import write_series
from .tables import write_emission, write_places, write_sensor_fit, write_tracks

MOST_HELPERS = 4
LINK = "linked-result.h5"
_SHARED = ("tracks.csv", "sensor-fit.csv", "report.html")
PLACE_VIEWS = ["places.csv", "histories.csv", "histories.png"]
FIELD_VIEWS = [*_SHARED, LINK, "emission.csv", "result.xdmf", *PLACE_VIEWS]
FIELD_VIEWS += ["source.png", "tracks.png", "sensitivity.png", "determined.png", "weights.png"]
LEAK_VIEWS = [*_SHARED, "leaks.csv", "leaks.geojson", "sources.csv", "instruments.csv"]
LEAK_VIEWS += ["inventory.csv", "rates.csv", "candidates.csv", "wind.vtu", "plan.png", "rates.png"]
LEAK_VIEWS += ["timeline.png", "rose.png", "detection.png", "wind.png"]
LEAK_VIEWS += ["site-rate.csv", "site-rate.png"]
VIEWS = tuple(dict.fromkeys([*FIELD_VIEWS, *LEAK_VIEWS]))
FIELD_FILES = (RESULT, INTERRUPTED, "report.json", *FIELD_VIEWS)
LEAK_FILES = (LEAKS, "report.json", *LEAK_VIEWS)


def written(names: Iterable[str], plots: bool) -> list[str]:
    return [name for name in names if plots or not name.endswith((".png", ".html"))]


def write_views(
    result: Path,
    folder: Path,
    plots: bool,
    final_folder: Path | None = None,
    comm: MPI.Comm = MPI.COMM_SELF,
) -> None:
    """`final_folder` is where they will be, if not beside `result`. A few ranks share the work."""
    are_seen = all(comm.allgather(result.exists() and folder.exists()))
    helpers = min(comm.size, MOST_HELPERS) if are_seen else 1
    team = comm.Split(0 if comm.rank < helpers else MPI.UNDEFINED)

    def take_part() -> None:
        if team == MPI.COMM_NULL:
            return
        if on_every_rank(team, lambda: holds_leaks(result)):
            leaks = partial(FoundLeaks.read, result, MPI.COMM_SELF)
            on_first_rank(team, lambda: write_leak_views(leaks(), folder, plots))
            return
        with on_every_rank(team, lambda: ResultFile(result)) as file:
            _write_field_views(file, folder, plots, final_folder, team)

    try:
        on_every_rank(comm, take_part)
    finally:
        if team != MPI.COMM_NULL:
            team.Free()


def _write_field_views(
    file: ResultFile, folder: Path, plots: bool, final_folder: Path | None, team: MPI.Comm
) -> None:
    emissions = find_emissions(file, team)

    def write_tables() -> None:
        write_tracks(folder / "tracks.csv", file, emissions)
        write_emission(folder / "emission.csv", file, emissions)
        write_sensor_fit(folder / "sensor-fit.csv", file.sensors)
        if file.places is not None:
            write_places(folder, file, file.places)
        link = RESULT if final_folder is None else os.path.relpath(file.path, final_folder)
        if ":" in link:
            # XDMF would take the colon for the end of the file's name.
            (folder / LINK).symlink_to(file.path.resolve())
            link = LINK
        write_series(folder / "result.xdmf", file, file.times, link, FIELDS[::-1], ["sensitivity"])

    on_first_rank(team, write_tables)
    if not plots:
        return
    # Imported only now, because Matplotlib takes a second.
    page = on_every_rank(team, lambda: import_module(".report_page", __package__))
    page.write_figures_and_page(folder, file, emissions, team)


def write_leak_views(leaks: FoundLeaks, folder: Path, plots: bool) -> None:
    write_leak_tables(folder, leaks)
    if leaks.wind is not None:
        write_wind(folder / "wind.vtu", leaks.wind)
    if plots:
        from .leak_figures import draw_leak_figures
        from .leak_page import write_leak_page

        with missing_letters_told_once():
            draw_leak_figures(folder, leaks)
        write_leak_page(folder / "report.html", leaks)
