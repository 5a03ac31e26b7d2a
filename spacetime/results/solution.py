"""The outcome of an inversion, fresh or read from its file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from ..problem.lattice import lattice_shape
from ..runtime.checks import check_choice
from ..runtime.errors import on_first_rank
from ..runtime.timing import costs
from .file import FIELDS, SensorFit
from .instruments import Instruments
from .layouts import Layout
from .places import Places
from .tracks import Tracker

if TYPE_CHECKING:
    import firedrake as fd

    from ..problem.statement import Problem

# Sensors barely see a place whose sensitivity is below this share of the usual one at a sensor.
BARELY_SEEN = 0.25
MUCH_UNSEEN, MUCH_UNEXPLAINED, COARSE_MESH = 0.25, 0.1, 0.1


def unread_warning(times: np.ndarray, fit: SensorFit) -> str | None:
    if fit.last_level >= len(times) - 1:
        return None
    return (
        f"the readings end by t = {times[fit.last_level]:.10g} of {times[-1]:.10g}. The source "
        "after that is the penalty's guess, and is not counted as emitted"
    )


def unseen_warning(report: Mapping[str, Any]) -> str | None:
    if (share := report.get("unseen_share") or 0) < MUCH_UNSEEN:
        return None
    return (
        f"{share:.0%} of the source lies where the sensors barely see, so the penalty decides it. "
        "For a few point leaks, use spacetime locate"
    )


def model_warnings(report: Mapping[str, Any]) -> list[str]:
    found = []
    if (share := report.get("mesh_error") or 0) > COARSE_MESH:
        found.append(
            f"the mesh is too coarse for this plume: its error at the sensors is about "
            f"{share:.0%}. That widens the intervals, so refine it"
        )
    if (share := report.get("unexplained_share") or 0) > MUCH_UNEXPLAINED:
        found.append(
            f"the listed places leave {share:.0%} of the readings' sum of squares unexplained, so "
            "a place may be missing, or the transport may be wrong"
        )
    return found


def all_warnings(
    times: np.ndarray, fit: SensorFit, report: Mapping[str, Any], places: Places | None
) -> list[str]:
    of_source = places.warnings() if places else [unseen_warning(report)]
    return list(filter(None, [unread_warning(times, fit), *of_source, *model_warnings(report)]))


@dataclass(eq=False, repr=False)
class Solution:
    """The recovered source, and how the solve went. Whatever is computed on demand is collective.

    `source`, `concentration` and `adjoint` are arrays of (owned vertices, time levels). `problem`
    has the weights that were used, and is None for a result from a file.
    """

    layout: Layout
    times: np.ndarray
    concentration: np.ndarray
    adjoint: np.ndarray
    source: np.ndarray
    sensors: SensorFit
    settings: dict[str, Any]
    figures: dict[str, Any]  # of the report, as far as they are known
    seconds: dict[str, float]
    # It takes a backward march, which not every caller needs.
    find_sensitivity: Callable[[], np.ndarray]
    problem: "Problem | None" = None
    is_interrupted: bool = False
    rate_bounds: np.ndarray | None = None  # (2, levels): the 90% band of `rates`
    instruments: Instruments | None = None  # older files have none
    may_emit: np.ndarray | None = None  # for each owned vertex, if the source had a region
    determined: np.ndarray | None = None  # for each owned vertex, with the intervals of a field
    flux: np.ndarray | None = None  # like `source`, but for a unit of area, if that was recovered
    places: Places | None = None  # if they were listed

    @property
    def converged(self) -> bool:
        """Whether the solve reached its tolerance."""
        return self.figures["converged"]

    @property
    def is_steady(self) -> bool:
        return len(self.times) == 1

    @property
    def iterations(self) -> int:
        """Those of the last solve."""
        return self.figures["iterations"]

    @property
    def residual(self) -> float:
        """The true residual over the right-hand side."""
        return self.figures["residual"]

    @property
    def report(self) -> dict[str, Any]:
        """The content of report.json, such as `amount`, `amount_low` and `amount_high`."""
        figures = self.figures
        if "seconds" not in figures:
            norms = {f"{field}_norm": self.norm(getattr(self, field)) for field in FIELDS}
            figures = figures | norms | self.costs()
        return figures | self.place_figures

    @property
    def place_figures(self) -> dict[str, Any]:
        if self.places is None:
            return {}
        return {"places": self.places.rows("rate" if self.is_steady else "amount")}

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """For each owned vertex, what a steady source of unit rate there adds to the readings."""
        return self.find_sensitivity()

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each owned vertex's share of the mesh. `volumes @ source` is this rank's emission."""
        return self.layout.mass.sum(axis=1)

    @cached_property
    def rates(self) -> np.ndarray:
        """For each level, the integral of the source over the mesh."""
        return self.layout.comm.allreduce(self.volumes @ self.source)

    @property
    def counted_durations(self) -> np.ndarray:
        """The amount is `rates` times these, by the trapezoidal rule up to the last reading.

        A steady result counts for a unit of time.
        """
        if self.is_steady:
            return np.ones(1)
        steps = np.diff(self.times) * (np.arange(len(self.times) - 1) < self.sensors.last_level)
        return (np.append(steps, 0) + np.append(0, steps)) / 2

    @property
    def mesh(self) -> "fd.MeshGeometry":
        """The Firedrake mesh."""
        return self.layout.mesh

    @cached_property
    def vertices(self) -> np.ndarray:
        """All of them as (vertices, axes), in the order of the file."""
        return self.layout.comm.bcast(self.layout.gathered.vertices)

    @cached_property
    def cells(self) -> np.ndarray:
        """Numbers of rows of `vertices`, as (cells, corners)."""
        return self.layout.comm.bcast(self.layout.gathered.cells)

    @cached_property
    def owned(self) -> np.ndarray | slice:
        """The rows of `vertices` that this rank holds."""
        return self.layout.gathered.rows

    @cached_property
    def tracks(self) -> np.ndarray:
        """The rows of tracks.csv, by column name."""
        whole, comm = self.layout.gathered, self.layout.comm
        source = np.nan_to_num(self.source, posinf=0, neginf=0)
        highest = max(comm.allgather(source.max(initial=0)))
        mesh, levels, last = (whole.vertices, whole.cells), [], self.sensors.last_level
        tracker: Any = None if comm.rank else Tracker(*mesh, lattice_shape(*mesh), highest)
        for values in map(whole.gather, source.T):
            on_first_rank(comm, lambda v=values: levels.append(tracker.survey(v)))  # type: ignore[misc]
        return on_first_rank(comm, lambda: tracker.emissions(self.times, levels, last).tracks)

    def function(self, field: str, level: int) -> "fd.Function":
        """The field "source", "concentration" or "adjoint" at one level, on `mesh`."""
        import firedrake as fd

        check_choice("the field", field, FIELDS)
        function = fd.Function(fd.FunctionSpace(self.mesh, "CG", 1), name=field)
        values = self.layout.on_mesh(getattr(self, field)[:, [level]], self.mesh)
        function.dat.data_wo[:] = np.ravel(values)  # type: ignore[arg-type]
        return function

    def norm(self, values: np.ndarray) -> float:
        """The L2 norm in space and time of an array like `source`."""
        from ..solvers.tensor.distribution import Distribution, level_products  # they start PETSc

        comm = self.layout.comm
        vertices = Distribution.from_owned(comm, len(values))
        squares, products = level_products(self.layout.mass, vertices, values)
        in_steps = np.diff(self.times) @ (squares[:-1] + products + squares[1:]) / 3
        own = squares[0] if self.is_steady else in_steps
        return float(np.sqrt(max(comm.allreduce(own), 0.0)))

    def unseen_share(self, sensitivity: np.ndarray) -> float | None:
        """The share of all that is emitted or taken away where the sensors barely see."""
        whole, comm = self.layout.gathered, self.layout.comm
        amounts = whole.gather(self.volumes * (abs(self.source) @ self.counted_durations))
        sensitivity = whole.gather(sensitivity)

        def share() -> float | None:
            if not (np.isfinite(sensitivity).all() and 0 < amounts.sum() < np.inf):
                return None
            at_sensors = sensitivity[KDTree(whole.vertices).query(self.sensors.positions)[1]]
            return amounts[sensitivity < BARELY_SEEN * np.median(at_sensors)].sum() / amounts.sum()

        return on_first_rank(comm, share)

    def costs(self, output: float = 0.0) -> dict[str, Any]:
        """The report's memory and seconds, if writing took this long."""
        seconds = {"mesh": 0.0, "data": 0.0, **self.seconds, "output": output}
        return costs(seconds, self.layout.comm)

    def relative_error(self, true_source: np.ndarray) -> float | None:
        """`norm(source - true_source) / norm(true_source)`, or None if the true source is zero."""
        size = self.norm(true_source)
        return self.norm(self.source - true_source) / size if size else None
