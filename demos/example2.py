"""The paper's Example 2: four constant sources that cross the cube along its diagonals."""

import numpy as np
from paper import Example, L, run
from scipy.spatial.distance import cdist

STRENGTHS = (2.0, 1.0, 1.0, 2.0)
# A vertex exactly on a source's face is outside it, whichever way the arithmetic rounds.
HALF_WIDTH = 0.4 - 1e-12


def centres(t: float) -> np.ndarray:
    starting_corners = L * np.array([[-1, -1, 1], [1, 1, -1], [1, -1, -1], [-1, 1, 1]])
    return starting_corners * (1 - 2 * t)


def source(x: np.ndarray, t: float) -> np.ndarray:
    return (cdist(x, centres(t), "chebyshev") < HALF_WIDTH) @ np.array(STRENGTHS)


EXAMPLE = Example(
    "Example 2: four constant sources",
    source,
    {"h1-h1": (1e-5, 1e-3), "h1-l2": (1e-5, 1e-8)},
    centres=centres,
)

if __name__ == "__main__":
    raise SystemExit(run(EXAMPLE))
