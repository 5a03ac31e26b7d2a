"""Where a source may be."""

from typing import Any

import numpy as np
import ufl

from ..problem.boxes import box_corners
from ..problem.meshes import bounds
from ..runtime.errors import InputError
from .model import DiscreteTransport

# A vertex this share of the mesh's size beyond a box is on it.
ON_BOX = 1e-9


def vertices_inside(region: Any, model: DiscreteTransport) -> np.ndarray:
    """For each owned vertex, whether it is in the region."""
    points = model.mesh.coordinates.dat.data_ro
    if region is None:
        return np.ones(len(points), bool)
    if isinstance(region, ufl.classes.Condition):
        inside = model.interpolator("the region", ufl.conditional(region, 1.0, 0.0))(0.0) > 0.5
    else:
        lower, upper = box_corners(region)
        margin = ON_BOX * np.ptp(bounds(model.mesh), axis=0)
        inside = np.all((points >= lower - margin) & (points <= upper + margin), axis=1)
    if not model.mesh.comm.allreduce(int(inside.sum())):
        raise InputError("the region holds no vertex of the mesh")
    return inside
