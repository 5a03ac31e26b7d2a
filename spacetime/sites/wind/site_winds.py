"""A site's steady winds, by direction. Each is computed when it is first needed, and then kept."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING
from zipfile import BadZipFile

import numpy as np
from mpi4py import MPI

from ...runtime.progress import announce
from .field import Wind
from .grid import WindGrid
from .store import digest, share_out, site_folder, stored

if TYPE_CHECKING:
    from .momentum import WindSolver

# Where the air goes, anticlockwise from the grid's first axis.
DIRECTIONS = np.radians(np.arange(0, 360, 10))
MODEL = [Path(__file__).with_name(f"{name}.py") for name in ("momentum", "staggered", "field")]


class SiteWinds:
    def __init__(self, grid: WindGrid, roughness: float, comm: MPI.Comm) -> None:
        self.grid, self.roughness, self.comm = grid, roughness, comm
        name = digest(
            [*grid.planes, 1.0 * grid.is_solid, grid.roof_height, grid.eddy_size, roughness], MODEL
        )
        self.folder = site_folder(f"site-{name}", comm)

    def __getitem__(self, number: int) -> Wind:
        """In the direction of this number. It needs no other rank."""
        if (wind := self._stored(number)) is None:
            wind = self._solver.solve(DIRECTIONS[number])
            with stored(self._path(number)) as file:
                np.savez(file, **wind._asdict())
        return wind

    def prepare(self, numbers: Iterable[int]) -> None:
        """The ranks share those that are missing."""
        if missing := self.comm.bcast([k for k in numbers if not self._path(k).exists()]):
            announce(f"Computing the wind for {len(missing)} direction(s): {self.grid}", self.comm)
            share_out(self.__getitem__, missing, "Winds", self.comm)

    def places(self, wind: np.ndarray) -> np.ndarray:
        """Among `DIRECTIONS`, with fractions, for winds u + iv in the site's coordinates."""
        return (np.angle(wind) - self.grid.turn) / DIRECTIONS[1] % len(DIRECTIONS)

    def _path(self, number: int) -> Path:
        return self.folder / f"wind-{number:02}.npz"

    def _stored(self, number: int) -> Wind | None:
        with (
            suppress(OSError, ValueError, EOFError, BadZipFile),
            np.load(self._path(number)) as own,
        ):
            return Wind(**own)._replace(change=float(own["change"]))
        return None

    @cached_property
    def _solver(self) -> "WindSolver":
        import_module("firedrake")  # it must be the one to start PETSc
        from .momentum import WindSolver

        return WindSolver(self.grid, self.roughness)
