"""Which preconditioners can serve a problem by default, and which is likely to be the quickest.

The estimates are seconds on one core of the machine in docs/performance.md, to within a factor of
about three. They ignore the ranks, so that the choice is the same on any number.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from ..discrete.optimality import DiscreteProblem, F
from ..runtime.memory import available_bytes
from ..solvers.grids import find_grid
from ..solvers.representers.loop import MOST_WRITTEN_OUT, shifts_footprints
from ..solvers.representers.marching import is_time_invariant
from ..solvers.representers.preconditioner import MOST_DENSE
from ..solvers.tensor.distribution import Halo
from ..solvers.tensor.system import System
from .defaults import COLUMNS_PC, DIRECT_PC, REPRESENTER_PC
from .memory import PER_NODE_OF_ENTRIES, PER_NODE_OF_FGMRES, PER_RANK, USABLE

# Operations a second: in dense products, in MUMPS's and SuperLU's factors, and in panel solves.
DENSE_RATE, MUMPS_RATE, SUPERLU_RATE, PANEL_RATE = 6e10, 3e10, 3e9, 1e10
# Seconds beside those: of factorising for each unknown, and of a sweep for each vertex and level.
MUMPS_UNKNOWN, SUPERLU_UNKNOWN, SWEPT_NODE = 8e-6, 4e-6, 1e-7
# Seconds for each value that goes through a Fourier transform, and through a march.
TRANSFORMED, MARCHED = 2e-8, 3e-8
COLUMNS_SET_UP, COLUMNS_CYCLE = 0.3, 0.005
# The iterations of the sweeps: with a sensor for this share of the vertices, and inversely as their
# number below it; the most that few sensors cause; and under a weak H1-L2 penalty.
USUAL_ITERATIONS, DENSE_SHARE, SPARSE_ITERATIONS, WEAK_ITERATIONS = 12, 0.05, 100, 300
TRIALS, RATIOS, ACTIVE_SETS, SHIFTS = 6, 4, 15, 14
# An interior point's steps, the marches in a solve, and what a march's step costs at the least.
INTERIOR_STEPS, MARCHES, MARCHED_STEP = 35, 16, 2.5e-5


class Method(NamedTuple):
    pc: str
    seconds: float
    memory: float  # bytes, summed over the ranks
    iteration: float = 0.0  # the seconds of one more in every solve, if it is not nearly exact


def ranked_methods(discrete: DiscreteProblem, is_bounded: bool, is_automatic: bool) -> list[Method]:
    """Those that fit in memory, from the quickest. The sweeps always count as fitting."""
    system, comm = discrete.system, discrete.system.vertices.comm
    shape, inside, available = _measures(system)
    solves = 1 + TRIALS * is_automatic + ACTIVE_SETS * is_bounded
    exact = [
        _direct(system, shape, solves),
        _representers(discrete, shape, inside, is_bounded, is_automatic),
    ]
    fitting = [each for each in exact if each.memory + comm.size * PER_RANK < USABLE * available]
    # Trials of weights have a loose tolerance, which about halves the sweeps' work for them.
    columns = _columns(discrete, solves - TRIALS // 2 * is_automatic)
    return sorted([columns, *fitting], key=lambda method: method.seconds)


def has_few_data(discrete: DiscreteProblem) -> bool:
    """Whether the representers' matrix is the quickest way to automatic weights."""
    quickest = ranked_methods(discrete, is_bounded=False, is_automatic=True)[0]
    return (
        quickest.pc == REPRESENTER_PC
        and int(np.count_nonzero(discrete.observations.weights)) <= MOST_DENSE
    )


def has_small_region(discrete: DiscreteProblem) -> bool:
    """Whether a dense matrix among the source's values meets a bound sooner than marches do."""
    system = discrete.system
    shape, inside, _ = _measures(system)
    values, data = float(inside * system.levels), np.count_nonzero(system.sensors.weights)
    if system.has_initial or not shifts_footprints(system) or values * data > MOST_WRITTEN_OUT:
        return False
    march = system.levels * (MARCHED_STEP + 2 * _dissection(shape, 1)[0] / SUPERLU_RATE)
    return INTERIOR_STEPS * 2 / 3 * values**3 / DENSE_RATE < ACTIVE_SETS * MARCHES * march


def _measures(system: System) -> tuple[list[float], int, float]:
    """The mesh's shape, the vertices at which the source is free, and the bytes available."""
    if __name__ not in system.reusable:
        comm = system.vertices.comm
        inside = comm.allreduce(int(np.count_nonzero(~system.fixed_vertices[:, F])))
        system.reusable[__name__] = _shape(system), inside, available_bytes(comm)
    return system.reusable[__name__]


def _columns(discrete: DiscreteProblem, solves: int) -> Method:
    system, penalty = discrete.system, discrete.penalty
    # Sweeps work on whole vectors of levels.
    iteration = COLUMNS_CYCLE + SWEPT_NODE * system.vertices.size * max(system.levels, 16)
    sparseness = DENSE_SHARE * system.vertices.size / len(discrete.observations.data)
    count = min(USUAL_ITERATIONS * max(sparseness, 1), SPARSE_ITERATIONS)
    if penalty.steady_is_cheap:
        count = WEAK_ITERATIONS
    seconds = solves * (COLUMNS_SET_UP + count * iteration)
    return Method(
        COLUMNS_PC, np.inf if penalty.initial_is_cheap else seconds, 0.0, solves * iteration
    )


