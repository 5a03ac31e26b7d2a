"""The figures of a result."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator
from scipy.spatial import KDTree

from ..problem.dates import Calendar
from ..results.file import ResultFile
from ..results.places import Places
from ..results.tracks import Emissions
from .slices import Slicer, caption

MOMENTS = (0.25, 0.5, 0.75)
MOST_TRACKS = 8
MOST_MARKED_SENSORS = 500
SENSITIVITY_DECADES = 3
RASTER, WIDEST_PIXEL = 320, 0.04  # points along a plan's side, and a share of that side
OUTLINED = [withStroke(linewidth=2.5, foreground="white")]


def figure_jobs(
    folder: Path, file: ResultFile, slicer: Slicer, emissions: Emissions
) -> list[Callable[[], None]]:
    """Each draws one figure."""
    is_line = file.axes == "x"
    mapped = partial(_graph, file) if is_line else partial(_map, file, slicer, emissions)
    figures = {
        "source": lambda: _along_line(file) if is_line else _slices(file, slicer, emissions),
        "tracks": lambda: _tracks(file, slicer, emissions),
    }
    if file.is_steady:
        figures["tracks"] = lambda: _steady_fit(file, slicer, emissions)
    if np.nan_to_num(file.sensitivity).max() > 0:
        high = file.sensitivity.max()
        scale = LogNorm(high / 10**SENSITIVITY_DECADES, high)
        figures["sensitivity"] = lambda: mapped(
            file.sensitivity, "summed reading for a unit rate", scale
        )
    if (shares := file.determined) is not None:
        figures["determined"] = lambda: mapped(
            shares, "share of a release that is counted", Normalize(0, 1.2)
        )
    if (places := file.places) is not None and not file.is_steady:
        figures["histories"] = lambda: _histories(file, places)
    trials = file.report.get("weight_choice", {}).get("trials", ())
    if any(trial.get("misfit", 1) > 1e-100 for trial in trials):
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
    x, y, *_ = slicer.upper - slicer.lower
    return 0.7 + 3.0 * float(np.clip(y / x, 0.4, 1.4))


def show_plan(panel: Axes, slicer: Slicer, image: np.ndarray, title: str, **colours: Any) -> Any:
    panel.set(xlabel="x", ylabel="y")
    # A stated height spares Matplotlib measuring all else around the panel.
    panel.set_title(title, y=1)
    panel.locator_params(nbins=5)
    aspect: Literal["auto", "equal"] = "auto" if slicer.is_stretched else "equal"
    return panel.imshow(image, origin="lower", extent=slicer.extent, aspect=aspect, **colours)


def label(panel: Axes, text: str, at: Any, offset: tuple[int, int], **style: Any) -> None:
    """A user's text, which is no formula."""
    style |= {"textcoords": "offset points", "parse_math": False}
    panel.annotate(text, (at[0], at[1]), offset, path_effects=OUTLINED, **style)


def mark_sensors(panel: Axes, positions: np.ndarray, axis: int = 1) -> None:
    if len(positions) <= MOST_MARKED_SENSORS:
        size = 6 if len(positions) < 50 else 2.5
        style: dict[str, Any] = {"color": "0.6", "mec": "k", "mew": 0.3, "ms": size, "zorder": 1.5}
        if positions.shape[1] > 1:
            panel.plot(*positions.T[[0, axis]], "^", **style)
        else:
            style |= {"transform": panel.get_xaxis_transform(), "clip_on": False, "zorder": 3}
            panel.plot(positions, 0 * positions, "^", **style)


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


def _levels_of_emission(emissions: Emissions) -> list[int]:
    """Those by which these shares of all have been emitted, so that the source is on."""
    emitted = (
        np.maximum(emissions.rates, 0) if emissions.rates.max() > 0 else 1 + 0 * emissions.rates
    )
    return sorted(set(emitted.cumsum().searchsorted(np.multiply(MOMENTS, emitted.sum())).tolist()))


def _slices(file: ResultFile, slicer: Slicer, emissions: Emissions) -> Figure:
    """At three moments, the plane through the peak of the true source, or else the recovered."""
    levels = _levels_of_emission(emissions)
    rows = {"True": "true_source"} if file.has("true_source") else {}
    rows["Recovered"] = "source"
    values = np.array([[file.finite_level(field, n) for n in levels] for field in rows.values()])
    low, high = colour_range(values.min(), values.max())
    zoom = 2 if file.is_steady else 1
    size = 3.3 * zoom * len(levels) + 2.1, zoom * plan_height(slicer) * len(rows) + 0.2
    figure, axes = _panels(size, len(rows), len(levels), gap=0.1)
    for column, time in enumerate(file.times[levels]):
        height = slicer.peak_height(values[0, column])
        for panel, name, shown in zip(axes[:, column], rows, values[:, column], strict=True):
            title = caption(height, name if file.is_steady else f"{name}: t = {time:.5g}")
            image = show_plan(
                panel, slicer, slicer.image(shown, height), title, vmin=low, vmax=high
            )
            panel.label_outer()
    _colour_bar(figure, image, label="source f")
    return figure


