"""What was found, as a result in the user's units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..problem.dates import Calendar, moment_text
from ..problem.readings import Readings
from ..results.file import SensorFit
from ..results.leaks import FINDING_ROW, FORMAT, INTERVAL, LEAK_ROW, SOURCE_ROW
from ..results.tracks import ROW
from ..runtime.checks import some_of
from ..views.results import Leaks
from . import doubts
from .errors import Errors, Signal
from .estimates import Estimate, Event
from .posterior import DRAWS, Posterior
from .record import Finding
from .search import MOST_SOURCES
from .site import Explanation, Site

MOST_SENTENCES = 6  # of each kind; instruments.csv has all


class Outcome:
    """Sources and leaks are numbered by their amounts, and events' ids by their starts."""

    def __init__(
        self,
        site: Site,
        best: Explanation,
        posterior: Posterior | None,
        estimates: Sequence[Estimate],
        readings: Readings,
        calendar: Calendar | None,
    ) -> None:
        self._site, self._best, self._posterior, self._readings = site, best, posterior, readings
        self._levels, self._calendar = site.record.levels, calendar
        self._step = float(np.median(np.diff(self._levels)))
        self._sources = sorted(estimates, key=lambda e: (not e.is_on_site, -np.median(e.amounts)))
        listed = [
            (k, e) for k, each in enumerate(self._sources) if each.is_on_site for e in each.events
        ]
        self._events = sorted(listed, key=lambda pair: -np.median(pair[1].amounts))

        self._values, self._fringe, self._offsets = np.zeros((3, *site.record.excess.shape))
        for number, span in enumerate(site.dispersion.spans):
            signal = Signal.of(site, best, number)
            self._values[span], self._fringe[span] = signal.values, signal.fringe
            offsets = Errors(signal, best.sizes).offsets(signal.residuals)
            self._offsets[span] = site.record.offset[span] * offsets
        self._offsets = np.minimum(self._offsets, site.record.highest_offset)

    def leaks(self, vertices: np.ndarray, cells: np.ndarray, limits: np.ndarray) -> Leaks:
        site, events, names = self._site, self._events, self._readings.names
        left = doubts.unexplained(
            site, self._values, self._fringe, self._offsets, names, self._readings.factor
        )
        findings = [*site.record.findings, *doubts.gaps(site, names)]
        working = doubts.working_share(site, findings, names)
        is_clear = (
            not (left or site.record.notices or self._sources) and working >= doubts.NEARLY_ALL
        )

        rates = np.zeros((len(events), 3, site.record.steps), np.float32)
        for own, (_, event) in zip(rates, events, strict=True):
            own[:, int(event.period[0]) :][:, : event.rates.shape[1]] = event.rates
        ids = np.argsort(np.argsort([event.period[0] for _, event in events], kind="stable")) + 1
        rows = [self._leak_row(n, k, event, ids[n]) for n, (k, event) in enumerate(events)]
        tracks = [row for n, (k, _) in enumerate(events) for row in self._track(n, k, rates[n, 0])]
        total = sum((event.amounts for _, event in events), np.zeros(DRAWS))
        owners, fit = [self._sources[k] for k, _ in events], self._sensor_fit()
        misses = (fit.modelled - fit.measured)[~np.isnan(fit.measured)]
        figures: dict[str, Any] = {
            "format": FORMAT,
            "status": "leaks" if events else "clear" if is_clear else "inconclusive",
            "leaks": len(events),
            **dict(zip(("amount", "amount_low", "amount_high"), self._amount(total), strict=True)),
            "moving": [n for n, each in enumerate(owners, start=1) if each.source.moves],
            "sizes": [each.source.size for each in owners],
            "ranks": site.comm.size,
            "readings": int(site.record.exists.sum()),
            "working_share": working,
            "misfit": float(np.sqrt(np.mean(misses**2))) if misses.size else np.nan,
            "calibrated": self._calibrated(fit),
            "warnings": self._warnings(left, findings, working),
        }
        draws = [np.column_stack([self._sources[k].places, e.mean_rates]) for k, e in events]
        named = sorted([*findings, *left], key=lambda each: (each.start, each.instrument))
        return Leaks(
            table=np.array(rows, LEAK_ROW),
            sources=np.array(list(map(self._source_row, range(len(self._sources)))), SOURCE_ROW),
            instruments=np.array([each[:4] for each in named], FINDING_ROW),
            tracks=np.sort(np.array(tracks, ROW), order=["time", "track"]),
            times=self._levels,
            rates=rates,
            draws=np.reshape(draws, (-1, DRAWS, 4)),
            vertices=vertices,
            cells=cells,
            detection_limit=limits,
            sensors=fit,
            candidate_names=list(site.candidates),
            candidate_positions=np.reshape([c.position for c in site.candidates.values()], (-1, 3)),
            probabilities=np.reshape(
                [e.probabilities for e in owners], (-1, len(site.candidates) + 1)
            ),
            figures=figures,
            comm=site.comm,
        )

    def _time(self, steps: Any) -> np.ndarray:
        return np.interp(steps, np.arange(len(self._levels)), self._levels)

    def _moment(self, time: float) -> str:
        return moment_text(self._calendar, time, self._step)

    def _amount(self, draws: np.ndarray) -> list[float]:
        return (self._step * np.quantile(draws, [0.5, *INTERVAL])).tolist()

    def _equipment(self, found: Estimate) -> str:
        return [*self._site.candidates, ""][found.probabilities.argmax()]

    def _leak_row(self, number: int, owner: int, event: Event, identity: int) -> tuple[object, ...]:
        found, (rate, *bounds) = (
            self._sources[owner],
            np.quantile(event.mean_rates, [0.5, *INTERVAL]),
        )
        return (
            *(number + 1, *self._time(event.period), *found.place, rate, *_bounds(found), *bounds),
            *(owner + 1, self._equipment(found), *self._amount(event.amounts), identity),
        )

    def _source_row(self, number: int) -> tuple[object, ...]:
        found = self._sources[number]
        amounts = self._amount(found.amounts)
        return (
            number + 1,
            self._equipment(found),
            *found.place,
            *_bounds(found),
            *amounts,
            not found.is_on_site,
        )

    def _track(self, number: int, owner: int, rates: np.ndarray) -> list[tuple[float, ...]]:
        """At the levels from its start to its end, or at the nearest if there is none."""
        found, (start, end) = self._sources[owner], self._events[number][1].period
        levels = np.arange(np.ceil(start), np.floor(end) + 1).astype(int)
        levels = levels if levels.size else np.array([round((start + end) / 2)])
        shares = np.sum([each.shares(self._site.whole) for each in found.source.releases], axis=0)
        around = (np.pad(each, 1) for each in (rates, np.minimum(shares, 1) * (rates > 0)))
        amounts, times = (each[levels] + each[levels + 1] for each in around)
        points = found.source.points_at(levels) + (found.place - found.source.place())
        rows = zip(self._levels[levels], points, amounts / np.maximum(times, 1e-9), strict=True)
        return [(time, number + 1, *point, rate) for time, point, rate in rows]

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
        deviations = site.dispersion.air_prior.site.copy()
        if self._posterior is not None:
            parameters = self._posterior.parameters
            deviations[parameters.site_parts] = self._posterior.draws[:, parameters.air].std(axis=0)
        noise = best.sizes.noise * np.median(site.record.noise, axis=0)
        backgrounds = (site.record.background + self._offsets) / readings.factor
        ends = np.column_stack([backgrounds.min(axis=0), backgrounds.max(axis=0)])
        events = [
            (
                float(self._time(e.period[0])),
                float(self._time(e.period[1])),
                self._mean_air(self._sources[k], e),
            )
            for k, e in self._events
        ]
        return {
            "lasting_model_error": best.sizes.lasting,
            "wandering_model_error": best.sizes.wandering,
            "further_absolute_noise": float(
                np.median(noise) * np.sqrt(max(1 - best.sizes.noise**-2, 0))
            ),
            "further_relative_noise": best.sizes.scatter,
            "faintest_excess": float(4 * np.median(site.clean_air)),
            "noise": dict(zip(fit.names, (noise / readings.factor).tolist(), strict=True)),
            "backgrounds": dict(
                zip(
                    fit.names,
                    (fit.background if site.dispersion.has_memory else ends).tolist(),
                    strict=True,
                )
            ),
            **site.dispersion.calibration(best.air, deviations, sorted(events, key=lambda e: e[0])),
        }

    def _mean_air(self, found: Estimate, event: Event) -> np.ndarray:
        spans = self._site.spans_between([np.array(event.period)])
        return np.mean([self._best.air_in(k, found.source) for k in spans], axis=(0, 1))

    def _warnings(self, left: list[Finding], findings: list[Finding], working: float) -> list[str]:
        site, best, warnings = self._site, self._best, list(self._site.record.notices)
        largest = sorted(left, key=lambda each: each.start - each.end)
        for kind in (largest, findings):
            sentences = doubts.in_words(kind, self._moment)
            warnings += sentences[:MOST_SENTENCES]
            if more := len(sentences[MOST_SENTENCES:]):
                warnings[-1] += f"; instruments.csv has {more} more such"
        if working < doubts.NEARLY_ALL:
            warnings.append(f"the instruments worked for only {working:.0%} of the record")
        warnings += doubts.about_the_fit(site, best, self._values, self._offsets)
        emissions = [each.emission(site.whole) for each in best.sources]
        warnings += site.dispersion.doubts(best.air, emissions)
        for number, found in enumerate(self._sources, start=1):
            seen = np.zeros(self._values.shape)
            for k in site.spans_of([found.source]):
                seen[site.dispersion.spans[k]] = site.respond(found.source, k, best).values
            warnings += doubts.about_a_source(site, number, found, seen, self._moment)
        if self._posterior is not None:
            passed = dict(zip(best.sources, self._posterior.are_converged, strict=True))
            if failed := [n for n, each in enumerate(self._sources, 1) if not passed[each.source]]:
                warnings.append(
                    f"the sampler did not converge for source {some_of(failed)}, so the intervals "
                    "there may be too narrow"
                )
        if len(best.sources) >= MOST_SOURCES:
            warnings.append(f"the search stops at {MOST_SOURCES} sources, so there may be more")
        return warnings


def _bounds(found: Estimate) -> np.ndarray:
    low, high = np.quantile(found.places, INTERVAL, axis=0)
    return np.column_stack([np.minimum(low, found.place), np.maximum(high, found.place)]).ravel()
