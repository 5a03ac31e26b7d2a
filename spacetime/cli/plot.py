"""spacetime plot"""

from pathlib import Path

from mpi4py import MPI

from ..results.file import ResultFile
from ..results.folder import write_together
from ..runtime.errors import on_first_rank
from ..views.all_views import VIEWS, write_views
from .command import Command, log


def run(command: Command) -> None:
    result, comm = command.arguments.result, MPI.COMM_WORLD

    def find() -> Path:
        with ResultFile(result) as file:
            return file.path.parent

    beside = on_first_rank(comm, find)
    out = command.arguments.out or beside
    write_together(out, comm, lambda staged: write_views(result, staged, True, out), VIEWS)
    log.info(f"Wrote {out / 'report.html'}, with the figures and tables")
