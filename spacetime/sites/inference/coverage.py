"""When the sensors of an open site would have seen a leak at a place. Times count in steps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...results.account import Coverage
from ...results.watching import is_enclosed
from ...runtime.errors import shared_map
from ..screening.backgrounds import FEWEST, WINDOW
from .detection import evidence, needed_evidence, signal_to_noise
from .explanation import Explanation
from .site import Site
from .sources import Period, Source

HOUR = 3600.0
DURATIONS = np.array([1, 2, 4]) * HOUR
LATTICE = 24  # places across the site
# Times the rate that adds one deviation at a sensor in a usual plume. A larger leak that is not
# found by then shows only in a plume's far tails.
RATES = 2.0 ** np.arange(-3, 11)
AMPLE = 5.0  # times the evidence that a leak needs


def coverage(site: Site, best: Explanation, found: Sequence[np.ndarray]) -> Coverage:
    """At the candidates, across the site, and at the places that were `found`.

    The longest duration outlasts the window of the backgrounds, so that the part of a plume that is
    always at a sensor does not count for it.
    """
    record, spans = site.record, site.dispersion.spans
    lattice = spread_out(usual_places(site), LATTICE)
    listed = [each.position for each in site.candidates.values() if each.is_listed]
    places, step = np.vstack([*listed, lattice, *found]), float(np.median(np.diff(record.levels)))
    starts = np.arange(0, record.steps, max(round(HOUR / step), 1))
    lengths = np.maximum((DURATIONS / step).round(), 1).astype(int)
    ends = np.minimum(starts[:, None] + lengths, record.steps)
    edges = np.unique([*starts, *ends.ravel(), *(each.start for each in spans)])
    limits = np.full((len(starts), len(places), len(lengths)), np.inf, np.float32)

    if record.exists.any():
        rates, clean = (
            RATES * np.median(site.clean_air) / site.typical_coupling,
            replace(best, sources=()),
        )

        def between_edges(number: int) -> np.ndarray:
            span = spans[number]
            ratios = signal_to_noise(site, clean, number, span, places)
            changing = ratios
            if not record.is_background_stated:
                changing = _above_the_median(ratios, record.exists[span], WINDOW / 2 / step)
            own = edges[(edges >= span.start) & (edges < span.stop)] - span.start
            factors = (rates / site.typical_rate).astype(np.float32)
            gains = [[evidence(q * each).sum(1) for q in factors] for each in (ratios, changing)]
            return np.add.reduceat(np.transpose(gains, (2, 0, 3, 1)), own)

        gains = np.concatenate(shared_map(site.comm, between_edges, range(len(spans))))
        for k, (first, lasts) in enumerate(
            zip(*map(edges.searchsorted, (starts, ends)), strict=True)
        ):
            totals = gains[first : lasts[-1]].cumsum(axis=0)[lasts - first - 1]
            totals = np.concatenate([totals[:-1, 0], totals[-1:, 1]])
            limits[k] = _crossing(rates, totals, needed_evidence(site)).T
    hours = record.levels[starts], step * np.diff(starts, append=record.steps)
    wind = record.wind.astype(np.complex64), list(record.anemometers)
    return Coverage(places, len(listed), len(lattice), *hours, step * lengths, limits, *wind)


def shown_over(
    site: Site, others: Explanation, source: Source, period: Period, share: float, until: float
) -> float:
    """When the sensors would have found this event again, had it gone on at this share of its
    rate; or else `until`. That is never within a pause that one event may have."""
    stop, total = int(np.ceil(period[1])), 0.0
    last_hour = slice(max(int(period[0]), stop - site.timing.reference_steps), stop)
    later, rate = slice(stop, int(min(until, site.record.steps))), source.rates(last_hour).mean()
    for own, ratios in _ratios(site, others, source, later, 1):
        gains = total + evidence(share * rate * ratios).sum(axis=1).cumsum()
        if (total := gains[-1]) >= needed_evidence(site):
            shown = own.start + 1 + gains.searchsorted(needed_evidence(site))
            shown = max(shown, stop + site.timing.longest_pause + 1)
            return min(shown if shown <= site.record.steps else np.inf, until)
    return until


def refound_from(site: Site, others: Explanation, source: Source, period: Period) -> float:
    """The latest step from which on the readings hold ample evidence of this event."""
    during, total = slice(int(period[0]), int(np.ceil(period[1]))), 0.0
    for own, ratios in _ratios(site, others, source, during, -1):
        gains = total + evidence(source.rates(own)[:, None] * ratios).sum(axis=1)[::-1].cumsum()
        if (total := gains[-1]) >= AMPLE * needed_evidence(site):
            return own.stop - 1 - gains.searchsorted(AMPLE * needed_evidence(site))
    return period[0]


def _ratios(
    site: Site, others: Explanation, source: Source, steps: slice, order: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Span by span, for a unit rate: (steps, sensors) of signal over noise."""
    numbers = site.spans_between([np.array([steps.start, steps.stop])])
    for number in numbers[::order] if steps.stop > steps.start else ():
        span = site.dispersion.spans[number]
        own = slice(max(span.start, steps.start), min(span.stop, steps.stop))
        place = source.points_at(np.array([own.stop]))
        ratios = signal_to_noise(site, others, number, own, place, source.size)
        yield own, ratios[..., 0] / site.typical_rate


def usual_places(site: Site) -> np.ndarray:
    """The scanned places on the site. If it has no stated bounds, those among the sensors."""
    region = site.dispersion.region
    places = region.places[region.is_on_site(region.places)]
    if region.is_fenced:
        return places
    is_among = is_enclosed(places, site.dispersion.sensors)
    return places[is_among] if is_among.sum() >= LATTICE else places


def spread_out(places: np.ndarray, count: int) -> np.ndarray:
    """So many of them, each in the middle of an equal share."""
    if len(places) <= count:
        return places
    if count == 1:
        return places[[np.sum((places - places.mean(axis=0)) ** 2, axis=1).argmin()]]
    places = places[places[:, np.ptp(places[:, :2], axis=0).argmax()].argsort(kind="stable")]
    few, cut = count // 2, len(places) * (count // 2) // count
    return np.vstack([spread_out(places[:cut], few), spread_out(places[cut:], count - few)])


def _above_the_median(ratios: np.ndarray, exists: np.ndarray, steps: float) -> np.ndarray:
    """What is left of (steps, sensors, places) if each sensor's median over so many steps is taken
    for its background, as that of a faint plume is."""
    count, left = max(round(len(ratios) / max(steps, FEWEST / 2)), 1), []
    for own, is_read in zip(*(np.array_split(a, count) for a in (ratios, exists)), strict=True):
        ordered = np.sort(np.where(is_read[..., None], own, np.inf), axis=0)
        medians = ordered[is_read.sum(axis=0) // 2, np.arange(is_read.shape[1])]
        left.append(np.maximum(own - medians, 0))
    return np.concatenate(left)


def _crossing(rates: np.ndarray, gains: np.ndarray, needed: float) -> np.ndarray:
    """The rate at which gains, which rise along their last axis, pass `needed`."""
    above = np.sum(gains < needed, axis=-1, keepdims=True)
    upper = np.clip(above, 1, len(rates) - 1)
    low, high = (np.log(np.take_along_axis(gains, k, -1) + 1e-30) for k in (upper - 1, upper))
    share = np.clip((np.log(needed) - low) / np.maximum(high - low, 1e-9), -3, 1)
    found = rates[upper - 1] * (rates[1] / rates[0]) ** share
    return np.where(above < len(rates), found, np.inf)[..., 0]
