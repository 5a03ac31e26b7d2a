"""The priors of a problem on a mesh."""

import numpy as np

from ...problem.simplices import in_three_axes
from ..dispersion.mesh.dispersion import NEAR
from ..dispersion.mesh.flow import Flow
from ..dispersion.mesh.region import MeshRegion
from ..dispersion.protocol import AIR_PARAMETERS
from .protocol import AirPrior, ErrorPrior, ErrorSizes, Priors

# docs/model.md gives the origin of each constant.
CANDIDATE_SIZE = 0.25  # of a cell
# Of a cell: the part of the mesh's error that all sensors share, which looks like a shift.
DISPLACEMENT = np.array([0.12, 0.12, 0.17])


def mesh_priors(flow: Flow, region: MeshRegion) -> Priors:
    is_free = np.array([flow.can_turn, flow.speed > 0, True, False, True])
    air = AirPrior(
        site=np.array([np.radians(0.5), 0.008, 0.015, 0, 0.015]) * is_free,
        freedom=2.0,
        span=np.zeros(AIR_PARAMETERS),
    )
    errors = ErrorPrior(
        typical=ErrorSizes(0.005, 0.005, 0.02, 0.02, 0.1, 1.0),
        spreads=ErrorSizes(1.0, 1.0, 0.5, 0.4, 0.5, 0.3),
        memory=8.0,
        is_skewed=False,
        starts_clean=True,
        unsteadiness=1.0,
        area=1.0,
        gain=0.04,
        faint_gain=0.08,
        bearing=np.radians(0.5),
        reach=NEAR * region.resolution,
        eddy=0.0,
        shift=0.0,
        scale=0.06,
        caution=3.0,
        noise_caution=1.0,
    )
    return Priors(air, errors, InTheMesh(region), moving_cost=5.0, area_cost=8.0)


class InTheMesh:
    """Even in the region."""

    def __init__(self, region: MeshRegion) -> None:
        self._region, sheet = region, region.sheet[region.dimension :]
        self._volume = region.volumes[region.is_allowed].sum() * sheet.prod()
        self.equipment = np.full(3, CANDIDATE_SIZE * region.resolution)
        self.equipment[region.dimension :] = sheet / np.sqrt(2 * np.pi)  # as dense as the sheet

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.full(len(points), -np.log(self._volume))

    def height(self, point: np.ndarray) -> None:
        return None

    def displacement(self, point: np.ndarray) -> np.ndarray:
        return DISPLACEMENT * (in_three_axes(self._region.spacing_at(point)) + self._region.sheet)
