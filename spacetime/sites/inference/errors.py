"""How far readings and model may differ. docs/model.md gives the formula.

The model's error follows the modelled signal. If it followed the readings, it could explain any
leak away.
"""

from collections.abc import Sequence

import numpy as np

from ...runtime.native import native
from ..dispersion.protocol import ErrorSizes, Response
from .site import Explanation, Site
from .sources import Source

PATCH = 10  # steps of one sensor that share the scale of their errors
CLEAN_FREEDOM, PLUME_FREEDOM = 15.0, 20.0  # of the tails of that scale
CLEAN = 2.0  # deviations, below which a reading is clean air
SPIKE = 2.0  # by which a transformed peak must exceed the model to be set aside
MEMORY_RESOLUTIONS = 1.5  # that a source moves before its lasting error is forgotten
WHITENERS = {4: "whiten_float32", 8: "whiten_float64"}
MISS_ON_AXIS, MISS_SCALE = 1.2, 8.0  # a and b of `chance_of_a_miss`


class Signal:
    """What the sources add to the readings of one span."""

    def __init__(
        self,
        site: Site,
        number: int,
        sources: Sequence[Source],
        responses: Sequence[Response],
    ) -> None:
        self.site, self.span = site, site.dispersion.spans[number]
        self.sources, self.responses = sources, responses
        self.values = np.zeros(site.record.excess[self.span].shape)
        for each in responses:
            self.values += each.values

    @classmethod
    def of(cls, site: Site, now: Explanation, number: int) -> "Signal":
        active = [each for each in now.sources if each.is_in(site.dispersion.spans[number])]
        return cls(site, number, active, [site.respond(each, number, now) for each in active])

    @property
    def plume_edge(self) -> np.ndarray:
        return sum((each.plume_edge for each in self.responses), 0 * self.values)

    @property
    def residuals(self) -> np.ndarray:
        return self.site.residuals(self.span, np.arcsinh(self.values / self.site.linear_width))

    @property
    def spikes(self) -> np.ndarray:
        """The single peaks that the sources do not explain."""
        return self.site.is_peak[self.span] & (self.residuals > SPIKE)

    @property
    def derivatives(self) -> np.ndarray:
        """By which the residuals fall as the values rise."""
        derivatives, ceiling = (
            1 / np.sqrt(self.values**2 + self.site.linear_width**2),
            self.site.record.ceiling,
        )
        if ceiling is None:
            return derivatives
        return derivatives * (np.isinf(ceiling[self.span]) | (self.values > ceiling[self.span]))


