"""Finding how many leaks there are, and of what kind: single changes, while the evidence rises."""

from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter

import numpy as np
from scipy.spatial.distance import cdist

from ..runtime.errors import shared_map
from ..runtime.progress import Progress
from .changes import Changes, Leaks
from .fit import Explanation, Linearised, is_needed, predicted_cost, refined
from .leak import Leak
from .misfit import TYPICAL, Misfit
from .survey import Survey

FINALISTS = 2  # of the rough fits, which are then finished
ROUGH, THOROUGH = 10, 25  # evaluations in a fit
LEAST_GAIN, WORTH_A_ROUND = 0.5, 8.0
# A change that falls this far short, as predicted or after a rough fit, is given up.
SCREEN, HOPELESS = 3.0, 12.0
# A leak this near to a larger one, or this much smaller, must pass the test `is_needed`.
SUSPECT_CELLS, SUSPECT_SHARE = 3.0, 0.2
# Its doubt and caution: for any two neighbours, for a new suspect, and for one that is to stay.
MILD, FIRM, STERN = (1.0, 1.2), (1.0, 2.5), (1.5, 2.5)
# The model lets clean air in, so a plume that the wind brings back looks like a leak there.
AT_OPENING = (8.0, 10.0)
# With errors this many times the typical, shapes are revised sooner, and a further leak gets time
# to prove itself.
POOR, VERY_POOR = 2.0, 3.5

evidence = attrgetter("evidence")


