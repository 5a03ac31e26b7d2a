"""The forward problem: concentrations and readings from a given source."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..problem.readings import Readings, sensor_positions
from ..problem.series import Series
from ..problem.time_grid import TimeGrid
from ..problem.transport import InSpaceAndTime, Transport
from ..runtime.checks import check_number, check_whole_number
from ..runtime.errors import InputError
from .model import DiscreteTransport
from .sensors import evaluation_matrix, still_rows
from .step_matrices import StepMatrices


def march(
    transport: Transport,
    time: TimeGrid,
    source: InSpaceAndTime | np.ndarray,
    *,
    solver_parameters: Mapping[str, object] | None = None,
) -> Iterator[fd.Function]:
    """Yields the concentration at each time level, from the first.

    `source` is a coefficient as in `Transport`, or its values as (owned vertices, levels).
    The steps' PETSc options have the prefix ``forward_``.
    """
    return march_model(DiscreteTransport(transport, time), source, solver_parameters)


def march_model(
    model: DiscreteTransport,
    source: InSpaceAndTime | np.ndarray,
    solver_parameters: Mapping[str, object] | None,
) -> Iterator[fd.Function]:
    times, source_at = model.time.times, _source_by_level(model, source)
    step = StepMatrices(model, solver_parameters)
    concentration, rhs = step.current.createVecs()
    sources = [rhs.duplicate(), rhs.duplicate()]
    concentration.array_w[:] = model.initial
    sources[1].array_w[:] = source_at(0)
    yield _function(model, concentration)

    for level in range(1, len(times)):
        step.move_to(level - 1)
        sources.reverse()
        sources[1].array_w[:] = source_at(level)
        step.previous.mult(concentration, rhs)
        for values in sources:
            step.from_source.multAdd(values, rhs, rhs)
        load = model.flux_load(times[level - 1], times[level]) - rhs.array_r
        step.solve(load, model.boundary_values(times[level]), concentration)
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
    paths: Mapping[str, Series] | None = None,
    ends: ArrayLike | None = None,
    solver_parameters: Mapping[str, object] | None = None,
) -> Readings:
    """The readings at every time level, each times 1 + noise * (a standard normal number)."""
    check_number("the noise", noise, least=0)
    check_whole_number("the seed", seed, least=0)
    positions = sensor_positions(positions)
    sensors = Readings(positions, [], np.empty((0, len(positions))), names, paths=paths, ends=ends)
    model, count = DiscreteTransport(transport, time), len(positions)
    still = np.flatnonzero(~np.isin(sensors.names, list(sensors.paths)))
    parts = [still_rows(model.space, sensors, still)] if still.size else []
    # For each level and sensor, the number of its row. One that moves has a row for each level.
    chosen = np.zeros((time.steps + 1, count), int)
    chosen[:, still] = np.arange(len(still))
    for sensor in map(sensors.names.index, sensors.paths):
        chosen[:, sensor] = sum(part.shape[0] for part in parts) + np.arange(time.steps + 1)
        points = sensors.position_at(sensor, time.times)
        parts.append(evaluation_matrix(model.space, points, [sensors.names[sensor]] * len(points)))
    evaluation = sp.vstack(parts, format="csr")[:, model.vertices.own]
    levels = zip(march_model(model, source, solver_parameters), chosen, strict=True)
    own_share = np.array([(evaluation @ level.dat.data_ro)[rows] for level, rows in levels])
    clean = transport.mesh.comm.allreduce(own_share)
    values = clean * (1 + noise * np.random.default_rng(seed).standard_normal(clean.shape))
    return Readings(
        positions, time.times, values, names, relative_noise=noise, paths=paths, ends=ends
    )


def _source_by_level(
    model: DiscreteTransport, source: InSpaceAndTime | np.ndarray
) -> Callable[[int], np.ndarray]:
    time = model.time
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
