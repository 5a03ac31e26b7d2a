"""The report.html of located leaks. Each table is a list of rows, the titles first."""

from pathlib import Path

import numpy as np

from ..problem.dates import Calendar
from ..results.leaks import MEANS, FoundLeaks
from ..results.uptime import outages
from .leak_summary import (
    Cell,
    amount_unit,
    detection_sentence,
    end_text,
    estimate,
    has_limits,
    headline,
    is_ongoing,
    kinds_of,
    likeliest,
    moment,
    rounded,
    sources_of,
)
from .pages import fill_page

Rows = list[list[Cell]]
WORTH_NAMING = 0.05  # the probability of a source's second likeliest equipment
MOST_FINDINGS, MOST_DAYS = 40, 62


def write_leak_page(path: Path, leaks: FoundLeaks) -> None:
    factor, unit = amount_unit(leaks)
    has_total = "amount" in leaks.figures and (len(leaks.table) or "watched_share" in leaks.figures)
    days, months = _inventory_rows(leaks, "day"), _inventory_rows(leaks, "month")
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
        total=estimate(leaks.figures, "amount", factor) if has_total else None,
        unit=unit,
        ongoing=int(is_ongoing(leaks).sum()),
        equipment=_inventory_rows(leaks, "equipment", "source", "rest"),
        months=months if len(months) > 2 else [],
        days=days if 2 < len(days) <= MOST_DAYS + 1 else [],
        events=_event_rows(leaks),
        sources=_source_rows(leaks),
        uptimes={n: 1 - out.mean() for n, out in outages(leaks.account).items()}
        if leaks.account
        else {},
        findings=_finding_rows(leaks),
        further_findings=0
        if leaks.instruments is None
        else max(len(leaks.instruments) - MOST_FINDINGS, 0),
        wind=leaks.wind,
        detection=detection_sentence(leaks),
        has_candidates=bool(leaks.candidate_names),
        has_limits=has_limits(leaks),
        gas=leaks.settings.get("gas"),
        clock=_clock(leaks),
        version=leaks.settings.get("version"),
        checksums=leaks.settings.get("checksums", {}),
        permits=_permit_rows(leaks),
        log=_log_rows(leaks),
        means=_mean_rows(leaks),
    )


def _clock(leaks: FoundLeaks) -> str:
    if (calendar := Calendar.of(leaks.settings)) is None:
        unit = "seconds" if "rate_unit" in leaks.settings else "the case's unit"
        return f"Times are those of the readings, in {unit}."
    if (zone := calendar.local(0).tzinfo) is None:
        return "Times are on the loggers' clock, whose zone is not stated."
    return f"Times and days are those of {zone}, and each time has its offset from UTC."


def _permit_rows(leaks: FoundLeaks) -> Rows:
    permits, is_open = leaks.settings.get("permits", {}), "rate_unit" in leaks.settings
    rows: Rows = [["Equipment", *(["Permitted g/s", "kg/h"] if is_open else ["Permitted rate"])]]
    return rows + [
        [n, f"{q:.3g}", *([f"{3.6 * q:.3g}"] if is_open else [])] for n, q in permits.items()
    ]


def _log_rows(leaks: FoundLeaks) -> Rows:
    rows: Rows = [["Name", "From", "To", "Note"]]
    return rows + [
        [name, moment(leaks, start), moment(leaks, end), note]
        for start, end, name, note in leaks.settings.get("log", ())
        if end >= leaks.times[0] and start <= leaks.times[-1]
    ]


def _mean_rows(leaks: FoundLeaks) -> Rows:
    """The latest running means."""
    rows: Rows = [["Mean rate over", "g/s", "kg/h"]]
    days = np.ptp(leaks.times) / 86400
    for length in MEANS[: 1 + (days > MEANS[0])] if leaks.site_rate is not None else ():
        last = leaks.site_rate[-1]  # type: ignore[index]
        own = {"rate" + end: last[f"mean_{length}d{end}"] for end in ("", "_low", "_high")}
        name = f"the last {length} days" if days > length else "the whole record"
        rows.append([name, estimate(own, "rate"), estimate(own, "rate", 3.6)])
    return rows


