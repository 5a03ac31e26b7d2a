"""Where and when a further leak would best explain what is left."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legfit

from .fit import Discount
from .leak import Leak
from .memory import SCANNED_VALUES
from .misfit import Misfit
from .survey import Survey

PERIODS = 3  # of the record, in which a leak may be on or off during the scan of all places
MOST_EDGES = 60  # times at which it may switch during the scan of one place
APART = 2.0  # cells between two places that are both tried
CHUNK = 256  # vertices, whose responses then stay in the cache


class Scanner:
    def __init__(self, survey: Survey, random: np.random.Generator) -> None:
        self._survey, footprints, sites = survey, survey.footprints, survey.footprints.sites
        periods = np.array_split(np.arange(footprints.steps), min(PERIODS, footprints.steps))
        rows = np.flatnonzero(sites.is_allowed[sites.kept])
        if len(rows) > (most := max(int(SCANNED_VALUES / (PERIODS * footprints.size)), CHUNK)):
            rows = np.sort(random.choice(rows, most, replace=False))
        self._points = sites.points[sites.kept[rows]]
        rates = [np.isin(np.arange(footprints.steps), period) for period in periods]
        # (readings, periods, vertices)
        self._responses = [
            np.stack([footprints.summed(each, rows[k : k + CHUNK]) for each in rates], axis=1)
            for k in range(0, len(rows), CHUNK)
        ]

    def candidates(
        self, residuals: np.ndarray, misfit: Misfit, discount: Discount, count: int, bends: int
    ) -> Iterator[Leak]:
        """The best few, far apart. `residuals` are whitened and discounted.

        With several `bends`, one more may follow the best place of each period.
        """
        by_run = np.concatenate(
            [self._gains(chunk, residuals, misfit, discount) for chunk in self._responses], axis=2
        )
        sites, steps = self._survey.footprints.sites, self._survey.footprints.steps
        gains, by_period = by_run.max(axis=(0, 1)), by_run.diagonal(1)
        trail = self._points[by_period.argmax(axis=0)]
        is_far = np.linalg.norm(np.diff(trail, axis=0), axis=1) > APART * sites.cell_size
        if (
            bends > 1
            and len(trail) == PERIODS
            and is_far.all()
            and by_period.max(axis=0).min() > gains.max() / 10
        ):
            # A leak that travels far fits no one place.
            path = legfit(np.linspace(-1, 1, 2 * PERIODS + 1)[1::2], trail, PERIODS - 1)
            unit = replace(Leak.steady(trail[0], 1.0, 0, steps, steps), path=path).with_terms(
                bends=bends
            )
            for _, _, rate in list(spells(self._survey, unit, residuals, misfit, discount))[-1:]:
                yield replace(unit, log_rate=np.log([rate]))
        for _ in range(count):
            if gains.max() <= 0:
                return
            point = self._points[gains.argmax()]
            gains[np.linalg.norm(self._points - point, axis=1) < APART * sites.cell_size] = 0
            unit = Leak.steady(point, 1.0, 0, steps, steps)
            for start, end, rate in spells(self._survey, unit, residuals, misfit, discount):
                yield Leak.steady(point, rate, start, end, steps)

    def _gains(
        self, responses: np.ndarray, residuals: np.ndarray, misfit: Misfit, discount: Discount
    ) -> np.ndarray:
        readings, periods, vertices = responses.shape
        values = discount(misfit.whiten(responses.reshape(readings, -1).copy()))
        matches = (residuals.astype(np.float32) @ values).reshape(periods, vertices)
        values = values.reshape(responses.shape)
        products = np.empty((periods, periods, vertices))
        for a, b in zip(*np.triu_indices(periods), strict=True):
            products[a, b] = products[b, a] = np.einsum("rv,rv->v", values[:, a], values[:, b])
        return _gains(*_over_runs(matches, products), self._survey.typical_rate)


def spells(
    survey: Survey, leak: Leak, residuals: np.ndarray, misfit: Misfit, discount: Discount
) -> Iterator[tuple[float, float, float]]:
    """For a further source on this leak's path: the start, end and rate that would gain most,
    and the rate for the whole record if that gains a fair share as much."""
    steps, footprints = leak.steps, survey.footprints
    edges = np.unique(np.linspace(0, steps, MOST_EDGES + 1).round())
    middles, points = np.arange(steps)[:, None] + 0.5, leak.positions()[: None if leak.moves else 1]
    is_within = (middles > edges[:-1]) & (middles < edges[1:])
    cells = footprints.sites.cells_near(points)
    values = footprints.respond(points, cells, is_within, np.zeros((steps, 0)))[0]
    values = discount(misfit.whiten(np.ascontiguousarray(values.T, float)))
    matches, squares = _over_runs(residuals @ values, values.T @ values)
    gains = _gains(matches, squares, survey.typical_rate)
    best = np.unravel_index(gains.argmax(), gains.shape)
    for first, last in dict.fromkeys([(int(best[0]), int(best[1])), (0, len(edges) - 1)]):
        if gains[first, last] > gains[best] / 3:
            yield edges[first], edges[last], matches[first, last] / squares[first, last]


def _over_runs(matches: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From sums over single periods, those over all from edge a to edge b, at [a, b]."""
    rest = [(0, 0)] * (matches.ndim - 1)
    before = np.pad(matches.astype(float).cumsum(axis=0), [(1, 0), *rest])
    table = np.pad(products.cumsum(axis=0).cumsum(axis=1), [(1, 0), (1, 0), *rest])
    diagonal = np.einsum("aa...->a...", table)
    is_run = np.triu(np.ones((len(table),) * 2), 1).reshape(table.shape[:2] + (1,) * len(rest))
    return (before - before[:, None]) * is_run, diagonal + diagonal[:, None] - 2 * table


def _gains(matches: np.ndarray, squares: np.ndarray, typical_rate: float) -> np.ndarray:
    """The fall in the cost, with a prior that keeps out huge leaks where no sensor looks."""
    return np.maximum(matches, 0) ** 2 / (2 * (np.maximum(squares, 0) + typical_rate**-2 / 100))
