"""Between WGS 84 degrees and metres east and north of a centre."""

import numpy as np


def project(
    centre: tuple[float, float], first: np.ndarray, second: np.ndarray, inverse: bool = False
) -> np.ndarray:
    """From longitudes and latitudes to x and y, as rows, or back. North at the centre is +y."""
    from pyproj import Proj  # here, because most cases are in metres

    plane = Proj(proj="aeqd", lon_0=centre[0], lat_0=centre[1], ellps="WGS84")
    return np.array(plane(np.asarray(first).tolist(), np.asarray(second).tolist(), inverse=inverse))