def _inventory_rows(leaks: FoundLeaks, *kinds: str) -> Rows:
    (factor, unit), is_open = amount_unit(leaks), "watched_share" in leaks.figures
    titles = [kinds[0].capitalize(), "Events", unit or "Amount", *(["Watched"] if is_open else [])]
    shows_limits = "equipment" in kinds and bool(leaks.candidate_names) and has_limits(leaks)
    if shows_limits:
        titles.append("Limit, g/s" if unit else "Limit")
    rows: Rows = [list(titles)]
    own = [
        row for row in ([] if leaks.inventory is None else leaks.inventory) if row["kind"] in kinds
    ]
    if len(kinds) > 1:
        own.sort(key=lambda row: (row["kind"] == "rest", -row["amount"], -row["amount_high"]))
    for row in (each for each in own if is_open or shows_limits or each["amount_high"]):
        name = f"unlisted source {row['name']}" if row["kind"] == "source" else row["name"]
        name = name.removeprefix(
            "unlisted " if row["kind"] == "source" and not leaks.candidate_names else ""
        )
        amount = estimate(row, "amount", factor) if row["amount_high"] else "0"
        rows.append(
            [name, str(row["events"]), amount, *([f"{row['watched']:.0%}"] if is_open else [])]
        )
        if shows_limits:
            absent = "none" if row["kind"] == "equipment" else ""
            rows[-1].append(absent if np.isnan(row["limit"]) else rounded(row["limit"]))
    return rows


def _event_rows(leaks: FoundLeaks) -> Rows:
    """In the order of their starts."""
    (factor, unit), has_ids = amount_unit(leaks), leaks.sources is not None
    titles = [
        "No.",
        *(["Id"] if has_ids else []),
        "Source",
        "Kind",
        "Start",
        "End",
        *(["g/s", "kg/h"] if unit else ["Rate"]),
    ]
    rows: Rows = [[*titles, *([unit or "Amount"] if has_ids else [])]]
    names = {row: each.name for each in sources_of(leaks) for row in each.leaks.tolist()}
    for k in leaks.table["start"].argsort(kind="stable").tolist():
        leak = leaks.table[k]
        row: list[Cell] = [f"{k + 1}" + (" (moves)" if k + 1 in leaks.figures["moving"] else "")]
        row += [str(leak["id"])] if has_ids else []
        row += [names[k], kinds_of(leaks)[k], moment(leaks, leak["start"]), end_text(leaks, k)]
        row += [estimate(leak, "rate")]
        row += [estimate(leak, "rate", 3.6)] if unit else []
        rows.append([*row, estimate(leak, "amount", factor)] if has_ids else row)
    return rows


def _source_rows(leaks: FoundLeaks) -> Rows:
    (factor, unit), shown = amount_unit(leaks), {each.number: each for each in sources_of(leaks)}
    rows: Rows = [["Source", "Equipment", *leaks.axes, unit or "Amount", "Events"]]
    for number, source in enumerate(leaks.table if leaks.sources is None else leaks.sources, 1):
        equipment, count = "", "beyond the site"
        if own := shown.get(number):
            first, count = own.leaks[0], str(len(own.leaks))
            likely = min(np.sum(leaks.probabilities[first] > WORTH_NAMING), 3)
            ranks = range(max(likely, 1) if leaks.candidate_names else 0)
            equipment = "; ".join(likeliest(leaks, first, rank) for rank in ranks)
        amount = "" if leaks.sources is None else estimate(source, "amount", factor)
        rows.append(
            [
                str(number),
                equipment,
                *(estimate(source, axis) for axis in leaks.axes),
                amount,
                count,
            ]
        )
    return rows if leaks.candidate_names else [[row[0], *row[2:]] for row in rows]


def _finding_rows(leaks: FoundLeaks) -> Rows:
    """The longest."""
    found = [] if leaks.instruments is None else leaks.instruments.tolist()
    longest = sorted(sorted(found, key=lambda f: f[1] - f[2])[:MOST_FINDINGS], key=lambda f: f[1])
    rows: Rows = [["Instrument", "From", "To", "Finding"]]
    return rows + [[name, moment(leaks, a), moment(leaks, b), text] for name, a, b, text in longest]
