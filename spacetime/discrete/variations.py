"""The transport with another flow or mixing, and how a concentration depends on those."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..forms.equations import transport_terms
from ..problem.meshes import bounds, dimension_of
from ..problem.transport import Transport, varies_in_time
from ..runtime.memory import level_blocks
from ..solvers.tensor.distribution import multiplier, multiply
from ..solvers.tensor.system import tridiagonal
from .model import DiscreteTransport

# In a domain that is narrower than this share of its length, the flow can only follow it.
CHANNEL = 0.1


def variable_parts(model: DiscreteTransport) -> list[str]:
    """Of "turn", "speed" and "mixing", those that this transport has."""
    return [*(["turn"] if can_turn(model) else []), *(["speed"] if model.speed else []), "mixing"]


def can_turn(model: DiscreteTransport) -> bool:
    """Only a level wind of one direction can, where it passes through: any other follows walls."""
    modes, comm = model.velocity.in_cells, model.mesh.comm
    moments = comm.allreduce(np.einsum("mci,mcj->mij", modes, modes))
    passes = model.balance.open_boundaries or comm.allreduce(int(model.is_fixed.any()))
    sides = np.ptp(bounds(model.mesh), axis=0)[:2]
    if len(sides) == 1 or not passes or sides.min() < CHANNEL * sides.max():
        return False
    sizes = np.linalg.eigvalsh(moments)
    return bool((sizes[:, -2] <= 1e-6 * sizes[:, -1]).all() and moments[:, :2, :2].any())


def varied_transport(transport: Transport, changes: Mapping[str, float]) -> Transport:
    """The flow turns anticlockwise by the angle "turn". "speed" and "mixing" are the logarithms of
    factors. Numbers stay numbers, so that no form is compiled again."""
    speed, mixing = (float(np.exp(changes.get(part, 0.0))) for part in ("speed", "mixing"))
    turn, axes = changes.get("turn"), dimension_of(transport.mesh)

    def velocity(given: Any) -> list[Any]:
        parts = [given[axis] for axis in range(axes)]
        if turn is None:
            return _scaled(parts, speed)
        (u, v, *upward), cosine, sine = parts, speed * np.cos(turn), speed * np.sin(turn)
        east, north = _scaled(u, cosine) - _scaled(v, sine), _scaled(u, sine) + _scaled(v, cosine)
        return [east, north, *_scaled(upward, speed)]

    def changed(change: Callable[[Any], Any], value: Any) -> Any:
        return (lambda time: change(value(time))) if varies_in_time(value) else change(value)

    return replace(
        transport,
        velocity=changed(velocity, transport.velocity),
        diffusivity=changed(lambda given: _scaled(given, mixing), transport.diffusivity),
        withdrawal=_scaled(transport.withdrawal, speed),
    )


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, Sequence | np.ndarray):
        return [_scaled(part, factor) for part in value]
    return fd.Constant(factor) * value if isinstance(value, Expr) else float(factor * value)


def tangent_load(model: DiscreteTransport, part: str, concentration: np.ndarray) -> np.ndarray:
    """-(dA/dp) C, for the state equation A and a part p: the load whose solution is dC/dp.

    Both arrays are (owned vertices, levels).
    """
    load, time = np.zeros(concentration.shape), model.time
    for term in transport_terms(model.factored, model.factored.tangents[part]):
        in_time = concentration @ tridiagonal(term.bands(time.step, time.levels - 1)).T
        load -= multiply(model.matrix(term.space), model.vertices, in_time)
    load[model.is_fixed] = 0
    return load


def unresolved(model: DiscreteTransport, concentration: np.ndarray) -> np.ndarray:
    """The concentration's mean under each hat function, less its value at the vertex.

    That is of the order h^2 times its curvature, as is the error of linear elements.
    """
    times, difference = multiplier(model.matrix(model.mass), model.vertices), concentration.copy()
    for block in level_blocks(concentration.shape[1]):
        own = difference[:, block]
        difference[:, block] = times(own) / model.volumes[:, None] - own
    difference[model.is_fixed] = 0
    return difference
