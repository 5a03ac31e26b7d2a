"""A result read back from its file."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from ..runtime.errors import InputError, check_choice, on_every_rank, on_first_rank
from .file import FIELDS, ResultFile
from .tracks import find_emissions

if TYPE_CHECKING:
    import firedrake as fd


def load(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> "StoredResult":
    """Reads result.h5, or the one in this folder, on any number of ranks."""
    return on_every_rank(comm, lambda: StoredResult(Path(path), comm))


class StoredResult:
    """Each rank holds the rows `owned` of the file's vertices; on one rank, that is all of them.

    `source`, `concentration` and `adjoint` are (owned vertices, levels), like a `Result`'s.
    """

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self._comm = comm
        with ResultFile(path) as file:
            self._path = file.path
            self.vertices, self.cells, self.times = file.vertices, file.cells, file.times
            self.settings, self.report, self.sensors = file.settings, file.report, file.sensors
            self._offsets = np.linspace(0, len(self.vertices), comm.size + 1).astype(int)
            self.owned = slice(*self._offsets[comm.rank : comm.rank + 2].tolist())
            self.concentration, self.adjoint, self.source = (
                file.columns(field, self.owned) for field in FIELDS
            )
            self.sensitivity = file.sensitivity[self.owned]

    @cached_property
    def tracks(self) -> np.ndarray:
        """The rows of tracks.csv, by column name. The file must not have been replaced."""

        def find() -> np.ndarray:
            with ResultFile(self._path) as file:
                if file.report != self.report:
                    raise InputError(f"{self._path} has changed since it was loaded")
                return find_emissions(file).tracks

        return on_first_rank(self._comm, find)

    @cached_property
    def mesh(self) -> "fd.MeshGeometry":
        import firedrake as fd

        return fd.Mesh(
            fd.mesh.plex_from_cell_list(3, self.cells, self.vertices, self._comm), comm=self._comm
        )

    def function(self, field: str, level: int) -> "fd.Function":
        """The field "source", "concentration" or "adjoint" at one level, on `mesh`."""
        import firedrake as fd

        check_choice("the field", field, FIELDS)
        function = fd.Function(fd.FunctionSpace(self.mesh, "CG", 1), name=field)
        function.dat.data_wo[:] = self.whole_level(field, level)[self._mesh_rows]
        return function

    def whole_level(self, field: str, level: int) -> np.ndarray:
        """A field at all vertices, on every rank."""
        return np.concatenate(self._comm.allgather(getattr(self, field)[:, level]))

    def rows_of(self, points: np.ndarray) -> np.ndarray | None:
        """The vertices at these points; None if any point, on any rank, is no vertex."""
        distances, rows = KDTree(self.vertices).query(points)
        is_near = distances.max(initial=0) <= 1e-9 * np.ptp(self.vertices, axis=0).max()
        return rows if all(self._comm.allgather(is_near)) else None

    @cached_property
    def _mesh_rows(self) -> np.ndarray | None:
        return self.rows_of(self.mesh.coordinates.dat.data_ro)
