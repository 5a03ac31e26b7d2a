"""The paper's Example 3: eight Gaussian sources that start at the cube's corners."""

import numpy as np
from numpy import cos, pi, sin
from paper import Example, L, run
from scipy.spatial.distance import cdist

STRENGTHS = (4.0, 4.0, 4.0, 4.0, 6.0, 6.0, 6.0, 6.0)


def centres(t: float) -> np.ndarray:
    a, b = cos(pi * t) ** 2 * (1 - t), sin(pi * t) ** 2 * t
    c, d = cos(2 * pi * t) ** 2 * cos(pi * t / 2), sin(pi * t) ** 2 * sin(pi * t / 2)
    shares_of_side = [
        [1 - t, 1 - t, 1 - t],
        [t, t, t],
        [a, b, a],
        [a, a, b],
        [c, d, d],
        [d, c, d],
        [d, d, c],
        [d, c, c],
    ]
    return -L + 2 * L * np.array(shares_of_side)


def source(x: np.ndarray, t: float) -> np.ndarray:
    return STRENGTHS @ np.exp(-cdist(centres(t), x, "sqeuclidean"))


EXAMPLE = Example(
    "Example 3: eight moving sources",
    source,
    {"h1-h1": (3.6e-5, 3.6e-1)},
    centres=centres,
    paper_size={"vertices": 64, "steps": 47, "sensors": 21},
)

if __name__ == "__main__":
    raise SystemExit(run(EXAMPLE))
