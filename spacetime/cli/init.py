"""spacetime init"""

from importlib.resources import files
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError, on_first_rank
from ..writing.folder import ResultFolder
from .command import Command, log


def run(command: Command) -> None:
    path, comm = command.arguments.folder, MPI.COMM_WORLD
    folder, case = (path.parent, path.name) if path.suffix == ".toml" else (path, "case.toml")
    template = files(__package__) / "template"
    sources = {case: "case.toml", "sensors.csv": "sensors.csv", "readings.csv": "readings.csv"}

    def copy(targets: dict[str, Path]) -> None:
        for name, target in targets.items():
            if (folder / name).exists():
                raise InputError(f"{folder / name} exists already; choose another folder")
            target.write_bytes((template / sources[name]).read_bytes())

    with ResultFolder(folder, comm) as staged:
        targets = {name: staged.path(name) for name in sources}
        on_first_rank(comm, lambda: copy(targets))
    log.info(f"Wrote {', '.join(sources)}. Next: spacetime invert {folder / case}")
