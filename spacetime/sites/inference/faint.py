"""What sources that are too small to find one by one emit together.

What the found sources leave of the readings is taken as linear in steady rates q_j at some places:

    left = sum over j of q_j coupling_j + error

Each place emits with the chance p, and then at an exponential rate with the mean m. Both are
unknown, so many small vents lend each other weight. The posterior is drawn by Gibbs's sampler for a
spike and a slab (George and McCulloch 1993).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ...results.account import FAINT_DRAWS, Faint
from ...runtime.errors import shared_map
from ..dispersion.protocol import DEPTH, MIXING, SPEED
from .errors import Errors, Signal
from .evidence import beside
from .explanation import Explanation
from .site import Site
from .unread import Unread

SHARE_PRIOR = (0.2, 2.0)  # of the beta distribution of p
MEAN_PRIOR = (2.0, 3.0)  # the shape of m's inverse gamma, and its scale in a rate's deviations
SWEEPS, PASSES = 40, 3
SHOWN = 0.99  # the share of the draws in which any place must emit, for it to count


def faint_sources(
    site: Site, best: Explanation, places: np.ndarray, random: np.random.Generator
) -> Faint:
    """The errors follow the signal, so each pass weighs the readings by the last one's rates."""
    spans = [k for k, span in enumerate(site.dispersion.spans) if site.record.exists[span].any()]
    draws = np.zeros((FAINT_DRAWS, len(places)))
    for _ in range(PASSES):
        in_span = partial(_products, site, best, places, draws.mean(axis=0))
        products = np.sum(shared_map(site.comm, in_span, spans), axis=0)
        draws = rate_draws(products[1:, 1:], products[0, 1:], random)
        if draws.any(axis=1).mean() < SHOWN:
            break
    steps, (start, end) = site.record.steps, site.record.levels[[0, -1]].tolist()
    shares = 1 - Unread.of(site, 0, steps).steps_off[:FAINT_DRAWS, None] / steps
    units = np.append(1, np.full(len(places), site.typical_rate))
    products = products / np.outer(units, units) / (end - start)
    draws = site.typical_rate * draws * shares
    # Every rate goes with the air's speed and with the plumes' depth, which are held here.
    parts = *site.priors.air.site[[SPEED, MIXING, DEPTH]], site.priors.errors.scale
    spread = float(np.linalg.norm(parts))
    return _faint(start, end, draws, products, spread, random)


def pooled(parts: Sequence[Faint], random: np.random.Generator) -> Faint:
    """With steady rates through these adjacent stretches, whose evidence adds up."""
    start, end, size = parts[0].start, parts[-1].end, round(parts[0].products.size ** 0.5)
    products = np.sum([f.products * (f.end - f.start) for f in parts], axis=0).reshape(size, size)
    draws = rate_draws(products[1:, 1:], products[0, 1:], random)
    if parts[0].rates.shape[1] == 1:
        draws = draws.sum(axis=1, keepdims=True)
    return _faint(start, end, draws, products / (end - start), parts[0].spread, random)


def _faint(
    start: float,
    end: float,
    draws: np.ndarray,
    products: np.ndarray,
    spread: float,
    random: np.random.Generator,
) -> Faint:
    is_shown = bool(draws.any(axis=1).mean() >= SHOWN)
    draws = draws * np.exp(spread * random.standard_normal((FAINT_DRAWS, 1)))
    draws = draws[draws.sum(axis=1).argsort(kind="stable")].astype(np.float32)
    return Faint(start, end, draws, is_shown, products.ravel(), spread)


def rate_draws(
    precision: np.ndarray, matches: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """(draws, places), for the log-likelihood matches . q - q . precision q / 2. Each draw ends a
    chain of its own. A place that no sensor sees gets no rate."""
    squares, rates = precision.diagonal(), np.zeros((FAINT_DRAWS, len(matches)))
    seen = np.flatnonzero(squares > 1e-4 * squares.max())
    if not seen.size:
        return rates
    scale = MEAN_PRIOR[1] * np.median(squares[seen] ** -0.5)
    means, shares = np.full(FAINT_DRAWS, scale), np.full(FAINT_DRAWS, 0.5)
    for _ in range(SWEEPS):
        for j in random.permutation(seen).tolist():
            rates[:, j], root = 0, np.sqrt(squares[j])
            centres = (matches[j] - rates @ precision[j] - 1 / means) / root
            positive = log_ndtr(centres)
            slab = np.log(np.sqrt(2 * np.pi) / (root * means)) + centres**2 / 2 + positive
            chances, quantiles = 1 - random.random((2, FAINT_DRAWS))
            is_on = chances <= shares / (shares + (1 - shares) * np.exp(-np.clip(slab, -99, 99)))
            drawn = centres - ndtri_exp(np.log(quantiles) + positive)
            rates[:, j] = is_on * np.maximum(drawn, 0) / root
        counts = np.count_nonzero(rates, axis=1)
        shares = random.beta(SHARE_PRIOR[0] + counts, SHARE_PRIOR[1] + len(seen) - counts)
        means = (scale + rates.sum(axis=1)) / random.gamma(MEAN_PRIOR[0] + counts)
    return rates


def _products(
    site: Site, best: Explanation, places: np.ndarray, rates: np.ndarray, number: int
) -> np.ndarray:
    """In one span, of what is left and of each place's coupling at the typical rate, whitened."""
    signal, dispersion = Signal.of(site, best, number), site.dispersion
    typical = np.full(len(signal.values), site.typical_rate)
    unit = dispersion.couple(signal.span, best.air_in(number), places, 0.0, typical)
    errors = Errors(signal, beside(signal, best.sizes), np.maximum(unit @ rates, 0))
    left = site.record.excess[signal.span] - signal.values
    # A listed outline is never exact, and what it leaves looks just like small sources near it.
    left *= not any(map(site.is_even, signal.sources))
    if site.record.ceiling is not None:
        left *= np.isinf(site.record.ceiling[signal.span])
    system = errors.whiten(np.vstack([left[None], unit.transpose(2, 0, 1)]) * errors.derivatives)
    system *= errors.weighed(system[0] - np.tensordot(rates, system[1:], 1))[1]
    system = system.reshape(-1, left.size)
    return system @ system.T
