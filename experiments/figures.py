"""The paper's figures, from inversions at its sizes."""

import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

import example1
import example2
import example3
import paper

import spacetime
from spacetime.cli import Command

COMM = MPI.COMM_WORLD


@dataclass(frozen=True)
class View:
    """The plane of vertices nearest to `position` along `axis`, at the level nearest to `time`."""

    time: float
    axis: int
    position: float


class Comparison:
    """A figure with a row for the true source and one for each recovery, and a column a view."""

    def __init__(self, command: Command, example: paper.Example, views: list[View]) -> None:
        self._command, self._example, self._views = command, example, views
        self._rows: dict[str, list[np.ndarray]] = {}
        self._titles: list[str] = []

    def add(self, label: str, problem: "spacetime.Problem") -> None:
        result = spacetime.solve(
            problem, operator=self._command.arguments.operator, intervals=False
        )
        true_source = paper.at_vertices(self._example.source, problem.transport, problem.time)
        error = result.relative_error(true_source)
        with tempfile.TemporaryDirectory(dir=self._command.arguments.out) as own_folder:
            folder = Path(COMM.bcast(own_folder))
            result.save(folder, plots=False)
            if COMM.rank == 0:
                print(f"{label}: {result.iterations} iterations, error {error:.3f}")
                self._read_planes(f"{label}\nerror {error:.3f}", folder / "result.h5")

    def _read_planes(self, label: str, path: Path) -> None:
        with h5py.File(path) as file:
            points, times = file["vertices"][:], file["times"][:]
            side = len(np.unique(points[:, 0]))
            true, recovered, self._titles = [], [], []
            for view in self._views:
                level = abs(times - view.time).argmin()
                along = points[:, view.axis]
                position = along[abs(along - view.position).argmin()]
                on_plane = along == position
                true.append(
                    self._example.source(points[on_plane], times[level]).reshape(side, side)
                )
                recovered.append(file["source"][level][on_plane].reshape(side, side))
                self._titles.append(f"t = {times[level]:.2f}, {'xyz'[view.axis]} = {position:.2f}")
        self._rows |= {"true": true, label: recovered}

    def save(self, name: str) -> None:
        if COMM.rank > 0:
            return
        shape = len(self._rows), len(self._views)
        figure = Figure(figsize=(2.2 * shape[1] + 1.4, 2.1 * shape[0]), layout="constrained")
        axes = figure.subplots(*shape, sharex=True, sharey=True)
        highest = np.max(self._rows["true"])
        for panels, (label, planes) in zip(axes, self._rows.items(), strict=True):
            panels[0].set_ylabel(label)
            for panel, plane in zip(panels, planes, strict=True):
                image = panel.imshow(
                    plane.T,
                    origin="lower",
                    extent=(-paper.L, paper.L) * 2,
                    cmap="RdBu_r",
                    vmin=-highest,
                    vmax=highest,
                    interpolation="bilinear",
                )
        for panel, title in zip(axes[0], self._titles, strict=True):
            panel.set_title(title, fontsize=10)
        figure.colorbar(image, ax=axes, label="source f", extend="both")
        figure.savefig(self._command.arguments.out / name, dpi=80)


def tracks(command: Command) -> None:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for number, module in enumerate((example1, example2, example3), start=1):
        panel = figure.add_subplot(1, 3, number, projection="3d", title=f"Example {number}")
        centres = np.array([module.centres(time) for time in np.linspace(0, 1, 400)])
        for track in centres.transpose(1, 2, 0):
            panel.plot(*track, marker="o", markevery=[0])
        panel.set(xlabel="x", ylabel="y", zlabel="z", xticks=[-2, 0, 2], yticks=[-2, 0, 2])
    if COMM.rank == 0:
        figure.savefig(command.arguments.out / "tracks.png", dpi=80)


def noise_and_penalties(command: Command) -> None:
    """Examples 1 and 2, which share their two meshes."""
    vertices = command.arguments.vertices or example1.EXAMPLE.paper_size["vertices"]
    model, time = paper.transport(vertices), spacetime.TimeGrid(0, 1, vertices - 1)
    finer = {"finer": 2, "data_model": paper.transport(2 * vertices - 1)}
    moments = (10 / 39, 20 / 39, 30 / 39)

    clean = paper.problem(example1.EXAMPLE, model, time, noise=0, **finer)
    views = [View(moment, 2, example1.centres(moment)[:, 2].mean()) for moment in moments]
    figure = Comparison(command, example1.EXAMPLE, views)
    normal = np.random.default_rng(0).standard_normal(clean.readings.values.shape)
    for noise in (0.01, 0.05, 0.1):
        values = clean.readings.values * (1 + noise * normal)
        readings = spacetime.Readings(clean.readings.positions, time.times, values)
        figure.add(f"{noise:.0%} noise", replace(clean, readings=readings))
    figure.save("example1-noise.png")

    problem = paper.problem(example2.EXAMPLE, model, time, **finer)
    views = [View(moment, 0, x) for moment in moments[::2] for x in (-0.95, 0.95)]
    figure = Comparison(command, example2.EXAMPLE, views)
    weights = example2.EXAMPLE.weights
    for label, regularisation in {
        "H1-H1": spacetime.Regularisation(*weights["h1-h1"]),
        "H1-L2, β₂ = 1e-4": spacetime.Regularisation(weights["h1-l2"][0], 1e-4, "h1-l2"),
        "H1-L2, β₂ = 1e-8": spacetime.Regularisation(*weights["h1-l2"], "h1-l2"),
    }.items():
        figure.add(label, replace(problem, regularisation=regularisation))
    figure.save("example2-penalties.png")


def sensors(command: Command) -> None:
    """Example 3, with readings from the inversion's own mesh."""
    size, vertices = example3.EXAMPLE.paper_size, command.arguments.vertices
    model = paper.transport(vertices or size["vertices"])
    time = spacetime.TimeGrid(0, 1, vertices - 1 if vertices else size["steps"])
    views = [View(0, 2, -2), View(10 / 47, 2, -1.2), View(1, 2, -2)]
    figure = Comparison(command, example3.EXAMPLE, views)
    for count in (21, 9):
        problem = paper.problem(example3.EXAMPLE, model, time, sensors=count)
        figure.add(f"{count}³ sensors", problem)
    figure.save("example3-sensors.png")


FIGURES = {"tracks": tracks, "noise-and-penalties": noise_and_penalties, "sensors": sensors}


def main(command: Command) -> None:
    command.check_output()
    for name in command.arguments.figure or FIGURES:
        FIGURES[name](command)


if __name__ == "__main__":
    command = Command(__doc__)
    command.parser.add_argument(
        "--figure", action="append", choices=list(FIGURES), help="may be repeated (default: all)"
    )
    command.parser.add_argument(
        "--vertices", type=paper.at_least(3), metavar="N", help="N^3 vertices, for a quick look"
    )
    raise SystemExit(command.run(main))
