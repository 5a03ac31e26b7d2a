"""Marching all footprints backward together. The ranks share the readings, a panel at a time."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..discrete.model import DiscreteTransport
from ..discrete.observations import Observations
from ..runtime.memory import refuse_beyond_memory
from ..runtime.progress import with_progress
from .adjoint_step import AdjointStep, Panel
from .footprints import Block, Footprints, new_block_values
from .memory import CURE, needed_bytes
from .sites import Sites

# A footprint has died when this many tolerances of its largest size are left.
REMAINDER = 10


def find_footprints(
    model: DiscreteTransport, seen: Observations, sites: Sites, tolerance: float
) -> Footprints:
    """`tolerance` is that of each step's solve."""
    sensors, steps = seen.data.shape
    step = AdjointStep(model, sites, tolerance)
    # In steady transport, the last step's footprints give all others by a shift in time.
    is_shifted = step.matrices.is_steady and not seen.readings.paths
    lifetime = _lifetime(model, seen, sites, step, tolerance)
    size = len(sites.points), len(sites.kept), sensors, steps, lifetime, is_shifted
    what = f"the footprints of {sensors * steps:,} readings at {len(sites.kept):,} vertices"
    refuse_beyond_memory(sites.comm.size * needed_bytes(*size), what, CURE, sites.comm)

    blocks = list(_march(model, seen, sites, step, tolerance, 1 if is_shifted else steps))
    if not is_shifted:
        return Footprints(sites, blocks[::-1], sensors)
    by_lag = new_block_values(len(sites.kept), len(blocks) * sensors)
    for lag, block in enumerate(blocks):
        by_lag[:, lag * sensors :][:, : block.count] = block.rows(slice(None))
    counts = sensors * np.minimum(len(blocks), steps - np.arange(steps))
    shifted = [Block(by_lag, 0, k * sensors, count) for k, count in enumerate(counts.tolist())]
    return Footprints(sites, shifted, sensors)


def _march(
    model: DiscreteTransport,
    seen: Observations,
    sites: Sites,
    step: AdjointStep,
    tolerance: float,
    read_steps: int,
) -> Iterator[Block]:
    """From the last source step on, for the readings of the last `read_steps` steps."""
    (sensors, steps), width, comm = seen.data.shape, step.algebra.width, sites.comm
    theta, unread = model.balance.implicitness, steps - read_steps
    panels: dict[int, Panel] = {}
    end = read_steps * sensors
    later = sp.csr_array((0, len(sites.points)))
    for number in with_progress(range(steps)[::-1], "Footprints", comm):
        step.move_to(number)
        # A reading is theta C at the end of its step, and the rest at the end of the one before.
        now = seen.rows_at(number)[:, sites.order] if number >= unread else later[:0]
        read, later = sp.vstack([theta * now, (1 - theta) * later], format="coo"), now
        first = max(number - unread, 0) * sensors
        columns, alive = read.coords[0] + first, 0
        lowest, beyond = first // width, -(-end // width)
        values = new_block_values(len(sites.kept), (beyond - lowest) * width)
        for index in range(lowest + (comm.rank - lowest) % comm.size, beyond, comm.size):
            panel = panels[index] = panels.get(index) or Panel(step.algebra)
            own = columns // width == index
            step.advance(panel, (read.coords[1][own], columns[own] % width, read.data[own]))
            step.store(panel, values, (index - lowest) * width)
            if (panel.size > REMAINDER * tolerance * panel.largest_size).any():
                alive = (index + 1) * width
        if comm.size > 1:
            comm.Allreduce(MPI.IN_PLACE, values)
        yield Block(values, first - lowest * width, first, end - first)

        end = min(end, max(comm.allreduce(alive, MPI.MAX), first + later.shape[0]))
        panels = {index: panel for index, panel in panels.items() if index * width < end}
        if not end:
            return


def _lifetime(
    model: DiscreteTransport, seen: Observations, sites: Sites, step: AdjointStep, tolerance: float
) -> int:
    """The steps that the footprint of all sensors together lasts, back from the last one."""
    steps, probe = model.time.steps, Panel(step.algebra)
    vertices = np.flatnonzero(np.diff(seen.evaluation[:, sites.order].tocsc().indptr))
    scratch = new_block_values(len(sites.kept), step.algebra.width)
    for age in range(1, steps + 1):
        step.move_to(steps - age)
        step.advance(probe, (vertices, 0 * vertices, np.full(len(vertices), float(age <= 2))))
        step.store(probe, scratch, 0)
        if probe.size[0] <= REMAINDER * tolerance * probe.largest_size[0]:
            break
    return age
