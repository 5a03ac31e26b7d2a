"""The figures of located leaks."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from scipy.ndimage import gaussian_filter

from ..results.leaks import FoundLeaks
from ..results.wind import PrevailingWind
from .buildings import draw_buildings, draw_elevations, wind_on_plan
from .figures import mark_sensors, plan_height, show_plan, time_label
from .slices import Slicer

MOST_NAMES = 40
BINS = 60
OUTLINED = [withStroke(linewidth=3, foreground="white")]
MOST_COLOURS = 10
DETECTION_DECADES = 3


def draw_leak_figures(folder: Path, leaks: FoundLeaks) -> None:
    slicer = Slicer(leaks.vertices, leaks.cells)
    figures = {"plan": _plan(leaks, slicer)}
    if len(leaks.table):
        figures["rates"] = _rates(leaks)
    if np.isfinite(leaks.detection_limit).any():
        figures["detection"] = _detection(leaks, slicer)
    if leaks.wind is not None:
        figures["wind"] = _wind(leaks, leaks.wind, slicer)
    for name, figure in figures.items():
        # Fixed margins: finding a layout would draw each figure twice.
        figure.savefig(folder / f"{name}.png", dpi=100)


def _plan(leaks: FoundLeaks, slicer: Slicer) -> Figure:
    x, y, z = slicer.upper - slicer.lower
    heights = [float(np.clip(y / x, 0.3, 0.8)), float(np.clip(z / x, 0.15, 0.3))]
    figure = Figure((10, 9 * sum(heights) + 1.3))
    margins = {"left": 0.07, "right": 0.98, "bottom": 0.07, "top": 0.95, "hspace": 0.25}
    above, side = figure.subplots(2, height_ratios=heights, gridspec_kw=margins)
    level = float(np.median(leaks.sensors.positions[:, 2]))
    floor = slicer.image(
        np.zeros(len(leaks.vertices)), np.clip(level, slicer.lower[2], slicer.upper[2])
    )
    show_plan(
        above,
        slicer,
        floor,
        "From above, with each leak's 90% region",
        cmap="Greys",
        vmin=-0.1,
        vmax=1,
    )
    draw_buildings(above, leaks.settings, named=True)
    draw_elevations(side, leaks.settings)
    side.set(title="From the side", xlabel="x", ylabel="z", xlim=slicer.extent[:2])
    side.set_ylim(slicer.lower[2], slicer.upper[2])
    for panel, axis in ((above, 1), (side, 2)):
        mark_sensors(panel, leaks.sensors.positions, axis)
        for start, end in zip(
            leaks.sensors.positions, leaks.settings.get("beam_ends", ()), strict=False
        ):
            panel.plot([start[0], end[0]], [start[axis], end[axis]], color="0.5", lw=1)
        panel.plot(*leaks.candidate_positions.T[[0, axis]], "s", color="k", mfc="none", ms=8)
        for leak, draws in zip(leaks.table, leaks.draws, strict=True):
            colour, centre = f"C{leak['leak'] - 1}", (leak["x"], leak["xyz"[axis]])
            track = leaks.tracks[leaks.tracks["track"] == leak["leak"]]
            _region(panel, draws[:, [0, axis]], colour)
            panel.plot(track["x"], track["xyz"[axis]], color=colour, lw=1.5)
            panel.plot(*centre, "+", color="k", ms=6)
            # Labels of leaks at one place go round it.
            angle = 0.8 + 2.4 * (leak["leak"] - 1)
            offset = round(24 * np.cos(angle)), round(20 * np.sin(angle))
            style = {"color": colour, "weight": "bold", "size": 14, "ha": "center", "va": "center"}
            _label(panel, str(leak["leak"]), centre, offset, path_effects=OUTLINED, **style)
    for names, points in (
        (leaks.sensors.names, leaks.settings.get("beam_ends", leaks.sensors.positions)),
        (leaks.candidate_names, leaks.candidate_positions),
    ):
        for name, point in zip(names, points, strict=True) if len(names) <= MOST_NAMES else ():
            _label(above, name[:24], (point[0], point[1]), (5, -9), color="0.35", size=8)
    return figure


def _label(
    panel: Axes, text: str, at: tuple[float, float], offset: tuple[int, int], **style: object
) -> None:
    panel.annotate(text, at, offset, textcoords="offset points", parse_math=False, **style)  # type: ignore[arg-type]


def _region(panel: Axes, draws: np.ndarray, colour: str) -> None:
    """The smallest area that holds 90% of the draws. It may be in several pieces."""
    low, high = np.quantile(draws, [0.002, 0.998], axis=0)
    margin = (high - low) / 8 + 1e-12
    counts, *edges = np.histogram2d(
        draws[:, 0], draws[:, 1], BINS, np.column_stack([low - margin, high + margin])
    )
    density = gaussian_filter(counts, 1.5)
    falling = np.sort(density, axis=None)[::-1]
    level = falling[np.searchsorted(falling.cumsum(), 0.9 * len(draws))]
    grid = *((each[1:] + each[:-1]) / 2 for each in edges), density.T
    panel.contourf(*grid, [level, np.inf], colors=colour, alpha=0.45, zorder=1.4)
    panel.contour(*grid, [level], colors=colour, linewidths=1)


def _wind(leaks: FoundLeaks, wind: PrevailingWind, slicer: Slicer) -> Figure:
    """At the sensors' height."""
    height = float(np.median(leaks.sensors.positions[:, 2]))
    x, y = np.linspace(slicer.lower[:2], slicer.upper[:2], 160).T
    velocity, shape = wind_on_plan(wind, x, y, height), np.ptp(y) / np.ptp(x)
    figure = Figure((10, 8 * np.clip(shape, 0.3, 0.8) + 1))
    panel = figure.subplots(gridspec_kw={"left": 0.07, "right": 0.98, "bottom": 0.09, "top": 0.93})
    title = f"The wind at z = {height:.3g} m, when it comes from {wind.direction:.0f}°"
    speeds = np.linalg.norm(velocity, axis=2)
    shown = show_plan(panel, slicer, speeds, title, cmap="Blues", vmin=0, interpolation="bilinear")
    u, v = np.ma.array(velocity.T[:2].swapaxes(1, 2), mask=[speeds == 0] * 2)
    panel.streamplot(x, y, u, v, density=1.4, color="0.2", linewidth=0.5, arrowsize=0.7, zorder=1.1)
    draw_buildings(panel, leaks.settings, above=height, named=True)
    mark_sensors(panel, leaks.sensors.positions)
    panel.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    figure.colorbar(shown, label="m/s", fraction=0.05)
    return figure


