"""When a source at a known place is on, if each reading depends on its own step alone.

The likeliest sequence of rates, with a cost for each switch, comes from dynamic programming
(Viterbi, IEEE Trans. Inf. Theory 13, 1967).
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ...screening.record import runs
from ..errors import Signal
from ..explanation import Explanation
from ..site import STANDS_OUT, Site, kernels
from ..sources import Release, Source

SWITCH_STEPS = 200  # in which one switch is expected
LEVEL_RATIO, LEVELS = 1.5, 35  # the rates that are tried, around the typical
STIFFNESSES = 1.0, 2.5  # times the cost of a switch, since steps on their own are easily misled
BURST_COST, FEWEST_BURSTS = 1.5, 3
KEPT_BYTES = 8e7
ON_AT_THE_END = 30.0  # steps: the prior weight of a release that outlasts the record


def step_costs(
    site: Site, others: Explanation, source: Source, number: int, rates: np.ndarray
) -> np.ndarray:
    """(steps, rates): minus the log-likelihood of each step of a span, on its own."""
    known, sizes = Signal.of(site, others, number).both, others.sizes
    unit = site.respond(source, number, others, rates=np.ones(known.shape[1]))
    costs = np.empty((known.shape[1], len(rates)), np.float32)
    kernels().call(
        "step_costs",
        *(*known.shape[1:], site.table(number), known, unit.rows),
        float(sizes.scatter**2 + sizes.wandering**2 + sizes.lasting**2),
        *(float(sizes.plume_edge**2 + sizes.wandering**2), site.spike_cost),
        *(len(rates), rates, costs),
    )
    return costs


def decoded(
    site: Site, others: Explanation, source: Source, numbers: Sequence[int]
) -> Iterator[tuple[Source, float]]:
    """The source with the likeliest rates in these adjacent spans, by Viterbi's algorithm, and
    what that gains over being off. There is one for each of a few priors of switching."""
    spans, steps = site.dispersion.spans, site.record.steps
    window = slice(spans[numbers[0]].start, spans[numbers[-1]].stop)
    rates = np.append(0, site.typical_rate * LEVEL_RATIO ** (np.arange(LEVELS) - LEVELS // 2))
    costs = np.concatenate([_level_costs(site, others, source, k, rates) for k in numbers])
    costs[:, 1:] += 1 / SWITCH_STEPS

    def level(step: int) -> int:
        if not 0 <= step < steps:
            return -1
        rate = source.rates(slice(step, step + 1))[0]
        return 1 + int(abs(np.log(rates[1:] / rate)).argmin()) if rate else 0

    usual, ends = site.timing.switch_cost, (level(window.start - 1), level(window.stop))
    priors = [(each * usual, each * usual) for each in STIFFNESSES]
    if site.is_peak[window].any(axis=1).sum() >= FEWEST_BURSTS:
        priors.append((BURST_COST, 2 * usual))
    work, seen = np.empty(costs.shape, np.int32), set()
    for switching, changing in priors:
        path = np.empty(len(costs), np.int64)
        total = kernels().call(
            "cheapest_path", *costs.shape, costs, switching, changing, *ends, work, path
        )
        if path.tobytes() not in seen:
            seen.add(path.tobytes())
            inner = _releases(
                rates[path], window.start, site.timing.longest_pause, switching < usual
            )
            yield _spliced(source, inner, window), float(costs[:, 0].sum()) - total


def _level_costs(
    site: Site, others: Explanation, source: Source, number: int, rates: np.ndarray
) -> np.ndarray:
    """`step_costs`, kept because the windows of neighbouring spans overlap."""
    span, kept = site.dispersion.spans[number], site.level_costs

    def shape(own: Source) -> Hashable:
        return own.points(span).tobytes(), own.size, own.candidate, own.fault

    rest = ((shape(s), s.rates(span).tobytes()) for s in others.sources if s.is_in(span))
    key = others.air_in(number).tobytes(), others.sizes, *rest
    if (own := kept.pop((number, shape(source)), None)) is None or own[0] != key:
        own = key, step_costs(site, others, source, number, rates)
    kept[number, shape(source)] = own
    if len(kept) > KEPT_BYTES / own[1].nbytes:
        del kept[next(iter(kept))]
    return own[1]


def switch_odds(
    site: Site, now: Explanation, number: int, edge: float, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The steps within `limits` at which an event of this source may start or end in place of
    `edge`, and their probabilities. Where no sensor looks, they are spread wide."""
    source, spans = now.sources[number], site.dispersion.spans
    others = replace(now, sources=now.sources[:number] + now.sources[number + 1 :])
    is_start = any(each.edges[::2].tolist().count(edge) for each in source.releases)
    inside = int(edge) if is_start else int(edge) - 1
    rates = np.append(0, source.rates(slice(inside, inside + 1)))
    low, high = int(max(limits[0], edge - SWITCH_STEPS)), int(min(limits[1], edge + SWITCH_STEPS))
    numbers = site.spans_between([np.array([low - 0.5, high + 0.5])])
    costs = np.concatenate([step_costs(site, others, source, k, rates) for k in numbers])
    costs = costs[low - spans[numbers[0]].start :][: high - low].astype(float)
    logarithms = np.append(0, np.cumsum(costs[:, 1] - costs[:, 0] + 1 / SWITCH_STEPS))
    steps = np.arange(low, high + 1)
    # Steps taken one by one must not overrule the search, and leave a plume without its source.
    shown = np.concatenate([_shown_steps(site, others, source, k, now) for k in numbers])
    shown = shown[(shown >= limits[0]) & (shown < limits[1])]
    is_cut = steps > shown.min(initial=high) if is_start else steps <= shown.max(initial=low - 1)
    is_cut &= steps > edge if is_start else steps < edge
    at_an_end = np.log(ON_AT_THE_END) * ((steps == 0) | (steps == site.record.steps))
    logarithms = (logarithms if is_start else -logarithms) + at_an_end
    return steps, softmax(np.where(is_cut, -np.inf, logarithms))


