"""From the first cut to events: fitting, joining, timing, and further sources."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist, pdist
from scipy.special import softmax

from .episodes import RATES, place_costs
from .events import LAG, TURN, Calibration, Event, EventModel, tick_costs
from .ground import Ground
from .plume import wind_at
from .record import Record

# An event must gain this much, and this share of what there is to explain.
LEAST_GAIN, LEAST_SHARE = 12.0, 0.2
# Two events become one if that loses less than this, plus this share of the smaller's gain.
JOINING_COST, JOINING_SHARE, LONGEST_PAUSE = 6.0, 0.2, 10800.0
# A second source must gain this much and this share of the cost, and a third four times that.
# Each must have this share of the largest rate.
FURTHER_GAIN, FURTHER_SHARE, FURTHER_RATE, MOST_SOURCES = 4.0, 0.04, 0.15, 3
LONGEST_EVENT = 86400.0  # seconds, which bounds the memory of a fit
REACH = 10800.0  # seconds by which a start or an end may move
LINGERING = 0.15  # the share of a leak that may go on for a while, as pipes and hollows empty
SCANNED_TICKS, CHUNK = 120, 10
# The vane may be off north, and the readings late by a share of a tick. Events differ a little.
TURN_SPREAD, TURN_SCATTER = np.radians(7.0), np.radians(1.5)
LAG_SHARE, LAG_SPREAD, LAG_SCATTER = 0.2, 0.5, 0.15


def uncalibrated(record: Record) -> Calibration:
    return Calibration(0.0, TURN_SPREAD, LAG_SHARE * 60, LAG_SPREAD * record.tick)


@dataclass(frozen=True, eq=False)
class Refiner:
    record: Record
    ground: Ground
    calibration: Calibration

    def model(self, event: Event) -> EventModel:
        return EventModel(self.record, self.ground, self.calibration, event)

    def fitted(self, event: Event) -> Event:
        return self.model(event).fitted()

    def from_scan(self, start: int, stop: int) -> Event:
        """The best single leak for this whole time."""
        nothing = Event(start, stop, np.zeros((0, 4)), np.zeros(0))
        return min(map(self.fitted, self._with_another(nothing)), key=lambda event: event.cost)

    def is_real(self, event: Event) -> bool:
        """A low, even excess may be an error in the backgrounds, however long it lasts."""
        if event.gain <= max(LEAST_GAIN, LEAST_SHARE * (event.gain + event.cost)):
            return False
        model = self.model(event)
        modelled = sum(model.parts(model.event.parameters[None], model.ticks), np.zeros(1))[0]
        clear = np.minimum(self.record.excess[model.ticks] / 2, 2 * modelled) > self.record.faintest
        return bool(np.count_nonzero(clear) >= 2)

    def is_outside(self, event: Event) -> bool:
        """Whether a source is against a side of the box."""
        lower, upper = (corner[:2] for corner in self.ground.box)
        gaps = np.minimum(event.sources[:, :2] - lower, upper - event.sources[:, :2])
        return bool(gaps.min() < self.record.extent / 50)

    def joined(self, first: Event, second: Event) -> Event | None:
        """One leak in place of both, and on between them, if that is about as good."""
        if (second.start - first.stop) * self.record.tick > LONGEST_PAUSE:
            return None
        if (second.stop - first.start) * self.record.tick > LONGEST_EVENT:
            return None
        starts = [replace(each, start=first.start, stop=second.stop) for each in (first, second)]
        both = min(map(self.fitted, starts), key=lambda event: event.cost)
        allowed = JOINING_COST + JOINING_SHARE * max(min(first.gain, second.gain), 0)
        return both if first.gain + second.gain - both.gain < allowed else None

    def all_joined(self, events: list[Event]) -> list[Event]:
        kept: list[Event] = []
        for event in events:
            while kept and (both := self.joined(kept[-1], event)) is not None:
                event = both
                kept.pop()
            kept.append(event)
        return kept

    def with_further_sources(self, event: Event) -> Event:
        while len(event.sources) < MOST_SOURCES:
            trials = [
                each
                for each in map(self.fitted, self._with_another(event))
                if self._is_plausible(each)
            ]
            more = min([event, *trials], key=lambda each: each.cost)
            if event.cost - more.cost < len(event.sources) ** 2 * max(
                FURTHER_GAIN, FURTHER_SHARE * event.cost
            ):
                break
            event = more
        return event

    def retimed(self, event: Event, earliest: int, latest: int) -> Event:
        """Where no sensor looks, a switch may be anywhere, and is put at the median of its odds."""
        reach, model = round(REACH / self.record.tick), self.model(event)
        low, high = max(event.start - reach, earliest), min(event.stop + reach, latest)
        ticks, gains = self.record.ticks_in(low, high), np.zeros(high - low)
        modelled = sum(model.parts(model.event.parameters[None], ticks), np.zeros(1))[0]
        on, off, lingering = (
            tick_costs(self.record, ticks, share * modelled) for share in (1, 0, LINGERING)
        )
        is_lingering = uniform_filter1d(lingering - off, max(round(900 / self.record.tick), 1)) < 0
        gains[ticks - low] = np.where(is_lingering, lingering, off) - on
        before, usable = np.append(0, gains.cumsum()), np.isin(np.arange(low, high), ticks)
        middle = int(np.searchsorted(np.maximum(gains, 0).cumsum(), np.maximum(gains, 0).sum() / 2))

        def median(odds: np.ndarray, is_possible: np.ndarray) -> int:
            return int(np.searchsorted(softmax(np.where(is_possible, odds, -1e30)).cumsum(), 0.5))

        start = low + median(-before[: middle + 1], usable[: middle + 1])
        stop = low + middle + 1 + median(before[middle + 1 :], usable[middle:])
        # A leak that is on as the record begins or ends has most likely been on all the while.
        if low == 0 and before[start] > -1 and (start - ticks[0]) * self.record.tick < 600:
            start = ticks[0]
        if (
            high == len(self.record.times)
            and before[-1] - before[stop - low] > -1
            and (ticks[-1] - stop) * self.record.tick < 600
        ):
            stop = ticks[-1] + 1
        return self.fitted(replace(event, start=start, stop=stop))

    def air_estimates(self, event: Event) -> np.ndarray:
        """For the turn and the lag: the readings' own precision, and that times their estimate."""
        model = self.model(event)
        jacobian, places = (
            model.jacobian(event.parameters),
            event.sources.size + np.array([TURN, LAG]),
        )
        whole = 1 / np.diag(np.linalg.inv(jacobian.T @ jacobian))[places]
        prior = model.spreads[places] ** -2.0
        return np.array(
            [whole - prior, whole * event.parameters[places] - prior * model.centres[places]]
        )

    def _is_plausible(self, event: Event) -> bool:
        """Errors of the plume pass for a faint leak, or for one beside another or on a sensor."""
        is_apart = pdist(event.sources[:, :2]).min() > self.record.extent / 8
        is_apart &= (
            cdist(event.sources[:, :2], self.record.points[self.record.blurs == 0, :2]).min(
                initial=np.inf
            )
            > self.record.extent / 30
        )
        is_large = np.ptp(event.sources[:, 3]) < -np.log(FURTHER_RATE)
        return bool(is_apart and is_large) and not self.is_outside(event)

    def _with_another(self, event: Event) -> list[Event]:
        """Starts for a fit: the best places for a further source, far apart."""
        model, ground = self.model(event), self.ground
        event, ticks = model.event, model.ticks[:: -(-len(model.ticks) // SCANNED_TICKS)]
        # The leaks so far may stand in for the missing one.
        lesser = replace(event, sources=event.sources - [0, 0, 0, 0.4])
        costs, air = np.zeros((len(ground.places), len(RATES))), event.air[None]
        for chunk in np.array_split(ticks, -(-len(ticks) // CHUNK)):
            known = sum(model.parts(lesser.parameters[None], chunk), np.zeros(1))
            wind = wind_at(self.record, chunk, air[:, TURN], air[:, LAG])
            costs += place_costs(
                self.record, ground, wind, chunk, model.spreads_at(air, chunk), known
            )
        starts = []
        for _ in range(3):
            place, rate = np.unravel_index(costs.argmin(), costs.shape)
            source = [*ground.places[place], np.log(ground.typical_rate * RATES[rate])]
            starts.append(replace(lesser, sources=np.vstack([lesser.sources, source])))
            costs[
                np.linalg.norm(ground.places - ground.places[place], axis=1)
                < self.record.extent / 6
            ] = np.inf
        return starts


def pooled(record: Record, estimates: list[np.ndarray]) -> tuple[Calibration, np.ndarray]:
    """What all events say together, as a prior for each, and the deviations of that."""
    first, scatter = uncalibrated(record), np.array([TURN_SCATTER, LAG_SCATTER * record.tick])
    precision = np.array([first.turn_spread, first.lag_spread]) ** -2.0
    weighted = precision * [first.turn, first.lag]
    for own, own_weighted in estimates:
        share = 1 / (1 + np.maximum(own, 0) * scatter**2)
        precision, weighted = (
            precision + share * np.maximum(own, 0),
            weighted + share * own_weighted,
        )
    (turn, lag), deviations = weighted / precision, precision**-0.5
    turn_spread, lag_spread = np.hypot(deviations, scatter)
    return Calibration(turn, turn_spread, lag, lag_spread), deviations
