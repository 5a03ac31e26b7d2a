"""Where a further source would best explain what is left, by linear least squares."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..screening.record import runs
from .errors import Errors
from .explanation import Explanation
from .linearised import Linearised
from .parameters import Parameters
from .site import STANDS_OUT, Site
from .source_prior import candidate_priors
from .sources import Release, Source

MOST_EDGES = 60  # times at which it may switch during the scan of one place
APART = 2.0  # resolutions, within which two places count as one
SMOOTHING = 9  # steps over which the excess that is left sets the size of the errors
MOST_SPANS = 4  # that a scan pools
ZOOMS = np.array([1, 0.3, 0.1])  # resolutions between the places of a closer look
AROUND = np.mgrid[-3:4, -3:4, :1].reshape(3, -1).T


class Leftover:
    """What an explanation leaves in one span, and how a further source would show in that.

    Whatever a change in the explanation's own parameters could do counts for less.
    """

    def __init__(
        self,
        site: Site,
        now: Explanation,
        number: int,
        is_further_signal: bool = True,
        period: int = 0,
    ) -> None:
        """If a scan can switch only every `period` steps, the clean ones beside a short event must
        not rule it out."""
        self._site, self._now, self._number = site, now, number
        self.span, self.air = site.dispersion.spans[number], now.air_in(number)
        model = Linearised(Parameters(site, now, (number,)), now, number)
        left = (site.record.excess[self.span] - model.signal.values) * site.record.exists[self.span]
        further = np.maximum(
            uniform_filter1d(left, max(SMOOTHING, period), axis=0), left * site.is_peak[self.span]
        )
        self._errors = Errors(
            model.signal,
            now.sizes,
            np.maximum(further, 0) * is_further_signal,
            np.zeros(left.shape, bool),
        )
        # A scan looks for large residuals, so those must not lower their readings' weights.
        _, system, weights = model.whitened(self._errors)
        jacobian = system[1:] / weights.ravel()
        squares, turn = np.linalg.eigh(jacobian @ jacobian.T)
        roots = np.sqrt(1 + np.maximum(squares, 0))
        self._directions = ((turn / np.sqrt(roots * (1 + roots))).T @ jacobian).astype(np.float32)
        self.residuals = self._whitened_rows(left[None])[0].astype(np.float32)

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """(readings, places), from (steps, sensors, places), which may be overwritten."""
        flat = self._errors.whiten_places(values, self._errors.derivatives)
        if self._directions.size:
            flat -= self._directions.T @ (self._directions @ flat)
        return flat

    def _whitened_rows(self, values: np.ndarray) -> np.ndarray:
        """(rows, readings), from (rows, steps, sensors)."""
        flat = self._errors.whiten(values * self._errors.derivatives).reshape(len(values), -1)
        return flat - flat @ self._directions.T @ self._directions

    def products(self, rates: np.ndarray) -> np.ndarray:
        """(2, places): with the residuals and with itself, for a source with these rates."""
        units = self.scanned(rates / self._site.typical_rate)
        parts = [[self.residuals @ unit, np.einsum("rp,rp->p", unit, unit)] for unit in units]
        return np.concatenate(parts, axis=1, dtype=float)

    def intervals(self, source: Source, sign: int = 1) -> Iterator[tuple[float, float, float]]:
        """For a further source on this path: the rate, start and end that would gain most,
        and those for the whole span if that gains a fair share as much."""
        site, steps = self._site, self.span.stop - self.span.start
        edges = period_edges(self.span, MOST_EDGES).astype(float)
        terms = site.typical_rate * indicators(edges)
        response = site.respond(source, self._number, self._now, terms, np.zeros(steps))
        unit = self._whitened_rows(response.rows[-len(terms) :])
        matches, squares = over_runs(sign * unit @ self.residuals, unit @ unit.T)
        gains = gains_of(matches, squares)
        best = np.unravel_index(gains.argmax(), gains.shape)
        for first, last in dict.fromkeys([(int(best[0]), int(best[1])), (0, len(edges) - 1)]):
            if gains[first, last] > gains[best] / 3:
                rate = site.typical_rate * matches[first, last] / squares[first, last]
                yield rate, self.span.start + edges[first], self.span.start + edges[last]

    def at(self, source: Source, rates: np.ndarray) -> np.ndarray:
        """As one place of `scanned`."""
        rates = self._site.typical_rate * rates
        values = self._site.respond(source, self._number, self._now, rates=rates).values
        return self.whitened(values[..., None])

    def scanned(self, rates: np.ndarray) -> Iterator[np.ndarray]:
        scan = self._site.dispersion.scan(self.span, self.air, self._site.typical_rate * rates)
        return map(self.whitened, scan)


def period_edges(span: slice, count: int) -> np.ndarray:
    """Of so many equal parts, from its start."""
    return np.unique(np.linspace(0, span.stop - span.start, count + 1).round().astype(int))


def best_places(site: Site, gains: np.ndarray, count: int, least: float = 0) -> Iterator[int]:
    """Their numbers among the region's places, well apart."""
    region, gains = site.dispersion.region, gains.copy()
    for _ in range(count):
        if not gains[best := int(gains.argmax())] > least:
            return
        yield best
        distances = np.linalg.norm(region.places - region.places[best], axis=1)
        gains[distances < region.apart] = 0


