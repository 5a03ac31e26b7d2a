"""How far readings and model may differ. docs/model.md gives the formula.

The model's error follows the modelled signal. If it followed the readings, it could explain any
leak away.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...runtime.native import to_c
from ..dispersion.protocol import Response
from ..priors.protocol import ErrorSizes
from .explanation import Explanation
from .site import Site, kernels
from .sources import Source

# As in the kernels.
PATCH = 10  # steps of one sensor that share the scale of their errors
CLEAN = 2.0  # deviations, below which a reading is clean air
SPIKE = 2.0  # by which a transformed peak must exceed the model to be set aside
DERIVATIVE, WHITE, SLOW, LASTING = 0, 2, 6, 9  # the first rows of the shapes of each kind
READINGS, WORTH = 0, 1  # rows of the patches
MEMORY_RESOLUTIONS = 1.5  # that a source moves before its lasting error is forgotten


class Signal:
    """What the sources add to the readings of one span."""

    def __init__(
        self,
        site: Site,
        number: int,
        sources: Sequence[Source],
        responses: Sequence[Response],
    ) -> None:
        self.site, self.number, self.span = site, number, site.dispersion.spans[number]
        self.sources, self.responses = sources, responses
        both = [each.rows[:2] for each in responses] or [np.zeros_like(site.table(number)[:2])]
        self.both = sum(both[1:], both[0])
        self.values, self.plume_edge = self.both

    @classmethod
    def of(cls, site: Site, now: Explanation, number: int) -> "Signal":
        active = [each for each in now.sources if each.is_in(site.dispersion.spans[number])]
        return cls(site, number, active, [site.respond(each, number, now) for each in active])

    @cached_property
    def compared(self) -> np.ndarray:
        return self.site.compared(self.number, self.values)

    @property
    def residuals(self) -> np.ndarray:
        return self.compared[0]

    @property
    def spikes(self) -> np.ndarray:
        """The single peaks that the sources do not explain."""
        return self.site.is_peak[self.span] & (self.residuals > SPIKE)


class Errors:
    """The errors' covariance in one span. Whitening makes them independent, of unit variance.

    It is a sum of parts, each a shape that follows the signal, times a size. Scatter, plume edge,
    timing and noise last for a step. The background's offset and drift, the wandering and each
    source's lasting error have a memory.

    `further` is a signal that no source accounts for yet, whose errors are allowed for too. Those
    do not last, or they would explain that signal away.
    """

    def __init__(
        self,
        signal: Signal,
        sizes: ErrorSizes,
        further: np.ndarray | None = None,
        is_spike: np.ndarray | None = None,
    ) -> None:
        site, span, shape = signal.site, signal.span, signal.values.shape
        record, prior = site.record, site.priors.errors
        is_spike = signal.spikes if is_spike is None else is_spike
        lasting, memories = _lasting_errors(signal)
        self._memories = np.array(
            [1.0, np.exp(-1 / record.drift_steps), np.exp(-1 / prior.memory), *memories]
        )
        self._shapes = np.empty((LASTING + len(memories), *shape))
        self._patches = np.empty((2, -(-shape[0] // PATCH), shape[1]))
        kernels().call(
            "find_shapes",
            *(*shape, site.table(signal.number), signal.values, signal.plume_edge),
            np.zeros(shape) if further is None else np.ascontiguousarray(further, float),
            (record.exists[span] & ~is_spike).astype(float, order="C"),
            *(span.start == 0 and prior.starts_clean, prior.is_skewed),
            *(self._shapes, self._patches),
        )
        self.derivatives = self._shapes[DERIVATIVE]
        np.multiply(lasting, self.derivatives, out=self._shapes[LASTING:])
        # Sensors in one eddy tell no more than one does, so each counts for its share.
        if (alike := site.crowding(signal.sources)) is not None:
            self._patches[WORTH] /= np.maximum((self._patches[READINGS] > 0) @ alike, 1)
        self._spike_cost = site.spike_cost * np.count_nonzero(is_spike)

        parts = len(self._memories)
        self._gains = np.empty((shape[0], 2 * parts + 1, -(-shape[1] // 8) * 8))
        self._filter = [to_c(each) for each in (*shape, parts, self._gains, self._memories)]
        self.resize(sizes)

    def resize(self, sizes: ErrorSizes) -> None:
        white = sizes.scatter, sizes.plume_edge, sizes.timing, sizes.noise
        lasting = [sizes.lasting] * (len(self._shapes) - LASTING)
        self._sizes = np.array([*white, 1.0, sizes.noise, sizes.wandering, *lasting])
        self._level = self._spike_cost + kernels().call(
            "resize",
            *(*self._filter[:3], self._shapes, self._patches),
            *(self._sizes, self._memories, self._gains),
        )

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """A copy of values whose last two axes are steps and sensors."""
        values = np.array(values, float, order="C")
        kernels().call("whiten", *self._filter, values.size // self.derivatives.size, values, None)
        return values

    def whiten_places(self, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """(readings, places), from (steps, sensors, places) in single precision, which are
        overwritten. Each reading is first multiplied by its scale."""
        values = np.ascontiguousarray(values, np.float32)
        kernels().call("whiten_places", *self._filter, scales, values.shape[2], values)
        return values.reshape(scales.size, -1)

    def weighed(self, innovations: np.ndarray) -> tuple[float, np.ndarray]:
        """Of whitened residuals: minus their log-likelihood, and the roots of the precisions that
        they suggest. Ten steps of a sensor share a scale, which has Student's tails."""
        weights = np.empty(innovations.shape)
        cost = kernels().call("weigh", *self._filter[:2], self._patches, innovations, weights)
        return self._level + cost, weights

    def linearised(
        self, signal: Signal, terms: np.ndarray, patterns: np.ndarray, spreads: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost; (rows, readings) of the residuals and their derivatives, whitened and weighed;
        and those weights. kernels/errors.c says what the terms are."""
        weights = np.empty(signal.values.shape)
        system = np.empty((1 + len(spreads), weights.size))
        cost = kernels().call(
            "linearise",
            *(*self._filter, self._patches, signal.compared, len(terms), terms, patterns, spreads),
            *(len(system), system, weights, [each.rows for each in signal.responses]),
        )
        return self._level + cost, system, weights

    def deviations(self) -> np.ndarray:
        """Of each transformed reading on its own."""
        variances = np.concatenate([self._shapes[WHITE:SLOW], self._shapes[SLOW:] ** 2])
        return np.sqrt(np.tensordot(self._sizes**2, variances, 1))

    def offsets(self, residuals: np.ndarray) -> np.ndarray:
        """For each sensor, the lasting error of its background, in its prior deviations."""
        last = np.empty(residuals.shape[1])
        kernels().call("whiten", *self._filter, 1, residuals.copy(), last)
        return last


def _lasting_errors(signal: Signal) -> tuple[np.ndarray, list[float]]:
    """(patterns, steps, sensors), independent of each other, and what each keeps over a step."""
    site, dispersion, patterns, memories = signal.site, signal.site.dispersion, [], list[float]()
    for source, response in zip(signal.sources, signal.responses, strict=True):
        points = source.points(signal.span)
        shapes = dispersion.lasting_errors(signal.span, points, source.size, response)
        patterns.append(shapes * site.priors.errors.area if source.size else shapes)
        travel = np.linalg.norm(np.diff(points, axis=0), axis=1).sum() if source.moves else 0
        reach = MEMORY_RESOLUTIONS * dispersion.region.resolution
        memory = np.exp(-travel / np.ptp(source.period) / reach) if travel else 1.0
        memories += [memory] * len(patterns[-1])
    if len(patterns) < 2:
        return patterns[0] if patterns else signal.both[:0], memories
    root = np.linalg.cholesky(source_correlations(site, signal.sources))
    mixed = root.T @ np.reshape(patterns, (len(root), -1))
    return mixed.reshape(-1, *signal.values.shape), memories


def size_cost(site: Site, logarithms: np.ndarray) -> float:
    """Minus the log-prior of the errors' sizes."""
    prior = site.priors.errors
    return float(np.sum(((logarithms - np.log(prior.typical)) / prior.spreads) ** 2)) / 2


def source_correlations(site: Site, sources: Sequence[Source]) -> np.ndarray:
    """Of their lasting errors. Two halves of one source must err as the whole does."""
    places = np.array([each.path[0] for each in sources]) / site.priors.errors.reach
    squares = np.sum((places - places[:, None]) ** 2, axis=2)
    return 0.99 * np.exp(-squares / 2) + 0.01 * np.eye(len(places))