def _rates(leaks: FoundLeaks) -> Figure:
    figure = Figure((10, 3.6))
    panel = figure.subplots(gridspec_kw={"left": 0.07, "right": 0.88, "bottom": 0.15, "top": 0.9})
    for number, rates in enumerate(leaks.rates):
        # A long record has few changes.
        changes = np.flatnonzero(np.diff(rates, prepend=np.nan).any(axis=0))
        (best, low, high), edges = rates[:, changes], leaks.times[np.append(changes, -1)]
        panel.stairs(high, edges, baseline=low, fill=True, color=f"C{number}", alpha=0.25)
        label = f"leak {number + 1}" if number < MOST_COLOURS else None
        panel.stairs(best, edges, baseline=None, color=f"C{number}", lw=2, label=label)
    top = 1.1 * min(leaks.rates.max(), 10 * leaks.rates[:, 0].max())
    panel.set(
        title="Rates, with 90% bands",
        xlabel=time_label(leaks.settings),
        ylabel=leaks.settings.get("rate_unit", "rate"),
    )
    panel.set(xlim=leaks.times[[0, -1]], ylim=(0, top))
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _detection(leaks: FoundLeaks, slicer: Slicer) -> Figure:
    """Near the bottom of the region, and at the sensors' height or the region's top."""
    limits = leaks.detection_limit
    levels = leaks.vertices[~np.isnan(limits), 2]
    upper = np.clip(np.median(leaks.sensors.positions[:, 2]), levels.min(), levels.max())
    heights = sorted({levels.min() + (upper - levels.min()) / 4, upper})
    low = limits[np.isfinite(limits)].min()
    norm = LogNorm(low, low * 10**DETECTION_DECADES)
    logarithms = np.log(np.minimum(limits, low * 10 ** (2 * DETECTION_DECADES)))

    figure = Figure((10, 1.25 * plan_height(slicer)))
    margins = {"left": 0.06, "right": 0.86, "bottom": 0.14, "top": 0.9}
    panels = figure.subplots(1, len(heights), squeeze=False, gridspec_kw=margins)[0]
    for panel, height in zip(panels, heights, strict=True):
        image = np.exp(slicer.image(logarithms, height))
        shown = show_plan(panel, slicer, image, f"z = {height:.4g}", norm=norm, cmap="magma_r")
        draw_buildings(panel, leaks.settings, above=height)
        mark_sensors(panel, leaks.sensors.positions)
    scale = figure.add_axes((0.89, 0.14, 0.02, 0.76))
    figure.colorbar(shown, scale, label="least rate that would be found", extend="max")
    return figure
