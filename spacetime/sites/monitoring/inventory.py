"""Amounts by equipment, day and month, with what may have gone unseen.

docs/operations.md has the method.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...problem.dates import Calendar, days_between
from ...results.account import (
    COMMON_RANKS,
    DRAWS,
    FAINT_DRAWS,
    UNEXPLAINED,
    Account,
    Coverage,
    Event,
)
from ...results.leaks import INVENTORY_ROW, estimates
from ...results.watching import Watch, is_watched

# Where another leak like a known one is: at its place, and otherwise at listed equipment.
SAME_PLACE, LISTED = 0.5, 0.9
MOST_MISSED = 30  # for each event that was found
ELSEWHERE = "elsewhere"


class Missed(NamedTuple):
    """Leaks that may have gone unseen. Each is in one of the draws."""

    draws: np.ndarray
    places: np.ndarray  # of the coverage
    starts: np.ndarray
    amounts: np.ndarray


class Amounts(NamedTuple):
    """For each period."""

    best: np.ndarray
    found: np.ndarray  # draws
    unseen: np.ndarray  # draws
    watched: np.ndarray  # the share of its hours
    is_bounded: bool


class Inventory:
    """`numbers` are those of the sources. What was not watched has no upper bound."""

    def __init__(self, account: Account, numbers: Mapping[int, int], watch: Watch) -> None:
        self._watch = watch
        self._account, self._numbers, self._places = account, numbers, account.best_places()
        self._events = events = [e for e in account.events if self._places[e.source].is_on_site]
        self._drawn = np.reshape([each.amounts for each in events], (-1, DRAWS))
        self._medians = estimates(self._drawn)[:, 0]
        self._missed = Missed(*np.zeros((2, 0), int), *np.zeros((2, 0)))
        # With no leak to go by, nothing tells the size of what caused an excess.
        self._is_unexplained = not events and any(f.kind == UNEXPLAINED for f in account.findings)
        if coverage := account.coverage:
            self._watched = is_watched(coverage, watch.rate)
            self._missed = self._replayed(coverage, watch.rate)

    def table(self, calendar: Calendar | None, areas: Mapping[str, float]) -> np.ndarray:
        whole = self._in_periods("site", [""], self._account.times[[0, -1]])
        rows = [*whole, *self._by_equipment()]
        if calendar or self._account.coverage:
            days, edges = days_between(calendar, *self._account.times[[0, -1]])
            if calendar:
                months, firsts = np.unique([day[:7] for day in days], return_index=True)
                rows += self._in_periods("month", months.tolist(), edges[[*firsts, -1]])
            rows += self._in_periods("day", days, edges)
        table = np.array([(*row, np.nan) for row in rows], INVENTORY_ROW)
        for row in table:
            if row["kind"] == "equipment" and row["name"] in areas:
                row["flux"] = row["amount"] / areas[row["name"]] / np.ptp(self._account.times)
        return table

    def _by_equipment(self) -> Iterator[tuple[object, ...]]:
        """An unlisted source has its own row. Each draw has its own attribution."""
        account, coverage, listed = self._account, self._account.coverage, self._listed
        sources = sorted({each.source for each in self._events}, key=self._numbers.__getitem__)
        unlisted = [k for k in sources if self._places[k].probabilities.argmax() == listed]
        names = [*account.candidate_names, *(str(self._numbers[k]) for k in unlisted), ELSEWHERE]
        kinds = ["equipment"] * listed + ["source"] * len(unlisted) + ["rest"]
        drawn, found = np.zeros((len(names), DRAWS)), np.zeros((len(names), 2))
        for source in sources:
            owners = np.append(np.arange(listed), len(names) - 1)
            if source in unlisted:
                owners[-1] = listed + unlisted.index(source)
            chances = np.random.default_rng(source).random(DRAWS)
            for k in (k for k, each in enumerate(self._events) if each.source == source):
                shares = self._events[k].at(self._places[source]).probabilities
                chosen = shares.cumsum().searchsorted(chances * shares.cumsum()[-1])
                drawn[owners[chosen], np.arange(DRAWS)] += self._drawn[k]
                found[owners[shares.argmax()]] += 1, self._medians[k]

        faint, shown = self._faint(account.times[[0, -1]], is_by_place=True)
        rows_of_faint, means = slice(listed) if listed else slice(-1, None), faint[0].mean(axis=0)
        drawn[rows_of_faint] += faint[0].T
        found[rows_of_faint, 1] += shown[0] * means / (means.sum() or 1)

        watched, missed_by = np.full(len(names), np.nan), self._missed.places
        if coverage:
            columns = [*range(listed), *(self._column(coverage, k) for k in unlisted)]
            shares = np.average(self._watched, 0, coverage.lengths)
            watched = np.append(shares[columns], shares[listed:][: coverage.lattice].mean())
            owner_of = np.full(len(coverage.places), len(names) - 1)
            owner_of[columns] = range(len(columns))
            missed_by = owner_of[missed_by]
        watch, limits = self._watch, np.full(len(names), np.nan)
        limits[:listed] = watch.equipment
        is_blind = watch.misses(limits)
        is_blind[-1] = watch.misses(watch.ground).any()
        rows = self._rows(kinds, names, found, drawn, missed_by, watched, is_blind)
        for row, limit in zip(rows, limits, strict=True):
            yield *row, limit if np.isfinite(limit) else np.nan

    def _in_periods(
        self, kind: str, names: Sequence[str], edges: np.ndarray
    ) -> Iterator[tuple[object, ...]]:
        found, drawn, missed_in, watched = self._between(edges)
        kinds, is_blind = [kind] * len(names), not self._watch.is_complete
        rows = self._rows(kinds, names, found, drawn, missed_in, watched, is_blind)
        return ((*row, np.nan) for row in rows)

    def amounts(self, edges: np.ndarray) -> Amounts:
        """Between these times."""
        found, drawn, missed_in, watched = self._between(edges)
        is_bounded = self._watch.is_complete and not self._is_unexplained
        return Amounts(found[:, 1], drawn, self._unseen(missed_in, len(drawn)), watched, is_bounded)

    def _unseen(self, missed_by: np.ndarray, count: int) -> np.ndarray:
        cells = missed_by * DRAWS + self._missed.draws
        return np.bincount(cells, self._missed.amounts, count * DRAWS).reshape(count, DRAWS)

    def _between(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """As `_rows` takes them. An event counts in each period that it touches, with its amount
        in that period."""
        times, coverage = self._account.times, self._account.coverage
        shares = np.zeros((len(edges) - 1, len(self._events)))
        for own, event in zip(shares.T, self._events, strict=True):
            before = np.append(0, event.rates[:, 0].cumsum(dtype=float))
            levels = times[event.first_step :][: len(before)]
            own[:] = np.diff(np.interp(edges, levels, before / before[-1]))
        watched = np.full(len(shares), np.nan)
        if coverage:
            hourly = self._watched[:, coverage.usual_places].mean(axis=1) * coverage.lengths
            so_far = np.interp(edges, [*coverage.starts, times[-1]], [0, *hourly.cumsum()])
            watched = np.diff(so_far) / np.diff(edges)
        faint, shown = self._faint(edges)
        found = np.column_stack([np.count_nonzero(shares, axis=1), shares @ self._medians + shown])
        drawn = shares @ self._drawn + faint[..., 0]
        return found, drawn, edges[1:-1].searchsorted(self._missed.starts, "right"), watched

    def _faint(self, edges: np.ndarray, is_by_place: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Between these times, what was too small to find: (periods, draws, places) of amounts,
        and for each period the estimate, which is 0 unless the readings show it."""
        parts, count = self._account.faint, max(self._listed, 1) if is_by_place else 1
        ends = np.reshape([(each.start, each.end) for each in parts], (-1, 2)).T
        shared = np.minimum(ends[1], edges[1:, None]) - np.maximum(ends[0], edges[:-1, None])
        drawn = [f.rates if is_by_place else f.rates.sum(axis=1) for f in parts]
        rates = np.reshape(drawn, (len(parts), FAINT_DRAWS, count))
        medians = np.median(rates.sum(axis=2), axis=1) * [each.is_shown for each in parts]
        amounts = np.tensordot(np.maximum(shared, 0), rates, 1)
        return amounts[:, COMMON_RANKS * FAINT_DRAWS // DRAWS], np.maximum(shared, 0) @ medians

    def _rows(
        self,
        kinds: Sequence[str],
        names: Sequence[str],
        found: np.ndarray,
        drawn: np.ndarray,
        missed_by: np.ndarray,
        watched: np.ndarray,
        is_blind: np.ndarray | bool,
    ) -> Iterator[tuple[object, ...]]:
        """`found` has each row's events and amount, and `missed_by` the row of each missed leak."""
        unseen, (counts, amounts) = self._unseen(missed_by, len(drawn)), found.T
        _, low, high = estimates(drawn + unseen).T
        is_blind = is_blind | self._is_unexplained
        # Where the sensors were blind, what they missed is anything from nothing upwards.
        low = np.where(is_blind, estimates(drawn)[:, 1], low)
        high = np.where(is_blind, np.inf, np.maximum(high, amounts))
        allowance = np.where(is_blind, np.nan, unseen.mean(axis=1))
        columns = counts, amounts, np.minimum(low, amounts), high, allowance, watched
        return zip(kinds, names, *columns, strict=True)

    @property
    def _listed(self) -> int:
        return len(self._account.candidate_names)

    def _column(self, coverage: Coverage, source: int) -> int:
        return coverage.column_of(self._places[source].point, self._places[source].probabilities)

    def _replayed(self, coverage: Coverage, watched_rate: float) -> Missed:
        """Each event is tried at random hours and places until it would have been found. With
        none, the leak that is watched for stands in."""
        random, usual = np.random.default_rng(0), np.zeros(len(coverage.places))
        usual[self._listed :][: coverage.lattice] = (1 - LISTED) / coverage.lattice
        usual[: self._listed] = LISTED / max(self._listed, 1)
        usual /= usual.sum()
        events, hour = self._events, coverage.durations[0]
        durations = np.array([each.end - each.start for each in events] or [hour])
        rates = np.array([_felt_rate(each) for each in events] or [watched_rate])
        homes = np.array([self._column(coverage, each.source) for each in events] or [-1])
        amounts = self._drawn if events else np.full((1, DRAWS), watched_rate * hour)

        would_find, end = _Finder(coverage), self._account.times[-1]
        if events:
            # It was found, so one like it is whenever the sensors see as well as they did then.
            hours = coverage.starts[:-1].searchsorted([each.start - hour / 2 for each in events])
            own = would_find.least_rate(hours, homes, durations, np.arange(len(events)))
            rates = np.maximum(rates, np.minimum(own, np.finfo(np.float32).max))
        (numbers, draws), parts = np.indices(amounts.shape, np.int32).reshape(2, -1), []
        for _ in range(MOST_MISSED):
            starts = random.uniform(coverage.starts[0], end, len(numbers))
            hours = ((starts - coverage.starts[0]) // coverage.lengths[0]).astype(int)
            hours = np.minimum(hours, len(coverage.starts) - 1)
            is_home = (random.random(len(numbers)) < SAME_PLACE) & (homes[numbers] >= 0)
            places = np.where(
                is_home, homes[numbers], random.choice(len(usual), len(hours), p=usual)
            )
            is_missed = rates[numbers] < would_find.least_rate(hours, places, durations, numbers)
            numbers, draws = numbers[is_missed], draws[is_missed]
            places, starts = places[is_missed], starts[is_missed]
            within = np.minimum((end - starts) / durations[numbers], 1)
            parts.append((draws, places, starts, within * amounts[numbers, draws]))
        return Missed(*map(np.concatenate, zip(*parts, strict=True)))


class _Finder:
    """The least rate that is found, for any duration."""

    def __init__(self, coverage: Coverage) -> None:
        self._limits, self._durations = coverage.limits, coverage.durations
        self._hour = coverage.lengths[0]
        # Beyond the longest duration, the evidence of its windows adds up, as the rate squared.
        each = self._limits[..., -1].astype(float) ** -2 * min(self._hour / self._durations[-1], 1)
        self._before = np.pad(each.cumsum(axis=0), [(1, 0), (0, 0)])

    def least_rate(
        self, hours: np.ndarray, places: np.ndarray, durations: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """For leaks that start in these hours at these places, with the `chosen` durations."""
        nearest = abs(np.log(durations[:, None] / self._durations)).argmin(axis=1)
        factors = np.sqrt(self._durations[nearest] / durations)
        limits = self._limits[hours, places, nearest[chosen]] * factors[chosen]
        further = np.ceil((durations - self._durations[-1]) / self._hour).astype(int)
        long = np.flatnonzero((further > 0)[chosen])
        first, own = hours[long], places[long]
        last = np.minimum(first + 1 + further[chosen[long]], len(self._limits))
        together = np.maximum(self._before[last, own] - self._before[first, own], 1e-60) ** -0.5
        limits[long] = np.minimum(limits[long], together)
        return limits


def _felt_rate(event: Event) -> float:
    """Bursts show better than their mean would."""
    return float(np.sqrt(np.mean(event.rates[:, 0].astype(float) ** 2)))
