"""The model of one span, with its Jacobian."""

from collections.abc import Sequence

import numpy as np

from .errors import Errors, Signal
from .parameters import Parameters
from .site import Explanation, Site

MOST_KEPT = 48  # spans


class Linearised:
    """The model in one span, with its Jacobian by the parameters `indices`."""

    def __init__(self, parameters: Parameters, now: Explanation, number: int) -> None:
        site, span = parameters.site, parameters.site.dispersion.spans[number]
        sources, responses, columns, indices = [], [], [], []
        self.active: list[int] = []
        for k, (source, own) in enumerate(zip(now.sources, parameters.sources, strict=True)):
            if not source.is_in(span):
                continue
            terms, first = [np.zeros((0, span.stop - span.start))], parameters.start.sources[k]
            for r, release in enumerate(source.releases):
                if len(own.rates[r]) and release.is_in(span):
                    strengths = release.strengths(span)
                    terms.append(release.modes(span) * strengths * release.shares(span))
                    indices += [own.rates[r], own.edges[r]]
                    if len(own.edges[r]):
                        free = parameters.free_edges(first.releases[r])[:, None]
                        is_cut = np.floor(release.edges[free]) == np.arange(span.start, span.stop)
                        terms.append(is_cut * strengths * (2 * (free % 2) - 1))
            response = site.respond(source, number, now, np.concatenate(terms))
            columns.append(response.by_rate)
            if len(own.path):
                by_size = response.by_size[None][: len(own.size)]
                columns += [response.by_path, by_size, response.by_air[parameters.source_parts]]
                indices += [own.path, own.size, own.air]
            sources.append(source)
            responses.append(response)
            self.active.append(k)

        self.signal = Signal(site, number, sources, responses)
        if responses:
            by_air = sum(each.by_air for each in responses[1:]) + responses[0].by_air
            site_parts = parameters.site_parts[: len(parameters.air)]
            columns.append(by_air[site_parts])
            indices.append(parameters.air)
            rising = np.linspace(0, 1, by_air.shape[1])[:, None]
            for knot, weights in ((number, 1 - rising), (number + 1, rising)):
                if knot in parameters.span_air:
                    columns.append(by_air[parameters.span_parts] * weights)
                    indices.append(parameters.span_air[knot])
        self.indices = np.concatenate([np.zeros(0, int), *indices])
        self._columns, self._spreads = columns, parameters.spreads[self.indices]

    def jacobian(self) -> np.ndarray:
        """(steps, sensors, parameters), of the readings themselves."""
        stacked = np.concatenate([self.signal.values[None], *self._columns])[1:]
        return stacked.transpose(1, 2, 0) * self._spreads

    def whitened(
        self, errors: Errors, further: Sequence[np.ndarray] = ()
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost; (steps, sensors, columns) of the residuals, the Jacobian and any `further`
        derivatives; and the weights that those have been given."""
        signal = self.signal
        columns = [signal.residuals[None], *self._columns, *(each[None] for each in further)]
        stacked = np.concatenate(columns)
        stacked[1:] *= signal.derivatives
        stacked[1 : 1 + len(self._spreads)] *= self._spreads[:, None, None]
        system = errors.whiten(np.ascontiguousarray(stacked.transpose(1, 2, 0)))
        innovations = system[..., 0].copy()
        weights = errors.weights(innovations)
        system *= weights[..., None]
        return errors.cost(innovations), system, weights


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
