"""A field from a CFD program: a VTK file or a Firedrake checkpoint, on a mesh of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ..runtime.checks import closest, point_text, some_of
from ..runtime.errors import InputError

VTK, CHECKPOINT = (".vtu", ".pvtu"), (".h5", ".hdf5")
# The mesh's vertices; and what takes points to their values, as rows, with NaN outside the mesh.
Opened = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


@dataclass(frozen=True, eq=False)
class CfdField:
    """It is opened at first use, by the rank that uses it."""

    file: Path
    name: str
    factor: float
    components: tuple[int, ...]  # the numbers of them that it may have

    def __str__(self) -> str:
        return f"the field {self.name} of {self.file}"

    def at(self, points: np.ndarray) -> np.ndarray:
        values = self._opened[1](points).reshape(len(points), -1)
        if values.shape[1] not in self.components:
            wanted = " or ".join(map(str, self.components))
            raise InputError(f"{self} has {values.shape[1]} component(s), and needs {wanted}")
        return self.factor * values

    def is_in_a_hole(self, points: np.ndarray) -> np.ndarray:
        """Where the file has no cells, although it has some all around."""
        is_missing, vertices = np.isnan(self.at(points)[:, 0]), self._opened[0]
        try:
            faces = np.unique(ConvexHull(vertices - vertices[0]).equations.round(9), axis=0)
        except QhullError:
            raise InputError(f"{self} is flat; it must fill a volume") from None
        for *normal, offset in faces.tolist():
            is_missing[is_missing] = (points[is_missing] - vertices[0]) @ normal + offset < 0
        return is_missing

    def extent(self) -> str:
        return " to ".join(
            point_text(end(self._opened[0], axis=0).round(3)) for end in (np.min, np.max)
        )

    @cached_property
    def _opened(self) -> Opened:
        return (_open_vtk if self.file.suffix.lower() in VTK else _open_checkpoint)(self)


def _no_such(field: CfdField, names: list[str]) -> InputError:
    hint = f" (did you mean '{close}'?)" if (close := closest(field.name, names)) else ""
    return InputError(
        f"{field.file} has no field '{field.name}'{hint}; it has {some_of(names, 12) or 'none'}"
    )


def _check_finite(field: CfdField, values: np.ndarray) -> None:
    if count := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{field} has {count:,} value(s) that are not finite")


def _open_vtk(field: CfdField) -> Opened:
    """Of two arrays with one name, that of the cells counts: it is a finite-volume solver's own."""
    from vtkmodules import vtkCommonCore as core
    from vtkmodules import vtkCommonDataModel as model
    from vtkmodules import vtkIOXML as files
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkProbeFilter

    complaints = core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(complaints)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    is_split = field.file.suffix.lower() == ".pvtu"
    reader = (
        files.vtkXMLPUnstructuredGridReader() if is_split else files.vtkXMLUnstructuredGridReader()
    )
    reader.SetFileName(str(field.file))
    reader.Update()
    whole = reader.GetOutput()
    if "ERROR" in complaints.GetOutput() or not whole.GetNumberOfCells():
        raise InputError(f"{field.file} is no whole VTU file of an unstructured grid with cells")
    mesh, kinds = model.vtkUnstructuredGrid(), (whole.GetCellData(), whole.GetPointData())
    mesh.CopyStructure(whole)
    for kind, kept in zip(kinds, (mesh.GetCellData(), mesh.GetPointData()), strict=True):
        if (array := kind.GetArray(field.name)) is not None:
            _check_finite(field, values := vtk_to_numpy(array).astype(float))
            (array := numpy_to_vtk(values, deep=True)).SetName("values")
            kept.AddArray(array)
            break
    else:
        raise _no_such(
            field, [k.GetArrayName(n) for k in kinds for n in range(k.GetNumberOfArrays())]
        )

    def at(points: np.ndarray) -> np.ndarray:
        places, cloud, probe = core.vtkPoints(), model.vtkPolyData(), vtkProbeFilter()
        places.SetData(numpy_to_vtk(np.ascontiguousarray(points, float), deep=True))
        cloud.SetPoints(places)
        probe.SetInputData(cloud)
        probe.SetSourceData(mesh)
        # The name changed in VTK 9.7. The default search misses cells beside a hole.
        use = getattr(probe, "SetCellLocator", None) or probe.SetCellLocatorPrototype
        use(model.vtkStaticCellLocator())
        probe.Update()
        found = probe.GetOutput().GetPointData()
        values = vtk_to_numpy(found.GetArray("values")).copy()
        values[vtk_to_numpy(found.GetArray("vtkValidPointMask")) == 0] = np.nan
        return values

    return vtk_to_numpy(mesh.GetPoints().GetData()).astype(float), at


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
    if field.name not in found:
        raise _no_such(field, list(found))
    if len(found[field.name]) > 1:
        raise InputError(f"{field.file} has the field '{field.name}' on several meshes; save one")
    with fd.CheckpointFile(str(field.file), "r", comm=MPI.COMM_SELF) as file:
        mesh = file.load_mesh(found[field.name][0][0])
        if len(file.get_timestepping_history(mesh, field.name).get("index", ())):
            raise InputError(f"{field} is a series in time; save the one to use with no index")
        function = file.load_function(mesh, field.name)
    _check_finite(field, function.dat.data_ro)
    if mesh.geometric_dimension != 3:
        raise InputError(f"{field} is flat; it must fill a volume")

    def at(points: np.ndarray) -> np.ndarray:
        options = {"tolerance": 1e-6, "missing_points_behaviour": "ignore"}
        return fd.PointEvaluator(mesh, points, **options).evaluate(function)

    return mesh.coordinates.dat.data_ro.copy(), at
