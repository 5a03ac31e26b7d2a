"""All that is made from a stored result: tables, the series for ParaView, figures and the page."""

import os
from functools import partial
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

from ..results.file import FIELDS, RESULT, ResultFile
from ..results.leaks import FoundLeaks, holds_leaks
from ..results.names import LINK
from ..results.plan import PlanData
from ..results.tracks import find_emissions
from ..runtime.errors import on_every_rank, on_first_rank
from .buildings import write_wind
from .fonts import missing_letters_told_once
from .leak_tables import write_leak_tables
from .paraview import write_series
from .plan import plan_table
from .tables import write_emission, write_places, write_sensor_fit, write_table, write_tracks

MOST_HELPERS = 4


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


def write_plan_views(plan: PlanData, plots: bool, folder: Path) -> None:
    write_table(folder / "planned-sensors.csv", *plan_table(plan))
    if plots:
        from .plan_page import write_plan_page

        with missing_letters_told_once():
            write_plan_page(folder, plan)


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
