"""How much stabilisation a flow needs on its mesh and time grid.

In space it is SUPG (Brooks and Hughes, Comput. Methods Appl. Mech. Eng. 32, 1982), and in time the
theta rule.
"""

import numpy as np

from ..forms.equations import CRANK_NICOLSON
from ..forms.terms import Mode
from ..problem.simplices import hat_gradients
from .space import Space
from .varying import Varying

# Rounding must not switch SUPG on at a cell Peclet number of exactly 1.
CRITICAL_PECLET = 1 + 1e-9


def streamline_time(space: Space, diffusivity: Varying, velocity: Varying) -> Mode | None:
    """SUPG's tau = h / (2 |v|) max(0, 1 - 1 / Pe), with Pe = |v| h / (2 a); None if always zero.

    h and a are taken along the flow. The field is that of the step with the highest Peclet number,
    for the mean of the wind's directions; the series carries it over to the other steps.
    """
    speeds, comm = velocity.sizes, space.comm
    if not speeds.any():
        return None
    relative_peclet = speeds / diffusivity.sizes
    worst = int(relative_peclet.argmax())
    relative_peclet /= relative_peclet[worst]

    is_windy = speeds > 0
    directions = velocity.series[:, is_windy] * speeds[worst] / speeds[is_windy]
    values, vectors = np.linalg.eigh(directions @ directions.T / is_windy.sum())
    # Fields whose outer products sum to the mean of v v^T.
    winds = np.tensordot((vectors * np.sqrt(np.maximum(values, 0))).T, velocity.in_cells, 1)
    speed_squared = np.sum(winds**2, axis=(0, 2))
    along_flow = np.einsum("m...i,...ij,m...j->...", winds, diffusivity.tensors_at(worst), winds)

    gradients = hat_gradients(space.cell_corners())
    squares = sum(np.sum(gradients * wind[:, None], axis=2) ** 2 for wind in winds)
    crossing_rate = np.sqrt(squares).sum(axis=1) / 2  # |v| / h
    tau, peclet = cell_times(speed_squared, crossing_rate, along_flow)
    needs_it = peclet > CRITICAL_PECLET
    if not (count := comm.allreduce(int(needs_it.sum()))):
        return None

    typical = comm.allreduce(peclet[needs_it].sum()) / count
    series = np.zeros(len(speeds))
    upwinding = np.maximum(1 - 1 / (typical * relative_peclet[is_windy]), 0) / (1 - 1 / typical)
    series[is_windy] = upwinding * speeds[worst] / speeds[is_windy]
    return Mode(series, space.cell_field(tau))


def cell_times(
    speed_squared: np.ndarray, crossing_rate: np.ndarray, along_flow: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's tau and Peclet number, from |v|^2, |v| / h and v . a v."""
    with np.errstate(divide="ignore", invalid="ignore"):
        peclet = speed_squared**2 / (2 * crossing_rate * along_flow)
        return np.where(peclet > CRITICAL_PECLET, (1 - 1 / peclet) / (2 * crossing_rate), 0), peclet


def implicitness(cell: float, drift: float) -> float:
    """max(1/2, 1 - 1 / Courant), for air that drifts this far in a step.

    In longer steps Crank-Nicolson's values swing from level to level, and go negative.
    """
    return max(CRANK_NICOLSON, 1 - cell / drift)
