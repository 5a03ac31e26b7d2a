"""What the readings tell of the flow and the mixing, when the source is a field."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft
from scipy.linalg import orth

from ..discrete.optimality import DiscreteProblem
from ..discrete.variations import tangent_load, unresolved
from ..problem.regularisation import Regularisation
from ..runtime.errors import ConvergenceError
from .corrections import Corrections
from .hessian import InverseHessian, Response
from .system_solver import SystemSolver

TOLERANCE = 1e-3


def can_tell(asked: Regularisation) -> bool:
    """A source of either sign, anywhere, explains any concentration in any flow."""
    return asked.nonnegative or asked.region is not None or asked.recover in ("initial", "flux")


def tangent_fields(
    solver: SystemSolver, concentration: np.ndarray, parts: Sequence[str]
) -> Iterator[Response]:
    """For each part and then the mesh: how the fitted fields change with it. Each is one solve."""
    inverse, model = InverseHessian(solver, TOLERANCE), solver.discrete.model
    for part in parts:
        yield inverse.times(0.0, state_load=tangent_load(model, part, concentration))
    yield inverse.times(0.0, data=-mesh_errors(solver.discrete, concentration))


def mesh_errors(discrete: DiscreteProblem, concentration: np.ndarray) -> np.ndarray:
    """(sensors, steps): about what the mesh takes from the modelled data."""
    return discrete.observations.modelled(unresolved(discrete.model, concentration))


def next_step(
    solver: SystemSolver, concentration: np.ndarray, corrections: Corrections
) -> np.ndarray:
    """The same on every rank. If a solve fails there is none, and the doubt is the prior's."""
    try:
        step = corrections.step(*_whitened_tangents(solver, concentration, corrections.parts))
    except ConvergenceError:
        corrections.covariance, step = np.diag(corrections.deviations**2), 0 * corrections.values
    return solver.discrete.model.mesh.comm.bcast(step)


def _whitened_tangents(
    solver: SystemSolver, concentration: np.ndarray, parts: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the data, and the residuals, as `Corrections.step` takes them.

    Less mixing lets a smoother source fit, and a slower flow a weaker one. Either would seem better
    for the penalty's sake alone. So the tangents lose what a change of the penalty would do to the
    residuals, and what the penalty leaves of the modelled data. They also lose what another decay
    would do, which is often a guess, and would pass for another speed.
    """
    discrete, inverse = solver.discrete, InverseHessian(solver, TOLERANCE)
    seen, residuals = (
        discrete.observations,
        discrete.residuals(concentration, discrete.observations.data),
    )
    factors = np.sqrt(seen.sensor_weights / _lasting_variance(discrete, residuals))

    def whitened(*columns: np.ndarray) -> np.ndarray:
        return np.transpose([(factors * (c - seen.offsets(c)))[seen.means.exists] for c in columns])

    changes = [seen.modelled(f.concentration) for f in tangent_fields(solver, concentration, parts)]
    changes[-1] += mesh_errors(discrete, concentration)
    modelled = seen.modelled(concentration)
    again, kept = (
        seen.modelled(inverse.times(0.0, data=d).concentration) for d in (residuals, modelled)
    )
    others = [again, modelled - kept]
    if discrete.model.balance.decay is not None:
        load = tangent_load(discrete.model, "decay", concentration)
        others.append(seen.modelled(inverse.times(0.0, state_load=load).concentration))
    tangents, untold = whitened(*changes), orth(whitened(*others))
    return tangents - untold @ (untold.T @ tangents), whitened(residuals)[:, 0]


def _lasting_variance(discrete: DiscreteProblem, residuals: np.ndarray) -> float:
    """The weighted residuals' variance, times the steps for which one is correlated.

    The autocovariances are summed while they stay above zero (Geyer, Stat. Sci. 7, 1992).
    """
    seen = discrete.observations
    values, steps = np.sqrt(seen.sensor_weights) * np.nan_to_num(residuals), residuals.shape[1]
    power = np.sum(abs(fft.rfft(values, 2 * steps)) ** 2, axis=0)
    covariances = fft.irfft(power, 2 * steps)[:steps] / seen.means.exists.sum()
    lasting = 2 * covariances[np.minimum.accumulate(covariances) > 0].sum() - covariances[0]
    return max(lasting, seen.stated_variance(), np.finfo(float).tiny)
