"""Marching backward: how well the sensors see each place, and any other gradient."""

import numpy as np

from ..runtime.progress import with_progress
from .model import DiscreteTransport
from .step_matrices import StepMatrices
from .windows import Windows, suits_windows

# Each leaves errors of about 1e-6 of the largest value.
TOLERANCE, WINDOW_TOLERANCE = 1e-7, 1e-5
DOING = "Finding the sensitivity"


def sensitivity(model: DiscreteTransport, near: np.ndarray, read: np.ndarray) -> np.ndarray:
    """For each owned vertex, what a steady point source of unit rate there adds to the readings.

    That is the concentration summed over the sensors, with their weights, and averaged over time.
    One backward march gives it for all vertices. The sensors read the vertices `near` with the
    weights `read`, (vertices, steps).
    """
    steps = model.time.steps
    theta = model.balance.implicitness
    loads = (theta * read + (1 - theta) * np.pad(read[:, 1:], [(0, 0), (0, 1)])) / steps
    total = _by_windows(model, near, loads) if suits_windows(model, None) else None
    # A steady source has the same value at both ends of a step.
    return -2 * (_by_steps(model, near, loads) if total is None else total) / model.volumes


def gradients(model: DiscreteTransport, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of sum(weights * C) over vertices and levels, by the source and by the initial values."""
    step = StepMatrices(model, None, transposed=True)
    adjoint, product = step.current.createVecs()
    if model.time.is_steady:
        step.solve(weights[:, 0], np.zeros(len(weights)), adjoint)
        return -2 * (step.from_source * adjoint).array_r[:, None], np.zeros(len(weights))
    by_source, later = np.zeros(weights.shape), weights[:, -1]
    for number in reversed(range(model.time.steps)):
        step.move_to(number)
        step.solve(later, np.zeros(len(later)), adjoint)
        step.from_source.mult(adjoint, product)
        by_source[:, number : number + 2] -= product.array_r[:, None]
        step.previous.mult(adjoint, product)
        later = weights[:, number] - product.array_r
    return by_source, later


def _by_windows(model: DiscreteTransport, near: np.ndarray, loads: np.ndarray) -> np.ndarray | None:
    total, last = np.zeros((2, model.vertices.owned))
    with Windows(model, WINDOW_TOLERANCE, DOING, transposed=True) as windows:
        for window in windows:
            load = windows.new_load()
            load[near, : len(window)] = loads[:, ::-1][:, window]
            adjoints = windows.solve(window, last, load, 0 * load[model.is_fixed, : len(window)])
            if adjoints is None:
                return None
            total += windows.from_source_summed(window, adjoints)
            last = adjoints[:, -1].copy()
    return total


def _by_steps(model: DiscreteTransport, near: np.ndarray, loads: np.ndarray) -> np.ndarray:
    step = StepMatrices(model, {"ksp_rtol": TOLERANCE}, transposed=True)
    adjoint, carried = step.current.createVecs()
    total, zeros = adjoint.duplicate(), np.zeros(model.vertices.owned)
    for number in with_progress(range(model.time.steps)[::-1], DOING, model.mesh.comm):
        step.move_to(number)
        load = -carried.array_r
        load[near] += loads[:, number]
        step.solve(load, zeros, adjoint)
        step.previous.mult(adjoint, carried)
        step.from_source.multAdd(adjoint, total, total)
    return total.array_r.copy()
