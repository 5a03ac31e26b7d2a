"""A plan of sensors: its data, its table and its short answer."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..problem.geography import project
from ..results.file import RESULT
from ..results.folder import ResultFolder, check_writable
from ..results.leaks import LEAKS
from ..results.ownership import inputs_in
from ..results.records import write_json
from ..runtime.errors import InputError
from ..runtime.timing import Stopwatch, costs
from .all_views import written
from .fonts import missing_letters_told_once
from .tables import as_text, write_table

PLAN_VIEWS = ("planned-sensors.csv", "plan.png", "catches.png", "rose.png", "report.html")


@dataclass(eq=False, repr=False)
class SensorPlan:
    """`names`, `positions` and `ends` are those of the sensors there, then of all places."""

    names: list[str]
    positions: np.ndarray
    ends: np.ndarray
    chosen: list[int]
    equipment: dict[str, np.ndarray]
    leak_places: np.ndarray
    shares_caught: np.ndarray  # at each of those
    wind: np.ndarray  # u + iv in each minute
    report: dict[str, Any]
    settings: dict[str, Any]
    seconds: dict[str, float]
    comm: MPI.Comm

    @property
    def sensors(self) -> dict[str, np.ndarray]:
        """The chosen places, by name."""
        return {self.names[k]: self.positions[k] for k in self.chosen}

    def save(self, folder: str | PathLike[str], *, plots: bool = True) -> dict[str, Any]:
        """Writes planned-sensors.csv, the page and report.json, and returns the report."""

        def write(staged: Path) -> None:
            write_table(staged / PLAN_VIEWS[0], *self.table())
            if plots:
                from .plan_page import write_plan_page

                with missing_letters_told_once():
                    write_plan_page(staged, self)

        inputs = inputs_in(self.settings)
        check_plan_folder(Path(folder), self.comm, plots, inputs)
        with ResultFolder(Path(folder), self.comm, inputs) as staged:
            with (watch := Stopwatch()).phase("output"):
                staged.add(write, PLAN_VIEWS)
            report = self.report | costs(self.seconds | watch.seconds, self.comm)
            write_json(staged.path("report.json"), report, self.comm)
        return report

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """Beams have their far ends, and a site in degrees has those too."""
        points, ends = self.positions[self.chosen], self.ends[self.chosen]
        is_beam = (points != ends).any(axis=1, keepdims=True)
        parts = {"": points} | ({"2": np.where(is_beam, ends, np.nan)} if is_beam.any() else {})
        columns = {a + mark: own[:, k] for mark, own in parts.items() for k, a in enumerate("xyz")}
        for mark, own in parts.items() if "centre" in self.settings else ():
            degrees = project(self.settings["centre"], own[:, 0], own[:, 1], inverse=True)
            degrees[~np.isfinite(degrees)] = np.nan
            columns |= {f"latitude{mark}": degrees[1], f"longitude{mark}": degrees[0]}
        rows = zip(self.chosen, np.transpose(list(columns.values())).tolist(), strict=True)
        return ["name", *columns], [[as_text(self.names[k]), *row] for k, row in rows]


def check_plan_folder(folder: Path, comm: MPI.Comm, plots: bool, inputs: list[Path]) -> None:
    if comm.bcast(any((folder / name).exists() for name in (LEAKS, RESULT))):
        raise InputError(f"{folder} holds a result, whose report a plan would replace; use another")
    check_writable(folder, comm, written([*PLAN_VIEWS, "report.json"], plots), inputs)


def share_text(share: float) -> str:
    """No layout is sure to catch all."""
    return "over 99%" if share > 0.995 else f"{share:.0%}"


def leak_text(report: dict[str, Any]) -> str:
    rate, hours = report["rate"], report["duration"] / 3600
    length = f"{hours:.3g} h" if hours >= 1 else f"{60 * hours:.3g} min"
    return f"{rate:.3g} g/s ({3.6 * rate:.3g} kg/h) that last {length}"


def headline(report: dict[str, Any]) -> str:
    count, present = report["sensors"], report["present"]
    who = f"{count} sensor{'s' * (count != 1)}"
    if present:
        who = f"{who} beside the {present} there" if count else f"The {present} there"
    return f"{who} would catch {share_text(report['share_caught'])} of leaks"


def summary_text(plan: SensorPlan) -> str:
    report = plan.report
    lines = [f"{headline(report)} of {leak_text(report)}."]
    if np.isfinite(report["position_error"]):
        lines.append(
            f"One is caught after {report['minutes_to_catch']:.0f} minutes on average, and placed "
            f"within about {report['position_error']:.0f} m."
        )
    lines += [f"Places: {', '.join(plan.sensors)}"] * bool(plan.chosen)
    lines += ["sensors  caught"]
    lines += [f"{e['sensors']:<9}{share_text(e['share_caught'])}" for e in report["by_count"]]
    return "\n".join(lines)
