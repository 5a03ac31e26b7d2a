"""A site's buildings on a plan, and its wind as a figure and for ParaView."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..results.wind import PrevailingWind

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMES = 20
WALLS: dict[str, Any] = {"facecolor": "#cfc8bb", "edgecolor": "#5c564c", "lw": 0.8}
HEXAHEDRON = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]


def draw_buildings(
    panel: "Axes", settings: Mapping[str, Any], above: float = 0.0, named: bool = False
) -> None:
    """Those that are higher than `above`, from above."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path as Outline

    buildings = sorted(settings.get("buildings", ()), key=lambda each: each["height"])
    for building in (each for each in buildings if each["height"] > above):
        rings = [Outline(ring, closed=True) for part in building["polygons"] for ring in part]
        panel.add_artist(PathPatch(Outline.make_compound_path(*rings), zorder=1.2, **WALLS))
        if named and len(buildings) <= MOST_NAMES:
            text = f"{building['name'][:24]}\n{building['height']:.3g} m"
            (x, y), ink = building["centre"], WALLS["edgecolor"]
            label = panel.text(x, y, text, ha="center", va="center", size=7, color=ink)
            label.set(clip_on=True, parse_math=False, zorder=1.3)


def draw_elevations(panel: "Axes", settings: Mapping[str, Any]) -> None:
    """From the south, and faint, so that what is behind them shows."""
    from matplotlib.patches import Rectangle

    for building in settings.get("buildings", ()):
        x = [corner[0] for part in building["polygons"] for corner in part[0]]
        size = max(x) - min(x), building["height"]
        panel.add_artist(Rectangle((min(x), 0), *size, alpha=0.4, zorder=0.5, **WALLS))


def wind_on_plan(wind: PrevailingWind, x: np.ndarray, y: np.ndarray, height: float) -> np.ndarray:
    """(y, x, 3), with 0 in the buildings."""
    from scipy.interpolate import RegularGridInterpolator

    centres = [(planes[1:] + planes[:-1]) / 2 for planes in (wind.x, wind.y, wind.z)]
    points = (np.stack(np.meshgrid(x, y, [height]), axis=-1)[:, :, 0] - wind.origin) @ wind.axes.T
    points = np.clip(points, *np.transpose([each[[0, -1]] for each in centres]))
    return RegularGridInterpolator(centres, np.nan_to_num(wind.velocity).astype(float))(points)


def write_wind(path: Path, wind: PrevailingWind) -> None:
    """The cells of air, as a VTU file."""
    from vtkmodules import vtkCommonDataModel as model
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    vertices = np.stack(np.meshgrid(wind.x, wind.y, wind.z, indexing="ij"), axis=-1)
    is_air = ~np.isnan(wind.velocity[..., 0])
    corners = (np.argwhere(is_air)[:, None] + HEXAHEDRON).reshape(-1, 3)
    corners = np.ravel_multi_index(tuple(corners.T), vertices.shape[:3])
    points, cells, grid = vtkPoints(), model.vtkCellArray(), model.vtkUnstructuredGrid()
    points.SetData(numpy_to_vtk(wind.origin + vertices.reshape(-1, 3) @ wind.axes, deep=True))
    cells.SetData(len(HEXAHEDRON), numpy_to_vtkIdTypeArray(np.asarray(corners), deep=True))
    grid.SetPoints(points)
    grid.SetCells(model.VTK_HEXAHEDRON, cells)
    for name in ("velocity", "diffusivity"):
        (array := numpy_to_vtk(getattr(wind, name)[is_air], deep=True)).SetName(name)
        grid.GetCellData().AddArray(array)
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.SetCompressionLevel(1)
    if not writer.Write():
        raise OSError(f"cannot write {path}")
