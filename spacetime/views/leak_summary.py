"""The short answer about leaks, for the terminal and the top of the page."""

from typing import Any

import numpy as np

from ..problem.dates import Calendar, moment_text
from ..problem.ordering import signed_volumes
from ..results.leaks import ESTIMATES, FoundLeaks
from .leak_tables import UNLISTED

PARTS = {0.1: "a tenth", 0.25: "a quarter", 0.5: "half", 0.9: "90%"}


def headline(leaks: FoundLeaks) -> str:
    if leaks.figures.get("status") == "inconclusive":
        return "Inconclusive: no leak was located, but one cannot be ruled out"
    count = len(leaks.table)
    return {0: "No leak was found", 1: "1 leak was found"}.get(count, f"{count} leaks were found")


def moment(leaks: FoundLeaks, time: float) -> str:
    return moment_text(Calendar.of(leaks.settings), time, float(np.median(np.diff(leaks.times))))


def total_sentence(leaks: FoundLeaks) -> str:
    """Empty if there is no total."""
    if not leaks.figures.get("amount"):
        return ""
    factor, unit = (1e-3, " kg") if "rate_unit" in leaks.settings else (1, "")
    places = len(set(leaks.table["source"].tolist()))
    return (
        f"In all, {_estimate(leaks.figures, 'amount', factor)}{unit} came from {places} "
        f"{'place' if places == 1 else 'places'} on the site."
    )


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


def source_rows(leaks: FoundLeaks) -> list[list[str]]:
    """The titles first. A result from before places were pooled has no more."""
    factor, title = (1e-3, "kg") if "rate_unit" in leaks.settings else (1, "amount")
    rows = [["source", "equipment", "x", "y", "z", title, "leaks"]]
    for source in () if leaks.sources is None else leaks.sources:
        own = leaks.table["leak"][leaks.table["source"] == source["source"]]
        estimates = [
            *(_estimate(source, axis) for axis in "xyz"),
            _estimate(source, "amount", factor),
        ]
        listed = "beyond the site" if source["off_site"] else ", ".join(map(str, own))
        rows.append([str(source["source"]), source["equipment"], *estimates, listed])
    return rows


def instrument_rows(leaks: FoundLeaks) -> list[list[str]]:
    found = [] if leaks.instruments is None else leaks.instruments.tolist()
    rows = [
        [name, moment(leaks, start), moment(leaks, end), text] for name, start, end, text in found
    ]
    return [["instrument", "from", "to", "finding"], *rows]


def detection_sentence(leaks: FoundLeaks) -> str:
    volumes = np.repeat(abs(signed_volumes(leaks.vertices, leaks.cells)), 4)
    shares = np.bincount(leaks.cells.ravel(), volumes) * ~np.isnan(leaks.detection_limit)
    order = np.argsort(leaks.detection_limit)
    ranks = np.searchsorted(shares[order].cumsum(), np.array(list(PARTS)) * shares.sum())
    limits = zip(leaks.detection_limit[order[ranks]].tolist(), PARTS.values(), strict=True)
    subject = "Another steady leak" if len(leaks.table) else "A steady leak"
    subject += " that lasts an hour" * ("lag_seconds" in leaks.figures["calibrated"])
    unit = " g/s" * ("rate_unit" in leaks.settings)
    stated = [(f"{limit:.2g}{unit}", part) for limit, part in limits if np.isfinite(limit)]
    if not stated:
        return f"{subject} could have been missed in nearly all of the region, at any rate."
    (rate, part), *further = stated[-2:] if len(stated) == len(PARTS) else stated[-1:]
    ending = f", and from {further[0][0]} in 90% of it" if further else ""
    ending = ending or ". Elsewhere the wind too seldom takes it to a working sensor" * (
        len(stated) < 3
    )
    return f"{subject} would have been found from a rate of {rate} in {part} of the region{ending}."


def summary_text(leaks: FoundLeaks) -> str:
    rows, lines = summary_rows(leaks), [f"{headline(leaks)}."]
    if len(rows) > 1:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines[0] += " Brackets hold 90% intervals."
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    status = f"Status: {leaks.figures['status']}." if "status" in leaks.figures else ""
    return "\n".join(
        filter(None, [*lines, total_sentence(leaks), detection_sentence(leaks), status])
    )


def _decimals(size: float, digits: int) -> int:
    return max(digits - int(np.floor(np.log10(size))), 0) if size > 0 else 0


def _estimate(leak: Any, name: str, factor: float = 1.0) -> str:
    """With as many digits as the interval's width warrants."""
    best, low, high = (factor * leak[name + end] for end in ("", "_low", "_high"))
    decimals = max(
        _decimals((high - low) / 3, 0), _decimals(best, 1) * (name in ("rate", "amount"))
    )
    if decimals > 6 or high > 1e9:
        return f"{best:.3g} ({low:.3g} to {high:.3g})"
    return f"{best:z.{decimals}f} ({low:z.{decimals}f} to {high:z.{decimals}f})"
