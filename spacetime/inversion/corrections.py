"""Corrections of the flow and the mixing, and the doubt that is left about them.

Each part p has a Gaussian prior around its stated value. Its tangent is what a unit of it changes
in the residuals once the source has been fitted again. So a change that another source could hide
tells nothing, and keeps its prior. The parts follow by Gauss-Newton steps on those tangents, as in
variable projection (Kaufman, BIT 15, 1975).

The mesh's error is one more tangent, which is doubted and never corrected.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

# The priors' deviations: radians, logarithms, and multiples of the estimated error of the mesh.
DEVIATIONS = {"turn": np.radians(10), "speed": 0.15, "mixing": 0.5, "mesh": 1.0}
COVERAGE, QUANTILE = 0.9, 1.6449
# In those deviations: the longest step. In the posterior's: a step too short to be worth a solve.
LONGEST_STEP, SETTLED = 1.0, 0.5


class Corrections:
    """`values` are those of `parts`. `covariance` has a last row and column for the mesh."""

    def __init__(self, parts: Sequence[str]) -> None:
        self.parts, self.values = list(parts), np.zeros(len(parts))
        self.deviations = np.array([DEVIATIONS[part] for part in (*parts, "mesh")])
        self.covariance = np.diag(self.deviations**2)

    @property
    def changes(self) -> dict[str, float]:
        """As `varied_transport` takes them."""
        return dict(zip(self.parts, self.values.tolist(), strict=True))

    def step(self, tangents: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Sets the covariance, and returns the step to the likeliest values.

        `tangents` are (data, parts and the mesh). Both are in units of the data's errors.
        """
        precision = np.diag(self.deviations**-2.0)
        self.covariance = np.linalg.inv(tangents.T @ tangents + precision)
        step = self.covariance @ (tangents.T @ residuals - precision @ np.append(self.values, 0))
        step, deviations = step[:-1], self.deviations[:-1]
        return step / max(np.max(abs(step) / deviations, initial=0) / LONGEST_STEP, 1)

    def is_settled(self, step: np.ndarray) -> bool:
        return bool(step @ np.linalg.solve(self.covariance[:-1, :-1], step) < SETTLED**2)

    def variance(self, gradient: np.ndarray) -> float:
        """Of a quantity with this gradient by the parts and the mesh.

        The readings show the mesh's error at the sensors only in part, so it keeps its prior.
        """
        own = gradient[:-1] @ self.covariance[:-1, :-1] @ gradient[:-1]
        return float(own + (gradient[-1] * self.deviations[-1]) ** 2)

    def figures(self) -> dict[str, Any]:
        """For the report: degrees anticlockwise and factors, with their intervals."""
        margins = QUANTILE * np.sqrt(self.covariance.diagonal())
        found: dict[str, Any] = {}
        for part, value, margin in zip(self.parts, self.values, margins, strict=False):
            ends = value + np.array([0, -margin, margin])
            shown = np.degrees(ends) if part == "turn" else np.exp(ends)
            found |= dict(zip([part, f"{part}_low", f"{part}_high"], shown.tolist(), strict=True))
        return {"corrections": found} if found else {}


def changes_in(figures: Mapping[str, Any]) -> dict[str, float]:
    """The corrections that a report has, as `varied_transport` takes them."""
    found = figures.get("corrections", {})
    return {
        part: float(np.radians(found[part]) if part == "turn" else np.log(found[part]))
        for part in DEVIATIONS
        if part in found
    }
