"""Corrections of the flow and the mixing, and the doubt that is left about them.

Each part p has a Gaussian prior around its stated value. Its tangent is what a unit of it changes
in the residuals once the source has been fitted again. So a change that another source could hide
tells nothing, and keeps its prior. The parts follow by Gauss-Newton steps on those tangents, as in
variable projection (Kaufman, BIT 15, 1975).

The mesh's error is one more tangent, which is doubted and never corrected.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear
from scipy.special import chdtri

from ..discrete.variations import varied_transport
from ..problem.transport import Transport

# The priors' deviations: radians, logarithms, a place's changes, and the mesh's estimated error.
DEVIATIONS = {"turn": np.radians(10), "speed": 0.15, "mixing": 0.4, "place": 1.0, "mesh": 1.0}
COVERAGE, QUANTILE = 0.9, 1.6449
# In those deviations: the longest step, and the shortest that is worth solving for a field again.
LONGEST_STEP, SHORTEST_STEP = 1.0, 0.2
# In the same: the doubt that a field's readings leave at the least. Fitted to drawn cases.
LEAST_DOUBT = 0.3
LEAST_ROOM = 0.05  # in the same: the doubt about a value that is at its least
SETTLED = 0.5  # in the posterior's deviations
CHANCE = 0.05  # that noise alone calls for a step


class Corrections:
    """`values` are those of the transport's `parts`, and then the changes of any listed places,
    which have these least values. `covariance` has a last row and column for the mesh."""

    def __init__(self, parts: Sequence[str], least: ArrayLike = ()) -> None:
        self.parts, self._least = list(parts), np.append([-np.inf] * len(parts), least)
        self.values = np.zeros(len(self._least))
        kinds = [*parts, *["place"] * len(self.of_places), "mesh"]
        self.deviations = np.array([DEVIATIONS[kind] for kind in kinds])
        self.covariance = np.diag(self.deviations**2)

    @property
    def of_places(self) -> np.ndarray:
        return self.values[len(self.parts) :]

    @property
    def doubts(self) -> np.ndarray:
        """The priors' deviations, except that a value near its least cannot fall by a whole one."""
        room = np.append(self.values - self._least, np.inf)
        return np.minimum(self.deviations, room + LEAST_ROOM * self.deviations)

    @property
    def changes(self) -> dict[str, float]:
        """As `varied_transport` takes them."""
        return dict(zip(self.parts, self.values.tolist(), strict=False))

    def step(self, tangents: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Sets the covariance, and returns the step to the likeliest values.

        `tangents` are (data, parts and the mesh). Both are in units of the data's errors.
        """
        precision = np.diag(self.deviations**-2.0)
        self.covariance = np.linalg.inv(tangents.T @ tangents + np.diag(self.doubts**-2.0))
        pull = tangents.T @ residuals - precision @ np.append(self.values, 0)
        upper = cholesky(tangents.T @ tangents + precision)
        least = np.append(self._least - self.values, -np.inf)
        step = lsq_linear(upper, solve_triangular(upper, pull, "T"), (least, np.inf), "bvls").x
        longest = LONGEST_STEP * self.deviations[:-1]
        return np.clip(step[:-1], -longest, longest)

    def is_settled(self, step: np.ndarray) -> bool:
        return self._squared_length(step) < SETTLED**2

    def _squared_length(self, step: np.ndarray) -> float:
        return float(step @ np.linalg.solve(self.covariance[:-1, :-1], step))

    def is_called_for(self, step: np.ndarray) -> bool:
        """Whether the readings tell this step from chance, and it is long enough to matter."""
        is_told = self._squared_length(step) > chdtri(len(step), CHANCE)
        # A first step within the least doubt may only be making up for the mesh.
        shortest = SHORTEST_STEP if self.values.any() else LEAST_DOUBT
        return bool(is_told and (abs(step) > shortest * self.deviations[:-1]).any())

    def doubt(self, untaken: np.ndarray) -> None:
        """Widens the covariance by a step that was not taken, and by what a penalty hides."""
        own = np.outer(untaken, untaken) + np.diag((LEAST_DOUBT * self.deviations[:-1]) ** 2)
        self.covariance[:-1, :-1] += own

    def __str__(self) -> str:
        found = self.figures().get("corrections", {})
        return ", ".join(f"{part} {found[part]:.3g}" for part in self.parts)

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
        covariance = self.covariance[: len(self.parts), : len(self.parts)].tolist()
        return {"corrections": found | {"covariance": covariance}} if found else {}

    @classmethod
    def of(cls, figures: Mapping[str, Any]) -> Self:
        """Those that a report has."""
        found = figures.get("corrections", {})
        own = cls([part for part in DEVIATIONS if part in found])
        for k, part in enumerate(own.parts):
            own.values[k] = np.radians(found[part]) if part == "turn" else np.log(found[part])
            own.covariance[k, :-1] = found["covariance"][k]
        return own

    def applied(self, transport: Transport) -> Transport:
        """It is then `exact`, so that it is not corrected twice."""
        if transport.exact or not any(self.changes.values()):
            return transport
        return replace(varied_transport(transport, self.changes), exact=True)
