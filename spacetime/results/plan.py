"""A plan of sensors, as plain data."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..runtime.errors import InputError
from .file import RESULT
from .folder import check_writable
from .leaks import LEAKS
from .names import PLAN_VIEWS, written


@dataclass(eq=False, repr=False)
class PlanData:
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
        """The chosen places by name, each as (x, y, z) in metres."""
        return {self.names[k]: self.positions[k] for k in self.chosen}


def check_plan_folder(folder: Path, comm: MPI.Comm, plots: bool, inputs: list[Path]) -> None:
    if comm.bcast(any((folder / name).exists() for name in (LEAKS, RESULT))):
        raise InputError(f"{folder} holds a result, whose report a plan would replace; use another")
    check_writable(folder, comm, written([*PLAN_VIEWS, "report.json"], plots), inputs)
