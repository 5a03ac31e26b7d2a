"""The forward problem: concentrations and readings from a given source."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .assembly import spatial_matrix
from .discrete_transport import DiscreteTransport
from .errors import ConvergenceError, InputError, check_number, check_whole_number
from .forms.equations import state_equation
from .forms.terms import Term, Unknown
from .krylov import configured_solver, stop_reason
from .readings import Readings, sensor_positions
from .sensors import evaluation_matrix
from .time_grid import TimeGrid
from .transport import InSpaceAndTime, Transport

# Tight enough that readings agree on any number of ranks far below any noise.
STEP_SOLVER = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-11,
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
}


def march(
    transport: Transport,
    time: TimeGrid,
    source: InSpaceAndTime | np.ndarray,
    *,
    solver_parameters: Mapping[str, object] | None = None,
) -> Iterator[fd.Function]:
    """Yields the concentration at each time level, from the first, by Crank-Nicolson steps.

    `source` is a coefficient as in `Transport`, or its values as (owned vertices, levels).
    The steps' PETSc options have the prefix ``forward_``.
    """
    return _march(DiscreteTransport(transport), time, source, solver_parameters)


def _march(
    model: DiscreteTransport,
    time: TimeGrid,
    source: InSpaceAndTime | np.ndarray,
    solver_parameters: Mapping[str, object] | None,
) -> Iterator[fd.Function]:
    source_at = _source_by_level(model, time, source)
    terms = state_equation(model.mass, model.transport)
    previous, current = (_band(model, terms, time, Unknown.CONCENTRATION, band) for band in (0, 1))
    from_source = [_band(model, terms, time, Unknown.SOURCE, band) for band in (0, 1)]

    # Rows of given values take the size of the others, so that the tolerance means the same in all.
    scale = current.norm(PETSc.NormType.INFINITY)
    fixed = np.flatnonzero(model.is_fixed)
    current.zeroRows((model.vertices.start + fixed).astype(PETSc.IntType), diag=scale)
    concentration, rhs = current.createVecs()
    sources = [rhs.duplicate(), rhs.duplicate()]
    concentration.array_w[:] = model.initial
    sources[1].array_w[:] = source_at(0)
    yield _function(model, concentration)

    with configured_solver(current, STEP_SOLVER, solver_parameters, "forward_") as ksp:
        ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
    times = time.times
    for level in range(1, time.steps + 1):
        sources.reverse()
        sources[1].array_w[:] = source_at(level)
        previous.mult(concentration, rhs)
        for matrix, values in zip(from_source, sources, strict=True):
            matrix.multAdd(values, rhs, rhs)
        load = model.flux_load(times[level - 1], times[level]) - rhs.array_r
        load[fixed] = scale * model.boundary_values(times[level])[fixed]
        rhs.array_w[:] = load
        ksp.solve(rhs, concentration)
        if not ksp.is_converged:
            raise ConvergenceError(f"forward step {level} did not converge: {stop_reason(ksp)}")
        yield _function(model, concentration)


def simulate(
    transport: Transport,
    time: TimeGrid,
    source: InSpaceAndTime | np.ndarray,
    positions: ArrayLike,
    *,
    noise: float = 0.0,
    seed: int = 0,
    names: Sequence[str] | None = None,
    solver_parameters: Mapping[str, object] | None = None,
) -> Readings:
    """The readings at every time level, each times 1 + noise * (a standard normal number)."""
    check_number("the noise", noise, least=0)
    check_whole_number("the seed", seed, least=0)
    positions = sensor_positions(positions)
    readings = Readings(positions, time.times, np.zeros((time.steps + 1, len(positions))), names)
    model = DiscreteTransport(transport)
    own = model.vertices.own
    evaluation = evaluation_matrix(model.space, readings.positions, readings.names)[:, own]
    levels = _march(model, time, source, solver_parameters)
    own_share = np.array([evaluation @ concentration.dat.data_ro for concentration in levels])
    clean = transport.mesh.comm.allreduce(own_share)
    readings.values = clean * (1 + noise * np.random.default_rng(seed).standard_normal(clean.shape))
    return readings


def _band(
    model: DiscreteTransport, terms: list[Term], time: TimeGrid, unknown: Unknown, band: int
) -> PETSc.Mat:
    """What multiplies the unknown at the step's start (band 0) or end (1); alike in all steps."""
    total = spatial_matrix(model.mass).duplicate()
    for term in terms:
        if term.unknown == unknown:
            weight = term.scale * term.time.bands(time.step, 1)[band, 1]
            total.axpy(weight, spatial_matrix(term.space), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return total


def _source_by_level(
    model: DiscreteTransport, time: TimeGrid, source: InSpaceAndTime | np.ndarray
) -> Callable[[int], np.ndarray]:
    if not isinstance(source, np.ndarray):
        values_at = model.interpolator("the source", source)
        return lambda level: values_at(time.times[level])
    is_usable = source.shape == (model.vertices.owned, time.steps + 1) and np.isfinite(source).all()
    if not all(model.mesh.comm.allgather(is_usable)):
        raise InputError("the source needs a finite value for each owned vertex and time level")
    return lambda level: source[:, level]


def _function(model: DiscreteTransport, values: PETSc.Vec) -> fd.Function:
    function = fd.Function(model.space, name="concentration")
    function.dat.data_wo[:] = values.array_r
    return function
