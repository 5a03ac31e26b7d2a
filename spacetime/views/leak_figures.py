"""The figures of located leaks."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from ..results.leaks import FoundLeaks
from ..results.wind import PrevailingWind
from .buildings import draw_buildings, draw_elevations, wind_on_plan
from .figures import label, mark_sensors, plan_height, show_plan, time_label
from .leak_summary import sources_of
from .slices import Slicer, caption
from .timeline import rates, site_rate, source_colour, timeline
from .wind_rose import wind_rose

MOST_NAMES = 40
BINS = 60
DETECTION_DECADES = 3


def draw_leak_figures(folder: Path, leaks: FoundLeaks) -> None:
    slicer = Slicer(leaks.vertices, leaks.cells)
    is_line = leaks.axes == "x"
    figures = {"plan": _along_line(leaks) if is_line else _plan(leaks, slicer)}
    if len(leaks.table):
        figures["rates"] = rates(leaks)
    if leaks.account and leaks.account.coverage:
        figures |= {"timeline": timeline(leaks), "rose": wind_rose(leaks.account.coverage.wind)}
    if leaks.site_rate is not None:
        figures["site-rate"] = site_rate(leaks, leaks.site_rate)
    if np.isfinite(leaks.detection_limit).any():
        figures["detection"] = _detection_along(leaks) if is_line else _detection(leaks, slicer)
    if leaks.wind is not None:
        figures["wind"] = _wind(leaks, leaks.wind, slicer)
    for name, figure in figures.items():
        # Fixed margins: finding a layout would draw each figure twice.
        figure.savefig(folder / f"{name}.png", dpi=100)


def _plan(leaks: FoundLeaks, slicer: Slicer) -> Figure:
    x, y, *z = slicer.upper - slicer.lower
    heights = [np.clip(y / x, 0.3, 0.8), *np.clip(np.divide(z, x), 0.15, 0.3)]
    figure = Figure((10, 9 * sum(heights) + 1.3))
    margins = {"left": 0.07, "right": 0.98, "top": 0.93, "hspace": 0.25}
    margins["bottom"] = 0.6 / figure.get_figheight()
    grid = figure.subplots(len(heights), squeeze=False, height_ratios=heights, gridspec_kw=margins)
    above, *sides = panels = grid[:, 0]
    floor = slicer.image(np.zeros(len(leaks.vertices)), slicer.height_of(leaks.sensors.positions))
    show_plan(
        above,
        slicer,
        floor,
        "From above, with each source's 90% region",
        cmap="Greys",
        vmin=-0.1,
        vmax=1,
    )
    draw_buildings(above, leaks.settings, named=True)
    for side in sides:
        draw_elevations(side, leaks.settings)
        side.set(title="From the side", xlabel="x", ylabel="z", xlim=slicer.extent[:2])
        side.set_ylim(slicer.lower[2], slicer.upper[2])
    for axis, panel in enumerate(panels, start=1):
        mark_sensors(panel, leaks.sensors.positions, axis)
        for start, end in zip(
            leaks.sensors.positions, leaks.settings.get("beam_ends", ()), strict=False
        ):
            panel.plot([start[0], end[0]], [start[axis], end[axis]], color="0.5", lw=1)
        panel.plot(*leaks.candidate_positions.T[[0, axis]], "s", color="k", mfc="none", ms=8)
        _mark_sources(panel, leaks, axis)
    ends = leaks.settings.get("beam_ends", leaks.sensors.positions)
    for names, points, colour in (
        (leaks.sensors.names, ends, "0.4"),
        (leaks.candidate_names, leaks.candidate_positions, "k"),
    ):
        for name, point in zip(names, points, strict=True) if len(names) <= MOST_NAMES else ():
            label(above, name[:24], point, (6, -12), color=colour, size=9)
    return figure


def _along_line(leaks: FoundLeaks) -> Figure:
    """Place against time."""
    figure, panel = _line_panel(leaks, "When and where, with each leak's 90% interval")
    panel.set(ylabel=time_label(leaks.settings), ylim=leaks.times[[0, -1]])
    for x in leaks.candidate_positions[:, 0]:
        panel.axvline(x, color="k", lw=0.6, ls=":")
    for source in sources_of(leaks):
        colour = source_colour(source.number)
        for leak in leaks.table[source.leaks]:
            period, track = (leak["start"], leak["end"]), leaks.tracks["track"] == leak["leak"]
            panel.fill_betweenx(period, leak["x_low"], leak["x_high"], color=colour, alpha=0.45)
            panel.plot(leaks.tracks["x"][track], leaks.tracks["time"][track], color=colour)
            label(panel, str(source.number), (leak["x"], period[1]), (6, 2), color=colour, size=14)
    return figure


def _detection_along(leaks: FoundLeaks) -> Figure:
    figure, panel = _line_panel(leaks, "The least rate that is found")
    limits = leaks.detection_limit
    low = limits[np.isfinite(limits)].min()
    panel.semilogy(leaks.vertices[:, 0], limits)
    panel.set(ylabel="rate", ylim=(low / 2, low * 10**DETECTION_DECADES))
    return figure


def _line_panel(leaks: FoundLeaks, title: str) -> tuple[Figure, Axes]:
    figure = Figure((10, 4.5))
    panel = figure.add_axes((0.1, 0.12, 0.87, 0.8))
    panel.set(title=title, xlabel="x", xlim=leaks.vertices[[0, -1], 0])
    mark_sensors(panel, leaks.sensors.positions)
    return figure, panel


def _mark_sources(panel: Axes, leaks: FoundLeaks, axis: int, ink: str = "") -> None:
    for source in sources_of(leaks):
        colour, centre = ink or source_colour(source.number), source.point[[0, axis]]
        _region(panel, leaks.draws[source.leaks[0]][:, [0, axis]], colour)
        for number in set(source.leaks + 1) & set(leaks.figures["moving"]):
            track = leaks.tracks[leaks.tracks["track"] == number]
            panel.plot(track["x"], track["xyz"[axis]], color=colour, lw=1.5)
        panel.plot(*centre, "+", color="k", ms=6)
        # Above and to the left, where no name stands, and apart from a neighbour's.
        angle = 1.0 + 0.9 * ((source.number - 1) % 3)
        offset = round(22 * np.cos(angle)), round(20 * np.sin(angle))
        style = {"color": colour, "weight": "bold", "size": 14, "ha": "center", "va": "center"}
        label(panel, str(source.number), centre, offset, **style)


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
    panel = figure.subplots(gridspec_kw={"left": 0.07, "right": 0.92, "bottom": 0.09, "top": 0.93})
    title = f"The wind at z = {height:.3g} m, when it comes from {wind.direction:.0f}°"
    speeds = np.linalg.norm(velocity, axis=2)
    shown = show_plan(panel, slicer, speeds, title, cmap="Blues", vmin=0, interpolation="bilinear")
    u, v = np.ma.array(velocity.T[:2].swapaxes(1, 2), mask=[speeds == 0] * 2)
    panel.streamplot(x, y, u, v, density=1.4, color="0.2", linewidth=0.5, arrowsize=0.7, zorder=1.1)
    draw_buildings(panel, leaks.settings, above=height, named=True)
    mark_sensors(panel, leaks.sensors.positions)
    _mark_sources(panel, leaks, 1, "C3")
    panel.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    figure.colorbar(shown, label="m/s", fraction=0.05)
    return figure


def _detection(leaks: FoundLeaks, slicer: Slicer) -> Figure:
    """Near the bottom of the region, and at the sensors' height or the region's top."""
    limits = leaks.detection_limit
    heights: list[float | None] = [None]
    if leaks.axes == "xyz":
        levels = leaks.vertices[~np.isnan(limits), 2]
        upper = np.clip(np.median(leaks.sensors.positions[:, 2]), levels.min(), levels.max())
        heights = [*sorted({levels.min() + (upper - levels.min()) / 4, upper})]
    low = limits[np.isfinite(limits)].min()
    norm = LogNorm(low, low * 10**DETECTION_DECADES)
    logarithms = np.log(np.minimum(limits, low * 10 ** (2 * DETECTION_DECADES)))

    figure = Figure((10, 1.25 * plan_height(slicer)))
    margins = {"left": 0.06, "right": 0.86, "bottom": 0.14, "top": 0.9}
    panels = figure.subplots(1, len(heights), squeeze=False, gridspec_kw=margins)[0]
    for panel, height in zip(panels, heights, strict=True):
        image = np.exp(slicer.image(logarithms, height))
        shown = show_plan(panel, slicer, image, caption(height), norm=norm, cmap="magma_r")
        draw_buildings(panel, leaks.settings, above=height or 0.0)
        mark_sensors(panel, leaks.sensors.positions)
    scale = figure.add_axes((0.89, 0.14, 0.02, 0.76))
    unit = f" ({leaks.settings['rate_unit']})" if "rate_unit" in leaks.settings else ""
    figure.colorbar(
        shown, scale, label=f"least rate that is found{unit}", extend="max", format="%g"
    )
    return figure
