"""The paper's Example 1: two moving Gaussian sources."""

import numpy as np
from numpy import cos, pi, sin
from paper import Example, L, run
from scipy.spatial.distance import cdist

WIDTH = 2.0


def centres(t: float) -> np.ndarray:
    swing = abs(cos(4 * t))
    return L * np.array(
        [
            [sin(2 * pi * t), cos(2 * pi * t), cos(4 * pi * t)],
            [1 - 2 * swing, -1 + 2 * swing, -1 + 2 * t**2],
        ]
    )


def source(x: np.ndarray, t: float) -> np.ndarray:
    return np.exp(-cdist(centres(t), x, "sqeuclidean") / WIDTH**2).sum(axis=0)


EXAMPLE = Example(
    "Example 1: two moving Gaussian sources", source, {"h1-h1": (3.6e-5, 3.6e-3)}, centres=centres
)

if __name__ == "__main__":
    raise SystemExit(run(EXAMPLE))
