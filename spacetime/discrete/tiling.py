"""Assembly on a box by Firedrake's own kernels, on one small tile that moves through it."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial
from itertools import product

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl.corealg.traversal import unique_pre_traversal

from ..problem.boxes import box_faces
from ..problem.lattice import paths, stencil, strides
from ..problem.meshes import ordered_cells
from ..problem.tiled_box import Box
from ..runtime.errors import on_first_rank
from ..solvers.tensor.distribution import Distribution, Halo

# Cubes whose widths agree to so many digits have the same matrices.
SAME_WIDTH_DIGITS = 11

_compiled: set[str] = set()


class Tiling:
    """Each rank covers the cubes that touch its vertices, so that no sum needs a message."""

    def __init__(self, box: Box) -> None:
        self._box, self._tile, self._lattice = box, box.ufl_domain(), box.lattice
        self._first, self._last = box.reach
        self._switches = {
            marker: fd.Constant(0.0) for marker in box_faces(len(self._first)).values()
        }

    def vector(self, form: ufl.Form) -> np.ndarray:
        assembler = get_assembler(self._on_outer_faces(form))
        tensor, places = assembler.allocate(), self._box.tile_places
        self._compile(form, partial(assembler.assemble, tensor=tensor))

        def on_tile() -> np.ndarray:
            values = np.zeros(self._box.tile_cubes + 1)
            values[*places] = assembler.assemble(tensor=tensor).dat.data_ro
            return values

        return self._sum(form, on_tile, ()).ravel()

    def stencils(self, form: ufl.Form, transposed: bool) -> np.ndarray:
        """(owned vertices, stencil): each row's entries, or with `transposed` each column's."""
        assembler = get_assembler(
            self._on_outer_faces(form), mat_type="aij", allocation_integral_types=("cell",)
        )
        tensor, places = assembler.allocate(), self._box.tile_places
        self._compile(form, partial(assembler.assemble, tensor=tensor))
        steps = stencil(len(places))
        slots = np.zeros((3,) * len(places), int)
        slots[*steps.T] = np.arange(len(steps))
        entries: list[np.ndarray] = []

        def on_tile() -> np.ndarray:
            starts, columns, data = assembler.assemble(tensor=tensor).petscmat.getValuesCSR()
            if not entries:
                rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
                own, other = (columns, rows) if transposed else (rows, columns)
                entries.extend([*places[:, own], slots[*(places[:, other] - places[:, own])]])
            values = np.zeros((*self._box.tile_cubes + 1, len(steps)))
            values[*entries] = data
            return values

        return self._sum(form, on_tile, (len(steps),)).reshape(-1, len(steps))

    def around(self, owned: np.ndarray) -> np.ndarray:
        """From values at the owned vertices, those at all that the tile passes, by their places."""
        lattice = self._lattice
        numbers = lattice.numbers(np.ix_(*map(np.arange, self._first, self._last + 1)))
        return Halo.fetch(Distribution(lattice.comm, lattice.offsets), owned, numbers)

    def _compile(self, form: ufl.Form, assemble: Callable[[], object]) -> None:
        """Each rank has a tile of its own, so each would run the compiler. If the first goes ahead,
        the others find the kernels in the cache."""

        def go_ahead() -> None:
            if form.signature() not in _compiled:
                assemble()
                _compiled.add(form.signature())

        if self._box.comm.size > 1:
            on_first_rank(self._box.comm, go_ahead)

    def _sum(
        self, form: ufl.Form, on_tile: Callable[[], np.ndarray], shape: tuple[int, ...]
    ) -> np.ndarray:
        lattice, first = self._lattice, self._first
        fields = {field: self.around(field.spacetime_values) for field in form.coefficients()}
        total = np.zeros((*self._last + 1 - first, *shape))
        for origins in self._alike(form):
            self._move_to(origins[0], fields)
            values = on_tile()
            for origin in origins:
                total[*map(slice, origin - first, origin - first + values.shape[: len(first)])] += (
                    values
                )
        return total[*map(slice, lattice.low - first, lattice.high - first)]

    def _alike(self, form: ufl.Form) -> Iterator[list[np.ndarray]]:
        """The tile's places, in groups in which the form has the same values."""
        cubes, varies = self._box.tile_cubes, _axes_of_change(form)
        markers = {m for each in form.integrals_by_type("exterior_facet") for m in _markers(each)}
        along = []
        for axis, planes in enumerate(self._lattice.planes):
            widths = np.round(np.diff(planes) / np.diff(planes).mean(), SAME_WIDTH_DIGITS)
            starts = range(self._first[axis], self._last[axis], cubes[axis])
            keys = [s if axis in varies else widths[s : s + cubes[axis]].tobytes() for s in starts]
            along.append(list(zip(starts, keys, strict=True)))
        groups: dict[Hashable, list[np.ndarray]] = {}
        has_cells = bool(form.integrals_by_type("cell"))
        for place in product(*along):
            origin, keys = zip(*place, strict=True)
            faces = frozenset(markers and markers & self._outer_faces(np.array(origin)))
            if faces or has_cells:
                groups.setdefault((*keys, faces), []).append(np.array(origin))
        return iter(groups.values())

    def _outer_faces(self, origin: np.ndarray) -> set[int]:
        is_outer = [origin == 0, origin + self._box.tile_cubes == self._lattice.shape - 1]
        return set((np.flatnonzero(np.transpose(is_outer)) + 1).tolist())

    def _move_to(self, origin: np.ndarray, fields: dict[fd.Function, np.ndarray]) -> None:
        places, shift = self._box.tile_places, (origin - self._first)[:, None]
        points = self._lattice.points_at(list(places + origin[:, None]))
        self._tile.coordinates.dat.data_wo.flat = points
        outer = self._outer_faces(origin)
        for marker, switch in self._switches.items():
            switch.dat.data[0] = marker in outer
        for field, values in fields.items():
            if is_by_cell(field):
                cubes, numbers = self._cells
                field.dat.data_wo[:] = values[*(cubes + shift), numbers]
            else:
                field.dat.data_wo.flat = values[*(places + shift)]

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        return cubes_and_paths(self._tile, self._box.tile_places)

    def _on_outer_faces(self, form: ufl.Form) -> ufl.Form:
        """Each face of the tile counts only while it lies on that of the box."""
        integrals = list(form.integrals_by_type("cell"))
        for each in form.integrals_by_type("exterior_facet"):
            integrals += [
                each.reconstruct(self._switches[marker] * each.integrand(), subdomain_id=marker)
                for marker in _markers(each)
            ]
        return ufl.Form(integrals)


