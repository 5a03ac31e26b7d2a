"""What stands between the readings and an all-clear, in words."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...results.account import OUTAGE, SOURCE, UNEXPLAINED, WORK, Finding
from ...results.leaks import INTERVAL
from ...runtime.checks import point_text
from ..dispersion.protocol import TURN
from ..screening.record import runs
from .estimates import Estimate
from .explanation import Explanation
from .site import Site

# An excess is unexplained if it passes this multiple of the plume edge by so many deviations of
# clean air: in one reading, or in the mean of several.
PLUME_EDGES, IN_ONE, IN_MEAN, SEVERAL = 3.0, 12.0, 4.0, 15
RARE, MOST_PLUME_EDGES = 4.0, 10.0  # deviations of the scatter, by which that multiple may rise
PAUSE = 30  # steps, within one stretch
SHORTEST_GAP = 10  # steps, of one that is named
POOR_FIT = 0.5  # the share of the excess, where sources are on, that they leave unexplained
NOTABLE_TURN = np.radians(8)


def unexplained(
    site: Site,
    values: np.ndarray,
    plume_edge: np.ndarray,
    offsets: np.ndarray,
    names: Sequence[str],
    factors: np.ndarray,
) -> list[Finding]:
    """`factors` turn readings into concentrations."""
    record, findings = site.record, []
    is_read = record.exists | record.is_unplaced
    plume_edge = maximum_filter1d(plume_edge, 3, axis=0)  # gas may come a step early or late
    over = (
        (
            record.excess
            - np.minimum(offsets, 2 * record.offset)
            - _flicker(site, values) * plume_edge
        )
        / site.clean_air
        * is_read
    )
    means = uniform_filter1d(np.clip(over, -IN_ONE, IN_ONE), SEVERAL, axis=0)
    is_left = (over > IN_ONE) | ((means > IN_MEAN) & (over > IN_MEAN))
    for sensor in np.flatnonzero(is_left.any(axis=0)).tolist():
        for start, stop in runs(is_left[:, sensor], PAUSE).tolist():
            own, steps = is_left[start:stop, sensor], slice(start, stop)
            peak = (record.excess + record.background)[steps, sensor][own].max() / factors[sensor]
            is_spike = site.is_peak[steps, sensor][own].all()
            text = f"spikes to {peak:.3g}" if is_spike else f"reads up to {peak:.3g}"
            if record.is_unplaced[steps, sensor][own].mean() > 0.5:
                text += " while the wind is not known"
            ends = float(record.levels[start]), float(record.levels[stop])
            text += ", which is unexplained"
            findings.append(Finding(names[sensor], *ends, text, UNEXPLAINED))
    return findings


def _flicker(site: Site, values: np.ndarray) -> float:
    """The factor by which a plume's peaks may pass its mean, from the scatter of this record."""
    is_used = site.record.exists & (values > site.linear_width)
    if is_used.sum() < 10 * SEVERAL:
        return PLUME_EDGES
    left = site.residuals(site.whole, np.arcsinh(values / site.linear_width))[is_used]
    deviation = np.subtract(*np.quantile(left, [0.84, 0.5]))
    return float(np.clip(np.exp(RARE * deviation), PLUME_EDGES, MOST_PLUME_EDGES))


def gaps(site: Site, names: Sequence[str]) -> list[Finding]:
    """Where sensors have no readings for much longer than is usual for them."""
    record, findings = site.record, []
    is_absent = ~(record.exists | record.is_unplaced)
    for name, own in zip(names, is_absent.T, strict=True):
        stretches = runs(own)
        lengths = np.diff(stretches).ravel()
        usual = np.median(lengths) if len(lengths) > SHORTEST_GAP / 2 else 0
        for start, stop in stretches[lengths >= max(min(SHORTEST_GAP, len(own) / 5), 3 * usual)]:
            ends = float(record.levels[start]), float(record.levels[stop])
            middle = np.mean(ends)
            if not any(
                f.instrument == name and f.kind in (OUTAGE, WORK) and f.start <= middle <= f.end
                for f in record.findings
            ):
                findings.append(Finding(name, *ends, "has no readings", OUTAGE))
    return findings


def about_the_fit(
    site: Site, best: Explanation, values: np.ndarray, offsets: np.ndarray
) -> list[str]:
    found: list[str] = []
    turn = (best.air[TURN] + np.pi) % (2 * np.pi) - np.pi
    if not best.sources:
        return found
    if abs(turn) > np.pi - 2 * NOTABLE_TURN:
        found.append(
            "the wind does not fit as it is given, and is taken as reversed. A direction must be "
            "where the wind comes from, and u and v where it goes."
        )
    elif abs(turn) > NOTABLE_TURN:
        sense = "anticlockwise" if turn > 0 else "clockwise"
        found.append(
            f"the readings fit the wind turned {abs(np.degrees(turn)):.0f} degrees {sense}, "
            "which is used"
        )
    modelled = np.arcsinh((values + offsets) / site.linear_width)
    is_used = site.record.exists & (values > site.clean_air)
    left = site.residuals(site.whole, modelled)[is_used]
    whole = np.arcsinh((site.record.excess - offsets) / site.linear_width)[is_used]
    noise = np.sum((site.clean_air / np.hypot(values, site.linear_width))[is_used] ** 2)
    limit = POOR_FIT if site.priors.errors.is_skewed else POOR_FIT**4
    if left @ left - noise > limit * (whole @ whole) > 0:
        found.append(
            f"the model misses the readings by about {np.sqrt(left @ left / (whole @ whole)):.0%}. "
            "Check the wind, the mixing and the backgrounds; for a source that is spread out, use "
            "invert."
        )
    return found


def about_a_source(site: Site, found: Estimate, is_seen: np.ndarray) -> list[str]:
    """`is_seen` is by step and sensor."""
    sentences = []
    if np.count_nonzero(is_seen.any(axis=0)) < 2:
        sentences.append(
            f"one sensor alone sees {SOURCE}, so its distance and its rate are poorly known"
        )
    if found.chance_on_site < np.ptp(INTERVAL):
        sentences.append(f"{SOURCE} {site.dispersion.region.beyond}")
    if found.source.size and not site.is_even(found.source):
        sentences.append(
            f"{SOURCE} is no point: it covers an area about {4 * found.source.size:.2g} "
            f"across, around {point_text(np.round(found.place[:2], 1))}"
        )
    return sentences
