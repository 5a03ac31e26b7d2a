"""The alerts that are due. They follow from the account and from those that were sent alone, so a
run that is stopped at any moment neither loses an alert nor repeats one."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...problem.leaks import LOG_LEEWAY
from ...results.account import FAULT, HIGH, OUTAGE, Account, Event, Finding
from ...results.leaks import INTERVAL
from ...results.uptime import SHORTEST_FAILURE
from .alert_log import Alert
from .permits import Allowance

# Seconds: the shortest recovery, or time within the permitted rate, that ends an alert.
SHORTEST_RECOVERY = 3600.0
# A threefold rise is told of. Its estimate scatters, so one that seems twofold is told of too.
THREEFOLD, SEEMS_THREEFOLD = 3.0, 2.0
FIGURES = ("x", "y", "z", "rate", "rate_low", "rate_high")
WITHDRAWN = "the leak is withdrawn: further readings explain it otherwise"


class Excess(NamedTuple):
    """A stretch in which an event is above what is allowed."""

    start: float
    end: float
    is_over: bool
    is_sure: bool
    rates: np.ndarray  # the median and the bounds: at present or, if it is over, as it was


class Change(NamedTuple):
    kind: str
    time: float
    text: str
    rates: np.ndarray


def due_alerts(account: Account, settings: Mapping[str, Any], sent: Sequence[Alert]) -> list[Alert]:
    """Of leaks, instruments and readings. The settings have the permits and the log."""
    now, places = float(account.times[-1]), account.best_places()
    scale = 1.0 if account.coverage else account.step / 60  # a mesh's steps count as minutes
    recovery, by_id, alerts = scale * SHORTEST_RECOVERY, defaultdict[int, list[Alert]](list), []
    for alert in (each for each in sent if each["id"] is not None):
        # A wrong date may once have put the present too far on.
        by_id[alert["id"]].append(alert | {key: min(alert[key], now) for key in ("time", "raised")})

    for event in (each for each in account.events if each.id):
        place, told = places[event.source], by_id.pop(event.id, [])
        allowance = Allowance.of(account, event, place, settings)
        excesses = _excesses(account, event, allowance, recovery)
        changes = list(_starts_and_ends(event, allowance, excesses, told, now, recovery))
        if told and told[-1]["kind"] != "ended":
            changes[:0] = _increases(account, event, allowance, told[-1])
        for kind, time, text, rates in changes:
            figures = *event.at(place).point.round(2).tolist(), *(float(f"{q:.3g}") for q in rates)
            about = {"id": event.id, "equipment": allowance.equipment}
            about |= dict(zip(FIGURES, figures, strict=True))
            alerts.append({"kind": kind, "time": time, **about, "text": text})
    for *_, last in by_id.values():
        is_lost = last["time"] < account.times[0]  # its readings are gone, so nothing is known
        if last["kind"] != "ended" and now - last["raised"] > recovery and not is_lost:
            about = {key: last[key] for key in ("id", "equipment")}
            alerts.append({"kind": "ended", "time": now, **about, "text": WITHDRAWN})

    failures = _merged([f for f in account.findings if f.kind in (OUTAGE, FAULT)], recovery)
    failures = [each for each in failures if each.end - each.start >= scale * SHORTEST_FAILURE]
    high = [f for f in account.findings if f.kind == HIGH and not _is_logged(f, account, settings)]
    for kind, findings in (("instrument", failures), ("reading", _merged(high, recovery))):
        past = [each for each in sent if each["kind"] == kind and each["raised"] <= now + recovery]
        for name, start, end, text, _ in findings:
            own = (each for each in past if each["equipment"] == name)
            if not any(a["time"] - recovery < end and start < a["raised"] + recovery for a in own):
                about = {"id": None, "equipment": name}
                alerts.append({"kind": kind, "time": start, **about, "text": text})
    return sorted((each | {"raised": now} for each in alerts), key=lambda each: each["time"])


def _excesses(
    account: Account, event: Event, allowance: Allowance, recovery: float
) -> list[Excess]:
    """One is over when the event is, or has been seen within what is allowed for long enough."""
    rates, is_over = event.rates, bool(np.isfinite(event.shown_over))
    times = account.times[event.first_step :][: len(rates) + 1]
    steps = np.flatnonzero((rates[:, 0] > allowance.rate) & ~allowance.is_logged)
    if not (allowance.rate or allowance.is_logged.any()):
        # In a gap of the readings the lower bound is 0, which tells nothing.
        read = np.flatnonzero(rates[:, 1] > 0)
        own = _mean_rates(event) if is_over or not len(read) else rates[read[-1]]
        return [Excess(event.start, event.end, is_over, True, own)]
    is_shown_within = (rates[:, 0] <= allowance.rate) & ~allowance.is_logged
    for start, end in event.blind.tolist():
        is_shown_within[(times[:-1] >= start) & (times[:-1] < end)] = False
    within, excesses = account.step * is_shown_within.cumsum(), []
    parts = np.split(steps, 1 + np.flatnonzero(np.diff(within[steps]) > recovery))
    for part in (each for each in parts if len(each)):
        sure = part[rates[part, 1] > allowance.rate]
        has_ended, told = (
            is_over or within[-1] - within[part[-1]] > recovery,
            sure if len(sure) else part,
        )
        step = told[rates[told, 0].argmax()] if has_ended else told[-1]
        ends = float(times[told[0]]), float(times[part[-1] + 1])
        excesses.append(Excess(*ends, bool(has_ended), len(sure) > 0, rates[step]))
    return excesses


def _starts_and_ends(
    event: Event,
    allowance: Allowance,
    excesses: list[Excess],
    sent: Sequence[Alert],
    now: float,
    recovery: float,
) -> Iterator[Change]:
    sent = [each for each in sent if each["kind"] != "increased"]
    is_open = bool(sent) and sent[-1]["kind"] == "started"
    told = sent[-1]["time"] if sent else -np.inf
    if is_open and not any(each.end > told for each in excesses):
        if allowance.is_logged.any():
            yield Change("ended", told, "it is a release that the log has", _mean_rates(event))
        elif excesses or now - sent[-1]["raised"] > recovery:
            yield Change("ended", told, WITHDRAWN, _mean_rates(event))
        return
    for start, end, is_over, is_sure, rates in excesses:
        if not is_open and is_sure and start > told:
            is_open, told = True, start
            text = "the rate is above its permit" if allowance.rate else "a leak started"
            yield Change("started", start, text, rates)
        elif not is_open and is_sure and sent and end > max(sent[-1]["raised"], told):
            is_open, told = True, max(sent[-1]["raised"], told)
            yield Change("started", told, "the leak goes on after all", rates)
        if is_open and is_over and end > told:
            is_open, told, goes_on = False, end, allowance.rate and end < event.end
            text = "the rate is within its permit again" if goes_on else "the leak ended"
            yield Change("ended", end, text, event.rates[-1] if goes_on else rates)


def _increases(account: Account, event: Event, allowance: Allowance, last: Alert) -> list[Change]:
    """Since the last alert. Two rates of one fit share most errors, so their ratio tells a real
    rise from a better estimate."""
    best, told = event.rates[:, 0] * ~allowance.is_logged, last.get("rate") or np.inf
    since = max(int(account.times.searchsorted(last["raised"])) - event.first_step, 0)
    if not best[since:].any():
        return []
    peak, earlier = best[since:].max(), best[:since][best[:since] > 0]
    step = since + int(best[since:].argmax())
    then = earlier[-1] if len(earlier) else told
    has_risen = peak >= SEEMS_THREEFOLD * then and peak > told
    if not (has_risen or peak >= THREEFOLD * told or told <= allowance.rate < event.rates[step, 1]):
        return []
    text = "the rate has risen" if has_risen else "the rate is higher than was told"
    text += f": {peak:.3g} against {told:.3g}"
    if best[best > 0][-1] < peak / SEEMS_THREEFOLD:
        text += ", and it has fallen since"
    time = float(account.times[event.first_step + step])
    return [Change("increased", time, text, event.rates[step])]


def _mean_rates(event: Event) -> np.ndarray:
    return np.quantile(event.mean_rates, [0.5, *INTERVAL])


def _is_logged(finding: Finding, account: Account, settings: Mapping[str, Any]) -> bool:
    """Whether it lies within a planned release."""
    return any(
        start - LOG_LEEWAY <= finding.start and finding.end <= end + LOG_LEEWAY
        for start, end, name, _ in settings.get("log", ())
        if name in account.candidate_names
    )


def _merged(findings: Sequence[Finding], recovery: float) -> list[Finding]:
    """Those of one instrument with no real recovery between them are one."""
    merged: list[Finding] = []
    for each in sorted(findings):
        last = merged[-1] if merged and merged[-1].instrument == each.instrument else None
        if last and each.start < last.end + recovery:
            merged[-1] = last._replace(end=max(last.end, each.end))
        else:
            merged.append(each)
    return merged
