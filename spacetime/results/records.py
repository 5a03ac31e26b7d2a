"""result.h5 and report.json. docs/results.md describes them."""

import io
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from .. import __version__
from ..runtime.errors import on_first_rank
from .file import FORMAT, SensorFit
from .gathering import GatheredMesh


def write_hdf5(
    path: Path,
    mesh: GatheredMesh,
    times: np.ndarray,
    fields: Mapping[str, np.ndarray],
    sensitivity: np.ndarray,
    sensors: SensorFit,
    records: Mapping[str, Mapping[str, Any]],
) -> None:
    """One rank writes: a failure inside collective MPI-IO could leave the others waiting."""
    whole_sensitivity = mesh.gather(sensitivity)

    def create() -> None:
        with new_file(path, FORMAT, records, sensors) as file:
            file["vertices"], file["cells"], file["times"] = mesh.vertices, mesh.cells, times
            file["sensitivity"] = whole_sensitivity
            for name in fields:
                file.create_dataset(name, (len(times), len(mesh.vertices)), float)

    def write_level(level: int, values: Mapping[str, np.ndarray]) -> None:
        with _opened(path, "r+") as file:
            for name, at_vertices in values.items():
                file[name][level] = at_vertices

    on_first_rank(mesh.comm, create)
    for level in range(len(times)):
        gathered = {name: mesh.gather(values[:, level]) for name, values in fields.items()}
        on_first_rank(mesh.comm, partial(write_level, level, gathered))


@contextmanager
def new_file(
    path: Path, number: int, records: Mapping[str, Mapping[str, Any]], sensors: SensorFit
) -> Iterator[h5py.File]:
    """With what every kind of result has. `number` is that of its format."""
    versions = {name: version(name) for name in ("firedrake", "petsc4py", "numpy", "h5py")}
    with _opened(path, "w") as file:
        file.attrs["format"] = number
        file.attrs["versions"] = _to_json({"spacetime": __version__, **versions})
        for name, record in records.items():
            file.attrs[name] = _to_json(record)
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
    on_first_rank(comm, lambda: path.write_text(_to_json(content) + "\n"))


def _to_json(content: Mapping[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray):
            value = value.tolist()
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        if isinstance(value, Mapping):
            return {str(key): plain(each) for key, each in value.items()}
        # JSON has no NaN, which a diverged solve can leave.
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(content), indent=2, default=str)
