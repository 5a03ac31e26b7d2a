"""What was found, as an account in the user's units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...problem.readings import Readings
from ...results.account import DRAWS, SOURCE, Account, Coverage, DetectionMaps, Event, Place
from ...results.file import SensorFit
from ...results.leaks import INTERVAL
from ..dispersion.protocol import TURN
from ..screening.record import runs
from . import doubts
from .errors import Errors, Signal
from .estimates import Estimate, EventDraws
from .explanation import Explanation
from .posterior import PosteriorDraws
from .search import MOST_SOURCES
from .site import Site


class AccountBuilder:
    def __init__(
        self,
        site: Site,
        best: Explanation,
        posterior: PosteriorDraws | None,
        estimates: Sequence[Estimate],
        readings: Readings,
    ) -> None:
        self._site, self._best, self._posterior, self._readings = site, best, posterior, readings
        self._levels, self._estimates = site.record.levels, estimates
        self._step = float(np.median(np.diff(self._levels)))
        self._listed = {name: each for name, each in site.candidates.items() if each.is_listed}

        self._values, self._plume_edge, self._offsets = np.zeros((3, *site.record.excess.shape))
        for number, span in enumerate(site.dispersion.spans):
            signal = Signal.of(site, best, number)
            self._values[span], self._plume_edge[span] = signal.values, signal.plume_edge
            offsets = Errors(signal, best.sizes).offsets(signal.residuals)
            self._offsets[span] = site.record.offset[span] * offsets
        self._offsets = np.minimum(self._offsets, site.record.highest_offset)

        self._air_deviations = site.priors.air.site.copy()
        if posterior is not None:
            own = posterior.parameters
            self._air_deviations[own.site_parts] = posterior.draws[:, own.air].std(axis=0)

    def account(
        self,
        vertices: np.ndarray,
        cells: np.ndarray,
        maps: DetectionMaps,
        coverage: Coverage | None,
    ) -> Account:
        site, readings, remarks = self._site, self._readings, self._remarks()
        left = doubts.unexplained(
            site, self._values, self._plume_edge, self._offsets, readings.names, readings.factor
        )
        places, events, fit = [], [], self._sensor_fit()
        for number, found in enumerate(self._estimates):
            is_seen = self._is_seen(found)
            places.append(self._place(number, is_seen, remarks))
            events += [self._event(number, each, is_seen) for each in found.events]
        places, events = self._one_for_each_place(places, events)
        positions = np.reshape([each.position for each in self._listed.values()], (-1, 3))
        findings = [*site.record.findings, *doubts.gaps(site, readings.names), *left]
        return Account(
            *(self._levels, fit, vertices, cells, list(self._listed), positions, places, events),
            *(findings, maps, coverage, list(site.record.notices), remarks, self._calibrated(fit)),
        )

    def _one_for_each_place(
        self, places: list[Place], events: list[Event]
    ) -> tuple[list[Place], list[Event]]:
        """A long record may fit one leak's plumes best with two shapes. Sources that are nearer
        than a plume's start can be told are one place, and the narrowest stands for it."""
        site, kept, labels = self._site, list[Place](), {}

        def is_same(one: Place, other: Place) -> bool:
            kinds = {(each.probabilities.argmax(), each.is_on_site) for each in (one, other)}
            apart = np.linalg.norm((one.point - other.point)[:2] / site.displacement(one.point)[:2])
            return len(kinds) == 1 and bool(apart < 1) and not (one.moves or other.moves)

        for place in sorted(places, key=lambda each: each.spreads[:2].prod()):
            same = next((each for each in kept if is_same(each, place)), place)
            labels[place.source] = same.source
            if same is place:
                kept.append(place)
        kept.sort(key=lambda each: each.source)
        return kept, [replace(each, source=labels[each.source]) for each in events]

    def _time(self, steps: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(steps, float), np.arange(len(self._levels)), self._levels)

    def _is_seen(self, found: Estimate) -> np.ndarray:
        """(steps, sensors)"""
        site, is_seen = self._site, np.zeros(self._values.shape, bool)
        for number in site.spans_of([found.source]):
            span = site.dispersion.spans[number]
            values = site.respond(found.source, number, self._best).values
            is_seen[span] = values > 2 * site.clean_air[span]
        return is_seen & site.record.exists

    def _place(self, number: int, is_seen: np.ndarray, remarks: list[str]) -> Place:
        found = self._estimates[number]
        own = doubts.about_a_source(self._site, found, is_seen) if found.is_on_site else []
        if self._posterior and not self._posterior.are_converged[number]:
            own.append(
                f"the sampler did not converge for {SOURCE}, so the intervals there may be too "
                "narrow"
            )
        shares = self._of_listed(found.probabilities)
        return Place(
            *(number, found.place, found.places, shares, found.source.size, found.source.moves),
            *(found.is_on_site, self._levels[0], [*remarks, *own]),
        )

    def _of_listed(self, probabilities: np.ndarray) -> np.ndarray:
        """A place that only leaked before counts as no equipment."""
        count = len(self._listed)
        return np.append(probabilities[:count], probabilities[count:].sum())

    def _event(self, number: int, drawn: EventDraws, is_seen: np.ndarray) -> Event:
        site, best, found = self._site, self._best, self._estimates[number]
        (start, end), rates = drawn.period, drawn.rates.T.astype(np.float32)
        own = slice(int(start), int(start) + len(rates))
        blind = own.start + runs((found.source.rates(own) > 0) & ~is_seen[own].any(axis=1))
        over, refound = end if end < site.record.steps else np.inf, start
        if found.is_on_site:
            others = replace(best, sources=best.sources[:number] + best.sources[number + 1 :])
            later = (each.period[0] for each in found.events if each.period[0] > start)
            until = min(later, default=np.inf)
            median, least = np.quantile(drawn.mean_rates, [0.5, INTERVAL[0]])
            over, refound = site.timing.followed(
                site, others, found.source, drawn.period, least / median, until
            )
        times = self._time([start, end, over, refound]).tolist()
        event = Event(
            *(number, times[0], times[1], own.start, rates, self._track(found, drawn)),
            (self._step * drawn.amounts).astype(np.float32),
            drawn.mean_rates.astype(np.float32),
            self._time(blind[np.diff(blind).ravel() >= site.timing.reference_steps]),
            *(times[2] if np.isfinite(over) else np.inf, times[3]),
            [best.air[TURN], self._air_deviations[TURN]],
        )
        if drawn.own_place is None:
            return event
        places, probabilities = drawn.own_place
        shares = self._of_listed(probabilities)
        if (k := shares.argmax()) not in (len(self._listed), found.probabilities.argmax()):
            event = replace(event, point=list(self._listed.values())[k].position)
        return replace(event, places=places[:DRAWS], probabilities=shares)

    def _track(self, found: Estimate, drawn: EventDraws) -> np.ndarray:
        """At the levels from its start to its end, or at the nearest if there is none."""
        (start, end), rates = drawn.period, drawn.rates[0]
        levels = np.arange(np.ceil(start), np.floor(end) + 1).astype(int)
        levels = levels if levels.size else np.array([round((start + end) / 2)])
        own = slice(int(start), int(start) + len(rates))
        shares = np.sum([r.shares(own) for r in found.source.releases if r.is_in(own)], axis=0)
        around = (np.pad(each, 1) for each in (rates, np.minimum(shares, 1) * (rates > 0)))
        amounts, times = (e[levels - own.start] + e[levels - own.start + 1] for e in around)
        offsets = found.source.points_at(levels) - found.source.place()
        return np.column_stack([self._levels[levels], offsets, amounts / np.maximum(times, 1e-9)])

    def _sensor_fit(self) -> SensorFit:
        record, readings = self._site.record, self._readings
        is_read = record.exists | record.is_unplaced
        measured, modelled = (
            np.where(is_read, each + record.given, np.nan).T
            for each in (record.excess - self._offsets, self._values)
        )
        background = (record.background + self._offsets).mean(axis=0) / readings.factor
        return SensorFit(readings.names, readings.positions, background, measured, modelled)

    def _calibrated(self, fit: SensorFit) -> dict[str, object]:
        site, best, readings = self._site, self._best, self._readings
        is_unread = ~site.record.exists & site.record.exists.any(axis=0)
        noise = best.sizes.noise * np.nanmedian(np.where(is_unread, np.nan, site.record.noise), 0)
        backgrounds = (site.record.background + self._offsets) / readings.factor
        ends = np.column_stack([backgrounds.min(axis=0), backgrounds.max(axis=0)])
        events = [
            (start, end, self._mean_air(event))
            for found in self._estimates
            for event in found.events
            for start, end in self._time([event.period]).tolist()
            if found.is_on_site
        ]
        events.sort(key=lambda each: each[0])
        return {
            "lasting_model_error": best.sizes.lasting,
            "wandering_model_error": best.sizes.wandering,
            "further_absolute_noise": float(
                np.median(noise) * np.sqrt(max(1 - best.sizes.noise**-2, 0))
            ),
            "further_relative_noise": best.sizes.scatter,
            "faintest_excess": float(4 * np.median(site.clean_air)),
            "noise": dict(zip(fit.names, (noise / readings.factor).tolist(), strict=True)),
            "backgrounds": dict(zip(fit.names, ends.tolist(), strict=True)),
            **site.dispersion.calibration(best.air, self._air_deviations, events),
        }

    def _mean_air(self, event: EventDraws) -> np.ndarray:
        spans = self._site.spans_between([np.array(event.period)])
        return np.mean([self._best.air_in(k) for k in spans], axis=(0, 1))

    def _remarks(self) -> list[str]:
        """Those that bear on all sources."""
        site, best = self._site, self._best
        remarks = doubts.about_the_fit(site, best, self._values, self._offsets)
        remarks += site.dispersion.doubts(best.air, [s.emission(site.whole) for s in best.sources])
        if len(best.sources) >= MOST_SOURCES:
            remarks.append(f"the search stops at {MOST_SOURCES} sources, so there may be more")
        return remarks