def pooled_places(
    site: Site, others: Explanation, history: Source, count: int
) -> list[tuple[np.ndarray, float]]:
    """The best places for a source with these releases, each with a factor on their rates."""
    spans = site.dispersion.spans
    numbers = strongest(site, history, site.spans_of([history]))
    rates = {number: history.rates(spans[number]) for number in numbers}
    scale = site.typical_rate / max(each.max() for each in rates.values())
    matches, squares = np.sum(
        [Leftover(site, others, k).products(scale * rates[k]) for k in numbers], axis=0
    )
    return [
        (site.dispersion.region.places[k], scale * matches[k] / squares[k])
        for k in best_places(site, gains_of(matches, squares), count)
    ]


def best_candidates(
    site: Site, others: Explanation, history: Source, count: int
) -> Iterator[Source]:
    """A source with these releases at the equipment that suits them best, at whatever height.
    Equipment that the log has at their start comes first."""
    if not site.candidates:
        return
    centres, spans = candidate_priors(site)[0], site.dispersion.spans
    matches, squares = np.zeros((2, len(centres)))
    for number in strongest(site, history, site.spans_of([history])):
        left, rates = Leftover(site, others, number), history.rates(spans[number])
        unit = left.whitened(site.dispersion.couple(left.span, left.air, centres, 0.0, rates))
        matches += left.residuals @ unit
        squares += np.sum(unit.astype(float) ** 2, axis=0)
    factors = np.maximum(matches, 0) / (squares + 1e-300)
    is_unlogged = [
        not site.is_planned(replace(history, candidate=k), history.ends[0])
        for k in range(len(centres))
    ]
    for k in np.lexsort([-matches * factors, np.array(is_unlogged)])[:count].tolist():
        if factors[k] > 0:
            yield Source(centres[[k]], history.releases, candidate=k).scaled(factors[k])


def by_plain_squares(site: Site, now: Explanation, number: int, count: int) -> Iterator[Source]:
    """Sources for the steps of a span in which several sensors stand out, with all readings weighed
    alike. Weighed by their errors, a plume that is much narrower than usual matches no place."""
    span, places = site.dispersion.spans[number], site.dispersion.region.places
    exists = site.record.exists[span]
    read = site.record.excess[span] * exists
    is_on = np.sum(read > 2 * STANDS_OUT * site.clean_air[span], axis=1) > 1
    if not is_on.any():
        return
    data, rates = read[is_on].ravel() / read.max(), site.typical_rate * is_on

    def products(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unit = site.dispersion.couple(span, now.air_in(number), points, 0.0, rates)
        unit = (unit[is_on] * exists[is_on, :, None]).reshape(-1, len(points)) / read.max()
        return data @ unit, np.sum(unit**2, axis=0)

    for place in places[list(best_places(site, gains_of(*products(places)), count))]:
        for spacing in site.dispersion.region.resolution * ZOOMS:
            near = place + spacing * AROUND
            matches, squares = products(near)
            place = near[k := gains_of(matches, squares).argmax()]
        rate = site.typical_rate * matches[k] / squares[k]
        yield Source(place[None], (Release.steady(rate, *span.start + runs(is_on).ravel()),))


def strongest(site: Site, source: Source, numbers: Sequence[int]) -> list[int]:
    """The few spans in which the sensors read most while it is on."""

    def excess(number: int) -> float:
        span = site.dispersion.spans[number]
        read = np.maximum(site.transformed[span], 0) * site.record.exists[span]
        return (source.rates(span) > 0) @ read.sum(axis=1)

    return sorted(numbers, key=excess, reverse=True)[:MOST_SPANS]


def indicators(edges: np.ndarray) -> np.ndarray:
    middles = np.arange(edges[-1]) + 0.5
    return 1.0 * ((middles > edges[:-1, None]) & (middles < edges[1:, None]))


def over_runs(matches: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From sums over single periods, those over all from edge a to edge b, at [a, b]."""
    rest = [(0, 0)] * (matches.ndim - 1)
    before = np.pad(matches.astype(float).cumsum(axis=0), [(1, 0), *rest])
    table = np.pad(products.astype(float).cumsum(axis=0).cumsum(axis=1), [(1, 0), (1, 0), *rest])
    diagonal = np.einsum("aa...->a...", table)
    is_run = np.triu(np.ones((len(table),) * 2), 1).reshape(table.shape[:2] + (1,) * len(rest))
    return (before - before[:, None]) * is_run, diagonal + diagonal[:, None] - 2 * table


def gains_of(matches: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The fall in the cost. A prior of ten typical rates bounds a source that none sees."""
    return np.maximum(matches, 0) ** 2 / (2 * (np.maximum(squares, 0) + 0.01))