def _along_line(file: ResultFile) -> Figure:
    """The source and the concentration, for place against time."""
    figure = Figure((12, 4.2), layout="constrained")
    x = file.vertices[:, 0]
    for panel, field in zip(figure.subplots(1, 2), ("source", "concentration"), strict=True):
        values = np.array([file.finite_level(field, n) for n in range(len(file.times))])
        # A source that is confined to a short reach would be less than a pixel wide.
        used = np.flatnonzero(values.any(axis=0)) if values.any() else np.arange(len(x))
        ends = np.clip([used[0] - len(used), used[-1] + len(used)], 0, len(x) - 1)
        if file.is_steady:
            panel.plot(x, values[0])
        else:
            low, high = colour_range(values.min(), values.max())
            drawn = panel.pcolormesh(x, file.times, values, vmin=low, vmax=high, shading="nearest")
            figure.colorbar(drawn)
            panel.set_ylabel(time_label(file.settings))
        panel.set(title=field.capitalize(), xlabel="x", xlim=x[ends])
        places = file.sensors.positions
        mark_sensors(panel, places[(places[:, 0] >= x[ends[0]]) & (places[:, 0] <= x[ends[1]])])
    return figure


def _as_pixels(slicer: Slicer, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value fills the plan around its sensor, about as far as sensors are apart."""
    lower, size = slicer.lower[:2], (slicer.upper - slicer.lower)[:2]
    tree, shares = KDTree((positions[:, :2] - lower) / size), (np.arange(RASTER) + 0.5) / RASTER
    reach = np.clip(np.median(tree.query(tree.data, [5])[0]), 1 / RASTER, WIDEST_PIXEL)
    nearest = tree.query(np.dstack(np.meshgrid(shares, shares)), distance_upper_bound=0.8 * reach)[
        1
    ]
    return np.append(values, np.nan)[nearest]


def _steady_fit(file: ResultFile, slicer: Slicer, emissions: Emissions) -> Figure:
    """The readings beside the model's, with the sources' numbers."""
    fit, figure = (
        file.sensors,
        Figure((12, 5 if file.axes == "x" else 1 + plan_height(slicer) * 1.3)),
    )
    panels = figure.subplots(
        1, 2, sharey=True, gridspec_kw={"left": 0.08, "right": 0.89, "wspace": 0.16}
    )
    low, high = colour_range(np.nanmin(fit.measured), np.nanmax(fit.measured))
    for panel, title, values in zip(
        panels,
        ("Readings, less the background", "Model"),
        (fit.measured, fit.modelled),
        strict=True,
    ):
        panel.set(title=title, xlabel="x", xlim=(slicer.lower[0], slicer.upper[0]))
        if file.axes == "x":
            panel.plot(fit.positions, values, ".")
            continue
        drawn = show_plan(
            panel,
            slicer,
            _as_pixels(slicer, fit.positions, values[:, 0]),
            title,
            vmin=low,
            vmax=high,
        )
        panel.label_outer()
    for source in emissions.tracks[:MOST_TRACKS]:
        place = source["x"], 0 if file.axes == "x" else source["y"]
        panels[1].plot(*place, "r+")
        label(panels[1], str(source["track"]), place, (4, -12), color="r", weight="bold")
    if file.axes != "x":
        _colour_bar(figure, drawn, label="concentration")
    return figure


def _tracks(file: ResultFile, slicer: Slicer, emissions: Emissions) -> Figure:
    """Each further axis against x, or on a line the time, and then the rates."""
    upward, widths = list(file.axes[1:]) or ["time"], [1.0, 1.0] if slicer.is_solid else [1.6]
    figure, [(*views, in_time)] = _panels(
        (13.5, 3.9), 1, len(widths) + 1, 0.27, width_ratios=[*widths, 1.3]
    )
    in_time.plot(file.times, emissions.rates, "k", lw=2, label="total")
    if file.rate_bounds is not None:
        in_time.fill_between(file.times, *file.rate_bounds, color="0.85", label="90% band")
    if (last := file.times[file.sensors.last_level]) < file.times[-1]:
        in_time.axvspan(last, file.times[-1], fc="none", ec="0.7", hatch="/", label="no readings")
    for number in np.unique(emissions.tracks["track"])[:MOST_TRACKS]:
        track, colour = emissions.tracks[emissions.tracks["track"] == number], f"C{number - 1}"
        for panel, name in zip(views, upward, strict=True):
            panel.plot(track["x"], track[name], ".-", color=colour, ms=4, lw=1, clip_on=False)
            panel.plot(track["x"][0], track[name][0], "o", color=colour, mfc="none", ms=9)
        in_time.plot(
            track["time"], track["rate"], ".-", color=colour, ms=3, lw=1, label=f"track {number}"
        )
    for path in () if file.true_paths is None else file.true_paths.transpose(1, 2, 0):
        for axis, panel in enumerate(views[: len(path) - 1], start=1):
            panel.plot(path[0], path[axis], "--", color="0.45", lw=1, zorder=1.8, clip_on=False)
    titles = {
        "time": "Place against time; a ring marks the start",
        "y": "From above; a ring marks the start",
        "z": "From the side" + ("" if file.true_paths is None else "; the truth is dashed"),
    }
    for axis, (panel, name) in enumerate(zip(views, upward, strict=True), start=1):
        mark_sensors(panel, file.sensors.positions, axis)
        along = file.times if name == "time" else file.vertices[:, axis]
        panel.set(xlabel="x", xlim=(slicer.lower[0], slicer.upper[0]))
        panel.set(ylabel=name, ylim=(along.min(), along.max()))
        panel.set_title(titles[name], y=1)
        panel.locator_params(nbins=5)
    views[0].set_aspect("auto" if slicer.is_stretched or file.axes == "x" else "equal")
    in_time.set(title="Emission rate", xlabel=time_label(file.settings))
    in_time.axhline(0, color="0.7", lw=0.8)
    in_time.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _histories(file: ResultFile, places: Places) -> Figure:
    """A panel for each of the places that released most, all to one scale."""
    shown = np.sort(np.argsort(-places.amounts[:, 0], kind="stable")[:MOST_TRACKS])
    figure, panels = _panels((10, 1 + 1.3 * len(shown)), len(shown), 1, 0, sharex=True, sharey=True)
    top = 1.4 * places.rates[:, 0].max() or 1.0
    for panel, place in zip(panels[:, 0], shown, strict=True):
        rate, low, high = places.rates[place]
        panel.fill_between(file.times, low, np.minimum(high, top), color="0.85", label="90% band")
        panel.plot(file.times, rate, "k")
        panel.set(ylabel="rate", ylim=(0, top), xlim=file.times[[0, -1]])
        label(panel, places.names[place], (0, 1), (6, -14), xycoords="axes fraction", weight="bold")
    panels[-1, 0].set_xlabel(time_label(file.settings))
    panels[0, 0].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _map(
    file: ResultFile,
    slicer: Slicer,
    emissions: Emissions,
    field: np.ndarray,
    meaning: str,
    norm: Normalize,
) -> Figure:
    """At the sensors' height, and at that of the main source."""
    heights = {"Sensors" if slicer.is_solid else "Plan": slicer.height_of(file.sensors.positions)}
    if emissions.tracks.size and slicer.is_solid:
        heights["Track 1"] = float(np.median(emissions.tracks["z"][emissions.tracks["track"] == 1]))
    size = 4.2 * len(heights) + 2.1, 1.25 * plan_height(slicer)
    figure, [axes] = _panels(size, 1, len(heights), gap=0.25)
    for panel, (name, height) in zip(axes, heights.items(), strict=True):
        values = np.maximum(slicer.image(field, height), norm.vmin or 0)
        image = show_plan(panel, slicer, values, caption(height, name), norm=norm, cmap="magma")
        mark_sensors(panel, file.sensors.positions)
    _colour_bar(figure, image, label=meaning, extend="min")
    figure.axes[-1].minorticks_off()
    return figure


def _graph(file: ResultFile, field: np.ndarray, meaning: str, norm: Normalize) -> Figure:
    figure, [[panel]] = _panels((9, 3.5), 1, 1, gap=0)
    panel.plot(file.vertices, field)
    panel.set(xlabel="x", ylabel=meaning)
    mark_sensors(panel, file.sensors.positions)
    return figure


def _weights(report: dict[str, Any]) -> Figure:
    choice = report["weight_choice"]
    columns = {
        key: np.array([t[key] for t in choice["trials"]], float) for key in choice["trials"][0]
    }
    name = "beta_space" if np.ptp(columns["beta_space"]) else "beta_time"
    figure = Figure((9, 3.8))
    panel = figure.add_axes((0.1, 0.14, 0.55, 0.76))
    panel.set(xlabel=name, xscale="log", title="The weights that were tried")
    if "log_likelihood" in columns:
        below = columns["log_likelihood"] - columns["log_likelihood"].max()
        panel.plot(columns[name], below, "o-", label="marginal likelihood")
        panel.set(ylabel="logarithm, from its greatest")
    else:
        panel.loglog(columns[name], columns["misfit"], "o-", label="misfit at the sensors")
        panel.loglog(columns[name], columns["score"], "s-", label="cross-validation score")
        if choice["noise"]:
            expected = choice["noise"] * np.sqrt(1 - columns["freedom"])
            panel.loglog(columns[name], expected, "C2:", label="misfit from the stated noise")
        decades = np.ptp(np.log10(panel.get_ylim()))
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
        panel.yaxis.set_major_formatter("{x:.3g}")
        panel.set(ylabel="root mean square")
    panel.axvline(report[name], color="k", ls="--", label=f"chosen by {choice['rule']}")
    panel.set_xticks(columns[name], [f"{weight:.2g}" for weight in columns[name]])
    panel.minorticks_off()
    panel.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure
