"""The single changes that the search tries on a set of leaks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .fit import Discount, Explanation, Linearised
from .leak import Leak
from .misfit import Misfit
from .scan import Scanner, spells
from .survey import Survey

Leaks = tuple[Leak, ...]

MOST_LEAKS = 8
WAVES, BENDS = (1, 6, 16), (1, 4, 8)  # the numbers of terms that a rate and a path may have
PLACES = 3  # tried for each new leak
SPLIT_CELLS, MERGE_CELLS = 1.5, 5.0
SPLIT_DIRECTIONS = np.array([[1, 0, 0], [0.5, 0.866, 0], [-0.5, 0.866, 0]])


class Changes:
    """Each method yields sets of leaks to fit. `moving` is True, False or "auto"."""

    def __init__(self, survey: Survey, moving: bool | str, random: np.random.Generator) -> None:
        self._survey, self._scanner = survey, Scanner(survey, random)
        self._bends = BENDS if moving == "auto" else BENDS[1:] if moving else BENDS[:1]

    def added(self, now: Explanation) -> Iterator[Leaks]:
        if len(now.leaks) < MOST_LEAKS:
            yield from self._added_to(now.leaks, now, PLACES)

    def replaced(self, now: Explanation, number: int) -> Iterator[Leaks]:
        """An early leak may sit where it had to stand in for later ones."""
        if others := _others(now, number):
            yield from self._added_to(others, now, 2)

    def reshaped(self, now: Explanation, number: int) -> Iterator[Leaks]:
        leak = now.leaks[number]
        shapes = [leak.with_terms(waves=count) for count in _next_to(len(leak.log_rate), WAVES)]
        shapes += [leak.with_terms(bends=count) for count in _next_to(len(leak.path), self._bends)]
        for shape in (*shapes, *self._retimed(now, number)):
            yield *now.leaks[:number], shape, *now.leaks[number + 1 :]

    def widened(self, now: Explanation, number: int) -> Iterator[Leaks]:
        """A source that is wider than a cell would otherwise pass for several."""
        leak, size = now.leaks[number], np.log(self._survey.footprints.sites.cell_size)
        other = replace(leak, log_size=() if leak.log_size else (size,))
        yield *now.leaks[:number], other, *now.leaks[number + 1 :]

    def removed(self, now: Explanation, number: int) -> Iterator[Leaks]:
        yield _others(now, number)

    def merged(self, now: Explanation, number: int) -> Iterator[Leaks]:
        """With its nearest neighbour, as one leak that may last longer, vary or move."""
        leak, others = now.leaks[number], _others(now, number)
        gaps = [np.linalg.norm(each.mean_position() - leak.mean_position()) for each in others]
        if not others:
            return
        partner = others[int(np.argmin(gaps))]
        takes_turns = leak.shares() @ partner.shares() < 0.1 * leak.shares().sum()
        if min(gaps) > MERGE_CELLS * self._survey.footprints.sites.cell_size and not takes_turns:
            return
        if (leak.rates().sum(), leak.path[0, 0]) > (partner.rates().sum(), partner.path[0, 0]):
            return  # the pair is tried from its smaller leak
        rest = tuple(each for each in others if each is not partner)
        is_steady = np.array_equal(leak.edges, partner.edges) and len(leak.log_rate) == 1
        for waves in sorted({len(partner.log_rate), 1 if is_steady else WAVES[1]}):
            for bends in self._bends[:2]:
                yield *rest, leak.joined_with(partner, waves, bends)

    def split(self, now: Explanation, number: int) -> Iterator[Leaks]:
        """Two leaks that are near each other first pass for one."""
        if len(now.leaks) == MOST_LEAKS:
            return
        half = now.leaks[number].with_terms(1, self._bends[0])
        half = replace(half, log_rate=half.log_rate - np.log(2))
        for shift in SPLIT_CELLS * self._survey.footprints.sites.cell_size * SPLIT_DIRECTIONS:
            paths = [np.vstack([half.path[0] + each, half.path[1:]]) for each in (shift, -shift)]
            yield *_others(now, number), *(replace(half, path=path) for path in paths)

    def _left_by(self, leaks: Leaks, now: Explanation) -> tuple[np.ndarray, Misfit, Discount]:
        """What these leaks leave unexplained, with the errors of the present explanation."""
        survey, model = self._survey, Linearised(self._survey, leaks)
        misfit = Misfit(survey, Linearised(survey, now.leaks).signal, now.sizes)
        discount = Discount(misfit.whiten(model.slopes.copy()))
        return discount(misfit.whiten(model.signal.residuals.flatten())), misfit, discount

    def _added_to(self, leaks: Leaks, now: Explanation, places: int) -> Iterator[Leaks]:
        for leak in self._scanner.candidates(
            *self._left_by(leaks, now), places, min(self._bends[-1], BENDS[1])
        ):
            yield *leaks, leak if leak.moves else leak.with_terms(bends=self._bends[0])

    def _retimed(self, now: Explanation, number: int) -> Iterator[Leak]:
        """With one steady spell, a further spell, a pause, or fewer switches."""
        survey, leak = self._survey, now.leaks[number]
        steady, edges = leak.with_terms(waves=1), leak.edges
        timed = [
            replace(steady, log_rate=np.log([rate])).with_edges(np.array([start, end]))
            for start, end, rate in spells(survey, leak, *self._left_by(_others(now, number), now))
        ]
        residuals, misfit, discount = self._left_by(now.leaks, now)
        for start, end, _ in list(spells(survey, leak, residuals, misfit, discount))[:1]:
            timed.append(leak.with_edges(np.append(edges, [start, end])))
        for start, end, _ in list(spells(survey, leak, -residuals, misfit, discount))[:1]:
            timed.append(
                steady.with_edges(np.append(np.minimum(edges, start), np.maximum(edges, end)))
            )
        timed += [leak.with_edges(np.delete(edges, [k, k + 1])) for k in range(len(edges) - 1)]
        timed += map(leak.with_edges, (np.append(0, edges[1:]), np.append(edges[:-1], leak.steps)))
        return (each for each in timed if len(each.edges) and not _is_alike(each, leak))


def _others(now: Explanation, number: int) -> Leaks:
    return now.leaks[:number] + now.leaks[number + 1 :]


def _next_to(count: int, counts: Sequence[int]) -> list[int]:
    return [each for k, each in enumerate(counts) if abs(k - counts.index(count)) == 1]


def _is_alike(one: Leak, other: Leak) -> bool:
    is_same = len(one.log_rate) == len(other.log_rate) and np.array_equal(
        one.is_free, other.is_free
    )
    return is_same and np.allclose(one.edges, other.edges, atol=1)
