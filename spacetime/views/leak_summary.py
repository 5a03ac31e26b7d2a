"""The short answer about leaks, for the terminal and the top of the page."""

from datetime import datetime

import numpy as np

from ..problem.dates import SECONDS, Calendar
from ..problem.ordering import signed_volumes
from ..results.leaks import ESTIMATES, FoundLeaks
from .leak_tables import UNLISTED


def headline(leaks: FoundLeaks) -> str:
    count = len(leaks.table)
    return {0: "No leak was found", 1: "1 leak was found"}.get(count, f"{count} leaks were found")


def moment(leaks: FoundLeaks, time: float) -> str:
    if calendar := Calendar.of(leaks.settings):
        is_long = np.median(np.diff(leaks.times)) * SECONDS[calendar.unit] >= 60
        date = datetime.fromisoformat(calendar.date(time))
        return date.isoformat(" ", "minutes" if is_long else "seconds").replace("+00:00", "Z")
    return f"{time:.{_decimals(np.median(np.diff(leaks.times)), 1)}f}"


def summary_rows(leaks: FoundLeaks) -> list[list[str]]:
    """The titles first. Each estimate has its 90% interval in brackets."""
    in_grams = leaks.settings.get("rate_unit") == "g/s"
    titles = ["x", "y", "z", "g/s", "kg/h"] if in_grams else ESTIMATES
    rows = [["leak", "start", "end", *titles, *["likeliest"] * bool(leaks.candidate_names)]]
    for leak, shares in zip(leaks.table, leaks.probabilities, strict=True):
        number = f"{leak['leak']}" + " (moves)" * (leak["leak"] in leaks.figures["moving"])
        row = [number, moment(leaks, leak["start"]), moment(leaks, leak["end"])]
        row += [_estimate(leak, name) for name in ESTIMATES]
        if in_grams:
            row.append(_estimate(leak, "rate", 3.6))
        if leaks.candidate_names:
            row.append(f"{[*leaks.candidate_names, UNLISTED][shares.argmax()]}, {shares.max():.0%}")
        rows.append(row)
    return rows


def detection_sentence(leaks: FoundLeaks) -> str:
    volumes = np.repeat(abs(signed_volumes(leaks.vertices, leaks.cells)), 4)
    shares = np.bincount(leaks.cells.ravel(), volumes) * ~np.isnan(leaks.detection_limit)
    order = np.argsort(leaks.detection_limit)
    ranks = np.searchsorted(shares[order].cumsum(), np.array([0.5, 0.9]) * shares.sum())
    half, most = leaks.detection_limit[order[ranks]]
    subject = "Another steady leak" if len(leaks.table) else "A steady leak"
    subject += " that lasts an hour" * ("lag_seconds" in leaks.figures["calibrated"])
    unit = " g/s" * ("rate_unit" in leaks.settings)
    if not np.isfinite(half):
        return f"{subject} would not have been found in most of the region."
    further = f", and from {most:.2g}{unit} in 90% of it" if np.isfinite(most) else ""
    return (
        f"{subject} would have been found from a rate of {half:.2g}{unit} in half of the "
        f"region{further}."
    )


def summary_text(leaks: FoundLeaks) -> str:
    rows, lines = summary_rows(leaks), [f"{headline(leaks)}."]
    if len(rows) > 1:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines[0] += " Brackets hold 90% intervals."
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, detection_sentence(leaks)])


def _decimals(size: float, digits: int) -> int:
    return max(digits - int(np.floor(np.log10(size))), 0) if size > 0 else 0


def _estimate(leak: np.void, name: str, factor: float = 1.0) -> str:
    """With as many digits as the interval's width warrants."""
    best, low, high = (factor * leak[name + end] for end in ("", "_low", "_high"))
    decimals = max(_decimals((high - low) / 3, 0), _decimals(best, 1) * (name == "rate"))
    if decimals > 6 or high > 1e9:
        return f"{best:.3g} ({low:.3g} to {high:.3g})"
    return f"{best:z.{decimals}f} ({low:z.{decimals}f} to {high:z.{decimals}f})"
