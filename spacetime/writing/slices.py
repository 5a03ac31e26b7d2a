"""A figure of horizontal slices through the source."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import on_first_rank
from .gathering import GatheredMesh

MOMENTS = (0.25, 0.5, 0.75)

# With a cell's corners sorted by height and 1, 2 or 3 of them below a plane: the triangles of
# the cut, each as the three edges that it ends on.
CUT_TRIANGLES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True, eq=False)
class Cut:
    """Where a plane crosses a mesh: each three points in turn form a triangle."""

    edges: np.ndarray
    fractions: np.ndarray

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        low, high = values[self.edges.T]
        return low + self.fractions * (high - low)


def cut_at(heights: np.ndarray, cells: np.ndarray, height: float) -> Cut:
    is_below = heights < height if height > heights.min() else heights <= height
    below = is_below[cells].sum(axis=1)
    parts = []
    for count, triangles in CUT_TRIANGLES.items():
        crossed = cells[below == count]
        crossed = np.take_along_axis(crossed, np.argsort(heights[crossed], axis=1), axis=1)
        parts.append(crossed[:, triangles].reshape(-1, 2))
    edges = np.concatenate(parts)
    low, high = heights[edges.T]
    return Cut(edges, (height - low) / (high - low))


def draw_slices(
    path: Path,
    mesh: GatheredMesh,
    times: np.ndarray,
    source: np.ndarray,
    true_source: np.ndarray | None,
) -> None:
    """At three moments, the plane through the peak of the true source, or else the recovered."""
    levels = sorted({round(moment * (len(times) - 1)) for moment in MOMENTS})
    fields = (
        {"Recovered": source} if true_source is None else {"True": true_source, "Recovered": source}
    )
    rows = {
        name: [np.nan_to_num(mesh.gather(values[:, n]), posinf=0, neginf=0) for n in levels]
        for name, values in fields.items()
    }
    on_first_rank(mesh.comm, lambda: _draw(path, mesh, times[levels], rows))


def _draw(
    path: Path, mesh: GatheredMesh, times: np.ndarray, rows: dict[str, list[np.ndarray]]
) -> None:
    # Imported here because it takes a second, which only the rank that draws should spend.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.6 * len(times) + 1, 3.4 * len(rows)), layout="constrained")
    axes = figure.subplots(len(rows), len(times), sharex=True, sharey=True, squeeze=False)
    everything = np.array(list(rows.values()))
    low, high = min(everything.min(), 0), max(everything.max(), np.finfo(float).tiny)
    x, y, z = mesh.vertices.T
    for column, time in enumerate(times):
        leading = everything[0, column]
        peaks = np.flatnonzero(leading == leading.max())
        height = z[peaks[len(peaks) // 2]]
        cut = cut_at(z, mesh.cells, height)
        triangles = np.arange(len(cut.edges)).reshape(-1, 3)
        for panel, (name, values) in zip(axes[:, column], rows.items(), strict=True):
            image = panel.tripcolor(
                cut.interpolate(x),
                cut.interpolate(y),
                cut.interpolate(values[column]),
                triangles=triangles,
                shading="gouraud",
                vmin=low,
                vmax=high,
            )
            panel.set(title=f"{name}: t = {time:.4g}, z = {height:.3g}", xlabel="x", ylabel="y")
            panel.set_aspect("equal")
            panel.margins(0)
            panel.label_outer()
    figure.colorbar(image, ax=axes, label="source f")
    figure.savefig(path, dpi=110)
