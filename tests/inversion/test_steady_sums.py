"""What sensors see of steady sources, against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import Delaunay

from spacetime.inversion.steady.sums import MASS_INVERSE, Sums

RATIOS = 0.9, 0.4, -0.2
VERTICES = 700


def scattered_points(rng, parts):
    """With several parts, no edge joins one to another."""
    clouds = [rng.random((VERTICES // parts, 3)) + 2 * k for k in range(parts)]
    cells = [Delaunay(cloud).simplices + k * len(cloud) for k, cloud in enumerate(clouds)]
    return np.vstack(clouds), np.vstack(cells)


def assembled(cells, blocks):
    rows, columns = np.repeat(cells, 4, axis=1), np.tile(cells, 4)
    return sp.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))


def drawn(sensors, parts=1, has_supg=False, has_region=False):
    """The sums on an unstructured mesh, their dense matrix, and that of the prior."""
    rng = np.random.default_rng(0)
    points, cells = scattered_points(rng, parts)
    mass = assembled(cells, rng.uniform(1, 2, (len(cells), 1, 1)) * (1 + np.eye(4)))
    wind, other = (assembled(cells, rng.normal(size=(len(cells), 4, 4))) for _ in range(2))
    current, previous = 2 * mass + wind - wind.T, -mass + wind - wind.T
    source = 3 * mass + 0.1 * has_supg * other
    is_free = rng.random(len(points)) > 0.1
    inverse_volumes = (points[:, 0] > 0.5 * has_region) / mass.sum(axis=1)
    evaluation = np.zeros((sensors, len(points)))
    for row, cell in zip(evaluation, rng.choice(cells, sensors), strict=True):
        row[cell] = rng.dirichlet(np.ones(4))

    matrices = [current, previous, source, mass]
    sums = Sums(points, is_free, inverse_volumes, matrices, sp.csr_array(evaluation))
    sums.make_room(len(RATIOS))
    dense = []
    for number, ratio in enumerate(RATIOS):
        sums.factorise(number, ratio)
        matrix = (current + ratio * previous).toarray()[np.ix_(is_free, is_free)]
        dense.append(-evaluation[:, is_free] @ np.linalg.solve(matrix, source.toarray()[is_free]))
    if has_supg or has_region:
        lumped = np.diag(inverse_volumes)
        prior = MASS_INVERSE[0] * lumped + MASS_INVERSE[1] * lumped @ mass.toarray() @ lumped
    else:
        prior = np.linalg.inv(mass.toarray())
    return sums, np.array(dense), prior


@pytest.mark.parametrize("parts", [1, 2])
def test_the_sums_and_their_transpose_are_those_of_dense_solves(parts):
    (sums, dense, prior), rng = drawn(30, parts), np.random.default_rng(1)
    sources, weights = rng.normal(size=(VERTICES, 2)), rng.normal(size=(30, 2))
    np.testing.assert_allclose(sums.read(sources, len(RATIOS)), dense @ sources, atol=1e-11)
    for elimination, matrix in zip(sums.eliminations, dense, strict=True):
        found = sums.source_of(elimination.adjoint(weights))
        np.testing.assert_allclose(found, prior @ matrix.T @ weights, atol=1e-12)


@pytest.mark.parametrize(
    ("sensors", "more", "pieces"),
    [
        (5, {}, 2),  # a block of sensors for each rank
        (400, {}, 6),  # one for each pair of sums
        (400, {"parts": 2}, 6),
        (400, {"has_supg": True}, 2),
        (30, {"has_region": True}, 2),
    ],
)
def test_the_pieces_make_up_the_dense_covariance(sensors, more, pieces):
    sums, dense, prior = drawn(sensors, **more)
    assert len(sums.pieces(2)) == pieces
    found = np.zeros(2 * (len(RATIOS), sensors))
    for index, values in (piece() for piece in sums.pieces(2)):
        found[index] = values
    rows = dense.reshape(-1, VERTICES)
    expected = np.tril(rows @ prior @ rows.T)
    np.testing.assert_allclose(np.tril(found.reshape(expected.shape)), expected, atol=1e-12)
