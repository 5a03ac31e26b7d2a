"""The figure of how often the wind blows from each direction."""

from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

SECTORS = 16
SPEEDS = [0, 1, 2, 4, 6, np.inf]  # m/s


def wind_rose(wind: np.ndarray) -> Figure:
    """`wind` is u + iv, with NaN where it is not known."""
    wind, width = wind[~np.isnan(wind)], 2 * np.pi / SECTORS
    sectors = np.round((1.5 * np.pi - np.angle(wind)) / width) % SECTORS
    counts = np.histogram2d(abs(wind), sectors, [SPEEDS, np.arange(SECTORS + 1)])[0]
    shares, figure = 100 * counts / max(len(wind), 1), Figure((5.2, 4))
    panel = figure.add_axes((0.06, 0.08, 0.64, 0.8), projection="polar")
    panel.set(theta_zero_location="N", theta_direction=-1, axisbelow=True)
    labels = [f"{a} to {b}" if b < np.inf else f"over {a}" for a, b in pairwise(SPEEDS)]
    for k, (own, label) in enumerate(zip(shares, labels, strict=True)):
        colour = colormaps["YlGnBu"]((k + 1) / len(labels))
        below, angles = shares[:k].sum(axis=0), width * np.arange(SECTORS)
        panel.bar(angles, own, 0.9 * width, below, color=colour, ec="w", lw=0.4, label=label)
    panel.set_xticks(np.pi / 2 * np.arange(4), list("NESW"))
    panel.yaxis.set_major_locator(MaxNLocator(4, prune="lower"))
    panel.yaxis.set_major_formatter("{x:g}%")
    panel.tick_params("y", labelsize=8)
    figure.legend(title="m/s", loc="center right", frameon=False)
    figure.suptitle("Where the wind comes from", x=0.38, y=0.99)
    return figure