class Search:
    """The ranks share the trials."""

    def __init__(self, survey: Survey, moving: bool | str, random: np.random.Generator) -> None:
        self._survey, self._comm = survey, survey.footprints.sites.comm
        self._changes = Changes(survey, moving, random)
        self._progress = Progress("Searching", self._comm)

    def run(self) -> Explanation:
        best = self._climbed(refined(self._survey, Explanation((), TYPICAL), None, 1, ROUGH))
        while self._is_poor(best, VERY_POOR) and (leap := self._leapt(best)) is not best:
            best = self._climbed(leap)
        while (fewer := self._without_a_suspect(best)) is not None:
            best = self._on_each(fewer, self._changes.reshaped)
        return refined(self._survey, best, None, 2, THOROUGH)

    def _climbed(self, best: Explanation) -> Explanation:
        changes = self._changes
        while True:
            while (more := self._better(best, self._growing(best))) is not best:
                newest = changes.reshaped(more, len(more.leaks) - 1)
                best = self._better(more, self._screened(more, newest))
                if self._is_poor(best):
                    best = self._on_each(best, changes.reshaped)
            if any(leak.log_size for leak in best.leaks) and len(best.leaks) > 1:
                best = self._on_each(best, changes.widened)
            for change in (
                changes.reshaped,
                changes.removed,
                changes.merged,
                changes.split,
                changes.replaced,
            ):
                earlier, best = best, self._on_each(best, change)
                if best.evidence > earlier.evidence + WORTH_A_ROUND or len(best.leaks) != len(
                    earlier.leaks
                ):
                    break
            else:
                return best

    def _growing(self, best: Explanation) -> Iterator[Leaks]:
        yield from self._changes.added(best)
        if len(best.leaks) == 1 and self._is_poor(best) and not best.leaks[0].log_size:
            yield from self._changes.widened(best, 0)

    def _leapt(self, best: Explanation) -> Explanation:
        """While several leaks are missing, one more may gain nothing until the others adapt."""
        now, changes = best, self._changes
        for _ in range(2):
            more = [*changes.added(now), *changes.split(now, _largest(now))]
            if not (trials := self._fitted(now, more, best.evidence - 4 * HOPELESS)):
                break
            now = self._on_each(trials[0], changes.reshaped)
            if self._wins(now, best):
                return now
        return best

    def _on_each(
        self, best: Explanation, change: Callable[[Explanation, int], Iterator[Leaks]]
    ) -> Explanation:
        is_small = change in (self._changes.reshaped, self._changes.removed, self._changes.widened)
        for number in reversed(range(len(best.leaks))):
            if number < len(best.leaks):
                proposals = change(best, number)
                best = self._better(
                    best, self._screened(best, proposals) if is_small else proposals
                )
        return best

    def _screened(self, best: Explanation, proposals: Iterable[Leaks]) -> list[Leaks]:
        """Those that a linear model expects to gain most."""
        listed, misfit = [*proposals, best.leaks], self._misfit(best)
        costs = np.array([predicted_cost(self._survey, leaks, misfit) for leaks in listed])
        return [
            listed[k] for k in costs[:-1].argsort()[:FINALISTS] if costs[k] < costs[-1] + SCREEN
        ]

    def _better(self, best: Explanation, proposals: Iterable[Leaks]) -> Explanation:
        for trial in self._fitted(best, list(proposals), best.evidence - HOPELESS):
            if self._wins(trial, best):
                self._progress.tell(f"{len(trial.leaks)} leak(s) so far")
                return trial
        return best

    def _fitted(self, now: Explanation, proposals: list[Leaks], least: float) -> list[Explanation]:
        """The best few, in order."""
        survey, misfit = self._survey, self._misfit(now)

        def rough(leaks: Leaks) -> Explanation:
            return refined(survey, Explanation(leaks, now.sizes), misfit, 1, ROUGH)

        def finished(guess: Explanation) -> Explanation:
            return max(guess, refined(survey, guess, None, 2, THOROUGH), key=evidence)

        trials = sorted(shared_map(self._comm, rough, proposals), key=evidence, reverse=True)
        trials = [each for each in trials[:FINALISTS] if each.evidence > least]
        return sorted(shared_map(self._comm, finished, trials), key=evidence, reverse=True)

    def _wins(self, trial: Explanation, best: Explanation) -> bool:
        if trial.evidence < best.evidence + LEAST_GAIN:
            return False
        suspects = self._suspects(trial.leaks) if len(trial.leaks) > len(best.leaks) else []
        if len(suspects) <= len(self._suspects(best.leaks)):
            return True
        return is_needed(
            self._survey, trial, best.leaks, *self._test_for(trial.leaks[max(suspects)], FIRM)
        )

    def _without_a_suspect(self, best: Explanation) -> Explanation | None:
        survey, changes, suspects = self._survey, self._changes, self._suspects(best.leaks)
        for number in dict.fromkeys([*suspects, *range(len(best.leaks))]):
            trials = list(changes.merged(best, number))
            for others in changes.removed(best, number) if number in suspects else ():
                rest = Explanation(others, best.sizes)
                trials += [others, *changes.widened(rest, _largest(rest))]
            test = self._test_for(best.leaks[number], STERN) if number in suspects else MILD
            for fewer in trials:
                if not is_needed(survey, best, fewer, *test):
                    return refined(survey, Explanation(fewer, best.sizes), None, 2, THOROUGH)
        return None

    def _test_for(self, suspect: Leak, usual: tuple[float, float]) -> tuple[float, float]:
        sites = self._survey.footprints.sites
        gaps = np.linalg.norm(sites.openings - suspect.mean_position(), axis=1)
        return AT_OPENING if (gaps < 1.5 * sites.cell_size).any() else usual

    def _suspects(self, leaks: Leaks) -> list[int]:
        """Those that the error of a larger leak could feign, from the smallest."""
        responses, exists = Linearised(self._survey, leaks).responses, self._survey.exists.ravel()
        amounts = np.array([leak.rates().sum() for leak in leaks])
        signals = np.array([abs(each.slopes[0]) @ exists for each in responses])
        places = np.reshape([leak.mean_position() for leak in leaks], (-1, 3))
        is_near = cdist(places, places) < SUSPECT_CELLS * self._survey.footprints.sites.cell_size
        is_outdone = amounts[:, None] < amounts * np.where(is_near, 1, SUSPECT_SHARE)
        is_outdone |= signals[:, None] < SUSPECT_SHARE / 2 * signals
        return [number for number in amounts.argsort().tolist() if is_outdone[number].any()]

    def _is_poor(self, now: Explanation, times: float = POOR) -> bool:
        sizes = now.sizes
        excess = max(sizes.lasting / TYPICAL.lasting, sizes.wandering / TYPICAL.wandering)
        return bool(now.leaks) and excess > times

    def _misfit(self, now: Explanation) -> Misfit:
        return Misfit(self._survey, Linearised(self._survey, now.leaks).signal, now.sizes)


def _largest(now: Explanation) -> int:
    return int(np.argmax([leak.rates().sum() for leak in now.leaks]))
