"""What else might be true of a source: other places that fit about as well as the best."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from ...results.account import DRAWS
from ..priors.protocol import ErrorSizes
from .editing import Sources
from .errors import Errors
from .evidence import Contender, Laplace
from .fit import fitted
from .importance import Gaussian
from .linearised import Linearisation
from .scan import MOST_SPANS
from .site import Site

SAME = 2.5  # deviations, within which a fit has found no other place
LONG = 4 * MOST_SPANS  # a source that is on in more spans has a normal posterior
TRUST = 0.5  # the share of the evidence against another place that counts


def with_doubt(models: Linearisation) -> Laplace:
    """Where the search is cautious, it passes over a further leak, a path or a change of rate that
    the model's errors could feign. Those may be real, and leaks that are on with them then take
    their part. So the errors count once for each leak, up to the search's own caution."""
    site, now = models.site, models.now
    spans = (site.dispersion.spans[number] for number in models.focus)
    together = max(sum(each.is_in(span) for each in now.sources) for span in spans)
    factor = min(together, site.priors.errors.caution)
    sizes = ErrorSizes(*factor * np.array(now.sizes))._replace(noise=now.sizes.noise)
    return Laplace(models, lambda number: Errors(models[number].signal, sizes), factor)


def rivals_of(laplace: Laplace, number: int, release: int) -> list[tuple[float, Gaussian]]:
    """For one source, each with its gain over the best. The normals are as `marginal` has them."""
    site, best = laplace.site, laplace.now
    if len(focus := site.spans_of([best.sources[number]])) > LONG:
        return []
    base, found = Contender(site, best, focus), [(0.0, marginal(laplace, number, release)[1])]

    def is_kept(sources: Sources, has_slid: bool = False) -> bool:
        on = with_held_times if has_slid else site
        fit = fitted(on, replace(best, sources=sources), focus, 2)
        counts = [[len(each.releases) for each in own.sources] for own in (fit, best)]
        if counts[0] != counts[1]:
            return False
        if min(mahalanobis(fit.sources[number].path, each)[0] for _, each in found) <= SAME:
            return False
        rival = Contender(site, fit, focus)
        # The errors of timing sit at a signal's fronts, so one that has slid needs its own.
        gain = rival.own_evidence - base.own_evidence if has_slid else rival.gain_over(base)
        if is_likely := TRUST * gain > -np.log(DRAWS):
            found.append((min(gain, 0), marginal(with_doubt(rival), number, release)[1]))
        return is_likely

    proposals = site.timing.proposals(site, best)
    with_held_times = replace(site, timing=replace(site.timing, fits_edges=False))
    changes = [proposals.lifted(number), proposals.widened(number)]
    if len(focus) <= MOST_SPANS:
        changes += [proposals.elsewhere(number), proposals.listed(number)]
    for sources in chain(*changes):
        is_kept(sources)
    for sign in (-1, 1):
        misses = 0
        for sources in _slid(laplace, number, sign):
            if (misses := 0 if is_kept(sources, has_slid=True) else misses + 1) == 2:
                break
    return found[1:]


def _slid(laplace: Laplace, number: int, sign: int) -> Iterator[Sources]:
    """A source ever more steps earlier or later, and as far along the flow as makes up for that.

    Within a step, the model cannot follow a switch well. So what should be one long ridge of the
    posterior has a peak for each step, and a fit sees only the one that it is on.
    """
    parameters, sources, steps = laplace.parameters, laplace.now.sources, laplace.site.record.steps
    source, own = sources[number], parameters.sources[number]
    if not (edges := np.concatenate(own.edges)).size:
        return
    later = cho_solve((laplace.root, True), np.isin(np.arange(len(laplace.root)), edges))
    later = later[: parameters.size] * parameters.spreads
    for shift in range(sign, sign * steps, sign):
        releases = (
            each.with_edges(each.edges + shift * (each.edges % steps > 0), steps)
            for each in source.releases
        )
        moved = replace(source, path=source.path + shift * later[own.path] / later[edges].mean())
        if (moved := moved.with_releases(*releases)).releases:
            yield *sources[:number], moved, *sources[number + 1 :]


def marginal(laplace: Laplace, number: int, release: int) -> tuple[np.ndarray, Gaussian]:
    """Of a source's x, y and z, and of one release's log-rate; and their indices."""
    parameters, indices = laplace.parameters, laplace.parameters.sources[number]
    own = np.append(indices.path, indices.rates[release][0])
    columns = np.equal.outer(np.arange(len(laplace.precision)), own).astype(float)
    halves = solve_triangular(laplace.root, columns, lower=True) * parameters.spreads[own]
    return own, Gaussian(parameters.values(parameters.first)[own], halves.T @ halves)


def inside(site: Site, normal: Gaussian, count: int, random: np.random.Generator) -> np.ndarray:
    """Draws from a `marginal` that are in the region, as far as there are any."""
    draws = random.multivariate_normal(*normal, 4 * count + 1, method="eigh", check_valid="ignore")
    is_outside = site.dispersion.region.violations(draws[:, :3])[:, 0] > 0
    return draws[is_outside.argsort(kind="stable")[:count]]


def mahalanobis(points: np.ndarray, normal: Gaussian) -> np.ndarray:
    """The distance, in as many of the coordinates as the points have."""
    count = points.shape[1]
    offsets = points - normal.mean[:count]
    return np.sqrt(
        np.sum(offsets * np.linalg.solve(normal.covariance[:count, :count], offsets.T).T, 1)
    )
