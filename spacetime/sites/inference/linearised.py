"""The model of one span, with its Jacobian."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ..dispersion.protocol import TURN, Row
from .errors import Errors, Signal
from .explanation import Explanation
from .parameters import Parameters
from .site import Site, kernels

MOST_KEPT = 48  # spans
# The patterns that may multiply a derivative. The sensors' modes follow, as `_patterns` has them.
EVEN, FALLING, RISING, MODES = range(4)


class Linearised:
    """The model in one span, with its Jacobian by the parameters `indices`."""

    def __init__(self, parameters: Parameters, now: Explanation, number: int) -> None:
        site, span = parameters.site, parameters.site.dispersion.spans[number]
        sources, responses, rows, indices = [], [], [], []
        self.active: list[int] = []
        for k, (source, own) in enumerate(zip(now.sources, parameters.sources, strict=True)):
            if not (releases := source.numbers_in(span)):
                continue
            terms, first = [np.zeros((0, span.stop - span.start))], parameters.start.sources[k]
            rates = np.zeros(span.stop - span.start)
            for r in releases:
                release = source.releases[r]
                strengths = release.strengths(span)
                rates += (own_rates := strengths * release.shares(span))
                if len(own.rates[r]):
                    terms.append(release.modes(span) * own_rates)
                    indices.append(own.rates[r])
                if len(own.edges[r]):
                    free = site.timing.free_edges(first.releases[r])[:, None]
                    is_cut = np.floor(release.edges[free]) == np.arange(span.start, span.stop)
                    terms.append(is_cut * strengths * (2 * (free % 2) - 1))
                    indices.append(own.edges[r])
            responses.append(site.respond(source, number, now, np.concatenate(terms), rates))
            by_rate = Row.BY_PATH + 3 * len(source.path)
            free_rows = [*range(by_rate, len(responses[-1].rows))]
            if len(own.path):
                free_rows += [*range(Row.BY_PATH, by_rate), *[Row.BY_SIZE] * len(own.size)]
                indices += [own.path, own.size]
            rows.append(tuple(free_rows))
            sources.append(source)
            self.active.append(k)

        self.signal, air = Signal(site, number, sources, responses), list[tuple[int, int]]()
        if responses:
            air += [(part, EVEN) for part in parameters.site_parts[: len(parameters.air)].tolist()]
            indices.append(parameters.air)
            for knot, pattern in ((number, FALLING), (number + 1, RISING)):
                if knot in parameters.span_air:
                    air += [(part, pattern) for part in parameters.span_parts.tolist()]
                    indices.append(parameters.span_air[knot])
        self.indices = np.concatenate([np.zeros(0, int), *indices])
        self._layout = _Layout(tuple(rows), tuple(air))
        self._spreads = parameters.spreads[self.indices]

    def whitened(
        self, errors: Errors, caution: float = 0.0
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """As `Errors.linearised`. With a `caution`, the derivatives go on by each source's shared
        errors, which it scales: the gain in each of the sensors' modes, and then the bearing."""
        site, signal, spreads = self.signal.site, self.signal, self._spreads
        prior, modes = site.priors.errors, site.sensor_modes
        count = modes.shape[1] if caution else 0
        if count:
            shared = [caution * prior.gain] * count + [caution * prior.bearing] * count
            spreads = np.append(spreads, shared * len(self.active))
        faint = prior.faint_gain / prior.gain
        patterns = _patterns(signal.values.shape, modes.tobytes(), faint)
        return errors.linearised(signal, _terms(self._layout, count, faint > 0), patterns, spreads)


def add_products(system: np.ndarray, indices: np.ndarray, sums: np.ndarray) -> None:
    """Of a whitened system's rows. The last row and column of `sums` are the residuals'."""
    places = np.concatenate([[len(sums) - 1], indices])
    kernels().call("add_products", *system.shape, system, places, len(sums), sums)


class _Layout(NamedTuple):
    rows: tuple[tuple[int, ...], ...]  # for each source, those of its response that are free
    air: tuple[tuple[int, int], ...]  # the parts that all sources share, with their patterns


@cache
def _terms(layout: _Layout, modes: int, with_edge: bool) -> np.ndarray:
    """(terms, 4), for the kernel."""
    sources = range(len(layout.rows))
    sums = [[(k, row, EVEN)] for k, rows in enumerate(layout.rows) for row in rows]
    sums += [[(k, Row.BY_AIR + part, pattern) for k in sources] for part, pattern in layout.air]
    for k in sources:
        own = range(MODES, MODES + modes)
        gains = [[(k, Row.VALUES, m + modes), (k, Row.PLUME_EDGE, m + 2 * modes)] for m in own]
        sums += [each[: 1 + with_edge] for each in gains]
        sums += [[(k, Row.BY_AIR + TURN, m)] for m in own]
    return np.array([(row, *term) for row, own in enumerate(sums, 1) for term in own], np.int64)


@lru_cache(8)
def _patterns(shape: tuple[int, int], modes: bytes, faint: float) -> np.ndarray:
    """Each mode comes thrice: whole, and as the shares of the values and of the plume edge."""
    rising, own = (
        np.arange(shape[0])[:, None] / shape[0],
        np.frombuffer(modes).reshape(shape[1], -1).T,
    )
    rows = np.ones(1), 1 - rising, rising, *own, *(1 - faint) * own, *faint * own
    return np.array([np.broadcast_to(each, shape) for each in rows], order="C")


class Linearisation:
    """Of one explanation in the spans `focus`, for several uses. A long record is not kept."""

    def __init__(self, site: Site, now: Explanation, focus: tuple[int, ...]) -> None:
        self.site, self.now, self.focus = site, now, focus
        self.parameters, self._kept = Parameters(site, now, focus), dict[int, Linearised]()
        self.prior = self.parameters.prior(self.parameters.first, now)

    def __getitem__(self, number: int) -> Linearised:
        model = self._kept.get(number) or Linearised(self.parameters, self.now, number)
        if len(self._kept) < MOST_KEPT:
            self._kept[number] = model
        return model
