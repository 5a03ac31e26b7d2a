"""What "no leak" is worth: the least steady rate that the search finds nine times in ten."""

import numpy as np

from ...results.account import DetectionMaps
from ...runtime.errors import shared_map
from .errors import Errors, Signal
from .evidence import STEP_COST, beside
from .explanation import Explanation
from .site import Site
from .source_prior import FIRST_SOURCE_COST, SOURCE_COST

MOST_WINDOWS = 40
FITTING_COST = 9.0  # what the evidence charges for a faint leak's place and rate
ONE_IN_TEN = 1.28  # deviations
# A reading r deviations high gains about EFFICIENCY r^2 / 2, and less once r^2 passes SATURATION.
EFFICIENCY, SATURATION = 0.4, 5.0
UNSEEN = 1000.0  # times the least limit of all: a leak so large shows only in a plume's far tails


def detection_maps(
    site: Site, best: Explanation, vertices: np.ndarray, is_on_site: np.ndarray, most: int
) -> DetectionMaps:
    """For a further leak that lasts the dispersion's `reference_steps`, in a sample of windows."""
    dispersion, length, levels = (
        site.dispersion,
        site.timing.reference_steps,
        site.record.levels,
    )
    windows: list[tuple[int, int]] = [
        (number, start)
        for number, span in enumerate(dispersion.spans)
        for start in np.linspace(span.start, span.stop - length, _count(site, span))
        .round()
        .astype(int)
    ]
    windows = [
        windows[k] for k in np.unique(np.linspace(0, len(windows) - 1, most).round().astype(int))
    ]
    limits = np.tile(np.where(is_on_site, np.inf, np.nan), (len(windows), 1))
    if site.record.exists.any():
        limits[:, is_on_site] = shared_map(
            site.comm,
            lambda own: site.timing.limits(site, best, *own, vertices[is_on_site]),
            windows,
        )
    weights = np.full(len(windows), np.ptp(levels) / len(windows))
    ceiling = UNSEEN if site.priors.errors.is_skewed else np.inf
    return DetectionMaps(levels[[start for _, start in windows]], weights, limits, ceiling)


def needed_evidence(
    site: Site, switches: int = 2, deviations: float = ONE_IN_TEN, steps: int = 0
) -> float:
    """What a leak must be expected to gain, to pass its costs by so many deviations. `steps` are
    those in which it is seen, unless `evidence` allows for them."""
    costs = FIRST_SOURCE_COST + SOURCE_COST + FITTING_COST + switches * site.timing.switch_cost
    return float(np.sqrt(2 * (costs + STEP_COST * steps)) + deviations) ** 2 / 2


def evidence(ratios: np.ndarray) -> np.ndarray:
    """What readings that are so many deviations high are expected to gain."""
    return EFFICIENCY * SATURATION / 2 * np.log(1 + np.clip(ratios, 1e-6, 1e9) ** 2 / SATURATION)


def signal_to_noise(
    site: Site, now: Explanation, number: int, steps: slice, places: np.ndarray, size: float = 0.0
) -> np.ndarray:
    """(steps, sensors, places), for a further leak of the typical rate within one span."""
    dispersion, record, signal = site.dispersion, site.record, Signal.of(site, now, number)
    sizes = beside(signal, now.sizes)
    deviations = Errors(signal, sizes).deviations() * np.hypot(signal.values, site.linear_width)
    deviations = deviations[steps.start - signal.span.start : steps.stop - signal.span.start]
    if record.ceiling is not None:
        deviations = np.maximum(deviations, np.nan_to_num(record.ceiling[steps], posinf=0) / 2)
    scales = (record.exists[steps] / np.maximum(deviations, 1e-30)).astype(np.float32)[..., None]
    rates = np.full(len(scales), site.typical_rate)
    return dispersion.couple(steps, now.air_in(number), places, size, rates) * scales


def _count(site: Site, span: slice) -> int:
    """Windows overlap in a short record."""
    steps, length = span.stop - span.start, site.timing.reference_steps
    return min(
        steps - length + 1, max(round(steps / length), MOST_WINDOWS // len(site.dispersion.spans))
    )
