"""How the readings of given emissions change with the air: one forward run, and its tangents."""

from collections.abc import Sequence

import numpy as np

from ....discrete.model import DiscreteTransport
from ....discrete.observations import Observations
from ..protocol import AIR_PARAMETERS, LAG, MIXING, SPEED, TURN, Emission
from .adjoint_step import AdjointStep
from .region import MeshRegion

FAINT = 0.02  # of the typical reading, below which a relative change means little


def air_sensitivities(
    model: DiscreteTransport,
    step: AdjointStep,
    seen: Observations,
    region: MeshRegion,
    emissions: Sequence[Emission],
    can_turn: bool,
) -> np.ndarray:
    """(air, steps, sensors): the derivatives of the readings' logarithms."""
    sensors, steps = seen.data.shape
    substeps, theta, algebra = model.time.steps // steps, model.balance.implicitness, step.algebra
    changes = _changes(model, step, can_turn)
    weights = [region.interpolation(each.points) for each in emissions]
    scale = max(each.rates.max() for each in emissions)

    # Column 0 is the concentration, and the next three are its derivatives.
    state, load, mean, product = (algebra.new_values() for _ in range(4))
    largest, read = algebra.kernels.zeros(algebra.width), np.zeros((steps, sensors, 4))
    for number in range(steps):
        source, rows = np.zeros(len(region.points)), seen.rows_at(number)[:, region.order]
        for each, own in zip(emissions, weights, strict=True):
            row = slice(*own.indptr[min(number, own.shape[0] - 1) :][:2])
            source[region.kept[own.indices[row]]] += each.rates[number] / scale * own.data[row]
        for fine in range(number * substeps, (number + 1) * substeps):
            solver, previous = step.forward(fine)
            earlier = state.copy()
            algebra.multiply(previous, earlier, load)
            load[:, 0] += source
            load[region.is_fixed] = 0
            solver.solve(load, state, largest)
            np.add(theta * state, (1 - theta) * earlier, out=mean)
            for column, (series, matrices) in changes.items():
                algebra.multiply(series[:, fine].astype(matrices.dtype) @ matrices, mean, product)
                load[:, 1 + column] -= model.time.step * product[:, 0]
            load[region.is_fixed] = 0
            solver.solve(load, state, largest)
            state[region.is_fixed] = 0
            read[number] += rows @ (theta * state[:, :4] + (1 - theta) * earlier[:, :4])

    values, derivatives = read[..., 0], np.zeros((AIR_PARAMETERS, steps, sensors))
    derivatives[[TURN, SPEED, MIXING]] = np.moveaxis(read[..., 1:], 2, 0)
    derivatives[LAG] = -np.gradient(values, axis=0) if steps > 1 else 0
    floor = FAINT**2 * np.mean(values**2) + 1e-300
    return derivatives * np.maximum(values, 0) / (values**2 + floor)


def _changes(
    model: DiscreteTransport, step: AdjointStep, can_turn: bool
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """The transport's derivative by each part of the air: (modes, steps) and (modes, entries)."""
    tangents = model.factored.tangents
    forms = {MIXING: tangents["mixing"], SPEED: tangents["speed"]}
    forms[TURN] = tangents["turn"] if can_turn else []
    return {
        part: (
            np.array([series for series, _ in modes]),
            np.array([step.values(model.matrix(form).data) for _, form in modes]),
        )
        for part, modes in forms.items()
        if modes
    }
