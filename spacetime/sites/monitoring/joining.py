"""Cutting an account at a time, and joining that of the later readings to it."""

from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from ...results.account import Account, Coverage, DetectionMaps, Event, Faint, Finding, Place
from ..inference.faint import pooled

# An update looks again at this many hours at least. Cuts are a block apart.
LIVE_HOURS, BLOCK_HOURS = 8, 4
WHOLE_HOURS = 16  # an event that began within these is never cut in two
LONGEST_HOURS = 72  # that an event which no sensor sees holds the cut back
SAME_PLACE = 3.0  # deviations
MOST_MAPS = 60
WEEK, CLEARLY = 7 * 86400.0, 6.0  # seconds, and deviations
ADJOINING = 1.5  # steps between two findings that are one


def block_starts(account: Account) -> np.ndarray:
    return account.coverage.starts[::BLOCK_HOURS] if account.coverage else account.times[:1]


def settled_until(account: Account, latest: float = np.inf) -> float:
    """The time before which further readings are not to change the account."""
    starts, end = block_starts(account), account.times[-1]
    hour = account.coverage.durations[0] if account.coverage else np.inf

    def is_parted(event: Event, cut: float) -> bool:
        may_be_cut = end - event.start > WHOLE_HOURS * hour and event.refound_from >= cut
        return bool(event.id) and event.start < cut < event.shown_over and not may_be_cut

    latest = min(end - LIVE_HOURS * hour, latest)
    for cut in starts[starts <= latest][::-1].tolist():
        is_overdue = cut < latest - LONGEST_HOURS * hour
        if is_overdue or not any(is_parted(each, cut) for each in account.events):
            return cut
    return float(starts[0])


def known_places(account: Account, cut: float) -> dict[int, Place]:
    """By source, the best of those that the readings before the cut bear out."""
    sources = {each.source for each in account.events if each.start < cut}
    kept = [each for each in account.places if each.since < cut and each.source in sources]
    return replace(account, places=kept).best_places()


def joined(earlier: Account, later: Account) -> Account:
    """`later` begins at a level of `earlier`, and takes its place from there. Of its events, only
    those that go on from before the cut have ids."""
    steps = int(abs(earlier.times - later.times[0]).argmin())
    cut = float(earlier.times[steps])  # the same but for rounding
    times, known = np.append(earlier.times[:steps], later.times), known_places(earlier, cut)
    kept = [each for each in earlier.events if each.start < cut]
    labels = _sources_of(later, known, [each for each in kept if each.end > cut], earlier)
    events = [
        replace(each, source=labels[each.source], first_step=each.first_step + steps)
        for each in later.events
    ]
    for number, event in enumerate(kept):
        heirs = [e for e in events if e.source == event.source and e.start < event.end]
        if event.end > cut and (heir := min(heirs, key=lambda e: e.start, default=None)):
            events.remove(heir)
            kept[number] = _continued(_before(event, heir.first_step, times), heir)
        elif event.shown_over > cut:
            kept[number] = _before(event, steps, times)

    old, new, share = earlier.sensors, later.sensors, steps / (len(times) - 1)
    fit = replace(
        new,
        background=share * old.background + (1 - share) * new.background,
        measured=np.hstack([old.measured[:, :steps], new.measured]),
        modelled=np.hstack([old.modelled[:, :steps], new.modelled]),
    )
    assert earlier.coverage and later.coverage
    return replace(
        later,
        times=times,
        sensors=fit,
        places=[*known.values(), *(replace(p, source=labels[p.source]) for p in later.places)],
        events=kept + events,
        findings=_joined_findings(earlier.findings, later.findings, cut, ADJOINING * later.step),
        maps=_joined_maps(earlier.maps, later.maps, cut),
        coverage=_joined_coverage(earlier.coverage, later.coverage, steps),
        calibrated=_joined_calibration(earlier.calibrated, later.calibrated, cut),
        last_id=earlier.last_id,
        faint=_joined_faint(earlier.faint, later.faint, cut),
    )