def _shown_steps(
    site: Site, others: Explanation, source: Source, number: int, now: Explanation
) -> np.ndarray:
    """In which a reading stands out, and this source is its main cause."""
    span, rest = site.dispersion.spans[number], Signal.of(site, others, number).values
    own, excess = site.respond(source, number, now).values, site.record.excess[span]
    is_shown = (excess > 2 * STANDS_OUT * site.clean_air[span] + 3 * rest) & (own > excess / 3)
    return span.start + np.flatnonzero((is_shown & site.record.exists[span]).any(axis=1))


def _releases(
    rates: np.ndarray, first: int, longest_pause: float, are_alike: bool
) -> list[Release]:
    """Intervals at about one rate are one release, unless a long pause parts them."""
    found: list[Release] = []
    for start, stop in runs(rates > 0).tolist():
        cuts = [start, *(start + 1 + np.flatnonzero(np.diff(rates[start:stop]))).tolist(), stop]
        for a, b in itertools.pairwise(cuts):
            new = Release.steady(rates[a], first + a, first + b)
            pause = new.edges[0] - found[-1].edges[-1] if found else np.inf
            if 0 < pause <= longest_pause and (are_alike or _are_alike(found[-1], new)):
                new = replace(found[-1], edges=np.append(found.pop().edges, new.edges))
            found.append(new)
    return found


def _are_alike(one: Release, other: Release) -> bool:
    return abs(one.log_rate[0] - other.log_rate[0]) < 1.1 * np.log(LEVEL_RATIO)


def _continues(one: Release, other: Release) -> bool:
    return one.edges[-1] == other.edges[0] and _are_alike(one, other)


def _spliced(source: Source, inner: list[Release], window: slice) -> Source:
    """Its own releases outside the window, and these within. One that is unchanged stays."""
    before, after = (
        [part for each in source.releases if len((part := each.between(*ends)).edges)]
        for ends in ((0, window.start), (window.stop, np.inf))
    )
    if before and inner and _continues(before[-1], inner[0]):
        edges = np.append(before[-1].edges[:-1], inner[0].edges[1:])
        inner[0] = replace(before.pop(), edges=edges)
    if after and inner and _continues(inner[-1], after[0]):
        edges = np.append(inner[-1].edges[:-1], after[0].edges[1:])
        inner[-1] = replace(after.pop(0), edges=edges)
    old = {each.edges.tobytes(): each for each in source.releases}
    return source.with_releases(*(old.get(r.edges.tobytes(), r) for r in (*before, *inner, *after)))
