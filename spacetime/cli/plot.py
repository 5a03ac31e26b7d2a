"""spacetime plot"""

from pathlib import Path

from mpi4py import MPI

from ..results.file import RESULT
from ..results.folder import ResultFolder, check_writable
from ..results.leaks import LEAKS, holds_leaks
from ..results.names import FIELD_VIEWS, LEAK_VIEWS, VIEWS
from ..results.ownership import stored_inputs
from ..runtime.errors import InputError, on_first_rank
from ..views.all_views import write_views
from .command import Command, log


def run(command: Command) -> None:
    result, comm = command.arguments.result, MPI.COMM_WORLD

    result = on_first_rank(comm, lambda: _latest(result))
    out = command.arguments.out or result.parent
    inputs = on_first_rank(comm, lambda: stored_inputs(result))
    names = LEAK_VIEWS if on_first_rank(comm, lambda: holds_leaks(result)) else FIELD_VIEWS
    check_writable(out, comm, names, inputs)
    with ResultFolder(out, comm, inputs) as staged:
        staged.add(lambda folder: write_views(result, folder, True, out), VIEWS)
    log.info(f"Wrote {out / 'report.html'}, with the figures and tables")


def _latest(path: Path) -> Path:
    """Both commands may have written to a folder. Its other files are those of the later."""
    files = [path / RESULT, path / LEAKS] if path.is_dir() else [path]
    if not (found := [file for file in files if file.exists()]):
        raise InputError(f"there is no result at {files[0]}")
    return max(found, key=lambda file: file.stat().st_mtime)
