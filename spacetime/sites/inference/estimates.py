"""Events and sources as users know them, with their draws. Times count in steps."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ...results.account import DRAWS
from ...results.leaks import INTERVAL
from .editing import between
from .elsewhere import elsewhere
from .flicker import flicker_factor
from .posterior import PosteriorDraws
from .scan import APART
from .site import Site
from .source_prior import candidate_priors, lift_of, log_place_priors
from .sources import Period, Source
from .timing.interface import Odds
from .unread import Unread, further_steps

BAND_DRAWS = 400
UP = np.array([0, 0, 1])


@dataclass(frozen=True, eq=False)
class EventDraws:
    period: Period
    rates: np.ndarray  # (3, steps that it touches): the median and the bounds
    amounts: np.ndarray  # draws, in rates times steps
    mean_rates: np.ndarray  # draws, from its start to its end
    # If it may be from another place than its source's: draws of that, and the candidates' chances.
    own_place: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    source: Source
    place: np.ndarray
    places: np.ndarray  # draws
    probabilities: np.ndarray  # of each candidate, and of none
    chance_on_site: float
    events: list[EventDraws]

    @property
    def is_on_site(self) -> bool:
        return self.chance_on_site > 0.5


def estimate(
    site: Site, posterior: PosteriorDraws, number: int, odds: Odds, random: np.random.Generator
) -> Estimate:
    best, region = posterior.parameters.start, site.dispersion.region
    source, indices = best.sources[number], posterior.parameters.sources[number]
    means = replace(source, path=np.eye(len(source.path))).place()
    seen = means @ posterior.draws[:, indices.path].reshape(DRAWS, -1, 3)
    places, probabilities = _attributed(site, source, seen, random)

    events = []
    for period in site.timing.events(source):
        factor, doubt = flicker_factor(site, best, between(source, *period))
        factors = factor * np.exp(doubt * random.standard_normal(DRAWS))
        unread = Unread.of(site, int(period[0]), int(np.ceil(period[1])))
        bands, amounts, lengths = _rates(site, posterior, number, period, unread)
        unseen = np.zeros(DRAWS)
        for edge, sign, rate in zip(period, (-1, 1), bands[0, [0, -1]], strict=True):
            if (number, edge) in odds:
                steps, chances = odds[number, edge]
                edges = random.choice(steps, DRAWS, p=chances)
                unseen += sign * further_steps(site, int(edge), edges, unread.bridged) * rate
        whole = amounts * np.maximum(1 + unseen / np.median(amounts), 0.05)
        drawn = EventDraws(period, factor * bands, factors * whole, factors * amounts / lengths)
        if other := elsewhere(site, best, number, period, seen, random):
            own = seen.copy()
            own[other.chosen] = other.places
            drawn.amounts[other.chosen] = other.amounts
            drawn.mean_rates[other.chosen] = other.amounts / np.median(lengths)
            drawn = replace(drawn, own_place=_attributed(site, source, own, random))
        events.append(drawn)
    on_site = 1.0 if site.timing.given else float(region.is_on_site(seen).mean())
    # The two displacements of each draw would only add noise.
    place = geometric_median(np.mean(np.split(places, 2), axis=0))
    return Estimate(source, place, places[:DRAWS], probabilities, on_site, events)


def _attributed(
    site: Site, source: Source, seen: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of a leak's place, and the chance of each candidate and of none."""
    lift, reach = lift_of(site, source), APART * site.dispersion.region.resolution
    priors = log_place_priors(site, seen, lift)
    # An area is no piece of equipment that happens to stand in it.
    priors[:-1][[source.size > reach + c.radius for c in site.candidates.values()]] = -np.inf
    if site.is_known(source):
        priors[np.arange(len(priors)) != source.candidate] = -np.inf
    shares = softmax(priors, axis=0)
    return _true_places(site, seen - lift * UP, lift, shares, random), shares.mean(axis=1)


def _true_places(
    site: Site, seen: np.ndarray, lift: np.ndarray, shares: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """From where plumes seem to begin. One that is from a candidate is drawn towards that.

    The draws come a second time, displaced the opposite way, which steadies their centre.
    """
    region, (centres, spreads) = site.dispersion.region, candidate_priors(site, is_seen=False)
    shift = np.hypot(site.displacement(np.median(seen, axis=0)), lift * UP)
    chosen = np.minimum(np.sum(shares.cumsum(axis=0) < random.uniform(size=DRAWS), 0), len(centres))
    pulls = np.vstack([shift**2 / (shift**2 + spreads**2), np.zeros(3)])[chosen]
    places = seen + pulls * (np.vstack([centres, np.zeros(3)])[chosen] - seen)
    displacements = shift * np.sqrt(1 - pulls) * random.standard_normal(seen.shape)
    places = np.vstack([places + displacements, places - displacements])
    violations = region.violations(places)
    return places - violations[:, :1] * violations[:, 1:]


def _rates(
    site: Site, posterior: PosteriorDraws, number: int, period: Period, unread: Unread
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In one event: the band of the rate, and draws of the amount and of the duration."""
    parameters, (start, end) = posterior.parameters, period
    source, indices = parameters.start.sources[number], parameters.sources[number]
    first, stop = int(start), int(np.ceil(end))
    bands, amounts, ends = [], np.zeros(DRAWS), np.full((2, DRAWS), np.nan)
    for k in site.spans_between([np.array(period)]):
        whole = site.dispersion.spans[k]
        span = slice(max(whole.start, first), min(whole.stop, stop))
        rates = np.zeros((DRAWS, span.stop - span.start), np.float32)
        for release, levels, free in zip(
            source.releases, indices.rates, indices.edges, strict=True
        ):
            if not release.is_in(span):
                continue
            shares, edges = release.shares(span), np.clip(release.edges, start, end)[None]
            if len(free):
                edges = np.tile(release.edges, (DRAWS, 1))
                edges[:, site.timing.free_edges(release)] = posterior.draws[:, free]
                edges = np.sort(np.clip(edges, first, stop), axis=1)
                before = np.clip(edges[..., None] - np.arange(span.start, span.stop), 0, 1)
                shares = np.sum(before[:, 1::2] - before[:, ::2], axis=1)
            ends = np.array([np.fmin(ends[0], edges[:, 0]), np.fmax(ends[1], edges[:, -1])])
            modes = release.modes(span)[:, : None if len(levels) > 1 else 1]
            rates += np.exp(np.minimum(posterior.draws[:, levels] @ modes, 60)) * shares
        if (gaps := unread.gaps[span.start - first : span.stop - first]).any():
            rates *= gaps <= unread.bridged[:, None]
        amounts += rates.sum(axis=1, dtype=float)
        bands.append(np.quantile(rates[:: DRAWS // BAND_DRAWS], [0.5, *INTERVAL], axis=0))
    lengths = np.maximum(ends[1] - ends[0], (end - start) / 10)
    return np.hstack(bands), amounts + 1e-300, lengths - unread.steps_off


def geometric_median(draws: np.ndarray) -> np.ndarray:
    """The place with the least mean distance from them, by Weiszfeld's iteration. Their mean would
    lie between two likely places, and this goes to the likelier."""
    centre, least = draws.mean(axis=0), 1e-3 * draws.std(axis=0).max() + 1e-30
    for _ in range(100):
        centre = np.average(draws, 0, 1 / (np.linalg.norm(draws - centre, axis=1) + least))
    return centre