class Errors:
    """The errors' covariance in one span. Whitening makes them independent, of unit variance.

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
        site, span = signal.site, signal.span
        record, prior, linear_width = site.record, site.dispersion.error_prior, site.linear_width
        values, plume_edge = signal.values, signal.plume_edge
        self.is_spike = signal.spikes if is_spike is None else is_spike
        known: np.ndarray | float = 1.0
        if further is not None:
            known = 1 - further / (abs(plume_edge) + abs(record.given[span]) + further + 1e-300)
            values, plume_edge = values + further, plume_edge + further
        self.exists = record.exists[span] & ~self.is_spike
        self.derivatives = derivatives = 1 / np.sqrt(values**2 + linear_width**2)
        whole, transformed = values + record.given[span], np.arcsinh(values / linear_width)
        edge_excess = np.arcsinh(plume_edge / linear_width) - transformed

        changes = np.zeros((len(whole) + 1, whole.shape[1]))
        np.subtract(whole[1:], whole[:-1], out=changes[1:-1])
        if span.start == 0 and site.dispersion.has_memory:
            changes[0] = values[0]
        changes *= changes
        relative = record.relative_noise[span] * (whole + record.background[span])
        # In the order of the sizes that scale them: scatter, plume edge, timing and noise.
        self._white = np.array(
            [
                (whole * derivatives) ** 2,
                edge_excess**2,
                np.minimum((changes[1:] + changes[:-1]) * derivatives**2 / 2, SPIKE**2),
                (record.noise[span] ** 2 + relative**2) * derivatives**2,
            ]
        )
        self._white *= self.exists
        self._white[:2] *= site.dispersion.unsteadiness(span) ** 2
        parts = [
            record.offset[span] * derivatives,
            record.drift[span] * derivatives,
            np.sqrt(self._white[0] + self._white[1]) * known,
        ]
        memories = [1.0, np.exp(-1 / record.drift_steps), np.exp(-1 / prior.memory)]
        lasting = []
        for source, response in zip(signal.sources, signal.responses, strict=True):
            points = source.points(span)
            lasting.append(
                site.dispersion.lasting_errors(span, points, source.size, response) * derivatives
            )
            travel = np.linalg.norm(np.diff(points, axis=0), axis=1).sum() if source.moves else 0
            reach = MEMORY_RESOLUTIONS * site.dispersion.region.resolution
            memory = np.exp(-travel / np.ptp(source.period) / reach) if travel else 1.0
            memories += [memory] * len(lasting[-1])
        if len(lasting) > 1:
            root = np.linalg.cholesky(source_correlations(site, signal.sources))
            lasting = list(np.tensordot(root.T, lasting, 1))
        parts += [pattern for own in lasting for pattern in own]
        self._shapes, self._memories = np.array(parts), np.array(memories)
        self._gains = np.empty((len(whole), len(parts) + 1, whole.shape[1]))
        self._kernels = native(__package__, "filter.c")

        self._starts = np.arange(0, len(whole), PATCH)
        self._counts = np.add.reduceat(self.exists, self._starts, dtype=float)
        # Sensors in one eddy tell no more than one does, so each counts for its share.
        self._worth = np.ones(self._counts.shape)
        if (alike := site.crowding(signal.sources)) is not None:
            self._worth /= np.maximum((self._counts > 0) @ alike, 1)
        # What a sensor does on its own is far less predictable than a plume's flicker.
        shares = np.add.reduceat(self._white[0], self._starts) * prior.typical.scatter**2
        shares /= shares + np.add.reduceat(self._white[3], self._starts) + 1e-300
        self._sizes = self._counts + CLEAN_FREEDOM + (PLUME_FREEDOM - CLEAN_FREEDOM) * shares**2
        self._constant = np.sum(self._worth * self._counts) * np.log(2 * np.pi) / 2
        self._constant += site.spike_cost * self.is_spike.sum()
        # A plume that might have strayed to a sensor mostly has not, so clean air stays likely.
        clean = site.clean_air[span]
        is_missed = (np.maximum(values, record.excess[span]) < CLEAN * clean) & prior.is_skewed
        self._missed = (
            (is_missed & self.exists) * chance_of_a_miss(edge_excess) / (clean * derivatives)
        )
        self.resize(sizes)

    def resize(self, sizes: ErrorSizes) -> None:
        scales = [1.0, sizes.noise, sizes.wandering, *[sizes.lasting] * (len(self._shapes) - 3)]
        self._parts = self._shapes * np.array(scales)[:, None, None]
        squares = np.square([sizes.scatter, sizes.plume_edge, sizes.timing, sizes.noise])
        self._white_variance = squares @ self._white.reshape(4, -1)
        self._filter = *self.exists.shape, len(scales), self._parts, self._memories
        self._kernels.call("find_gains", *self._filter, self._white_variance, self._gains)
        inverses = np.maximum(self._gains[:, -1], self._missed / sizes.noise) + ~self.exists
        self._level = self._constant - np.sum(
            self._worth * np.add.reduceat(np.log(inverses), self._starts)
        )

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """In place, for contiguous values whose first two axes are steps and sensors."""
        self._run(values)
        return values

    def cost(self, innovations: np.ndarray) -> float:
        """Minus the log-likelihood of whitened residuals. In each patch it is Gaussian up to their
        expected size, and has Student's tails beyond."""
        squares = np.add.reduceat(innovations**2, self._starts)
        usual = np.minimum(squares, self._counts)
        costs = usual + self._sizes * np.log1p((squares - usual) / self._sizes)
        return float(self._level + np.sum(self._worth * costs) / 2)

    def weights(self, innovations: np.ndarray) -> np.ndarray:
        """(steps, sensors): the roots of the precisions that these residuals suggest."""
        beyond = np.maximum(np.add.reduceat(innovations**2, self._starts) - self._counts, 0)
        return np.repeat(np.sqrt(self._worth / (1 + beyond / self._sizes)), PATCH, axis=0)[
            : len(innovations)
        ]

    def deviations(self) -> np.ndarray:
        """Of each transformed reading on its own."""
        variances = self._white_variance.reshape(self.exists.shape) + np.sum(self._parts**2, axis=0)
        return np.sqrt(variances)

    def offsets(self, residuals: np.ndarray) -> np.ndarray:
        """For each sensor, the lasting error of its background, in its prior deviations."""
        return self._run(residuals.copy())[:, 0, 0]

    def _run(self, values: np.ndarray) -> np.ndarray:
        columns = values.size // self.exists.size
        state = np.zeros((self.exists.shape[1], len(self._parts), columns), values.dtype)
        name = WHITENERS[values.itemsize]
        self._kernels.call(name, *self._filter, self._gains, columns, values, state)
        return state


def quick_asinh(values: np.ndarray) -> np.ndarray:
    """For values that are not negative, to the rounding of 1. On most processors NumPy has vector
    code for the logarithm, and none for asinh or log1p."""
    return np.log(values + np.sqrt(1 + values * values))


def chance_of_a_miss(edge_excess: np.ndarray) -> np.ndarray:
    """That a sensor reads clean air although a plume should be there: 1 / (a + d^2 / b).

    d is how far the plume edge lies above the plume itself, both after the asinh transform. It is 0
    on the plume's axis. docs/model.md has the origin of a and b.
    """
    return 1 / (MISS_ON_AXIS + edge_excess**2 / MISS_SCALE)


def size_cost(site: Site, logarithms: np.ndarray) -> float:
    """Minus the log-prior of the errors' sizes."""
    prior = site.dispersion.error_prior
    return float(np.sum(((logarithms - np.log(prior.typical)) / prior.spreads) ** 2)) / 2


def source_correlations(site: Site, sources: Sequence[Source]) -> np.ndarray:
    """Of their lasting errors. Two halves of one source must err as the whole does."""
    places = np.array([each.path[0] for each in sources]) / site.dispersion.error_prior.reach
    squares = np.sum((places - places[:, None]) ** 2, axis=2)
    return 0.99 * np.exp(-squares / 2) + 0.01 * np.eye(len(places))
