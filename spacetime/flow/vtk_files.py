"""The volume cells of a file that VTK reads, and an array's values at any points."""

from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkProbeFilter

from ..runtime.errors import InputError, notice

# Readers leave out the arrays that are not asked for, each by a method of its own.
ASK_FOR_ALL = "ReadAllScalarsOn ReadAllVectorsOn ReadAllFieldsOn EnableAllCellArrays"
ASK_FOR_ALL += " EnableAllPointArrays"


class Sampled(NamedTuple):
    grid: Any  # with one array, "values"
    values: np.ndarray

    @property
    def vertices(self) -> np.ndarray:
        return vtk_to_numpy(self.grid.GetPoints().GetData()).astype(float)

    def at(self, points: np.ndarray) -> np.ndarray:
        """NaN outside the cells."""
        places, cloud, probe = core.vtkPoints(), model.vtkPolyData(), vtkProbeFilter()
        places.SetData(numpy_to_vtk(np.ascontiguousarray(points, float), deep=True))
        cloud.SetPoints(places)
        probe.SetInputData(cloud)
        probe.SetSourceData(self.grid)
        # The name changed in VTK 9.7. The default search misses cells beside a hole.
        use = getattr(probe, "SetCellLocator", None) or probe.SetCellLocatorPrototype
        use(model.vtkStaticCellLocator())
        probe.Update()
        found = probe.GetOutput().GetPointData()
        values = vtk_to_numpy(found.GetArray("values")).copy()
        values[vtk_to_numpy(found.GetArray("vtkValidPointMask")) == 0] = np.nan
        return values


def volumes_in(path: Path, reader_name: str) -> list[Any]:
    """The blocks that are no mere boundary patches, at the file's last time."""
    complaints = core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(complaints)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    module, name = reader_name.split(".")
    reader = getattr(import_module(f"vtkmodules.vtk{module}"), name)()
    getattr(reader, "SetCaseFileName" if "EnSight" in name else "SetFileName")(str(path))
    reader.UpdateInformation()
    for method in (each for each in ASK_FOR_ALL.split() if hasattr(reader, each)):
        getattr(reader, method)()
    times: Any = reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) or ()
    if len(times) > 1:
        notice(f"{path} has {len(times)} times, of which the last is used: {times[-1]:g}")
        reader.UpdateTimeStep(times[-1])
    else:
        reader.Update()
    is_whole = "ERROR" not in complaints.GetOutput() and "Error" not in complaints.GetOutput()
    blocks = _blocks(reader.GetOutputDataObject(0)) if is_whole else ()
    if not (volumes := list(filter(_has_volume, blocks))):
        raise InputError(f"{path} is no whole {path.suffix} file with cells that fill a volume")
    return volumes


def array_names(volumes: list[Any]) -> list[str]:
    kinds = [kind for each in volumes for kind in (each.GetCellData(), each.GetPointData())]
    names = (kind.GetArrayName(k) for kind in kinds for k in range(kind.GetNumberOfArrays()))
    return list(dict.fromkeys(names))


def with_array(volumes: list[Any], name: str) -> Sampled | None:
    """The blocks that have it, as one grid. A solid's block has no velocity."""
    for kind in ("GetCellData", "GetPointData"):
        joining, arrays = vtkAppendFilter(), []
        for volume in volumes:
            if (array := getattr(volume, kind)().GetArray(name)) is not None:
                (bare := volume.NewInstance()).CopyStructure(volume)
                arrays.append(vtk_to_numpy(array).astype(float))
                (own := numpy_to_vtk(arrays[-1], deep=True)).SetName("values")
                getattr(bare, kind)().AddArray(own)
                joining.AddInputData(bare)
        if arrays:
            joining.Update()
            return Sampled(joining.GetOutput(), np.concatenate(arrays))
    return None


def _blocks(whole: Any) -> Iterator[Any]:
    if isinstance(whole, model.vtkDataSet):
        yield whole
    elif isinstance(whole, model.vtkCompositeDataSet):
        leaves = whole.NewIterator()
        leaves.InitTraversal()
        while not leaves.IsDoneWithTraversal():
            yield from _blocks(leaves.GetCurrentDataObject())
            leaves.GoToNextItem()


def _has_volume(block: Any) -> bool:
    return block.GetNumberOfCells() > 0 and block.GetMaxSpatialDimension() == 3
