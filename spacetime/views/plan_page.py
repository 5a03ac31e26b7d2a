"""The figures and the report.html of a plan of sensors."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..results.plan import PlanData
from .buildings import draw_buildings
from .figures import label
from .pages import render_page
from .plan import headline, leak_text, plan_table, share_text
from .wind_rose import wind_rose

MOST_NAMES = 40


def write_plan_page(folder: Path, plan: PlanData) -> None:
    figures = {"plan": _site(plan), "catches": _catches(plan), "rose": wind_rose(plan.wind)}
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=130)
    titles, rows = plan_table(plan)
    render_page(
        folder / "report.html",
        "plan",
        report=plan.report,
        headline=headline(plan.report),
        leak=leak_text(plan.report),
        unit=plan.settings["reading_units"][0][0],
        share_text=share_text,
        titles=titles,
        chosen=[
            [
                name,
                *(
                    f"{v:.{6 if t[0] == 'l' else 1}f}".replace("nan", "")
                    for t, v in zip(titles[1:], row[1:], strict=True)
                ),
            ]
            for name, row in zip(plan.sensors, rows, strict=True)
        ],
    )


def _site(plan: PlanData) -> Figure:
    present, points = (
        plan.report["present"],
        np.vstack([plan.positions, plan.ends, plan.leak_places]),
    )
    x, y = np.ptp(points[:, :2], axis=0) + 20
    figure = Figure((10, 8.2 * np.clip(y / x, 0.35, 0.85) + 1), layout="constrained")
    panel = figure.subplots()
    draw_buildings(panel, plan.settings, named=True)
    panel.plot(*plan.positions[present:, :2].T, ".", color="0.7", ms=4, label="possible place")
    x, y, _ = plan.leak_places.T
    shown = panel.scatter(x, y, 45, 100 * plan.shares_caught, vmin=0, vmax=100, zorder=2)
    if plan.equipment:
        own = np.array(list(plan.equipment.values()))
        panel.plot(*own[:, :2].T, "s", color="k", mfc="none", ms=9, label="equipment", zorder=2.5)
    for name, point in plan.equipment.items() if len(plan.equipment) <= MOST_NAMES else ():
        label(panel, name[:24], point, (10, -12), size=9)
    for sensors, colour, title in (
        (range(present), "0.5", "sensor there"),
        (plan.chosen, "C3", "new sensor"),
    ):
        for k in sensors:
            panel.plot(*np.transpose([plan.positions[k, :2], plan.ends[k, :2]]), color=colour)
            label(panel, plan.names[k][:24], plan.positions[k], (7, 6), color=colour, size=9)
        if sensors:
            panel.plot(
                *plan.positions[list(sensors), :2].T, "^", color=colour, mec="k", ms=11, label=title
            )
    panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    panel.margins(0.1)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.colorbar(shown, label="share of the leaks there that are caught (%)", shrink=0.7)
    return figure


def _catches(plan: PlanData) -> Figure:
    report, figure = plan.report, Figure((5.2, 4), layout="constrained")
    panel = figure.subplots()
    counts, shares = (
        [each[key] for each in report["by_count"]] for key in ("sensors", "share_caught")
    )
    panel.plot(counts, shares, "o-", clip_on=False)
    panel.plot(
        report["sensors"], report["share_caught"], "^", color="C3", mec="k", ms=12, clip_on=False
    )
    panel.set(xlabel="further sensors" if report["present"] else "sensors", ylim=(0, 1))
    panel.set_title("Share of leaks caught", pad=12)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    panel.grid(color="0.9")
    return figure
