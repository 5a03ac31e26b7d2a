"""How well the sensors see each place."""

import numpy as np

from .model import DiscreteTransport
from .step_matrices import StepMatrices

TOLERANCE = {"ksp_rtol": 1e-7}


def sensitivity(model: DiscreteTransport, near: np.ndarray, read: np.ndarray) -> np.ndarray:
    """For each owned vertex, what a steady point source of unit rate there adds to the readings.

    That is the concentration summed over the sensors, with their weights, and averaged over time.
    One backward march gives it for all vertices. The sensors read the vertices `near` with the
    weights `read`, (vertices, steps).
    """
    steps = model.time.steps
    theta = model.balance.implicitness
    loads = (theta * read + (1 - theta) * np.pad(read[:, 1:], [(0, 0), (0, 1)])) / steps

    step = StepMatrices(model, TOLERANCE, transposed=True)
    adjoint, carried = step.current.createVecs()
    total, zeros = adjoint.duplicate(), np.zeros(model.vertices.owned)
    for number in reversed(range(steps)):
        step.move_to(number)
        load = -carried.array_r
        load[near] += loads[:, number]
        step.solve(load, zeros, adjoint)
        step.previous.mult(adjoint, carried)
        step.from_source.multAdd(adjoint, total, total)
    # A steady source has the same value at both ends of a step.
    return -2 * total.array_r / model.volumes
