"""How far a linear quantity of the recovered source may be off. docs/intervals.md derives it.

The Gaussian variance of q . f is s q . H^-1 q, for the cost's Hessian H and a scale s from the data
(Stuart, Acta Numerica 19, 2010). The doubts about the transport and the mesh add to it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import inv
from scipy.special import stdtrit

from ..discrete.optimality import DiscreteProblem
from ..discrete.variations import tangent_load
from ..forms.equations import TIME_MASS, TIME_STIFFNESS
from ..runtime.errors import InputError
from ..runtime.memory import level_blocks
from ..solvers.tensor.system import tridiagonal
from .corrections import COVERAGE, Corrections
from .hessian import Fields, Response
from .tangents import mesh_errors

# The deviation of the penalty's shift, over what it would be if none of its parts cancelled. Fitted
# to drawn cases. H1-L2 pulls every value the same way, so less cancels.
UNCANCELLED = {"h1-h1": 0.25, "h1-l2": 0.5}


class Interval(NamedTuple):
    """`deviation` is the Gaussian posterior's. The bounds allow for the model's errors too."""

    value: float
    low: float
    high: float
    deviation: float


class ErrorModel:
    """The penalty as a Gaussian prior, around the fields that were found.

    The covariance is `scale` times the inverse of the cost's Hessian, without any bound.
    """

    def __init__(
        self, discrete: DiscreteProblem, found: Fields, corrections: Corrections | None = None
    ) -> None:
        self.discrete, self._found = discrete, found
        self.corrections = corrections or Corrections([])
        self._sum, seen = discrete.model.mesh.comm.allreduce, discrete.observations
        if discrete.penalty.name == "compact":
            raise InputError(
                "the compact penalty charges for the amount, and so is no Gaussian prior; "
                "h1-h1 gives intervals, and so does locate"
            )
        self._freedom = int(seen.means.exists.sum() - seen.backgrounds.shape[1]) - 1
        if self._freedom < 1:
            raise InputError("there are too few readings to tell how large the errors are")
        self._initial = found.concentration[:, 0] - discrete.model.initial
        self._in_time = TIME_MASS.bands(discrete.time.step, discrete.time.levels - 1).sum(axis=0)

    @cached_property
    def scale(self) -> float:
        """Twice the least cost for each datum, which is likeliest, or the stated noise if more."""
        discrete, seen = self.discrete, self.discrete.observations
        residuals = discrete.residuals(self._found.concentration, seen.data)
        cost = discrete.time.step * seen.inner(residuals, residuals)
        cost += discrete.penalty_value(self._found.source, self._initial)
        scale = max(cost / self._freedom, discrete.time.step * seen.stated_variance())
        if not scale > 0:
            raise InputError("the readings fit exactly and state no noise, so errors have no scale")
        return scale

    @cached_property
    def mesh_share(self) -> float:
        """The mesh's estimated error, as a share of the modelled data."""
        seen = self.discrete.observations
        modelled, errors = seen.modelled(self._found.concentration), self._mesh_errors
        return float(np.sqrt(seen.inner(errors, errors) / (seen.inner(modelled, modelled) or 1)))

    def shifts(self, response: Response) -> np.ndarray:
        """A quantity's gradient by the parts of the transport and by the mesh, with no solve.

        The optimality system is symmetric, so a load b on the state equation shifts the quantity by
        b . G, for the adjoint G of its response.
        """
        model, seen = self.discrete.model, self.discrete.observations
        theta, skipped = model.balance.implicitness, model.time.levels - model.time.steps
        loads = (
            tangent_load(model, part, self._found.concentration) for part in self.corrections.parts
        )
        ends = response.adjoint[:, : model.time.steps], response.adjoint[:, skipped:]
        at_ends = [[np.einsum("vn,vn", load[:, skipped:], end) for end in ends] for load in loads]
        own = [self._sum(theta * first + (1 - theta) * last) for first, last in at_ends]
        influence = self.discrete.residuals(response.concentration, np.zeros(seen.data.shape))
        return np.array([*own, model.time.step * seen.inner(influence, self._mesh_errors)])

    def determined(self, adjoint: np.ndarray, steps: int) -> np.ndarray:
        """The amount's averaging kernel: for each owned vertex, the share of a steady release there
        in the first `steps` that the amount would count. That is -G, for the amount's response."""
        theta = self.discrete.model.balance.implicitness
        if self.discrete.time.is_steady:
            return -adjoint[:, 0]
        starts, ends = adjoint[:, :steps].mean(axis=1), adjoint[:, 1 : steps + 1].mean(axis=1)
        return -(theta * starts + (1 - theta) * ends)

    def interval(
        self,
        value: float,
        of_source: np.ndarray,
        of_initial: np.ndarray,
        response: Response,
        shifts: np.ndarray,
    ) -> Interval:
        """For the quantity with these gradients, whose product with the inverse is `response`."""
        own = (
            np.einsum("vn,vn", of_source, response.source)
            + of_initial @ response.concentration[:, 0]
        )
        deviation = float(np.sqrt(self.scale * max(self._sum(own), 0)))
        smoothing = UNCANCELLED[self.discrete.penalty.name] * self._smoothing(response)
        # Both tell of what the penalty does: one if the source is as the prior says, one if not.
        variance = max(deviation, smoothing) ** 2 + self.corrections.variance(shifts)
        margin = self._quantile * float(np.sqrt(variance))
        return Interval(value, value - margin, value + margin, deviation)

    def rate_margins(
        self, shares: np.ndarray, response: Response, shifts: np.ndarray
    ) -> np.ndarray:
        """For each level, from the response to the amount, which weighs the levels with `shares`.

        The rate's precision is taken as the prior's in time plus a diagonal, which that one
        response fixes. The model's doubt is the same share of each rate as of the amount.
        """
        discrete, time, volumes = self.discrete, self.discrete.time, self.discrete.model.volumes
        stiffness = tridiagonal(TIME_STIFFNESS.bands(time.step, time.steps)).toarray()
        prior = discrete.penalty.weights[0] / self._sum(
            self._measures @ ~discrete.penalty.is_outside
        )
        prior *= stiffness
        with_amount = abs(self._sum(volumes @ response.source)) + np.finfo(float).tiny
        from_data = np.maximum(shares - prior @ with_amount, shares / time.steps) / with_amount
        covariance = inv(prior + np.diag(from_data))
        rates = self._sum(volumes @ self._found.source)
        own, found = map(discrete.penalised, (response.source, self._found.source))
        overlaps = [self._overlap(own[:, b], found[:, b]) for b in level_blocks(time.levels)]
        in_space = discrete.penalty.weights[1] * np.concatenate(overlaps)
        by_model = rates**2 * self.corrections.variance(shifts) / ((shares @ abs(rates)) ** 2 or 1)
        variances = (
            self.scale * covariance.diagonal()
            + (UNCANCELLED[discrete.penalty.name] * in_space) ** 2
            + by_model
        )
        return self._quantile * np.sqrt(variances + (covariance @ (prior @ rates)) ** 2)

    @property
    def _quantile(self) -> float:
        return float(stdtrit(self._freedom, (1 + COVERAGE) / 2))

    def _smoothing(self, response: Response) -> float:
        """The penalty shifts the quantity by its product of the response with the true source.

        The prior lets that product's parts cancel, from place to place. In this sum none do.
        """
        discrete, total = self.discrete, 0.0
        beta_time, beta_space = discrete.penalty.weights
        if discrete.penalty.has_source:
            own, found = map(discrete.penalised, (response.source, self._found.source))
            changes, products = np.zeros(len(own)), []
            for block in level_blocks(discrete.time.levels, overlap=1):
                changes += np.einsum("vn,vn->v", np.diff(own[:, block]), np.diff(found[:, block]))
            total += beta_time * self._sum(self._measures @ abs(changes)) / discrete.time.step
            own, roots = np.ascontiguousarray(own), np.sqrt(self._in_time)[:, None]
            for block in level_blocks(discrete.time.levels):
                products.append(own.T @ discrete.times_penalty(own[:, block]))
            # The response's main course in time.
            course = (
                roots * np.linalg.eigh(roots * self._sum(np.hstack(products)) * roots.T)[1][:, -1:]
            )
            total += beta_space * self._overlap(own @ course, found @ course)[0]
        if (beta := discrete.penalty.beta_initial) is not None:
            total += beta * self._overlap(response.concentration[:, :1], self._initial[:, None])[0]
        return float(total)

    def _overlap(self, response: np.ndarray, found: np.ndarray) -> np.ndarray:
        """For each column, the integral of |grad u| |grad f|, or of |u| |f| for the L2 penalty."""
        discrete, volumes = self.discrete, self._measures
        if discrete.penalty.name == "h1-l2":
            # That penalty leaves f at zero wherever no sensor looks, so its mean stands in there.
            may_emit = volumes * ~(discrete.penalty.is_outside & discrete.penalty.has_source)
            mean = self._sum(may_emit @ abs(found)) / self._sum(may_emit.sum())
            return self._sum(volumes @ (abs(response) * np.maximum(abs(found), mean)))

        def density(values: np.ndarray) -> np.ndarray:
            """The integral of |grad|^2 times each hat function."""
            values = np.ascontiguousarray(values)
            halves = discrete.times_penalty(values * values) / 2
            return np.maximum(values * discrete.times_penalty(values) - halves, 0)

        return self._sum(np.sqrt(density(response) * density(found)).sum(axis=0))

    @property
    def _measures(self) -> np.ndarray:
        """Each vertex's volume, or for a flux its area."""
        return self.discrete.model.volumes * self.discrete.penalty.density

    @cached_property
    def _mesh_errors(self) -> np.ndarray:
        return mesh_errors(self.discrete, self._found.concentration)
