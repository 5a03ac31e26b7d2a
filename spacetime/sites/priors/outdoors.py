"""The priors of an open site, and of one among buildings. Lengths are metres."""

import numpy as np

from ..dispersion.buildings.dispersion import AmongBuildings
from ..dispersion.ground import Ground
from ..dispersion.open_air import DRIFT, SEGMENT, OpenAir
from ..dispersion.protocol import DEPTH
from .protocol import AirPrior, ErrorPrior, ErrorSizes, Priors

# docs/model.md gives the origin of each constant.
MOUNTINGS = tuple(np.radians([45, -45, 90, -90, 180]))
LAG_SPREAD, TIMING, ERROR_MEMORY = 15.0, 30.0, 300.0  # seconds
LIGHT_WIND = 2.0  # m/s, below which a direction says ever less
BEAM_ERRORS = 0.5  # times those of a point sensor: a beam averages over eddies
EDDY = 0.15  # of the distance from a source: the size of what point sensors share
OFF_SITE = 0.1  # the share of sources that are beyond the fence
HEIGHT_SPREAD = 2.5  # of an unlisted leak
WAKE = np.array([1.8, 1.8, 0.3])  # by which the flow round equipment shifts a plume
# The deviation by which a computed flow misplaces a plume's start, in heights of the buildings.
FLOW_SHIFT = np.array([0.22, 0.22, 0.1])


def open_priors(dispersion: OpenAir, unlisted: float = 1.0) -> Priors:
    """`unlisted` is the share of the site's leaks that are at no listed equipment."""
    step, region = dispersion.step, dispersion.region
    is_beam = 2 * dispersion.half_lengths > SEGMENT
    # Sensors at about one height cannot show a plume's depth. If it were fitted, it would follow
    # the model's errors and take every rate along. So it goes with the width, and is in `scale`.
    air = AirPrior(
        site=np.array([np.radians(5), 0.1, 0.3, 0, LAG_SPREAD / step]),
        freedom=30.0,
        span=np.array([0, 0, 0.3, 0, 0]),
        mountings=MOUNTINGS,
    )
    in_light_wind = np.hypot(1, LIGHT_WIND / np.hypot(dispersion.speeds, DRIFT))
    errors = ErrorPrior(
        typical=ErrorSizes(0.25, 0.2, 0.1, 0.1, TIMING / step, 1.0),
        spreads=ErrorSizes(*[0.2] * 6),
        memory=ERROR_MEMORY / step,
        is_skewed=True,
        starts_clean=False,
        unsteadiness=np.outer(in_light_wind, np.where(is_beam, BEAM_ERRORS, 1.0)),
        area=3.0,  # a real one is no round Gaussian
        gain=0.15,
        faint_gain=0.0,
        bearing=np.radians(3),
        reach=region.extent / 4,
        eddy=np.where(is_beam, 0.0, EDDY),
        shift=0.04,
        scale=0.2,
        caution=1.0,
        noise_caution=2.0,
    )
    roof = None
    if isinstance(dispersion, AmongBuildings):
        roof, air.site[DEPTH], air.span[DEPTH] = dispersion.library.winds.grid.roof_height, 0.5, 0.2
        errors = errors._replace(typical=errors.typical._replace(lasting=0.25))
    place = OnTheGround(region, roof, unlisted)
    return Priors(air, errors, place, moving_cost=25.0, area_cost=4.0)


class OnTheGround:
    """`roof` is the height of the buildings, if there are any."""

    equipment = np.array([1.2, 1.2, 0.2])

    def __init__(self, region: Ground, roof: float | None, unlisted: float) -> None:
        # A list of the site's equipment makes a neighbour no less likely.
        self._off_site = OFF_SITE / unlisted
        self._region, height = region, region.upper[2] - region.lower[2]
        self._depth = min(height, 1.7 * HEIGHT_SPREAD)
        self._displacement = np.hypot(WAKE, FLOW_SHIFT * (roof or 0))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Beyond the fence, each doubling of the distance is as likely as the last."""
        region, flat = self._region, points[:, :2]
        squares = np.sum((flat - region.centre) ** 2, axis=1) + region.radius**2 / 4
        beyond = self._off_site / (2 * np.pi * np.log(2 * region.farthest) * squares)
        # The fence is soft, so that a fit feels it.
        outside = np.maximum(abs(flat - region.centre) - region.half, 0)
        edge = np.clip(flat, *(region.centre + 0.999 * sign * region.half for sign in (-1, 1)))
        share = region.is_on_site(edge) / (1 + np.sum(outside**2, 1) / region.resolution**2) ** 2
        level = beyond + share * (1 - OFF_SITE) / region.area
        rises = (points[:, 2] - region.usual_heights(points)) / HEIGHT_SPREAD
        return np.log(level / self._depth) - rises**2 / 2

    def height(self, point: np.ndarray) -> tuple[float, float]:
        return float(self._region.usual_heights(point[None])[0]), HEIGHT_SPREAD

    def displacement(self, point: np.ndarray) -> np.ndarray:
        return self._displacement
