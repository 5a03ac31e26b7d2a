import numpy as np
import pytest

from spacetime.forms import equations
from spacetime.forms.terms import STEP_START, TimeRule
from spacetime.solvers.tensor.system import tridiagonal

STEP = 0.3


@pytest.mark.parametrize(
    ("rule", "scale", "expected"),
    [
        (equations.FORWARD_DERIVATIVE, 1, [[0, 0, 0], [-1, 1, 0], [0, -1, 1]]),
        (equations.FORWARD_MEAN, STEP / 2, [[0, 0, 0], [1, 1, 0], [0, 1, 1]]),
        (equations.BACKWARD_DERIVATIVE, 1, [[-1, 1, 0], [0, -1, 1], [0, 0, 0]]),
        (
            TimeRule(equations.CRANK_NICOLSON, STEP_START),
            STEP / 2,
            [[1, 1, 0], [0, 1, 1], [0, 0, 0]],
        ),
        (equations.TIME_MASS, STEP / 6, [[2, 1, 0], [1, 4, 1], [0, 1, 2]]),
        (equations.TIME_STIFFNESS, 1 / STEP, [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]),
    ],
)
def test_rule_gives_the_papers_matrix(rule, scale, expected):
    matrix = tridiagonal(rule.bands(STEP, 2)).toarray()
    np.testing.assert_allclose(matrix, scale * np.array(expected), atol=1e-15)
