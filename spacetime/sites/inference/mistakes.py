"""Mistakes in setting up an open site that would put a leak in the wrong place with confidence.

A quick match suggests them. For the roots d of the raised readings and the roots c of one place's
couplings, that place explains the share (d . c)^2 / (|d|^2 |c|^2) of a span. Roots keep a few peaks
from deciding it. Whether a suggestion is taken is up to the evidence of a whole search.
"""

from typing import NamedTuple

import numpy as np

from ..dispersion.protocol import LAG
from .errors import CLEAN
from .evidence import Contender
from .explanation import Explanation
from .search import spans_by_excess
from .site import STANDS_OUT, Site

HOUR = 3600.0
HOURS = [each for each in range(-12, 13) if each]  # by which a clock may be off
MOST_SPANS, FEWEST_STEPS = 4, 15  # that are matched; and that are raised in them
PROMISING = 0.75  # of what is unexplained as stated, that a mistake may leave
# The logarithm of the odds against a mistake; and the share of all evidence that it must gain,
# since two searches of one record differ too.
MISTAKE_COST, MARGIN = 20.0, 0.02


class SwappedSensors(NamedTuple):
    first: int
    second: int


class WindClock(NamedTuple):
    hours: int  # by which it is ahead of the readings'


Mistake = SwappedSensors | WindClock


def likeliest_mistake(site: Site, best: Explanation, is_point: np.ndarray) -> Mistake | None:
    """Only sensors that are points may have been swapped."""
    record, spans = site.record, site.dispersion.spans
    is_raised = (record.exists & (record.excess > STANDS_OUT * site.clean_air)).any(axis=1)
    numbers = [k for k in spans_by_excess(site)[:MOST_SPANS] if is_raised[spans[k]].any()]
    if sum(is_raised[spans[k]].sum() for k in numbers) < FEWEST_STEPS:
        return None
    total, stated, swapped, shifted = map(
        sum, zip(*(_explained(site, best, spans[k], is_raised) for k in numbers), strict=True)
    )
    swapped = np.triu(swapped * np.outer(is_point, is_point), 1)
    if total - max(swapped.max(), np.max(shifted)) > PROMISING * (total - stated):
        return None
    if swapped.max() > np.max(shifted):
        return SwappedSensors(*map(int, np.unravel_index(swapped.argmax(), swapped.shape)))
    return WindClock(HOURS[np.argmax(shifted)])


def is_borne_out(stated: tuple[Site, Explanation], corrected: tuple[Site, Explanation]) -> bool:
    """Whether the search found clearly more evidence with the mistake put right."""
    old, new = _evidence_of_sources(*stated), _evidence_of_sources(*corrected)
    return new - old > max(MISTAKE_COST, MARGIN * new)


def _evidence_of_sources(site: Site, best: Explanation) -> float:
    """The logarithm of the odds of an explanation against one with no source."""
    if not (focus := site.spans_of(best.sources)):
        return 0.0
    own, empty = (Contender(site, each, focus) for each in (best, site.no_sources()))
    return own.own_evidence - empty.own_evidence


def _explained(
    site: Site, best: Explanation, span: slice, is_raised: np.ndarray
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """|d|^2, and how much of it the best place explains: as stated, with each pair of sensors
    swapped, and with the wind's clock off by each of the hours."""
    record, places = site.record, site.dispersion.region.places
    steps_an_hour = HOUR / np.median(np.diff(record.levels))
    is_on = is_raised[span]
    exists = record.exists[span][is_on].astype(np.float32)
    above = np.maximum(record.excess[span] - CLEAN * site.clean_air[span], 0)
    read = np.sqrt(above[is_on], dtype=np.float32) * exists

    def couplings(air: np.ndarray, hours: int = 0) -> np.ndarray:
        air = np.array([air, air])
        air[:, LAG] -= hours * steps_an_hour
        unit = site.dispersion.couple(span, air, places, 0.0, 1.0 * is_on)
        return np.maximum(unit[is_on], 0)

    def shifted(hours: int) -> float:
        unit = couplings(site.usual_air, hours).reshape(read.size, -1)
        return float(_best(read.ravel() @ np.sqrt(unit), exists.ravel() @ unit))

    # A vane that was fitted may be right, or may have bent to suit the mistake.
    pairs = np.max([_by_pair(read, exists, couplings(a)) for a in (site.usual_air, best.air)], 0)
    return float(np.sum(read**2)), pairs[0, 0], pairs, np.array(list(map(shifted, HOURS)))


def _by_pair(read: np.ndarray, exists: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """(sensors, sensors): what the best place explains if those two have changed places."""

    def summed(by_sensor: np.ndarray, at_sensor: np.ndarray) -> np.ndarray:
        products = np.tensordot(by_sensor, at_sensor, (0, 0))
        own = np.einsum("ssp->sp", products)
        return own.sum(axis=0) - own - own[:, None] + products + products.swapaxes(0, 1)

    return _best(summed(read, np.sqrt(unit)), summed(exists, unit))


def _best(matches: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return np.max(
        matches.astype(float) ** 2 / np.maximum(squares, 1e-6 * squares.max() + 1e-30), -1
    )
