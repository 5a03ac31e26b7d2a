"""The figures of leaks in time."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..problem.dates import SECONDS, Calendar
from ..results.leaks import MEANS, UNWATCHED, FoundLeaks
from ..results.watching import is_watched
from .leak_summary import sources_of

MOST_ROWS, MOST_COLOURS = 30, 10
BLIND = "0.85"
NARROWEST = 0.002  # of the axis, for a bar
FLATTENING = 10.0  # times the usual rate
MEAN_COLOURS = "0.35", "C0", "C3"
LEFT, RIGHT = 0.17, 0.86


def source_colour(number: int) -> str:
    return f"C{number - 1}" if number <= MOST_COLOURS else "0.45"


def timeline(leaks: FoundLeaks) -> Figure:
    """A row for each source, and for equipment that had none."""
    account, table = leaks.account, leaks.table
    coverage, rows = account and account.coverage, sources_of(leaks)
    names = [each.name for each in rows]
    quiet = [
        k for k, name in enumerate(leaks.candidate_names) if name not in {r.equipment for r in rows}
    ]
    quiet = quiet[: max(MOST_ROWS - len(rows), 0)] if coverage else []
    names += [leaks.candidate_names[k] for k in quiet] if rows or quiet else ["the site"]
    height = 1.25 + 0.32 * max(len(names), 3)
    figure = Figure((10, height))
    panel = figure.subplots(
        gridspec_kw={
            "left": LEFT,
            "right": RIGHT,
            "bottom": 0.65 / height,
            "top": 1 - 0.45 / height,
        }
    )
    at = _time_axis(panel, leaks)

    if coverage:
        watched = is_watched(coverage, leaks.figures.get("watched_rate") or np.nan)
        columns = [
            coverage.column_of(each.point, leaks.probabilities[each.leaks[0]]) for each in rows
        ]
        seen = (
            watched[:, columns + quiet] if columns + quiet else watched.mean(1, keepdims=True) > 0.5
        )
        edges = at(np.append(coverage.starts, leaks.times[-1]))
        for row, own in enumerate(seen.T):
            ends = edges[np.flatnonzero(np.diff(~own, prepend=False, append=False))].reshape(-1, 2)
            panel.broken_barh(
                np.column_stack([ends[:, 0], np.diff(ends)]).tolist(),
                (row - 0.46, 0.92),
                fc=BLIND,
                lw=0,
            )
        figure.legend(
            [Patch(fc=BLIND)],
            ["blind hours"],
            loc="upper right",
            bbox_to_anchor=(RIGHT, 1),
            frameon=False,
        )
    if len(table):
        low, high = table["rate"].min() / 2, table["rate"].max() * 2
        norm, box = LogNorm(low, high), panel.get_position()
        starts, ends = at(table["start"]), at(table["end"])
        widths = np.maximum(ends - starts, NARROWEST * np.ptp(panel.get_xlim()))
        for row, own in enumerate(each.leaks for each in rows):
            bars = panel.broken_barh(
                np.column_stack([starts, widths])[own], (row - 0.28, 0.56), lw=0
            )
            bars.set(array=table["rate"][own], norm=norm, cmap="plasma_r")
            if table["ongoing"][own].any():
                panel.plot(panel.get_xlim()[1], row, ">", color="C3", clip_on=False, zorder=3)
        scale = figure.add_axes((RIGHT + 0.03, box.y0, 0.015, box.height))
        ticks = np.outer(10.0 ** np.arange(-12, 13), [1, 3] if high > 30 * low else [1, 2, 5])
        figure.colorbar(bars, scale, label=_rate_label(leaks), ticks=ticks.ravel(), format="%g")
        scale.minorticks_off()
    panel.set_yticks(range(len(names)), [name[:22] for name in names], parse_math=False)
    panel.set(ylim=(len(names) - 0.5, -0.5))
    panel.set_title("When each source was on", loc="left")
    return figure


def rates(leaks: FoundLeaks) -> Figure:
    figure, rows = Figure((10, 3.6)), sources_of(leaks)
    panel = figure.subplots(gridspec_kw={"left": LEFT, "right": RIGHT, "bottom": 0.18, "top": 0.9})
    at, handles = _time_axis(panel, leaks), {}
    for source in rows:
        colour = source_colour(source.number)
        handles[str(source.number) if source.number <= MOST_COLOURS else "others"] = Patch(
            fc=colour
        )
        for band in (leaks.bands[k] for k in source.leaks):
            # A long event has few changes.
            changes = np.flatnonzero(np.diff(band.rates, prepend=np.nan).any(axis=0))
            best, low, high = band.rates[:, changes]
            edges = at(leaks.times[np.append(band.first_step + changes, band.steps.stop)])
            panel.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.25)
            panel.stairs(best, edges, color=colour, lw=2 if len(leaks.table) <= MOST_ROWS else 0.8)
    _scale_rates(panel, [band.rates for band in leaks.bands])
    panel.set_ylabel(_rate_label(leaks))
    panel.set_title("Rates, with 90% bands", loc="left")
    panel.legend(
        handles.values(),
        handles,
        title="source",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize=8,
        frameon=False,
    )
    return figure


def site_rate(leaks: FoundLeaks, table: np.ndarray) -> Figure:
    figure = Figure((10, 3.6))
    panel = figure.subplots(gridspec_kw={"left": LEFT, "right": RIGHT, "bottom": 0.18, "top": 0.9})
    at = _time_axis(panel, leaks)
    edges = at(np.append(table["start"], table["end"][-1]))
    names = {"rate": "12 hours"}
    # A running mean is drawn once the record is longer than the next shorter one.
    for days, shorter in zip(MEANS, (1, *MEANS), strict=False):
        if len(table) > 2 * shorter:
            names[f"mean_{days}d"] = f"{days} days"
    bands = [np.array([table[name + end] for end in ("", "_low", "_high")]) for name in names]
    top = _scale_rates(panel, bands)
    for (best, low, high), name, colour in zip(bands, names.values(), MEAN_COLOURS, strict=False):
        panel.stairs(np.minimum(high, top), edges, baseline=low, fill=True, fc=colour, alpha=0.15)
        panel.stairs(best, edges, baseline=None, color=colour, lw=1.5, label=name)
    if (is_blind := table["watched"] < UNWATCHED).any():
        heights = top * is_blind
        panel.stairs(
            heights, edges, fill=True, fc="none", ec="0.5", hatch="//", label="not watched"
        )
    panel.set_ylabel(_rate_label(leaks))
    panel.set_title("The site's mean rate, with 90% bands", loc="left")
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    return figure


def _scale_rates(panel: Axes, bands: list[np.ndarray]) -> float:
    """Returns the top. Above the usual rate it is logarithmic, if peaks would flatten that."""
    best, _, high = np.hstack(bands)
    highest = high[np.isfinite(high)].max(initial=best.max())
    top = 1.1 * (min(highest, 10 * best.max()) or highest or 1.0)
    if best.any() and best.max() > FLATTENING * (usual := np.quantile(best[best > 0], 0.25)):
        panel.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(max(usual, top / 1e4))))
        panel.yaxis.set_major_formatter("{x:g}")
        top *= 1.5
    panel.set_ylim(0, top)
    return float(top)


def _rate_label(leaks: FoundLeaks) -> str:
    return f"rate ({unit})" if (unit := leaks.settings.get("rate_unit")) else "rate"


def _time_axis(panel: Axes, leaks: FoundLeaks) -> np.poly1d:
    """Returns what takes times onto it."""
    if calendar := Calendar.of(leaks.settings):
        zone, at = (
            calendar.local(0).tzinfo,
            np.poly1d([SECONDS[calendar.unit] / 86400, dates.date2num(calendar.origin)]),
        )
        locator = dates.AutoDateLocator(zone, minticks=4, maxticks=10)
        panel.xaxis.set(
            major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, zone)
        )
        panel.set_xlabel(f"time ({zone})" if zone else "time")
    else:
        is_long = "rate_unit" in leaks.settings and np.ptp(leaks.times) > 7200
        at = np.poly1d([1 / 3600 if is_long else 1, 0])
        panel.set_xlabel("time (h)" if is_long else "time")
    panel.set_xlim(*at(leaks.times[[0, -1]]))
    return at
