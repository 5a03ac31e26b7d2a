"""From a record to its events, their calibration and their draws, stage by stage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .checkpoints import Checkpoints
from .episodes import episodes, first_events
from .events import Event
from .ground import Ground
from .record import Record
from .refining import LEAST_GAIN, Refiner, pooled, uncalibrated
from .sampling import draw_event, pooled_draws, with_floors


@dataclass(frozen=True, eq=False)
class Findings:
    refiner: Refiner
    deviations: np.ndarray  # of the site's turn and lag
    events: list[Event]
    draws: list[np.ndarray]  # for each source of each event in turn
    from_outside: list[Event]


def survey(
    record: Record,
    ground: Ground,
    spells: Sequence[tuple[int, int]] | None,
    seed: int,
    pieces: Checkpoints,
) -> Findings:
    """With `spells` of ticks, each holds one event. Otherwise the events are searched for."""
    refiner = Refiner(record, ground, uncalibrated(record))

    def each(
        stage: str, work: Callable[[int], list[Event]], spans: Sequence[tuple[int, int]]
    ) -> list[Event]:
        sizes = [len(record.ticks_in(*span)) for span in spans]
        packed = pieces.map(
            stage, lambda k: [e.packed() for e in work(k)], range(len(spans)), sizes
        )
        return [Event.unpacked(values) for of_piece in packed for values in of_piece]

    def searched(number: int) -> list[Event]:
        first = map(
            refiner.fitted, first_events(record, ground, refiner.calibration, *stretches[number])
        )
        return refiner.all_joined([event for event in first if event.gain > LEAST_GAIN / 2])

    def finished(number: int) -> list[Event]:
        event = events[number]
        event = min(
            refiner.fitted(event), refiner.from_scan(event.start, event.stop), key=lambda e: e.cost
        )
        if spells is not None:
            return [refiner.with_further_sources(event)]
        earliest = (events[number - 1].stop + event.start) // 2 if number else 0
        is_last = number + 1 == len(events)
        latest = len(record.times) if is_last else (event.stop + events[number + 1].start) // 2
        earliest = max([earliest, *(each.stop for each in outside if each.stop <= event.start)])
        latest = min([latest, *(each.start for each in outside if each.start >= event.stop)])
        for _ in range(2):
            event = refiner.retimed(event, earliest, latest)
        return list(filter(refiner.is_real, [refiner.with_further_sources(event)]))

    def joined(stage: str, may_join: Callable[[Event, Event], bool]) -> list[Event]:
        pairs = list(pairwise(events))
        links = pieces.map(
            f"{stage} in pairs",
            lambda pair: [np.array(may_join(*pair) and refiner.joined(*pair) is not None)],
            pairs,
            [second.stop - first.start for first, second in pairs],
        )
        cuts = [0, *(k + 1 for k, [is_joined] in enumerate(links) if not is_joined), len(events)]
        chains = [events[a:b] for a, b in pairwise(cuts) if a < b]
        spans = [(chain[0].start, chain[-1].stop) for chain in chains]
        return each(stage, lambda k: refiner.all_joined(chains[k]), spans)

    def calibrated() -> tuple[Refiner, np.ndarray]:
        estimates = [refiner.air_estimates(event) for event in events if refiner.is_real(event)]
        calibration, deviations = pooled(record, estimates)
        return Refiner(record, ground, calibration), deviations

    if spells is None:
        stretches = episodes(record)
        events = each("Searching the stretches with an excess", searched, stretches)
        events = joined("Joining events", lambda *pair: True)
    else:
        events = each("Fitting events", lambda k: [refiner.from_scan(*spells[k])], spells)

    outside = [event for event in events if spells is None and refiner.is_outside(event)]
    events = [event for event in events if event not in outside]
    outside = list(filter(refiner.is_real, outside))
    refiner, _ = calibrated()
    events = each("Refining events", finished, [(event.start, event.stop) for event in events])
    if spells is None and any(len(event.sources) > 1 for event in events):
        # Leaks that are on together first pass for one that jumps about.
        events = joined(
            "Joining events of several leaks",
            lambda *pair: len(pair[0].sources) + len(pair[1].sources) > 2,
        )
    refiner, deviations = calibrated()

    def drawn(number: int) -> list[np.ndarray]:
        event, random = refiner.fitted(events[number]), np.random.default_rng([seed, number])
        return [event.packed(), *draw_event(refiner.model(event), ground, random)]

    sizes = [len(event.sources) * len(record.ticks_in(event.start, event.stop)) for event in events]
    results = pieces.map("Drawing intervals", drawn, range(len(events)), sizes)
    draws = [of_source for result in results for of_source in result[1:]]
    owners = [number for number, result in enumerate(results) for _ in result[1:]]
    events = [Event.unpacked(result[0]) for result in results]
    random = np.random.default_rng(seed)
    draws = [
        with_floors(own, record.points, random) for own in pooled_draws(draws, owners, ground.area)
    ]
    return Findings(refiner, deviations, events, draws, outside)