def separation(place: Place, point: np.ndarray, spreads: np.ndarray) -> float:
    """On the plan, in deviations of the difference."""
    offset, own = (place.point - point)[:2], np.cov(place.draws[:, :2].T)
    covariance = own + np.diag(spreads[:2] ** 2) + place.size**2 * np.eye(2)
    return float(np.sqrt(offset @ np.linalg.solve(covariance, offset)))


def _sources_of(
    later: Account, known: dict[int, Place], cut_through: list[Event], earlier: Account
) -> dict[int, int]:
    """For each later source, a known one that it is or a new label. One that was on at the cut
    is taken up by whatever the same readings now show, if that is at all near."""
    going_on, pairs = {each.source: each.end for each in cut_through}, []
    for new in later.places:
        start = min(each.start for each in later.events if each.source == new.source)
        for old in known.values():
            is_going_on = start < going_on.get(old.source, -np.inf)
            likeliest = {each.probabilities.argmax() for each in (old, new)}
            listed = likeliest - {len(later.candidate_names)}
            apart = separation(new, old.point, old.spreads) / (1 + is_going_on)
            is_alike = new.is_on_site == old.is_on_site and not (new.moves or old.moves)
            if is_alike and len(listed) < 2 and (apart < SAME_PLACE or listed == likeliest):
                pairs.append((not is_going_on, apart, new.source, old.source))
    labels: dict[int, int] = {}
    for *_, own, other in sorted(pairs):
        if own not in labels and other not in labels.values():
            labels[own] = other
    fresh = count(1 + max((each.source for each in earlier.places), default=-1))
    return {p.source: labels[p.source] if p.source in labels else next(fresh) for p in later.places}


def _before(event: Event, step: int, times: np.ndarray) -> Event:
    """Its part before this step, as an event that is over."""
    rates, end = event.rates[: step - event.first_step], min(event.end, float(times[step]))
    if end == event.end:
        return replace(event, shown_over=min(event.shown_over, float(times[step])))
    # By the median rates, so that cutting again at the same step changes nothing.
    amount = rates[:, 0].sum(dtype=float) * (times[step] - times[step - 1])
    amounts = event.amounts * np.float32(amount / np.median(event.amounts))
    return replace(
        event,
        end=end,
        rates=rates,
        track=event.track[event.track[:, 0] <= end],
        amounts=amounts,
        mean_rates=amounts / np.float32(end - event.start),
        blind=np.minimum(event.blind[event.blind[:, 0] < end], end),
        shown_over=end,
    )


def _continued(first: Event, second: Event) -> Event:
    amounts = first.amounts + second.amounts
    return replace(
        second,
        start=first.start,
        first_step=first.first_step,
        rates=np.vstack([first.rates, second.rates]),
        track=np.vstack([first.track[first.track[:, 0] < second.track[0, 0]], second.track]),
        amounts=amounts,
        mean_rates=amounts / np.float32(second.end - first.start),
        blind=np.vstack([first.blind, second.blind]),
        id=first.id,
    )


def _joined_faint(earlier: list[Faint], later: list[Faint], cut: float) -> list[Faint]:
    """The evidence adds up through a week, as it does in one run over it."""
    kept = [replace(each, end=min(each.end, cut)) for each in earlier if each.start < cut]
    if not (kept and later) or kept[-1].products.shape != later[0].products.shape:
        return kept + later
    week = [f for f in kept[-2:] if f.start >= cut - WEEK and f.products.size]
    if not week or week[0].products.shape != later[0].products.shape:
        return kept + later
    whole = pooled([*week, *later], np.random.default_rng(0))
    products = np.average([f.products for f in week], 0, [f.end - f.start for f in week])
    settled = replace(whole, end=cut, products=products)
    return [*kept[: -len(week)], settled, replace(whole, start=cut, products=later[0].products)]


