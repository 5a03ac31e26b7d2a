"""Reads FOLDER/result.xdmf as ParaView does, into FOLDER/read.npz.

It is a process of its own, because VTK's XDMF reader fails beside conda-forge's libraries.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

folder, reader, read = Path(sys.argv[1]), vtkXdmfReader(), defaultdict(list)
reader.SetFileName(str(folder / "result.xdmf"))
reader.UpdateInformation()
times = reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS())
for time in times:
    reader.UpdateTimeStep(time)
    grid = reader.GetOutputDataObject(0)
    arrays = {field: grid.GetPointData().GetArray(field) for field in ("source", "concentration")}
    arrays["vertices"] = grid.GetPoints().GetData()
    arrays["cells"] = grid.GetCells().GetConnectivityArray()
    for name, values in arrays.items():
        read[name].append(vtk_to_numpy(values).copy())
np.savez(folder / "read.npz", times=times, **read)
