"""A plan of sensors: its table and its short answer."""

from typing import Any

import numpy as np

from ..problem.geography import project
from ..results.plan import PlanData
from .tables import as_text


def plan_table(plan: PlanData) -> tuple[list[str], list[list[Any]]]:
    """Beams have their far ends, and a site in degrees has those too."""
    points, ends = plan.positions[plan.chosen], plan.ends[plan.chosen]
    is_beam = (points != ends).any(axis=1, keepdims=True)
    parts = {"": points} | ({"2": np.where(is_beam, ends, np.nan)} if is_beam.any() else {})
    columns = {a + mark: own[:, k] for mark, own in parts.items() for k, a in enumerate("xyz")}
    for mark, own in parts.items() if "centre" in plan.settings else ():
        degrees = project(plan.settings["centre"], own[:, 0], own[:, 1], inverse=True)
        degrees[~np.isfinite(degrees)] = np.nan
        columns |= {f"latitude{mark}": degrees[1], f"longitude{mark}": degrees[0]}
    rows = zip(plan.chosen, np.transpose(list(columns.values())).tolist(), strict=True)
    return ["name", *columns], [[as_text(plan.names[k]), *row] for k, row in rows]


def share_text(share: float) -> str:
    """No layout is sure to catch all."""
    return "over 99%" if share > 0.995 else f"{share:.0%}"


def leak_text(report: dict[str, Any]) -> str:
    rate, hours = report["rate"], report["duration"] / 3600
    length = f"{hours:.3g} h" if hours >= 1 else f"{60 * hours:.3g} min"
    return f"{rate:.3g} g/s ({3.6 * rate:.3g} kg/h) that last {length}"


def headline(report: dict[str, Any]) -> str:
    count, present = report["sensors"], report["present"]
    who = f"{count} sensor{'s' if count != 1 else ''}"
    if present:
        who = f"{who} beside the {present} there" if count else f"The {present} there"
    return f"{who} would catch {share_text(report['share_caught'])} of leaks"


def summary_text(plan: PlanData) -> str:
    report = plan.report
    lines = [f"{headline(report)} of {leak_text(report)}."]
    if np.isfinite(report["position_error"]):
        lines.append(
            f"One is caught after {report['minutes_to_catch']:.0f} minutes on average, and placed "
            f"within about {report['position_error']:.0f} m."
        )
    lines += [f"Places: {', '.join(plan.sensors)}"] if plan.chosen else []
    lines += ["sensors  caught"]
    lines += [f"{e['sensors']:<9}{share_text(e['share_caught'])}" for e in report["by_count"]]
    return "\n".join(lines)
