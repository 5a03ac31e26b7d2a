"""The figures of a result."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator

from ..problem.dates import Calendar
from ..results.file import ResultFile
from ..results.tracks import Emissions
from .slices import Slicer

MOMENTS = (0.25, 0.5, 0.75)
MOST_TRACKS = 8
MOST_MARKED_SENSORS = 500
SENSITIVITY_DECADES = 3
OUTLINED = [withStroke(linewidth=2.5, foreground="white")]


def figure_jobs(
    folder: Path, file: ResultFile, slicer: Slicer, emissions: Emissions
) -> list[Callable[[], None]]:
    """Each draws one figure."""
    figures = {
        "source": lambda: _slices(file, slicer),
        "tracks": lambda: _tracks(file, slicer, emissions),
    }
    if np.nan_to_num(file.sensitivity).max() > 0:
        figures["sensitivity"] = lambda: _sensitivity(file, slicer, emissions)
    trials = file.report.get("weight_choice", {}).get("trials", ())
    if any(trial["misfit"] > 1e-100 for trial in trials):
        figures["weights"] = lambda: _weights(file.report)

    def draw(name: str) -> None:
        figures[name]().savefig(folder / f"{name}.png", dpi=110, pil_kwargs={"compress_level": 3})

    return [partial(draw, name) for name in figures]


def time_label(settings: dict[str, Any]) -> str:
    calendar = Calendar.of(settings)
    return calendar.axis_label() if calendar else "time"


def colour_range(low: float, high: float) -> tuple[float, float]:
    return min(low, 0), max(high, np.finfo(float).tiny)


def plan_height(slicer: Slicer) -> float:
    """In inches, for a panel 3.3 wide, with its labels."""
    x, y, _ = slicer.upper - slicer.lower
    return 0.7 + 3.0 * float(np.clip(y / x, 0.4, 1.4))


def show_plan(panel: Axes, slicer: Slicer, image: np.ndarray, title: str, **colours: Any) -> Any:
    panel.set(xlabel="x", ylabel="y")
    # A stated height spares Matplotlib measuring all else around the panel.
    panel.set_title(title, y=1)
    panel.locator_params(nbins=5)
    return panel.imshow(image, origin="lower", extent=slicer.extent, **colours)


def label(panel: Axes, text: str, at: Any, offset: tuple[int, int], **style: Any) -> None:
    """A user's text, which is no formula."""
    style |= {"textcoords": "offset points", "parse_math": False}
    panel.annotate(text, (at[0], at[1]), offset, path_effects=OUTLINED, **style)


def mark_sensors(panel: Axes, positions: np.ndarray, axis: int = 1) -> None:
    if len(positions) <= MOST_MARKED_SENSORS:
        size = 6 if len(positions) < 50 else 2.5
        panel.plot(*positions.T[[0, axis]], "^", color="0.6", mec="k", mew=0.3, ms=size, zorder=1.5)


def _panels(
    size: tuple[float, float], rows: int, columns: int, gap: float, **more: Any
) -> tuple[Figure, np.ndarray]:
    """With margins in inches: fitting them to the labels would take longer than the drawing."""
    figure, (width, height) = Figure(size), size
    margins = {"left": 0.85 / width, "right": 1 - 1.3 / width, "wspace": gap, "hspace": 0.2}
    margins |= {"bottom": 0.55 / height, "top": 1 - 0.35 / height}
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins, **more)


def _colour_bar(figure: Figure, image: Any, **more: Any) -> None:
    width, margins = figure.get_figwidth(), figure.axes[0].get_gridspec().get_subplot_params()  # type: ignore[union-attr]
    place = 1 - 1.1 / width, margins.bottom, 0.17 / width, margins.top - margins.bottom
    figure.colorbar(image, cax=figure.add_axes(place), **more)


def _slices(file: ResultFile, slicer: Slicer) -> Figure:
    """At three moments, the plane through the peak of the true source, or else the recovered."""
    levels = sorted({round(moment * (len(file.times) - 1)) for moment in MOMENTS})
    rows = {"True": "true_source"} if file.has("true_source") else {}
    rows["Recovered"] = "source"
    values = np.array([[file.finite_level(field, n) for n in levels] for field in rows.values()])
    low, high = colour_range(values.min(), values.max())
    size = 3.3 * len(levels) + 2.1, plan_height(slicer) * len(rows) + 0.2
    figure, axes = _panels(size, len(rows), len(levels), gap=0.1)
    for column, time in enumerate(file.times[levels]):
        height = slicer.peak_height(values[0, column])
        for panel, name, shown in zip(axes[:, column], rows, values[:, column], strict=True):
            title = f"{name}: t = {time:.5g}, z = {height:.4g}"
            image = show_plan(
                panel, slicer, slicer.image(shown, height), title, vmin=low, vmax=high
            )
            panel.label_outer()
    _colour_bar(figure, image, label="source f")
    return figure


