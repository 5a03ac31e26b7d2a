"""The library: for each wind direction, what a unit leak anywhere adds to each sensor.

Values are concentration * u* / rate, by direction, level of mixing and sensor. The first level
has the mixing of the k-epsilon model alone, and the second that of the large eddies too.
"""

from contextlib import suppress
from functools import cached_property
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ....problem.readings import Readings
from ....runtime.errors import on_every_rank, on_first_rank, shared_map
from ....runtime.memory import refuse_beyond_memory
from ....runtime.native import native
from ....runtime.progress import announce
from ...wind.interpolation import nearest_in_air, rows_at
from ...wind.site_winds import DIRECTIONS, SiteWinds
from ...wind.store import digest, is_intact, seal, share_out, stored
from ..open_air import beam_counts

if TYPE_CHECKING:
    from .steady import SteadyTransport

# Footprints times this many cells' areas fit the range of half precision.
HALF_SCALE = 4000.0
BYTES_PER_CELL, BYTES_PER_RANK = 7000, 4e8  # while the library is made
CHUNK = 4096  # vertices


class Library:
    """It reaches up to the height `top`. The ranks of a machine share one copy, the file's."""

    def __init__(self, winds: SiteWinds, sensors: Readings, top: float) -> None:
        self.winds, self._grid, grid = winds, winds.grid, winds.grid
        points, means = sensors.along_beams(beam_counts(sensors))
        self._points, self._means = grid.from_site(points), means
        self._planes = *grid.planes[:2], grid.planes[2][: grid.planes[2].searchsorted(top) + 1]
        self._scale = HALF_SCALE * grid.cell_size**2
        self.shape = len(DIRECTIONS), 2, len(sensors.names)
        self._vertices = int(np.prod([len(each) for each in self._planes]))
        forms = Path(str(files("spacetime.forms")))
        model = [Path(__file__), Path(__file__).with_name("steady.py"), *sorted(forms.glob("*.py"))]
        self._name = f"footprints-{digest([self._points, means.indptr, self._planes[2]], model)}"
        counts, frame = (
            np.array(list(map(len, self._planes))),
            np.vstack([grid.origin, grid.rotation]),
        )
        self._layout = counts, np.concatenate(self._planes), frame
        self._values: np.ndarray = np.empty(0)

    @cached_property
    def is_stored(self) -> bool:
        """When it was first asked. Collective."""
        return on_first_rank(self.winds.comm, lambda: is_intact(self._path()))

    @property
    def needed_bytes(self) -> float:
        on_a_rank = BYTES_PER_RANK + BYTES_PER_CELL * self._grid.is_solid.size
        on_a_rank += 8 * self._grid.is_solid.size * np.prod(self.shape[1:])
        return self.winds.comm.size * on_a_rank + 2 * self._vertices * np.prod(self.shape)

    def open(self) -> None:
        """Makes what is missing. Collective."""
        comm = self.winds.comm
        if not self.is_stored:
            what = f"the footprints of {self.shape[2]} sensors on {comm.size} rank(s)"
            refuse_beyond_memory(self.needed_bytes, what, "Use fewer of either", comm)
            numbers = range(len(DIRECTIONS))
            missing = on_first_rank(
                comm, lambda: [k for k in numbers if not is_intact(self._path(k))]
            )
            announce(
                f"Computing the wind and the footprints for {len(missing)} of {len(numbers)} "
                f"directions: {self._grid}. They are kept in {self.winds.folder}",
                comm,
            )
            share_out(self._trace, missing, "Directions", comm)
            self.__dict__.pop("_transport", None)
            on_first_rank(comm, self._join)
        self._values = on_every_rank(comm, lambda: np.asarray(np.load(self._path(), mmap_mode="r")))

    def at(self, points: np.ndarray, parts: int) -> np.ndarray:
        """(points, parts, *shape): the value, and then its derivatives by x, y and z."""
        out, places = (
            np.zeros((len(points), parts, *self.shape), np.float32),
            np.array(points, float, order="C"),
        )
        table = self._values, self._values.shape[1], self._scale
        native(__package__, "mix.c").call(
            "look_up", *self._layout, *table, len(places), places, parts, out
        )
        return out

    def of_leaks(self, points: np.ndarray, numbers: list[int]) -> np.ndarray:
        """(points, *shape) in the directions of these numbers, and zero in the others. It solves
        forward, so many sensors cost no more than one. Collective."""
        grid = self._grid
        loads = rows_at(grid.planes, grid.is_solid, grid.from_site(points))

        def at_sensors(number: int) -> np.ndarray:
            field = self._solve(number, loads, adjoint=False).reshape(loads.shape[1], -1)
            return (self._sensor_rows @ np.maximum(field, 0)).reshape(
                self.shape[2], -1, len(points)
            )

        self.winds.prepare(numbers)
        values = np.zeros((len(points), *self.shape), np.float32)
        values[:, numbers] = np.transpose(
            shared_map(self.winds.comm, at_sensors, numbers), (3, 0, 2, 1)
        )
        return values

    @cached_property
    def _sensor_rows(self) -> sp.csr_array:
        return self._means @ rows_at(self._grid.planes, self._grid.is_solid, self._points)

    @cached_property
    def _transport(self) -> "SteadyTransport":
        import_module("firedrake")  # it must be the one to start PETSc
        from .steady import SteadyTransport

        return SteadyTransport(self._grid.planes)

    def _solve(self, number: int, loads: sp.csr_array, adjoint: bool) -> np.ndarray:
        wind = self.winds[number]
        levels = wind.steady_diffusivity, wind.diffusivity
        return self._transport.solve(wind[:3], levels, loads, adjoint)

    def _trace(self, number: int) -> None:
        found = self._solve(number, self._sensor_rows, adjoint=True)
        kept = nearest_in_air(self._grid.is_solid).reshape(found.shape[:3])
        found = found.reshape(kept.size, -1)[kept[..., : len(self._planes[2])].ravel()]
        with stored(self._path(number)) as file:
            np.save(file, np.clip(found * self._scale, 0, np.finfo(np.float16).max).astype("<f2"))
            seal(file)

    def _join(self) -> None:
        """All that a place needs then lies side by side."""
        parts = [self._read(self._path(k)) for k in range(len(DIRECTIONS))]
        if not is_intact(self._path()):  # another run may have done it
            header = {"descr": "<f2", "fortran_order": False}
            with stored(self._path()) as file:
                shape = self._vertices, int(np.prod(self.shape))
                np.lib.format.write_array_header_1_0(file, header | {"shape": shape})
                for first in range(0, self._vertices, CHUNK):
                    rows = [each[first : first + CHUNK] for each in parts if each is not None]
                    file.write(np.hstack(rows).reshape(-1, shape[1]).tobytes())
                seal(file)
        for number in range(len(DIRECTIONS)):
            self._path(number).unlink(missing_ok=True)

    def _path(self, number: int | None = None) -> Path:
        return self.winds.folder / f"{self._name}{'' if number is None else f'-{number:02}'}.npy"

    def _read(self, path: Path) -> np.ndarray | None:
        with suppress(OSError, ValueError, EOFError):
            return np.load(path, mmap_mode="r")
        return None
