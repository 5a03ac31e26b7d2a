"""The short answer about leaks, for the terminal and the top of the page."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..problem.dates import Calendar, moment_text
from ..problem.simplices import signed_volumes
from ..results.leaks import LEAK, PERMITTED, PLANNED, FoundLeaks
from ..runtime.checks import some_of
from .leak_tables import UNLISTED

PARTS = {0.1: "a tenth", 0.25: "a quarter", 0.5: "half", 0.9: "90%"}
MOST_PRINTED = 20  # leaks, and alerts
MOST_LIMITS = 8  # of equipment, in one sentence
Cell = str | tuple[str, str]  # a text, or a value and its interval


class ShownSource(NamedTuple):
    number: int
    equipment: str
    point: np.ndarray
    leaks: np.ndarray  # their rows in the table

    @property
    def name(self) -> str:
        return f"{self.number}: {self.equipment}" if self.equipment else f"source {self.number}"


def sources_of(leaks: FoundLeaks) -> list[ShownSource]:
    """Those on the site. In a result from before places were pooled, each leak is one."""
    table, found = leaks.table, []
    numbers = table["source" if leaks.sources is not None else "leak"]
    for number in np.unique(numbers).tolist():
        rows = np.flatnonzero(numbers == number)
        if leaks.sources is None:
            own, equipment = (
                table[rows[0]],
                [*leaks.candidate_names, ""][leaks.probabilities[rows[0]].argmax()],
            )
        else:
            own = leaks.sources[number - 1]
            equipment = own["equipment"]
        point = np.array([own[axis] for axis in leaks.axes])
        found.append(ShownSource(number, equipment, point, rows))
    return found


def headline(leaks: FoundLeaks) -> str:
    if leaks.figures.get("status") == "inconclusive":
        return "Inconclusive: no leak was located, but one cannot be ruled out"
    kinds = [set(kinds_of(leaks)[each.leaks]) for each in sources_of(leaks)]
    count, events = sum(LEAK in each for each in kinds), np.sum(kinds_of(leaks) == LEAK)
    parts = [f"{'A leak was' if events == 1 else 'Leaks were'} found at {_places(count)}"]
    parts = parts if count else ["No leak was found"]
    for kind, words in ((PERMITTED, "permitted venting"), (PLANNED, "planned releases")):
        if others := sum(kind in each for each in kinds):
            parts.append(f"{words} at {_places(others)}")
    return "; ".join(parts)


def kinds_of(leaks: FoundLeaks) -> np.ndarray:
    has_column = "kind" in (leaks.table.dtype.names or ())
    return leaks.table["kind"] if has_column else np.full(len(leaks.table), LEAK)


def _places(count: int) -> str:
    return f"{count} place{'s' if count != 1 else ''}"


def moment(leaks: FoundLeaks, time: float) -> str:
    return moment_text(Calendar.of(leaks.settings), time, float(leaks.times[1] - leaks.times[0]))


def amount_unit(leaks: FoundLeaks) -> tuple[float, str]:
    """The factor on amounts, and their unit if they have one."""
    return (1e-3, "kg") if "rate_unit" in leaks.settings else (1, "")


def total_sentence(leaks: FoundLeaks) -> str:
    """Empty if there is no total."""
    if not leaks.figures.get("amount"):
        return ""
    (factor, unit), places = amount_unit(leaks), len(sources_of(leaks))
    total = f"{_text(estimate(leaks.figures, 'amount', factor))} {unit}".rstrip()
    return f"In all, {total} came from {_places(places)} on the site."


def is_ongoing(leaks: FoundLeaks) -> np.ndarray:
    has_column = "ongoing" in (leaks.table.dtype.names or ())
    return leaks.table["ongoing"] if has_column else np.zeros(len(leaks.table), bool)


def end_text(leaks: FoundLeaks, row: int) -> str:
    """On an open site, one that the sensors have not shown to be over says so."""
    end, is_open = leaks.table["end"][row], "lag_seconds" in leaks.figures["calibrated"]
    if not (is_open and is_ongoing(leaks)[row]):
        return moment(leaks, end)
    return "going on" if end >= leaks.times[-1] else f"{moment(leaks, end)}, or going on"


def summary_rows(leaks: FoundLeaks) -> list[list[Cell]]:
    """The titles first."""
    in_grams = leaks.settings.get("rate_unit") == "g/s"
    titles = [*leaks.axes, *(["g/s", "kg/h"] if in_grams else ["rate"])]
    rows: list[list[Cell]] = [
        ["leak", "start", "end", *titles, *(["likeliest"] if leaks.candidate_names else [])]
    ]
    for k, leak in enumerate(leaks.table[:MOST_PRINTED]):
        number = f"{leak['leak']}" + (" (moves)" if leak["leak"] in leaks.figures["moving"] else "")
        number += f" ({kinds_of(leaks)[k]})" if kinds_of(leaks)[k] != LEAK else ""
        row: list[Cell] = [number, moment(leaks, leak["start"]), end_text(leaks, k)]
        row += [estimate(leak, name) for name in (*leaks.axes, "rate")]
        row += [estimate(leak, "rate", 3.6)] if in_grams else []
        rows.append(row + ([likeliest(leaks, k)] if leaks.candidate_names else []))
    return rows


def likeliest(leaks: FoundLeaks, row: int, rank: int = 0) -> str:
    shares = leaks.probabilities[row]
    k = np.argsort(-shares, kind="stable")[rank]
    return f"{[*leaks.candidate_names, UNLISTED][k]}, {shares[k]:.0%}"


def detection_sentence(leaks: FoundLeaks) -> str:
    volumes = np.repeat(abs(signed_volumes(leaks.vertices, leaks.cells)), leaks.cells.shape[1])
    shares = np.bincount(leaks.cells.ravel(), volumes) * ~np.isnan(leaks.detection_limit)
    order = np.argsort(leaks.detection_limit)
    ranks = np.searchsorted(shares[order].cumsum(), np.array(list(PARTS)) * shares.sum())
    limits = zip(leaks.detection_limit[order[ranks]].tolist(), PARTS.values(), strict=True)
    subject = "Another steady leak" if len(leaks.table) else "A steady leak"
    subject += " that lasts an hour" if "lag_seconds" in leaks.figures["calibrated"] else ""
    unit = " g/s" if "rate_unit" in leaks.settings else ""
    stated = [(f"{rounded(limit)}{unit}", part) for limit, part in limits if np.isfinite(limit)]
    if not stated:
        return f"{subject} could have been missed in nearly all of the region, at any rate."
    (rate, part), *further = stated[-2:] if len(stated) == len(PARTS) else stated[-1:]
    ending = f", and from {further[0][0]} in 90% of it" if further else ""
    ending = ending or (
        ". Elsewhere the wind too seldom takes it to a working sensor" if len(stated) < 3 else ""
    )
    return f"{subject} would have been found from a rate of {rate} in {part} of the region{ending}."


def equipment_sentence(leaks: FoundLeaks) -> str:
    """Empty without listed equipment, and for a result that has no limits."""
    if not leaks.candidate_names or not has_limits(leaks):
        return ""
    rows = leaks.inventory[leaks.inventory["kind"] == "equipment"]  # type: ignore[index]
    unit, seen = (" g/s" if "rate_unit" in leaks.settings else ""), rows[~np.isnan(rows["limit"])]
    seen = seen[np.argsort(-seen["limit"], kind="stable")]
    parts = [f"{rounded(row['limit'])}{unit} at {row['name']}" for row in seen[:MOST_LIMITS]]
    if len(seen) > MOST_LIMITS:
        parts.append(f"less at {len(seen) - MOST_LIMITS} more")
    subject = f"{'Another' if len(leaks.table) else 'A'} leak that was on throughout"
    if not parts:
        return f"{subject} could have been missed at all of the equipment."
    sentence = f"{subject} would have been found from {', '.join(parts)}"
    if len(unseen := rows["name"][np.isnan(rows["limit"])]):
        sentence += f"; at {some_of(unseen, MOST_LIMITS)} it could have been missed at any rate"
    return f"{sentence}."


def has_limits(leaks: FoundLeaks) -> bool:
    return leaks.inventory is not None and "limit" in (leaks.inventory.dtype.names or ())


def rounded(rate: float) -> str:
    """To two digits, with no exponent for hundreds."""
    return f"{float(f'{rate:.2g}'):g}"


def summary_text(leaks: FoundLeaks) -> str:
    rows, lines = [list(map(_text, row)) for row in summary_rows(leaks)], [f"{headline(leaks)}."]
    if len(rows) > 1:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines[0] += " Brackets hold 90% intervals."
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if (more := len(leaks.table) - MOST_PRINTED) > 0:
        lines.append(f"leaks.csv has {more} smaller ones.")
    status = f"Status: {leaks.figures['status']}." if "status" in leaks.figures else ""
    sentences = total_sentence(leaks), detection_sentence(leaks), equipment_sentence(leaks)
    return "\n".join(filter(None, [*lines, *sentences, status]))


def alert_text(leaks: FoundLeaks, alerts: Sequence[Mapping[str, Any]]) -> str:
    lines = [f"{len(alerts) or 'No'} new alert{'s' if len(alerts) != 1 else ''}."]
    unit = " g/s" if "rate_unit" in leaks.settings else ""
    for alert in alerts[-MOST_PRINTED:]:
        names = filter(None, (f"id {alert['id']}" if alert["id"] else "", alert["equipment"]))
        rate = f" ({alert['rate']:g}{unit})" if alert["kind"] == "started" else ""
        who = ", ".join(names) or alert["kind"]
        lines.append(f"{moment(leaks, alert['time'])}  {who}: {alert['text']}{rate}")
    return "\n".join(lines)


def estimate(row: Any, name: str, factor: float = 1.0) -> tuple[str, str]:
    """The value and its interval, with as many digits as the interval's width warrants."""
    best, low, high = (factor * np.float64(row[name + end]) for end in ("", "_low", "_high"))
    if not np.isfinite(high):
        return f"{best:.3g}", "(no upper bound)"
    decimals = max(
        _decimals((high - low) / 3, 0), _decimals(best, 1) if name in ("rate", "amount") else 0
    )
    if decimals > 6 or high > 1e9:
        return f"{best:.3g}", f"({low:.3g} to {high:.3g})"
    return f"{best:z.{decimals}f}", f"({low:z.{decimals}f} to {high:z.{decimals}f})"


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else " ".join(cell)


def _decimals(size: float, digits: int) -> int:
    return max(digits - int(np.floor(np.log10(size))), 0) if size > 0 else 0
