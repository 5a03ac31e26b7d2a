"""What "no leak" is worth: the least steady rate that the search finds nine times in ten."""

import numpy as np

from ..runtime.errors import shared_map
from .errors import Errors, Signal
from .priors import FIRST_SOURCE_COST, SOURCE_COST, switch_cost
from .scan import Leftover
from .site import Explanation, Site

MOST_WINDOWS, CHUNK, NEWTON_STEPS = 40, 512, 6
FITTING_COST = 9.0  # what the evidence charges for a faint leak's place and rate
FOUND = 0.9
ONE_IN_TEN = 1.28  # deviations
# A reading r deviations high gains about EFFICIENCY r^2 / 2, and less once r^2 passes SATURATION.
EFFICIENCY, SATURATION = 0.4, 5.0
UNSEEN = 1000.0  # times the least limit of all: a leak so large shows only in a plume's far tails
ROUNDING = 1e6  # the same for footprints, which have single precision


def detection_limits(site: Site, best: Explanation, places: np.ndarray) -> np.ndarray:
    """For a further leak that lasts the dispersion's `reference_steps`, at any time."""
    dispersion, length = site.dispersion, site.dispersion.reference_steps
    windows: list[tuple[int, int]] = [
        (number, start)
        for number, span in enumerate(dispersion.spans)
        for start in np.linspace(span.start, span.stop - length, _count(site, span))
        .round()
        .astype(int)
    ]
    chosen = np.unique(np.linspace(0, len(windows) - 1, MOST_WINDOWS).round().astype(int))
    limits = shared_map(
        site.comm,
        lambda k: _in_window(site, best, windows[k][0], windows[k][1], places),
        chosen.tolist(),
    )
    found = np.quantile(limits, FOUND, axis=0, method="inverted_cdf")
    if dispersion.error_prior.is_skewed:
        found[found > UNSEEN * np.quantile(np.min(limits, axis=0), 0.1, method="lower")] = np.inf
    return found


def _count(site: Site, span: slice) -> int:
    """Windows overlap in a short record."""
    steps, length = span.stop - span.start, site.dispersion.reference_steps
    return min(
        steps - length + 1, max(round(steps / length), MOST_WINDOWS // len(site.dispersion.spans))
    )


def _in_window(
    site: Site, best: Explanation, number: int, start: int, places: np.ndarray
) -> np.ndarray:
    dispersion, record, span = site.dispersion, site.record, site.dispersion.spans[number]
    signal, air = Signal.of(site, best, number), best.air_in(number)
    own = slice(start - span.start, start - span.start + dispersion.reference_steps)
    rates = np.zeros(span.stop - span.start)
    rates[own] = site.typical_rate
    needed = (
        FIRST_SOURCE_COST + SOURCE_COST + FITTING_COST + 2 * switch_cost(site) * (not rates.all())
    )
    needed = (np.sqrt(2 * needed) + ONE_IN_TEN) ** 2 / 2
    limits = []
    if dispersion.has_memory:
        left = Leftover(site, best, number, is_further_signal=False)
        for k in range(0, len(places), CHUNK):
            unit = left.whitened(dispersion.couple(span, air, places[k : k + CHUNK], 0.0, rates))
            limits.append(np.sqrt(2 * needed / (np.sum(unit.astype(float) ** 2, axis=0) + 1e-300)))
        found = np.concatenate(limits)
        return site.typical_rate * np.where(
            found < ROUNDING * min(found.min(), 1e12), found, np.inf
        )

    window = slice(start, start + dispersion.reference_steps)
    sizes = best.sizes._replace(noise=best.sizes.noise * dispersion.error_prior.noise_caution)
    deviations = (Errors(signal, sizes).deviations() * np.hypot(signal.values, site.knee))[own]
    if record.ceiling is not None:
        deviations = np.maximum(deviations, np.nan_to_num(record.ceiling[window], posinf=0) / 2)
    scales = (record.exists[window] / np.maximum(deviations, 1e-30)).astype(np.float32)[..., None]
    couplings = dispersion.couple(window, air, places, 0.0, rates[own]) * scales
    largest = couplings.max(axis=(0, 1)).clip(1e-15)
    squares = (np.maximum(couplings.reshape(-1, len(places)) / largest, 1e-6) ** 2) / SATURATION
    # Newton's method on the square of the rate rises to the root, as the gain is concave in it.
    square, target = np.zeros(len(places), np.float32), 2 * needed / EFFICIENCY / SATURATION
    for _ in range(NEWTON_STEPS):
        scaled = squares * square
        square += (target - np.log1p(scaled).sum(axis=0)) / (squares / (1 + scaled)).sum(axis=0)
    return site.typical_rate * np.where(largest > 1e-15, np.sqrt(square) / largest, np.inf)
