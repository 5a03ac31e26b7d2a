"""The report.html of located leaks."""

from pathlib import Path

import numpy as np

from ..results.leaks import FoundLeaks
from .leak_summary import (
    detection_sentence,
    headline,
    instrument_rows,
    moment,
    source_rows,
    summary_rows,
    total_sentence,
)
from .leak_tables import UNLISTED
from .pages import fill_page


def write_leak_page(path: Path, leaks: FoundLeaks) -> None:
    named = zip([*leaks.candidate_names, UNLISTED], leaks.probabilities.T.tolist(), strict=True)
    ranked = sorted(named, key=lambda pair: -max(pair[1], default=0))
    fill_page(
        path,
        "leaks",
        leaks.sensors,
        leaks.times,
        leaks.settings,
        size=np.ptp(leaks.vertices, axis=0).max(),
        report=leaks.figures,
        headline=headline(leaks),
        period=[moment(leaks, time) for time in leaks.times[[0, -1]]],
        is_outdoors="rate_unit" in leaks.settings,
        moment=lambda time: moment(leaks, time),
        rows=summary_rows(leaks),
        total=total_sentence(leaks),
        further={"Sources": source_rows(leaks), "Instruments": instrument_rows(leaks)},
        wind=leaks.wind,
        detection=detection_sentence(leaks),
        candidates=ranked if leaks.candidate_names else [],
    )
