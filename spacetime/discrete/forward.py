"""The forward problem: concentrations and readings from a given source."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..problem.readings import Readings, sensor_positions
from ..problem.series import Series
from ..problem.time_grid import TimeGrid
from ..problem.transport import InSpaceAndTime, Transport
from ..runtime.checks import check_number, check_whole_number
from ..runtime.errors import InputError
from ..runtime.memory import level_blocks
from ..runtime.progress import with_progress
from .model import DiscreteTransport
from .sensors import evaluation_matrix, still_rows
from .step_matrices import StepMatrices
from .walls import tell_of_crossings
from .windows import Windows, suits_windows

# It leaves errors of about 1e-8 of the largest concentration.
WINDOW_TOLERANCE = 1e-7
DOING = "Marching"


def march(
    transport: Transport,
    time: TimeGrid,
    source: InSpaceAndTime | np.ndarray,
    *,
    solver_parameters: Mapping[str, object] | None = None,
) -> Iterator[fd.Function]:
    """The concentration that a known source causes.

    Parameters
    ----------
    transport : Transport
        The mesh and the equation.
    time : TimeGrid or Steady
        The steps.
    source : coefficient, function of time, or array of shape (owned vertices, levels)
        In mass per volume and time.
    solver_parameters : mapping, optional
        PETSc options for each step. On the command line they have the prefix ``forward_``.

    Yields
    ------
    firedrake.Function
        At each level, from the first.

    Raises
    ------
    InputError
        If the source is not finite, or has another shape.
    ConvergenceError
        If a step does not converge.
    """
    model = DiscreteTransport(transport, time)
    tell_of_crossings(transport, model)
    levels = march_model(model, source, solver_parameters)
    return (model.space.function(level, "concentration") for level in levels)


def march_model(
    model: DiscreteTransport,
    source: InSpaceAndTime | np.ndarray,
    solver_parameters: Mapping[str, object] | None,
) -> Iterator[np.ndarray]:
    source_at, done, level = _source_by_level(model, source), 0, model.initial
    if model.time.is_steady:
        yield _steady_state(model, source_at(0), solver_parameters)
        return
    yield level
    if suits_windows(model, solver_parameters):
        for level in _by_windows(model, source_at):
            done += 1
            yield level
    if done < model.time.steps:
        yield from _by_steps(model, source_at, solver_parameters, done, level)


def march_without_source(model: DiscreteTransport) -> np.ndarray | None:
    """(owned vertices, levels): what the initial and boundary values cause; None if nothing."""
    ends = np.linspace(model.time.start, model.time.end, model.time.steps + 1)
    parts = [model.initial, *map(model.boundary_values, ends[1:])]
    parts += map(model.flux_load, ends[:-1], ends[1:])
    if not model.mesh.comm.allreduce(int(any(part.any() for part in parts))):
        return None
    return np.column_stack(list(march_model(model, 0.0, None)))


def _steady_state(
    model: DiscreteTransport, source: np.ndarray, solver_parameters: Mapping[str, object] | None
) -> np.ndarray:
    step = StepMatrices(model, solver_parameters)
    concentration, both_ends = step.current.createVecs()
    both_ends.array_w[:] = 2 * source
    load = model.flux_load(0.0, 1.0) - (step.from_source * both_ends).array_r
    step.solve(load, model.boundary_values(0.0), concentration)
    return concentration.array_r.copy()


def _by_windows(
    model: DiscreteTransport, source_at: Callable[[int], np.ndarray]
) -> Iterator[np.ndarray]:
    """Stops at a window that does not converge."""
    times, last = model.time.times, model.initial
    with Windows(model, WINDOW_TOLERANCE, DOING) as windows:
        for window in windows:
            load = windows.new_load()
            for block in level_blocks(len(window)):
                steps = window[block]
                sources = np.array([source_at(level) for level in [*steps, steps.stop]])
                fluxes = np.array([model.flux_load(times[n], times[n + 1]) for n in steps])
                load[:, block] = fluxes.T - windows.from_source(
                    steps, (sources[1:] + sources[:-1]).T
                )
            fixed = np.array([model.boundary_values(times[n + 1])[model.is_fixed] for n in window])
            if (levels := windows.solve(window, last, load, fixed.T)) is None:
                return
            last = levels[:, -1].copy()
            for block in level_blocks(len(window)):
                yield from np.ascontiguousarray(levels[:, block].T)


def _by_steps(
    model: DiscreteTransport,
    source_at: Callable[[int], np.ndarray],
    solver_parameters: Mapping[str, object] | None,
    first: int,
    initial: np.ndarray,
) -> Iterator[np.ndarray]:
    times, step = model.time.times, StepMatrices(model, solver_parameters)
    concentration, rhs = step.current.createVecs()
    sources = [rhs.duplicate(), rhs.duplicate()]
    concentration.array_w[:] = initial
    sources[1].array_w[:] = source_at(first)
    for level in with_progress(range(first + 1, len(times)), DOING, model.mesh.comm):
        step.move_to(level - 1)
        sources.reverse()
        sources[1].array_w[:] = source_at(level)
        step.previous.mult(concentration, rhs)
        for values in sources:
            step.from_source.multAdd(values, rhs, rhs)
        load = model.flux_load(times[level - 1], times[level]) - rhs.array_r
        step.solve(load, model.boundary_values(times[level]), concentration)
        yield concentration.array_r.copy()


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
    """The readings that a known source causes, at every level.

    Parameters
    ----------
    transport : Transport
        The mesh and the equation.
    time : TimeGrid or Steady
        The steps.
    source : coefficient, function of time, or array of shape (owned vertices, levels)
        In mass per volume and time.
    positions : array of shape (sensors, axes)
        Where the sensors are.
    noise : float
        Each reading is multiplied by 1 + noise * (a standard normal number).
    seed : int
        Fixes those numbers, on any number of ranks.
    names, paths, ends : optional
        As for `Readings`.
    solver_parameters : mapping, optional
        PETSc options for each step. On the command line they have the prefix ``forward_``.

    Returns
    -------
    Readings

    Raises
    ------
    InputError
        If a sensor is outside the mesh, or the source is not finite.
    ConvergenceError
        If a step does not converge.
    """
    check_number("the noise", noise, least=0)
    check_whole_number("the seed", seed, least=0)
    positions = sensor_positions(positions)
    sensors = Readings(positions, [], np.empty((0, len(positions))), names, paths=paths, ends=ends)
    model = DiscreteTransport(transport, time)
    tell_of_crossings(transport, model)
    clean = read_by(sensors, model, march_model(model, source, solver_parameters))
    values = clean * (1 + noise * np.random.default_rng(seed).standard_normal(clean.shape))
    return Readings(
        positions, time.times, values, names, relative_noise=noise, paths=paths, ends=ends
    )


def read_by(
    sensors: Readings, model: DiscreteTransport, levels: Iterator[np.ndarray]
) -> np.ndarray:
    """(levels, sensors)"""
    time, count = model.time, len(sensors.names)
    still = np.flatnonzero(~np.isin(sensors.names, list(sensors.paths)))
    parts = [still_rows(model.space, sensors, still)] if still.size else []
    # For each level and sensor, the number of its row. One that moves has a row for each level.
    chosen = np.zeros((time.levels, count), int)
    chosen[:, still] = np.arange(len(still))
    for sensor in map(sensors.names.index, sensors.paths):
        chosen[:, sensor] = sum(part.shape[0] for part in parts) + np.arange(time.levels)
        points = sensors.position_at(sensor, time.times)
        parts.append(evaluation_matrix(model.space, points, [sensors.names[sensor]] * len(points)))
    evaluation = sp.vstack(parts, format="csr")[:, model.vertices.own]
    own_share = [(evaluation @ level)[rows] for level, rows in zip(levels, chosen, strict=True)]
    return model.mesh.comm.allreduce(np.array(own_share))


def _source_by_level(
    model: DiscreteTransport, source: InSpaceAndTime | np.ndarray
) -> Callable[[int], np.ndarray]:
    time = model.time
    if not isinstance(source, np.ndarray):
        values_at = model.interpolator("the source", source)
        return lambda level: values_at(time.times[level])
    is_usable = source.shape == (model.vertices.owned, time.levels) and np.isfinite(source).all()
    if not all(model.mesh.comm.allgather(is_usable)):
        raise InputError("the source needs a finite value for each owned vertex and time level")
    return lambda level: source[:, level]