def _direct(system: System, shape: list[float], solves: int) -> Method:
    entries, operations = _dissection([*shape, system.levels], system.fields)
    seconds = MUMPS_UNKNOWN * system.sizes[1] + operations / MUMPS_RATE
    nodes = system.vertices.size * system.levels
    return Method(
        DIRECT_PC,
        solves * seconds,
        16 * entries + nodes * (2 * PER_NODE_OF_ENTRIES + PER_NODE_OF_FGMRES),
    )


def _representers(
    discrete: DiscreteProblem, shape: list[float], inside: int, is_bounded: bool, is_automatic: bool
) -> Method:
    system, size, steps = discrete.system, discrete.system.vertices.size, discrete.time.steps
    data, footprints = (
        float(np.count_nonzero(system.sensors.weights)),
        float(len(system.sensors.weights) * steps),
    )
    entries, operations = _dissection(shape, 1)
    factorise, solve = SUPERLU_UNKNOWN * size + operations / SUPERLU_RATE, 2 * entries / PANEL_RATE
    share, matrices = inside / size, 2 if is_time_invariant(system) else 2 * steps
    is_modal = discrete.penalty.name == "h1-h1" and steps > 1
    shifts, ratios = (
        (SHIFTS if is_modal else 1),
        (RATIOS if is_automatic and inside and steps > 1 else 1),
    )
    march = system.levels * ((2 + 4 * share) * solve + MARCHED * size)
    seconds, memory = (
        (matrices + share * shifts) * factorise,
        12 * entries * (matrices + share * shifts),
    )
    memory += 8 * 12 * size * system.levels * 16
    if data > MOST_DENSE:
        solves = 1 + TRIALS * is_automatic + ACTIVE_SETS * is_bounded
        seconds += solves * WEAK_ITERATIONS * 8 * march
        memory += 8 * 500 * data
    elif shifts_footprints(system):
        products = footprints * (share * solve + footprints * inside / DENSE_RATE)
        seconds += footprints * solve + shifts * (
            products + (1 + ratios / 3) * TRANSFORMED * footprints**2
        )
        memory += 8 * footprints * (size + inside)
        if inside:
            memory += 8 * (2 * shifts + 2) * footprints**2
        if discrete.penalty.beta_initial is not None:
            seconds += data * (solve + 2 * data * size / DENSE_RATE)
    else:
        seconds += ratios * data * march
    if data <= MOST_DENSE:
        seconds += (1 + 6 * ratios * is_automatic) * data**3 / DENSE_RATE
        memory += 8 * 10 * data**2
    if is_bounded:
        # About half of the source's values are free.
        free = inside * system.levels / 2
        across = [max(count * share ** (1 / len(shape)), 1) for count in shape]
        entries, operations = np.divide(_dissection([*across, system.levels], 1), 2)
        by_datum = 2 * entries / PANEL_RATE
        is_written = shifts_footprints(system) and 2 * free * data <= MOST_WRITTEN_OUT
        by_datum += 2 * data * free / DENSE_RATE + MARCHED * free if is_written else march
        factorise = SUPERLU_UNKNOWN * free + operations / SUPERLU_RATE
        seconds += ACTIVE_SETS * (factorise + data * by_datum + data**3 / DENSE_RATE)
        memory += 80 * entries + 64 * free * data * is_written
    # Every rank holds all of it, but the system's vectors.
    vectors = PER_NODE_OF_FGMRES * size * system.levels
    return Method(REPRESENTER_PC, seconds, system.vertices.comm.size * memory + vectors)


def _dissection(shape: list[float], fields: int) -> tuple[float, float]:
    """The entries of the LU factors, and the operations for them, on a grid of this shape.

    Nested dissection (George, SIAM J. Numer. Anal. 10, 1973) halves the longest axis again and
    again. A part has a border at up to two faces along each axis that has been cut.
    """
    shape, borders = list(shape), [0.0] * len(shape)
    parts, entries, operations = 1, 0.0, 0.0
    while True:
        axis = int(np.argmax(shape))
        is_last = shape[axis] <= 2
        own = fields * prod(shape) / (1 if is_last else shape[axis])
        border = fields * sum(
            n * prod(shape) / side for n, side in zip(borders, shape, strict=True)
        )
        entries += parts * own * (own + 2 * border)
        operations += parts * 2 * own * (own**2 / 3 + own * border + border**2)
        if is_last:
            return entries, operations
        parts, shape[axis], borders[axis] = 2 * parts, (shape[axis] - 1) / 2, borders[axis] / 2 + 1
        shape[axis] = max(shape[axis], 1)


def _shape(system: System) -> list[float]:
    """The vertices along each axis of a grid that is like the mesh."""
    vertices, points, graph = system.vertices, system.coordinates, system.matrices[0]
    if (grid := find_grid(vertices, points)) is not None:
        return [float(count) for count in grid.shape]
    ends = Halo.fetch(vertices, points, graph.indices)
    lengths = abs(ends - np.repeat(points, np.diff(graph.indptr), axis=0)).sum(axis=0)
    counts = np.ptp(vertices.allgather(points), axis=0) / vertices.comm.allreduce(lengths)
    counts *= (vertices.size / counts.prod()) ** (1 / len(counts))
    return np.maximum(counts, 2).round(3).tolist()
