"""The errors, the Jacobian and the costs of steps, each against the formula in docs/model.md."""

from dataclasses import replace

import numpy as np
import pytest
from folders import DATA
from mpi4py import MPI
from scipy.stats import t as student

from spacetime.case.file import read_case
from spacetime.sites.dispersion.protocol import LAG, SPEED
from spacetime.sites.inference.errors import Errors, Signal
from spacetime.sites.inference.fit import Quadratic
from spacetime.sites.inference.parameters import Parameters
from spacetime.sites.inference.sources import Release, Source
from spacetime.sites.inference.timing.viterbi import step_costs
from spacetime.sites.outdoors import open_site

SOURCES = (
    Source(np.array([[-29.0, 14, 1.5]]), (Release.steady(0.5, 60, 300),), size=3.0),
    Source(
        np.array([[24.0, -16, 2]]), (Release.steady(0.7, 180, 200), Release.steady(1, 200, 420))
    ),
)


@pytest.fixture(scope="module")
def site():
    case = read_case(DATA / "sites/overlap/case.toml", MPI.COMM_SELF)
    return open_site(case, None, MPI.COMM_SELF)


@pytest.fixture
def now(site):
    return replace(site.no_sources(), sources=SOURCES)


def covariances(site, signal, sizes):
    """For each sensor, of its transformed readings."""
    record, span, width, values = site.record, signal.span, site.linear_width, signal.values
    slope, steps = 1 / np.hypot(values, width), np.arange(len(values))
    growth, lags = site.priors.errors.unsteadiness[span], abs(steps - steps[:, None])
    scatter = growth * values * slope
    edge = growth * (np.arcsinh(signal.plume_edge / width) - np.arcsinh(values / width))
    changes = np.pad(np.diff(values, axis=0), [(1, 1), (0, 0)]) ** 2
    timing = np.minimum((changes[1:] + changes[:-1]) / 2 * slope**2, 4)
    white = (sizes.scatter * scatter) ** 2 + (sizes.plume_edge * edge) ** 2
    white += sizes.timing**2 * timing + (sizes.noise * record.noise[span] * slope) ** 2
    slow = [
        (record.offset[span] * slope, np.inf),
        (sizes.noise * record.drift[span] * slope, record.drift_steps),
        (sizes.wandering * np.hypot(scatter, edge), 5.0),
    ]
    area, point = (sizes.lasting * each.values * slope for each in signal.responses)
    gap = np.linalg.norm(SOURCES[0].path - SOURCES[1].path) / site.priors.errors.reach
    alike = 0.99 * np.exp(-(gap**2) / 2)
    for k in range(values.shape[1]):
        lasting = np.column_stack([3 * area[:, k], point[:, k]])
        total = np.diag(white[:, k]) + lasting @ [[1, alike], [alike, 1]] @ lasting.T
        yield total + sum(np.outer(s[:, k], s[:, k]) * np.exp(-lags / time) for s, time in slow)


def test_the_errors_are_the_sum_of_their_parts(site, now):
    signal, sizes = Signal.of(site, now, 0), now.sizes._replace(noise=1.5, lasting=0.2)
    expected = site.transformed[signal.span] - np.arcsinh(signal.values / site.linear_width)
    np.testing.assert_allclose(signal.residuals, expected, atol=1e-13)
    errors = Errors(signal, now.sizes)
    errors.resize(sizes)
    for k, covariance in enumerate(covariances(site, signal, sizes)):
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), expected[:, k])
        np.testing.assert_allclose(errors.whiten(expected)[:, k], whitened, atol=1e-8)
        np.testing.assert_allclose(errors.deviations()[:, k] ** 2, covariance.diagonal())


def test_small_innovations_cost_what_a_normal_does_and_large_ones_less(site, now):
    errors = Errors(signal := Signal.of(site, now, 0), now.sizes)
    small = np.random.default_rng(0).uniform(-1, 1, signal.values.shape)
    level, (cost, weights) = errors.weighed(0 * small)[0], errors.weighed(small)
    assert cost - level == pytest.approx(np.sum(small**2) / 2) and (weights == 1).all()
    large, nudge = 10 * small, 1e-6
    cost, weights = errors.weighed(large)
    assert cost - level < np.sum(large**2) / 4
    slope = (errors.weighed(large * (1 + nudge))[0] - cost) / nudge
    assert slope == pytest.approx(np.sum((weights * large) ** 2), rel=1e-4)


def test_the_gradient_and_the_hessian_are_those_of_the_residuals(site, now):
    parameters = Parameters(site, now, (0, 1))
    first = Quadratic(parameters, parameters.first)

    def whitened(vector):
        own = parameters.explanation(vector)
        return [e.whiten(Signal.of(site, own, k).residuals) for k, e in enumerate(first.errors)]

    residuals = whitened(first.vector)
    weights = np.concatenate(
        [e.weighed(r)[1] for e, r in zip(first.errors, residuals, strict=True)]
    )
    # Those by the speed and the lag leave out the gas's time on the way, and test_plume has them.
    kept = np.delete(
        np.arange(parameters.size), parameters.air[np.isin(parameters.site_parts, [SPEED, LAG])]
    )
    differences = [
        np.concatenate(whitened(first.vector - h)) - np.concatenate(whitened(first.vector + h))
        for h in 1e-3 * np.eye(parameters.size)[kept]
    ]
    jacobian = (np.array(differences) * weights).reshape(len(kept), -1) / 2e-3
    sizes = np.linalg.norm(jacobian, axis=1)
    found = first.information[np.ix_(kept, kept)] - jacobian @ jacobian.T
    assert abs(found / np.outer(sizes, sizes)).max() < 0.01
    slope = parameters.prior(first.vector, now)[1] - first.gradient
    expected = jacobian @ (np.concatenate(residuals) * weights).ravel()
    assert abs((slope[kept] - expected) / sizes).max() < 0.05


def test_a_step_costs_half_of_minus_students_log_density(site, now):
    others, rates, sizes = replace(now, sources=SOURCES[:1]), np.array([0, 0.3, 2.0]), now.sizes
    found, width = step_costs(site, others, SOURCES[1], 0, rates), site.linear_width
    known = Signal.of(site, others, 0)
    span, unit = known.span, site.respond(SOURCES[1], 0, now, rates=np.ones(len(found)))
    clean, growth = site.clean_air[span], site.priors.errors.unsteadiness[span] ** 2
    least = clean**2 + site.record.offset[span] ** 2 / 4
    for own, rate in zip(found.T, rates, strict=True):
        values, outer = known.both + rate * unit.rows[:2]
        modelled = np.arcsinh(values / width)
        edge, left = np.arcsinh(outer / width) - modelled, site.transformed[span] - modelled
        share = sizes.scatter**2 + sizes.wandering**2 + sizes.lasting**2
        variance = (least + share * growth * values**2) / (width**2 + values**2)
        variance += (sizes.plume_edge**2 + sizes.wandering**2) * growth * edge**2
        density = student.pdf(left, 2, scale=np.sqrt(variance))
        missed = student.pdf(left, 2, scale=np.sqrt(least) / width) / (1.2 + edge**2 / 8)
        is_clean = np.maximum(values, site.record.excess[span]) < 2 * clean
        costs = -np.log(np.maximum(density, missed * is_clean) / student.pdf(0, 2)).sum(axis=1) / 2
        has_no_peak = ~site.is_peak[span].any(axis=1)
        np.testing.assert_allclose(own[has_no_peak], costs[has_no_peak], atol=1e-3)
