"""The optimality system of a problem: its terms, factors and right-hand side."""

from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from petsc4py import PETSc

from ..forms import equations
from ..forms.balance import Balance
from ..forms.terms import Term, TimeRule, Unknown
from ..problem.statement import Problem
from ..solvers.tensor.distribution import multiply, own_rows
from ..solvers.tensor.system import KroneckerTerm, SensorTerm, System
from .assembly import spatial_matrix
from .hierarchy import coarser_spaces
from .model import DiscreteTransport
from .observations import Observations
from .region import vertices_inside

C, G, F = Unknown.CONCENTRATION, Unknown.ADJOINT, Unknown.SOURCE
# A typical source costs this many of the smoothest wave. Iteration counts hardly depend on it.
SMOOTH_WAVES = 10


class DiscreteProblem:
    """A problem whose weights are numbers, posed in its own units (see units.py).

    Arrays of unknowns are (owned vertices, levels, fields), which is PETSc's order too.
    `earlier`, a problem with the same model, lends all that has not changed. If it `is_balanced`,
    the source equation is divided by its weights; otherwise its rows are the paper's.
    """

    def __init__(
        self,
        problem: Problem,
        model: DiscreteTransport | None = None,
        earlier: "DiscreteProblem | None" = None,
        is_balanced: bool = False,
    ) -> None:
        self.problem, self.time = problem, problem.time
        self.model = model = model or DiscreteTransport(problem.transport, problem.time)
        self.units, penalty = model.units, problem.regularisation
        self.observations: Observations
        if earlier is not None and problem.readings is earlier.problem.readings:
            self.observations = earlier.observations
        else:
            lent = earlier.observations if earlier else None
            self.observations = Observations(problem.readings, model, lent)
        self._outside = ~vertices_inside(penalty.region, model)
        self.cost = self._cost() if penalty.penalty == "compact" else fd.Constant(1.0)
        self._penalty_forms = equations.penalty_forms(penalty.penalty, model.balance, self.cost)
        self._weights = float(penalty.beta_time), float(penalty.beta_space)
        self.is_balanced: bool = earlier.is_balanced if earlier else is_balanced
        self.row_units = self.units.equations
        # No solve could meet the tolerance in the rows of almost unpenalised steady sources.
        if self.is_balanced and not self.steady_is_cheap:
            self.row_units[F] *= self._smooth_cost()
        factored = self._terms(model.factored, *self._weights)
        self._factors = {(id(term.space), term.transposed): term for term in factored}

        self.system: System
        if earlier is None or not self._differs_in_values_only(earlier):
            self.system = self._build_system()
        elif self._weights == earlier._weights:
            self.system = earlier.system
        else:
            self.system = replace(earlier.system, terms=self._kronecker_terms(*self._weights))

    @cached_property
    def terms(self) -> list[Term]:
        """The exact terms, whose forms may hold the model's clocks."""
        return self._terms(self.model.balance, *self._weights)

    @property
    def _slowest_wave(self) -> float:
        """What beta_time charges for half a wave over the whole time."""
        return self._weights[0] * (np.pi / (self.time.end - self.time.start)) ** 2

    @property
    def steady_is_cheap(self) -> bool:
        is_l2 = self.problem.regularisation.penalty == "h1-l2"
        return is_l2 and self._weights[1] <= self._slowest_wave / 2

    def _smooth_cost(self) -> float:
        """What the penalty charges for a smooth source, in the problem's own units.

        Without this divisor, a source's error would hardly show in the rows of a weak penalty.
        """
        beta_space, units = self._weights[1], self.units
        if self.problem.regularisation.penalty == "h1-h1":
            beta_space /= units.length**2
        return SMOOTH_WAVES * (beta_space + self._slowest_wave) * units.length**3 / units.time**2

    def _cost(self) -> fd.Function:
        """1 + sensitivity / its mean over the region.

        A source then gains nothing by sitting on a sensor, and is not free where none looks.
        """
        seen = np.maximum(self.observations.sensitivity, 0)
        volumes, comm = self.model.volumes * ~self._outside, self.model.mesh.comm
        mean = comm.allreduce(volumes @ seen) / comm.allreduce(volumes.sum())
        cost = fd.Function(self.model.space)
        cost.dat.data_wo[:] = 1 + seen / (mean or 1.0)
        return cost

    def _differs_in_values_only(self, other: "DiscreteProblem") -> bool:
        own, others = self.problem.regularisation, other.problem.regularisation
        seen, other_seen = self.observations, other.observations
        return (
            own.penalty == others.penalty
            and own.region is others.region
            and seen.evaluation is other_seen.evaluation
            and np.array_equal(seen.weights, other_seen.weights)
        )

    def _scale(self, equation: Unknown, unknown: Unknown) -> float:
        return self.units.unknowns[unknown] / self.row_units[equation]

    def _terms(self, balance: Balance, beta_time: float, beta_space: float) -> list[Term]:
        terms = [
            *equations.state_equation(balance),
            *equations.adjoint_equation(balance, self.time.step),
            *equations.source_equation(balance, self._penalty_forms, beta_time, beta_space),
        ]
        return [replace(t, scale=t.scale * self._scale(t.equation, t.unknown)) for t in terms]

    def _kronecker_terms(self, beta_time: float, beta_space: float) -> list[KroneckerTerm]:
        bands: dict[tuple[int, int, int], np.ndarray] = {}
        for term in self._terms(self.model.factored, beta_time, beta_space):
            key = int(term.equation), int(term.unknown), self._number(term.space, term.transposed)
            bands[key] = bands.get(key, 0) + term.bands(self.time.step, self.time.steps)
        return [KroneckerTerm(*key, summed) for key, summed in bands.items()]

    def _number(self, form: ufl.Form, transposed: bool = False) -> int:
        return list(self._factors).index((id(form), transposed))

    def _build_system(self) -> System:
        model, step, steps = self.model, self.time.step, self.time.steps
        assembled: dict[int, PETSc.Mat] = {}
        matrices = []
        for (form, transposed), term in self._factors.items():
            matrix = assembled[form] = assembled.get(form) or spatial_matrix(term.space)
            matrices.append(own_rows(matrix.transpose(PETSc.Mat()) if transposed else matrix))

        # The adjoint row of a step is that of its first level, so the last level has none.
        sensors = SensorTerm(
            int(G),
            int(C),
            self.observations.evaluation,
            self._scale(G, C) * equations.misfit_rule(model.balance).bands(step, steps),
            np.pad(self.observations.weights, [(0, 0), (0, 1)]),
        )
        fixed_levels = np.zeros((steps + 1, len(Unknown)), bool)
        fixed_levels[0, C] = fixed_levels[-1, G] = True
        return System(
            model.vertices,
            model.mesh.coordinates.dat.data_ro,
            matrices,
            self._kronecker_terms(*self._weights),
            sensors,
            np.column_stack([model.is_fixed, model.is_fixed, self._outside]),
            fixed_levels,
            coarser_spaces(model.mesh),
        )

    def better_posed_system(self) -> System | None:
        """A system to precondition with, if this one leaves steady sources almost unpenalised.

        In it they cost as much as the slowest wave in time does. None if they nearly do already.
        """
        if not self.steady_is_cheap:
            return None
        terms = self._kronecker_terms(self._weights[0], self._slowest_wave)
        return replace(self.system, terms=terms)

    def add_given_values(self, unknowns: np.ndarray) -> bool:
        """Adds the initial and boundary concentrations, and tells whether any is not zero."""
        model, concentration = self.model, unknowns[:, :, C]
        added = 0
        for level, time in enumerate(self.time.times):
            values = model.boundary_values(time) if level else model.initial
            # Zeros are skipped, so that fresh memory stays untouched.
            given = np.flatnonzero(values != 0)
            concentration[given, level] += values[given]
            added += len(given)
        return model.mesh.comm.allreduce(added) > 0

    def add_fluxes(self, rows: np.ndarray) -> None:
        times = self.time.times
        for level in range(1, len(times)):
            load = self.model.flux_load(times[level - 1], times[level])
            loaded = np.flatnonzero(load != 0)
            rows[loaded, level, C] += load[loaded] / self.row_units[C]

    def add_data(self, rows: np.ndarray, data: np.ndarray) -> None:
        """Adds a value for each sensor and step to the adjoint equation, as readings enter it."""
        near, load = self.observations.spread(data)
        rows[near, :-1, G] += self.time.step / self.row_units[G] * load

    def residuals(self, concentration: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Data minus model, without what estimated backgrounds take up."""
        difference = data - self.observations.modelled(concentration)
        return difference - self.observations.offsets(difference)

    @property
    def mass(self) -> sp.csr_array:
        return self.system.matrices[self._number(self.model.mass)]

    def norm(self, values: np.ndarray) -> float:
        """The L2 norm in space and time of a field given as (owned vertices, levels)."""
        return float(np.sqrt(self._square(values, self.mass, equations.TIME_MASS)))

    def roughness(self, source: np.ndarray) -> tuple[float, float]:
        """The squared norms that beta_time and beta_space weigh."""
        in_time, in_space = (self.system.matrices[self._number(f)] for f in self._penalty_forms)
        return (
            self._square(source, in_time, equations.TIME_STIFFNESS),
            self._square(source, in_space, equations.TIME_MASS),
        )

    def _square(self, values: np.ndarray, matrix: sp.csr_array, rule: TimeRule) -> float:
        vertices = self.model.vertices
        in_space = multiply(matrix, vertices, values)
        bands = rule.bands(self.time.step, self.time.steps)
        square = bands[1] @ np.einsum("vn,vn->n", values, in_space)
        square += 2 * bands[2, :-1] @ np.einsum("vn,vn->n", values[:, :-1], in_space[:, 1:])
        return max(vertices.comm.allreduce(square), 0.0)
