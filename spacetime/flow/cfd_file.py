"""A field from a CFD program: a VTK file or a Firedrake checkpoint, on a mesh of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..runtime.checks import closest, point_text, some_of
from ..runtime.errors import InputError

CHECKPOINT = (".h5", ".hdf5")
# VTK's module and reader, and the endings of their files.
_READERS = {
    "IOXML.vtkXMLGenericDataObjectReader": ".vtu .pvtu .vts .pvts .vtr .pvtr .vti .pvti",
    "IOXML.vtkXMLMultiBlockDataReader": ".vtm",
    "IOLegacy.vtkDataSetReader": ".vtk",
    "IOHDF.vtkHDFReader": ".vtkhdf",
    "IOGeometry.vtkOpenFOAMReader": ".foam",
    "IOGeometry.vtkFLUENTReader": ".cas",
    "IOGeometry.vtkTecplotReader": ".tec",
    "IOEnSight.vtkGenericEnSightReader": ".case .encas",
    "IOCGNSReader.vtkCGNSReader": ".cgns",
    "IOIOSS.vtkIOSSReader": ".e .exo .ex2",
    "IOXdmf2.vtkXdmfReader": ".xdmf .xmf",
}
VTK = {ending: reader for reader, endings in _READERS.items() for ending in endings.split()}
# The mesh's vertices; and what takes points to their values, as rows, with NaN outside the mesh.
Opened = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


@dataclass(frozen=True, eq=False)
class CfdField:
    """It is opened at first use, by the rank that uses it."""

    file: Path
    names: tuple[str, ...]  # of its array, or of one for each component
    factor: float
    components: tuple[int, ...]  # the numbers of them that it may have

    def __str__(self) -> str:
        return f"the field {', '.join(self.names)} of {self.file}"

    def at(self, points: np.ndarray) -> np.ndarray:
        values = self._opened[1](points).reshape(len(points), -1)
        if values.shape[1] not in self.components:
            wanted = " or ".join(map(str, self.components))
            raise InputError(f"{self} has {values.shape[1]} component(s), and needs {wanted}")
        return self.factor * values

    def is_in_a_hole(self, points: np.ndarray) -> np.ndarray:
        """Where the file has no cells within its own extent: a building, a step or a corner."""
        vertices = self._opened[0]
        is_within = ((points > vertices.min(axis=0)) & (points < vertices.max(axis=0))).all(axis=1)
        return is_within & np.isnan(self.at(points)[:, 0])

    def extent(self) -> str:
        return " to ".join(
            point_text(end(self._opened[0], axis=0).round(3)) for end in (np.min, np.max)
        )

    @cached_property
    def _opened(self) -> Opened:
        return (_open_vtk if self.file.suffix.lower() in VTK else _open_checkpoint)(self)


def _no_such(field: CfdField, name: str, names: list[str]) -> InputError:
    hint = f" (did you mean '{close}'?)" if (close := closest(name, names)) else ""
    return InputError(
        f"{field.file} has no field '{name}'{hint}; it has {some_of(names, 12) or 'none'}"
    )


def _check_finite(field: CfdField, values: np.ndarray) -> None:
    if count := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{field} has {count:,} value(s) that are not finite")


def _open_vtk(field: CfdField) -> Opened:
    """Of two arrays with one name, that of the cells counts: it is a finite-volume solver's own."""
    from . import vtk_files

    volumes = vtk_files.volumes_in(field.file, VTK[field.file.suffix.lower()])
    meshes = []
    for name in field.names:
        if (mesh := vtk_files.with_array(volumes, name)) is None:
            raise _no_such(field, name, vtk_files.array_names(volumes))
        _check_finite(field, mesh.values)
        meshes.append(mesh)
    return meshes[0].vertices, lambda points: np.column_stack([each.at(points) for each in meshes])


def _open_checkpoint(field: CfdField) -> Opened:
    import firedrake as fd
    import h5py
    from mpi4py import MPI

    found: dict[str, list[tuple[str, bool]]] = {}

    def visit(path: str, group: h5py.HLObject) -> None:
        parts = path.split("/")
        if parts[-2:-1] == ["firedrake_functions"] and "firedrake_meshes" in parts:
            found.setdefault(parts[-1], []).append(
                (parts[parts.index("firedrake_meshes") + 1], "indices" in str(list(group.attrs)))
            )

    try:
        with h5py.File(field.file) as file:
            file.visititems(visit)
    except OSError as error:
        raise InputError(f"{field.file} is no Firedrake checkpoint: {error}") from None
    if (name := ", ".join(field.names)) not in found:
        raise _no_such(field, name, list(found))
    if len(found[name]) > 1:
        raise InputError(f"{field.file} has the field '{name}' on several meshes; save one")
    with fd.CheckpointFile(str(field.file), "r", comm=MPI.COMM_SELF) as file:
        mesh = file.load_mesh(found[name][0][0])
        if len(file.get_timestepping_history(mesh, name).get("index", ())):
            raise InputError(f"{field} is a series in time; save the one to use with no index")
        function = file.load_function(mesh, name)
    _check_finite(field, function.dat.data_ro)
    if mesh.geometric_dimension != 3:
        raise InputError(f"{field} is flat; it must fill a volume")

    def at(points: np.ndarray) -> np.ndarray:
        options = {"tolerance": 1e-6, "missing_points_behaviour": "ignore"}
        return fd.PointEvaluator(mesh, points, **options).evaluate(function)

    return mesh.coordinates.dat.data_ro.copy(), at
