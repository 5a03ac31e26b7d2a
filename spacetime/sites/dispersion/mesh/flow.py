"""The transport on its mesh, with the air's errors, and in steps short enough to follow it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ....discrete.forward import march_without_source
from ....discrete.model import DiscreteTransport
from ....discrete.observations import Observations
from ....discrete.variations import can_turn, varied_transport
from ....problem.simplices import in_three_axes
from ....problem.time_grid import TimeGrid
from ....problem.transport import Transport
from ..protocol import AIR_PARAMETERS, MIXING, SPEED, TURN, Emission
from .adjoint_step import AdjointStep
from .footprints import Footprints
from .marching import find_footprints
from .region import MeshRegion
from .tangent import air_sensitivities

TOLERANCE = 7e-4  # of each adjoint step. What this loses is far below the mesh's error.
# Cells that the air may cross in a step. In longer steps the scheme smears a plume along the wind.
LONGEST_DRIFT, MOST_SUBSTEPS = 2.6, 8
THINNEST = 0.7  # cells: the deviation of the thinnest plume that the mesh follows


class Flow:
    """`seen` are the readings on the user's steps, each of which is `substeps` of the model's."""

    def __init__(
        self,
        transport: Transport,
        model: DiscreteTransport,
        seen: Observations,
        may_divide: bool = True,
    ) -> None:
        self._transport, self.seen, self.time = transport, seen, model.time
        self.air, self.speed = np.zeros(AIR_PARAMETERS), model.speed
        self._diffusivities = model.mean_diffusivities()
        # Air that crosses the whole mesh within a step leaves a steady plume, which any step gives.
        is_steady = self.speed * model.time.step > model.extent
        self._wanted = (
            1
            if is_steady or not may_divide
            else max(int(np.ceil(model.courant / LONGEST_DRIFT)), 1)
        )
        self._step: AdjointStep | None = None
        self.substeps = min(self._wanted, MOST_SUBSTEPS)
        self.model = model if self.substeps == 1 else self._in_substeps(transport)

    @cached_property
    def can_turn(self) -> bool:
        return can_turn(self.model)

    def with_air(self, air: np.ndarray) -> "Flow":
        changes = {"speed": air[SPEED], "mixing": air[MIXING]}
        transport = varied_transport(
            self._transport, changes | ({"turn": air[TURN]} if self.can_turn else {})
        )
        other = object.__new__(Flow)
        vars(other).update(vars(self), model=self._in_substeps(transport), _step=None)
        other.air = air * np.isin(np.arange(AIR_PARAMETERS), [TURN, SPEED, MIXING])
        return other

    def footprints(self, region: MeshRegion, tolerance: float = TOLERANCE) -> Footprints:
        return find_footprints(self.model, self.seen, region, tolerance)

    def sensitivities(self, region: MeshRegion, emissions: Sequence[Emission]) -> np.ndarray:
        self._step = self._step or AdjointStep(self.model, region, 10 * TOLERANCE)
        return air_sensitivities(
            self.model, self._step, self.seen, region, emissions, self.can_turn
        )

    def without_source(self) -> np.ndarray:
        """(steps, sensors): what the initial and boundary values alone would give."""
        if (levels := march_without_source(self.model)) is None:
            return np.zeros(self.seen.data.T.shape)
        theta = self.model.balance.implicitness
        means = theta * levels[:, 1:] + (1 - theta) * levels[:, :-1]
        means = means.reshape(len(means), -1, self.substeps).mean(axis=2)
        return np.nan_to_num(self.seen.of_step_means(means)).T

    def sensor_paths(self, region: MeshRegion) -> np.ndarray:
        """(steps, sensors, 3)"""
        points = region.points[np.argsort(region.order)]
        rows = [self.seen.rows_at(step) for step in range(self.time.steps)]
        is_placed = np.array([np.diff(each.indptr) > 0 for each in rows])[..., None]
        listed = in_three_axes(self.seen.readings.positions)
        return np.where(is_placed, [each @ points for each in rows], listed)

    def plume_widths(self, distances: np.ndarray) -> np.ndarray:
        """(..., axes): the deviations sqrt(2 K t) of a plume that has come so far."""
        ages = np.minimum(distances / max(self.speed, 1e-300), self.time.end - self.time.start)
        return np.sqrt(2 * np.multiply.outer(ages, self._diffusivities * np.exp(self.air[MIXING])))

    def doubts(
        self, region: MeshRegion, sensors: np.ndarray, emissions: Sequence[Emission]
    ) -> list[str]:
        model, found = self.model, []
        if self._wanted > self.substeps:
            found.append(
                f"the steps are too long for this answer: the air crosses "
                f"{model.courant * self.substeps:.0f} cells in one. Use "
                f"{-(-self._wanted // self.substeps) * self.time.steps} steps or more."
            )
        for emission in emissions:
            place = emission.points.mean(axis=0)
            distance = np.sort(np.linalg.norm(sensors - place, axis=1))[:2].mean()
            widths = np.hypot(self.plume_widths(distance), emission.size) / region.spacing_at(place)
            if widths.min() < THINNEST:
                found.append(
                    f"the cells are too coarse for this answer: at the nearest sensors a plume's "
                    f"deviation along {'xyz'[widths.argmin()]} is {widths.min():.1g} of a cell. "
                    "Refine the mesh; the intervals do not allow for all of that error."
                )
                break
        return found

    def _in_substeps(self, transport: Transport) -> DiscreteTransport:
        time = self.time
        return DiscreteTransport(
            transport, TimeGrid(time.start, time.end, time.steps * self.substeps)
        )
