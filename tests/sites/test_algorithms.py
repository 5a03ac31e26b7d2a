"""The filter, the path and the sampler, each against a plain construction."""

from itertools import pairwise, product

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.stats import geom, norm

from spacetime.sites.inference.estimates import geometric_median
from spacetime.sites.inference.importance import Gaussian, importance_draws
from spacetime.sites.inference.site import kernels
from spacetime.sites.inference.timing.levels import Levels


@pytest.mark.parametrize(("sensors", "parts"), [(1, 3), (3, 4), (8, 5), (11, 7)])
def test_the_filter_whitens_as_the_dense_covariances_cholesky_factor_does(sensors, parts):
    random, steps, rows = np.random.default_rng(0), 14, 27
    shapes, sizes = random.uniform(0, 2, (parts, steps, sensors)), random.uniform(0.5, 1, parts)
    memories, scales = np.linspace(1, 0.3, parts), random.uniform(1, 2, (steps, sensors))
    white = random.uniform(0.5, 1, (steps, sensors)) * (random.uniform(size=(steps, sensors)) > 0.2)
    values = random.standard_normal((rows, steps, sensors))
    gains, inverses = np.empty((steps, 2 * parts + 1, -(-sensors // 8) * 8)), np.empty_like(white)
    model, found = (steps, sensors, parts), values.copy()
    by_place = np.ascontiguousarray((values / scales).transpose(1, 2, 0), np.float32)
    kernels().call("find_gains", *model, shapes, sizes, memories, white, gains, inverses)
    kernels().call("whiten", *model, gains, memories, rows, found, None)
    kernels().call("whiten_places", *model, gains, memories, scales, rows, by_place)

    for sensor in range(sensors):
        read = np.flatnonzero(white[:, sensor])
        lags, own = abs(read - read[:, None]), sizes[:, None] * shapes[:, read, sensor]
        slow = np.einsum("pa,pab,pb->ab", own, memories[:, None, None] ** lags, own)
        root = np.linalg.cholesky(np.diag(white[read, sensor]) + slow)
        expected = np.linalg.solve(root, values[:, read, sensor].T)
        np.testing.assert_allclose(found[:, read, sensor].T, expected, atol=1e-12)
        np.testing.assert_allclose(by_place[read, sensor], expected, atol=1e-5)
        np.testing.assert_allclose(inverses[read, sensor], 1 / root.diagonal())
    assert not found[:, white == 0].any()


@pytest.mark.parametrize(("before", "after"), [(-1, -1), (0, 2), (1, 0)])
def test_viterbis_path_is_the_cheapest_of_all(before, after):
    costs = np.random.default_rng(before + 1).uniform(0, 4, (7, 3)).astype(np.float32)

    def cost(path):
        levels = [each for each in (before, *path, after) if each >= 0]
        changes = [(a, b) for a, b in pairwise(levels) if a != b]
        return costs[range(7), path].sum() + sum(1.5 if a and b else 1.0 for a, b in changes)

    path, work = np.empty(7, np.int64), np.empty((7, 3), np.int32)
    total = kernels().call("cheapest_path", 7, 3, costs, 1.0, 1.5, before, after, work, path)
    assert total == pytest.approx(cost(path.tolist()))
    assert total == pytest.approx(min(map(cost, map(list, product(range(3), repeat=7)))))


def test_the_sampler_follows_a_bent_ridge():
    def log_density(points):
        x, y = points.T
        return -(x**2) / 2 - ((y - x**2) / 0.3) ** 2 / 2

    start = Gaussian(np.zeros(2), np.diag([1, 0.09]))
    draws, is_converged = importance_draws(log_density, [start], 2000, np.random.default_rng(0))
    assert is_converged
    levels = [0.05, 0.5, 0.95]
    np.testing.assert_allclose(np.quantile(draws[:, 0], levels), norm.ppf(levels), atol=0.3)
    assert np.std(draws[:, 1] - draws[:, 0] ** 2) == pytest.approx(0.3, rel=0.15)


def test_the_sampler_says_when_it_has_not_converged():
    def log_density(points):
        return 50 * np.sin(1e4 * points).sum(axis=1)

    start = Gaussian(np.zeros(4), np.eye(4))
    assert not importance_draws(log_density, [start], 100, np.random.default_rng(0))[1]


def test_the_reported_place_is_nearest_to_the_draws_on_average():
    random = np.random.default_rng(0)
    draws = random.standard_normal((400, 3)) + np.outer(np.arange(400) < 120, [30, 10, 0])
    expected = minimize(lambda point: np.linalg.norm(draws - point, axis=1).mean(), np.ones(3)).x
    np.testing.assert_allclose(geometric_median(draws), expected, atol=0.02)
    assert np.linalg.norm(expected) < 1.5


def test_bursts_cost_what_their_lengths_do_with_the_means_integrated_out():
    timing, edges = Levels.over([slice(0, 600)], 60.0), np.add.outer(np.arange(10, 200, 15), [0, 2])
    lengths, expected = np.diff(edges.ravel()), 2 * timing.switch_cost
    for own in (lengths[::2], lengths[1::2]):
        expected -= np.log(quad(lambda p, own=own: geom.pmf(own, p).prod(), 0, 1, epsabs=0)[0])
    assert timing.cost(edges.ravel()) == pytest.approx(expected)
    assert timing.cost(np.array([0, 50, 80, 600])) == pytest.approx(2 * (1.5 + np.log(200)))