def is_by_cell(field: fd.Function) -> bool:
    return field.ufl_element().embedded_superdegree == 0


def cubes_and_paths(mesh: fd.MeshGeometry, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each value of a piecewise constant function, its cube's place and its path's number.

    `places` are those of the mesh's local vertices.
    """
    corners = places[:, ordered_cells(mesh)]
    cubes = corners.min(axis=2)
    # A path is known by how many of its corners lie beyond the cube's lowest along each axis.
    axes = len(places)
    codes = strides([axes + 1] * axes)
    known = paths(axes).sum(axis=1) @ codes
    own = codes @ (corners - cubes[..., None]).sum(axis=2)
    return cubes, np.argmax(own[:, None] == known, axis=1)


def _markers(integral: ufl.Integral) -> tuple[int, ...]:
    if integral.subdomain_id() == "everywhere":
        return tuple(box_faces(integral.ufl_domain().geometric_dimension).values())
    return tuple(np.atleast_1d(integral.subdomain_id()).tolist())


def _axes_of_change(form: ufl.Form) -> set[int]:
    """The axes along which the form's coefficients may change."""
    if form.coefficients():
        return {0, 1, 2}
    axes: set[int] = set()
    for node in (n for each in form.integrals() for n in unique_pre_traversal(each.integrand())):
        if any(isinstance(part, ufl.SpatialCoordinate) for part in node.ufl_operands):
            index = node.ufl_operands[1][0] if isinstance(node, ufl.classes.Indexed) else None
            axes |= {int(index)} if isinstance(index, ufl.classes.FixedIndex) else {0, 1, 2}
    return axes
