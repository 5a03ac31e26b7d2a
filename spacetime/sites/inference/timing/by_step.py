"""What timings share if each reading depends on what is emitted in its own step alone."""

from collections.abc import Sequence

import numpy as np

from ....results.account import Coverage
from ...screening.record import Record, runs
from ..coverage import coverage, refound_from, shown_over
from ..detection import EFFICIENCY, SATURATION, needed_evidence, signal_to_noise
from ..explanation import Explanation
from ..site import Site
from ..sources import Period, Source
from .interface import Timing

NEWTON_STEPS = 6


class ByStep(Timing[Site]):
    def gaps(self, record: Record) -> np.ndarray:
        gaps, is_read = np.zeros(record.steps), (record.exists | record.is_unplaced).any(axis=1)
        for start, stop in runs(~is_read).tolist():
            gaps[start:stop] = stop - start
        return gaps

    def limits(
        self, site: Site, best: Explanation, number: int, start: int, places: np.ndarray
    ) -> np.ndarray:
        window = slice(start, start + self.reference_steps)
        needed = needed_evidence(site, 0 if window == site.dispersion.spans[number] else 2)
        couplings = signal_to_noise(site, best, number, window, places)
        largest = couplings.max(axis=(0, 1)).clip(1e-15)
        squares = (np.maximum(couplings.reshape(-1, len(places)) / largest, 1e-6) ** 2) / SATURATION
        # Newton's method on the square of the rate rises to the root, as the gain is concave in it.
        square, target = np.zeros(len(places), np.float32), 2 * needed / EFFICIENCY / SATURATION
        for _ in range(NEWTON_STEPS):
            raised = 1 + squares * square
            square += (target - np.log(raised).sum(axis=0)) / (squares / raised).sum(axis=0)
        return site.typical_rate * np.where(largest > 1e-15, np.sqrt(square) / largest, np.inf)

    def coverage(self, site: Site, best: Explanation, found: Sequence[np.ndarray]) -> Coverage:
        return coverage(site, best, found)

    def followed(
        self,
        site: Site,
        others: Explanation,
        source: Source,
        period: Period,
        share: float,
        until: float,
    ) -> Period:
        event = site, others, source, period
        return shown_over(*event, share, until), refound_from(*event)
