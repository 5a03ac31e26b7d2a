"""result.h5 and report.json. docs/results.md describes them."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from .. import __version__
from ..runtime.errors import on_every_rank, on_first_rank
from ..runtime.files import to_json
from ..runtime.memory import level_blocks
from ..runtime.progress import with_progress
from .file import FORMAT, SensorFit
from .gathering import GatheredMesh, Stretches


def write_hdf5(
    path: Path,
    mesh: GatheredMesh,
    arrays: Mapping[str, np.ndarray],
    fields: Mapping[str, np.ndarray],
    sensitivity: np.ndarray,
    sensors: SensorFit,
    records: Mapping[str, Mapping[str, Any]],
) -> None:
    """Rank 0 lays the file out and reserves its space. Then each rank writes a stretch of rows."""
    comm, times, whole_sensitivity = mesh.comm, arrays["times"], mesh.gather(sensitivity)

    def create() -> None:
        at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        with new_file(path, FORMAT, records, sensors) as file:
            file.update(arrays, vertices=mesh.vertices, cells=mesh.cells)
            file["sensitivity"] = whole_sensitivity
            for name in fields:
                file.create_dataset(name, (len(times), len(mesh.vertices)), float, dcpl=at_once)
        # A full disk must show now: parallel HDF5 cannot close a file after a failure.
        if comm.size > 1 and hasattr(os, "posix_fallocate"):
            with path.open("r+b") as stream:
                os.posix_fallocate(stream.fileno(), 0, path.stat().st_size)

    on_first_rank(comm, create)
    # MPI-IO takes what stands before a colon for the name of a file system.
    can_share = comm.size > 1 and h5py.get_config().mpi and ":" not in str(path)
    is_shared = can_share and all(comm.allgather(path.exists()))
    stretches = Stretches(mesh.rows, comm, is_shared)
    pieces = [(name, levels) for name in fields for levels in level_blocks(len(times))]

    def open_file() -> h5py.File | None:
        if is_shared:
            return stack.enter_context(h5py.File(path, "r+", driver="mpio", comm=comm))
        return None if comm.rank else stack.enter_context(_opened(path, "r+"))

    def write(name: str, levels: slice, values: np.ndarray) -> None:
        if file is not None and values.size:
            file[name][levels, stretches.own] = values

    with ExitStack() as stack:
        file = on_every_rank(comm, open_file)
        for name, levels in with_progress(pieces, "Writing the fields", comm):
            on_every_rank(comm, partial(write, name, levels, stretches.of(fields[name][:, levels])))
        on_every_rank(comm, stack.close)


def write_field(
    path: Path, mesh: GatheredMesh, times: np.ndarray, values: np.ndarray, record: Mapping[str, Any]
) -> None:
    """A forecast's concentration, through rank 0."""
    levels = [mesh.gather(level) for level in values.T]

    def write() -> None:
        with _opened(path, "w") as file:
            file.attrs["forecast"] = to_json(record)
            file.update(times=times, vertices=mesh.vertices, cells=mesh.cells, concentration=levels)

    on_first_rank(mesh.comm, write)


@contextmanager
def new_file(
    path: Path | io.BytesIO,
    number: int,
    records: Mapping[str, Mapping[str, Any]],
    sensors: SensorFit,
) -> Iterator[h5py.File]:
    """With what every kind of result has. `number` is that of its format."""
    versions = {name: version(name) for name in ("firedrake", "petsc4py", "numpy", "h5py")}
    with _opened(path, "w") if isinstance(path, Path) else h5py.File(path, "w") as file:
        file.attrs["format"] = number
        file.attrs["versions"] = to_json({"spacetime": __version__, **versions})
        for name, record in records.items():
            file.attrs[name] = to_json(record)
        for name, values in vars(sensors).items():
            file[f"sensors/{name}"] = values
        yield file


class _QuietFile(io.FileIO):
    """Keeps a failure to itself. HDF5 cannot close a file after one, and then crashes at exit."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = error
        return size or 0


@contextmanager
def _opened(path: Path, mode: str) -> Iterator[h5py.File]:
    with _QuietFile(path, "w+" if mode == "w" else "r+") as stream:
        try:
            with h5py.File(stream, mode) as file:
                yield file
        finally:
            if stream.error is not None:
                raise stream.error


def write_json(path: Path, content: Mapping[str, Any], comm: MPI.Comm) -> None:
    on_first_rank(comm, lambda: path.write_text(to_json(content, indent=2) + "\n"))
