"""A first cut of the record into events, by the likeliest sequence of places and rates."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from .events import DEPTH, WIDTH, Calibration, Event, tick_costs
from .ground import Ground
from .plume import plumes, wind_at
from .record import Record

# Seconds: over which an excess must last, that an episode reaches beyond it, and its longest.
LASTING, MARGIN, LONGEST = 600.0, 1800.0, 43200.0
BLOCK = 300.0  # between the times at which the sequence may change
RATES = 2.5 ** np.arange(-3.0, 4.0)  # times the typical
# What it costs to start a leak, and to change its rate.
STARTING, CHANGING = 12.0, 3.0
# The places lie apart, and nothing is calibrated yet, so the plumes are taken wider.
LOOSENESS = 1.3


def episodes(record: Record) -> list[tuple[int, int]]:
    """The stretches around any excess. Nothing else needs a plume."""
    sizes = np.arcsinh(record.excess / record.faintest) * (record.weights > 0)
    is_raised = (
        uniform_filter1d(sizes, max(round(LASTING / record.tick), 2), axis=0).max(axis=1) > 0.6
    )
    is_near = uniform_filter1d(1.0 * is_raised, 2 * round(MARGIN / record.tick) + 1) > 1e-9
    found: list[tuple[int, int]] = []
    for start, stop in np.flatnonzero(np.diff(is_near, prepend=False, append=False)).reshape(-1, 2):
        cuts = (
            np.linspace(start, stop, 2 + int((stop - start) * record.tick / LONGEST))
            .astype(int)
            .tolist()
        )
        found += pairwise(cuts)
    return found


def place_costs(
    record: Record,
    ground: Ground,
    wind: np.ndarray,
    ticks: np.ndarray,
    spreads: tuple[np.ndarray, np.ndarray],
    known: np.ndarray | float = 0.0,
) -> np.ndarray:
    """(places, rates), summed over these ticks, for a leak beside the `known` excess."""
    unit = plumes(record, wind, ground.places, *spreads, np.float32)
    rates, known = (ground.typical_rate * RATES).tolist(), np.asarray(known, np.float32)
    return np.column_stack(
        [tick_costs(record, ticks, known + rate * unit).sum(axis=1) for rate in rates]
    )


def first_events(
    record: Record, ground: Ground, calibration: Calibration, start: int, stop: int
) -> list[Event]:
    """Viterbi's path through no leak, or one at any place and rate."""
    ticks = record.ticks_in(start, stop)
    blocks = np.split(
        ticks, np.flatnonzero(np.diff(ticks // max(round(BLOCK / record.tick), 1))) + 1
    )
    turn, lag = np.array([calibration.turn]), np.array([calibration.lag])
    spreads = np.full((1, 1), LOOSENESS * WIDTH), np.full((1, 1), DEPTH)
    numbers = np.arange(len(ground.places) * len(RATES)).reshape(-1, len(RATES))
    off, totals, clean, origins = numbers.size, np.full(numbers.shape, np.inf), 0.0, []
    for block in blocks if ticks.size else ():
        best, cheapest = (off, clean) if clean <= totals.min() else (totals.argmin(), totals.min())
        ways = np.broadcast_arrays(
            totals, totals.min(axis=1, keepdims=True) + CHANGING, cheapest + STARTING
        )
        sources = np.broadcast_arrays(
            numbers, numbers[:, :1] + totals.argmin(axis=1, keepdims=True), best
        )
        origins.append(
            np.append(np.choose(np.argmin(ways, axis=0), sources), best).astype(np.int32)
        )
        totals = np.min(ways, axis=0) + place_costs(
            record, ground, wind_at(record, block, turn, lag), block, spreads
        )
        clean = cheapest + tick_costs(record, block, np.zeros(record.excess[block].shape)).sum()

    path = [off if clean <= totals.min() else int(totals.argmin())]
    for origin in origins[:0:-1]:
        path.append(int(origin[path[-1]]))
    places, rates = np.divmod(path[::-1], len(RATES))
    events = []
    for run in np.split(np.arange(len(places)), np.flatnonzero(np.diff(places)) + 1):
        if (place := places[run[0]]) < len(ground.places):
            source = [*ground.places[place], np.log(ground.typical_rate * RATES[rates[run]]).mean()]
            events.append(
                Event(blocks[run[0]][0], blocks[run[-1]][-1] + 1, np.array([source]), np.zeros(0))
            )
    return events
