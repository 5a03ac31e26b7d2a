"""A site as the inference sees it."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI
from scipy.spatial.distance import cdist

from ...problem.leaks import Candidate
from ...runtime.errors import InputError
from ...runtime.native import Native, native
from ..dispersion.protocol import (
    AIR_PARAMETERS,
    TURN,
    Dispersion,
    Emission,
    Response,
    Row,
    Tiles,
)
from ..priors.protocol import Priors
from ..screening.record import Record
from .explanation import Explanation
from .sources import Release, Source
from .timing.interface import Timing

LINEAR_WIDTH = (
    6.0  # deviations of clean air, above which skewed errors are in proportion to the signal
)
STANDS_OUT = 5.0  # deviations of clean air
SENSOR_MODES = 12
COMMON = 1.5  # the variance of a shared error that all sensors have alike, beside their own
TABLE_BYTES = 5e7  # that are kept
MOST_SPIKES = 2e-4  # of the readings
Own = TypeVar("Own")
Found = TypeVar("Found")


def kernels() -> Native:
    return native(__package__, "readings.c", "filter.c", "errors.c", "timing.c")


def remembered(find: Callable[["Site", Own], Found]) -> Callable[["Site", Own], Found]:
    """For as long as a source or a release lives. A trial leaves most of them as they are, and its
    cost must not grow with their number."""

    @wraps(find)
    def recall(site: "Site", own: Own) -> Found:
        known = site.memory[find]
        if (found := known.get(own)) is None:
            found = known[own] = find(site, own)
        return found

    return recall


@dataclass(eq=False)
class Site:
    record: Record
    dispersion: Dispersion
    priors: Priors
    timing: Timing["Site"]
    candidates: Mapping[str, Candidate]
    moving: bool | str
    comm: MPI.Comm
    # By their numbers: the candidates that may emit evenly from all of their outline.
    areas: Mapping[int | None, Tiles] = field(default_factory=dict)
    rival: Dispersion | None = None  # one that takes its place if the readings clearly prefer it
    usual_air: np.ndarray = field(
        default_factory=lambda: np.zeros(AIR_PARAMETERS)
    )  # its prior mean
    # Releases that the log has: the candidate's number, and the first and the last step.
    planned: Sequence[tuple[int, float, float]] = ()

    @cached_property
    def memory(self) -> defaultdict[Hashable, MutableMapping[Any, Any]]:
        return defaultdict(WeakKeyDictionary)

    @cached_property
    def level_costs(self) -> dict[Hashable, tuple[Hashable, np.ndarray]]:
        """That the timing has found lately."""
        return {}

    @property
    def whole(self) -> slice:
        return slice(0, self.record.steps)

    def no_sources(self) -> Explanation:
        span_air = np.zeros((len(self.dispersion.spans) + 1, AIR_PARAMETERS))
        return Explanation((), self.usual_air.copy(), span_air, self.priors.errors.typical)

    def expected_air(self, air: np.ndarray) -> np.ndarray:
        """The prior mean that is nearest to `air`. A log often gives the direction the other way
        round, and is then as near to 180 degrees off as another is to none."""
        expected = self.usual_air.copy()
        expected[TURN] += np.pi * round((air[TURN] - expected[TURN]) / np.pi)
        return expected

    def spans_of(self, sources: Iterable[Source]) -> tuple[int, ...]:
        """The numbers of those in which any emits."""
        return tuple(sorted(set().union(*map(self.spans_touched, sources))))

    @remembered
    def spans_touched(self, own: Source | Release) -> frozenset[int]:
        if isinstance(own, Source):
            return frozenset().union(*map(self.spans_touched, own.releases))
        return frozenset(self.spans_between([own.edges[[0, -1]]]))

    def spans_between(self, periods: Iterable[np.ndarray]) -> tuple[int, ...]:
        found: set[int] = set()
        for start, end in periods:
            first = bisect_right(self._starts, start) - 1
            found.update(range(max(first, 0), bisect_left(self._starts, end)))
        return tuple(sorted(found))

    def respond(
        self,
        source: Source,
        number: int,
        now: Explanation,
        rate_terms: np.ndarray | None = None,
        rates: np.ndarray | None = None,
    ) -> Response:
        """In the span of this number. `rates` take the place of the source's own."""
        span = self.dispersion.spans[number]
        rates = source.rates(span) if rates is None else rates
        terms = np.zeros((0, len(rates))) if rate_terms is None else rate_terms
        if source.fault is None:
            air = now.air_in(number)
            emission = Emission(source.points(span), source.size, rates)
            if self.is_even(source):
                emission = emission._replace(tiles=self.areas[source.candidate])
            return self.dispersion.respond(span, air, emission, terms, source.path_terms(span))
        rows = np.zeros((Row.BY_PATH + 3 + len(terms), len(rates), len(self.dispersion.sensors)))
        own = rows[..., source.fault]
        own[: Row.BY_SIZE], own[Row.BY_PATH + 3 :] = rates, terms
        return Response(rows * self.typical_coupling)

    def is_even(self, source: Source) -> bool:
        """Whether it emits evenly from all of its candidate's outline."""
        return source.size > 0 and source.candidate in self.areas

    def is_planned(self, source: Source, start: float) -> bool:
        """Whether the log has a release at its candidate at this time."""
        return any(k == source.candidate and a <= start < b for k, a, b in self.planned)

    def is_known(self, source: Source) -> bool:
        """Whether it is surely at its candidate."""
        starts = (each.edges[0] for each in source.releases if self.planned)
        return self.is_even(source) or any(self.is_planned(source, each) for each in starts)

    def residuals(self, span: slice, transformed: np.ndarray) -> np.ndarray:
        """For modelled values that are (steps, sensors, ...), after the transform."""
        trailing = (..., *[None] * (transformed.ndim - 2))
        found = self.transformed[span][trailing].astype(transformed.dtype) - transformed
        if self.record.ceiling is not None:
            ceiling = np.arcsinh(self.record.ceiling[span] / self.linear_width)[trailing]
            np.copyto(found, np.minimum(ceiling - transformed, 0), where=np.isfinite(ceiling))
        return found

    def compared(self, number: int, values: np.ndarray) -> np.ndarray:
        """In one span: the residuals, and the derivatives by which they fall as the values rise."""
        found = np.empty((2, *values.shape))
        kernels().call("compare", values.size, self.table(number), values, found)
        return found

    @cached_property
    def table(self) -> Callable[[int], np.ndarray]:
        """What the kernels need of a span's readings, in the order of kernels/readings.c."""
        record, dispersion, width = self.record, self.dispersion, self.linear_width
        ceiling = np.inf if record.ceiling is None else np.arcsinh(record.ceiling / width)
        rows = np.broadcast_arrays(
            *(record.exists, record.excess, self.transformed, ceiling, width, record.given),
            *(record.background, record.noise, record.relative_noise, record.offset, record.drift),
            *(self.clean_air, self.priors.errors.unsteadiness, self.is_peak),
        )
        spans = dispersion.spans
        kept = lru_cache(int(TABLE_BYTES / (8 * len(rows) * record.excess[spans[0]].size)) + 1)
        return kept(lambda number: np.array([row[spans[number]] for row in rows], float, order="C"))

    def displacement(self, point: np.ndarray) -> np.ndarray:
        """The deviations of a leak from where its plume seems to begin. A real plume does not grow
        quite as the model's does, which counts for more the farther the sensors are."""
        middles = np.linalg.norm(self.dispersion.sensors - point, axis=1)
        distance = np.median(middles + self.dispersion.half_lengths)
        shift = self.priors.errors.shift * distance * np.array([1, 1, 0])
        return np.hypot(self.priors.place.displacement(point), shift)

    @cached_property
    def candidate_displacements(self) -> np.ndarray:
        return np.reshape(
            [self.displacement(c.position) for c in self.candidates.values()], (-1, 3)
        )

    def crowding(self, sources: Sequence[Source]) -> np.ndarray | None:
        """(sensors, sensors): how far each is in the other's eddy, which is about as large as a
        plume is wide. None if all stand apart."""
        if not (sources and np.any(share := self.priors.errors.eddy)):
            return None
        places = [each.path[0] for each in sources]
        eddies = share * cdist(self.dispersion.sensors, places).min(axis=1) + 1e-9
        if np.sum(self._separations < 2 * eddies) == len(eddies):
            return None
        return np.exp(-((self._separations / eddies) ** 2))

    @cached_property
    def _separations(self) -> np.ndarray:
        return cdist(self.dispersion.sensors, self.dispersion.sensors)

    @cached_property
    def sensor_modes(self) -> np.ndarray:
        """(sensors, modes): the leading patterns of an error that is alike at near sensors."""
        sensors, reach = self.dispersion.sensors, self.priors.errors.reach
        variances, modes = np.linalg.eigh(np.exp(-self._separations / reach) + COMMON)
        return (modes * np.sqrt(np.maximum(variances, 0)))[
            :, -min(SENSOR_MODES, len(sensors) // 2 + 1) :
        ]

    @cached_property
    def clean_air(self) -> np.ndarray:
        """The deviation of each reading with no source."""
        record = self.record
        relative = record.relative_noise * (record.background + record.given)
        return np.sqrt(record.noise**2 + relative**2 + record.drift**2)

    @cached_property
    def linear_width(self) -> np.ndarray:
        """For each sensor, c of the transform asinh(excess / c), in which errors are compared."""
        if self.priors.errors.is_skewed:
            return LINEAR_WIDTH * np.median(self.clean_air, axis=0)
        largest = max(abs(self.record.excess).max(), self.clean_air.max())
        return np.full(self.clean_air.shape[1], 100 * largest)

    @cached_property
    def transformed(self) -> np.ndarray:
        return np.arcsinh(self.record.excess / self.linear_width)

    @cached_property
    def is_peak(self) -> np.ndarray:
        """Single readings far above those around them: each a spike, or a short release."""
        excess = self.record.excess * self.record.exists
        around = np.pad(excess, [(1, 1), (0, 0)])
        level = np.maximum(np.maximum(around[2:], around[:-2]), self.clean_air)
        is_read = np.pad(self.record.exists, [(1, 1), (0, 0)])
        return (excess > 2 * STANDS_OUT * level) & (is_read[2:] | is_read[:-2])

    @cached_property
    def gaps(self) -> np.ndarray:
        return self.timing.gaps(self.record)

    @cached_property
    def spike_cost(self) -> float:
        """Minus the logarithm of a spike's density, among transformed readings."""
        share = min(max(self.is_peak.sum(), 1) / 4 / max(self.record.exists.sum(), 1), MOST_SPIKES)
        return float(-np.log(share / max(np.ptp(self.transformed), 1e-30)))

    @cached_property
    def typical_coupling(self) -> float:
        """What a unit leak at a middling place adds to a sensor in its plume."""
        record, spans, places = self.record, self.dispersion.spans, self.dispersion.region.places
        span = max(spans, key=lambda each: record.exists[each].sum())
        some = places[:: len(places) // 100 + 1]
        unit = self.dispersion.couple(
            span, np.zeros((2, AIR_PARAMETERS)), some, 0.0, np.ones(span.stop - span.start)
        )
        peaks = np.quantile(unit[record.exists[span]], 0.97, axis=0)
        if not peaks.max() > 0:
            raise InputError("no leak in the region could reach a sensor")
        return float(max(np.median(peaks), peaks.max() / 1000))

    @cached_property
    def typical_rate(self) -> float:
        """The centre of the prior of rates: one that would cause an excess like the record's."""
        excess, level = self.record.excess, STANDS_OUT * self.clean_air
        raised = excess[self.record.exists & (excess > level)]
        return float(np.quantile(raised, 0.75) if raised.size else np.median(level)) / (
            self.typical_coupling
        )

    @cached_property
    def _starts(self) -> list[int]:
        return [span.start for span in self.dispersion.spans]