def slow_leak_since(account: Account) -> float:
    """The start of the latest stretch whose pooled evidence shows one place clearly; else
    infinity. Each update saw too little of it, so it needs a search of its own."""
    parts = account.faint[-2:]
    if len(parts) < 2 or not (parts[0].is_shown and np.array_equal(parts[0].rates, parts[1].rates)):
        return np.inf
    products = np.sum([f.products * (f.end - f.start) for f in parts], axis=0)
    products = products.reshape(round(products.size**0.5), -1)
    deviations = products[0, 1:] / np.sqrt(products.diagonal()[1:] + 1e-300)
    start, end = account.progress.get("looked_again") or (np.inf, np.inf)
    is_due = parts[0].start != start or account.times[-1] - start >= 2 * (end - start)
    return parts[0].start if is_due and deviations.max() > CLEARLY else np.inf


def _joined_findings(
    earlier: list[Finding], later: list[Finding], cut: float, gap: float
) -> list[Finding]:
    findings = [each._replace(end=min(each.end, cut)) for each in earlier if each.start < cut]
    open_ones = {(f.instrument, f.text): k for k, f in enumerate(findings) if f.end > cut - gap}
    for each in (each for each in later if each.end >= cut):
        if each.start < cut + gap and (key := (each.instrument, each.text)) in open_ones:
            number = open_ones.pop(key)
            findings[number] = findings[number]._replace(end=each.end)
        else:
            findings.append(each._replace(start=max(each.start, cut)))
    return findings


def _joined_maps(earlier: DetectionMaps, later: DetectionMaps, cut: float) -> DetectionMaps:
    if earlier.limits.shape[1] != later.limits.shape[1] or not (earlier.times < cut).any():
        return later
    is_kept = earlier.times < cut
    times, weights, limits = (
        np.concatenate([getattr(earlier, name)[is_kept], getattr(later, name)])
        for name in ("times", "weights", "limits")
    )
    kept = is_kept.sum()
    weights[:kept] *= (cut - times[0]) / (weights[:kept].sum() or 1)
    while kept > MOST_MAPS:
        # One of the two neighbours that stand for the least time then stands for both.
        k = int(np.argmin(weights[1:kept] + weights[: kept - 1]))
        weights[k] += weights[k + 1]
        times, weights, limits = (np.delete(each, k + 1, 0) for each in (times, weights, limits))
        kept -= 1
    return replace(later, times=times, weights=weights, limits=limits)


def _joined_coverage(earlier: Coverage, later: Coverage, steps: int) -> Coverage:
    """A source's place has the limits of the nearest one, in the hours that did not have it."""
    hours, fixed = np.sum(earlier.starts < later.starts[0] - 1e-3), later.listed + later.lattice
    spacing = np.ptp(later.places[:fixed], axis=0).max() / 30
    others = [p for p in earlier.places[fixed:] if _distances(later.places, p).min() > spacing]
    places = np.vstack([later.places, *others])
    limits = [
        each.limits[own][
            :, [*range(fixed), *(_distances(each.places, p).argmin() for p in places[fixed:])]
        ]
        for each, own in ((earlier, slice(hours)), (later, slice(None)))
    ]
    return replace(
        later,
        places=places,
        starts=np.append(earlier.starts[:hours], later.starts),
        lengths=np.append(earlier.lengths[:hours], later.lengths),
        limits=np.concatenate(limits),
        wind=np.append(earlier.wind[:steps], later.wind),
        anemometers=list(dict.fromkeys(earlier.anemometers + later.anemometers)),
    )


def _distances(places: np.ndarray, point: np.ndarray) -> np.ndarray:
    return np.linalg.norm(places - point, axis=1)


def _joined_calibration(
    earlier: dict[str, Any], later: dict[str, Any], cut: float
) -> dict[str, Any]:
    """Hours without a leak say nothing of the air."""
    backgrounds = {
        name: [
            min(low, earlier["backgrounds"][name][0]),
            max(high, earlier["backgrounds"][name][1]),
        ]
        for name, (low, high) in later["backgrounds"].items()
    }
    mixing = [each for each in earlier["mixing"] if each["start"] < cut] + later["mixing"]
    own = {"noise": later["noise"], "backgrounds": backgrounds, "mixing": mixing}
    return (later if later["mixing"] else earlier) | own