def _tracks(file: ResultFile, slicer: Slicer, emissions: Emissions) -> Figure:
    figure, [(above, side, in_time)] = _panels((13.5, 3.9), 1, 3, 0.27, width_ratios=[1, 1, 1.3])
    in_time.plot(file.times, emissions.rates, "k", lw=2, label="total")
    if file.rate_bounds is not None:
        in_time.fill_between(file.times, *file.rate_bounds, color="0.85", label="90% band")
    if (last := file.times[file.sensors.last_level]) < file.times[-1]:
        in_time.axvspan(last, file.times[-1], fc="none", ec="0.7", hatch="/", label="no readings")
    for number in np.unique(emissions.tracks["track"])[:MOST_TRACKS]:
        track, colour = emissions.tracks[emissions.tracks["track"] == number], f"C{number - 1}"
        for panel, name in ((above, "y"), (side, "z")):
            panel.plot(track["x"], track[name], ".-", color=colour, ms=4, lw=1, clip_on=False)
            panel.plot(track["x"][0], track[name][0], "o", color=colour, mfc="none", ms=9)
        in_time.plot(
            track["time"], track["rate"], ".-", color=colour, ms=3, lw=1, label=f"track {number}"
        )
    for path in () if file.true_paths is None else file.true_paths.transpose(1, 2, 0):
        for panel, axis in ((above, 1), (side, 2)):
            panel.plot(path[0], path[axis], "--", color="0.45", lw=1, zorder=1.8, clip_on=False)
    for panel, axis, title in (
        (above, 1, "From above; a ring marks the start"),
        (side, 2, "From the side" + ("" if file.true_paths is None else "; the truth is dashed")),
    ):
        mark_sensors(panel, file.sensors.positions, axis)
        limits = slicer.lower[axis], slicer.upper[axis]
        panel.set(xlabel="x", ylabel="xyz"[axis], xlim=slicer.extent[:2], ylim=limits)
        panel.set_title(title, y=1)
        panel.locator_params(nbins=5)
    above.set_aspect("equal")
    in_time.set(title="Emission rate", xlabel=time_label(file.settings))
    in_time.axhline(0, color="0.7", lw=0.8)
    in_time.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _sensitivity(file: ResultFile, slicer: Slicer, emissions: Emissions) -> Figure:
    """At the sensors' height, and at that of the main source."""
    heights = {"Sensors": float(np.median(file.sensors.positions[:, 2]))}
    if emissions.tracks.size:
        heights["Track 1"] = float(np.median(emissions.tracks["z"][emissions.tracks["track"] == 1]))
    size = 4.2 * len(heights) + 2.1, 1.25 * plan_height(slicer)
    figure, [axes] = _panels(size, 1, len(heights), gap=0.25)
    high = file.sensitivity.max()
    low = high / 10**SENSITIVITY_DECADES
    norm = LogNorm(low, high)
    for panel, (name, height) in zip(axes, heights.items(), strict=True):
        height = float(np.clip(height, slicer.lower[2], slicer.upper[2]))
        values = np.maximum(slicer.image(file.sensitivity, height), low)
        image = show_plan(
            panel, slicer, values, f"{name}: z = {height:.4g}", norm=norm, cmap="magma"
        )
        mark_sensors(panel, file.sensors.positions)
    _colour_bar(figure, image, label="summed reading for a unit rate", extend="min")
    figure.axes[-1].minorticks_off()
    return figure


def _weights(report: dict[str, Any]) -> Figure:
    choice = report["weight_choice"]
    columns = {
        key: np.array([t[key] for t in choice["trials"]], float) for key in choice["trials"][0]
    }
    name = "beta_space" if np.ptp(columns["beta_space"]) else "beta_time"
    figure = Figure((9, 3.8))
    panel = figure.add_axes((0.1, 0.14, 0.55, 0.76))
    panel.loglog(columns[name], columns["misfit"], "o-", label="misfit at the sensors")
    panel.loglog(columns[name], columns["score"], "s-", label="cross-validation score")
    if choice["noise"]:
        expected = choice["noise"] * np.sqrt(1 - columns["freedom"])
        panel.loglog(columns[name], expected, ":", color="C2", label="misfit from the stated noise")
    panel.axvline(report[name], color="k", ls="--", label=f"chosen by {choice['rule']}")
    panel.set(xlabel=name, ylabel="root mean square", title="The weights that were tried")
    panel.set_xticks(columns[name], [f"{weight:.2g}" for weight in columns[name]])
    decades = np.ptp(np.log10(panel.get_ylim()))
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    panel.yaxis.set_major_formatter("{x:.3g}")
    panel.minorticks_off()
    panel.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure
