"""The optimality system of a problem: its terms, factors and right-hand side."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
import ufl

from ..forms import equations
from ..forms.balance import Balance
from ..forms.terms import Term, Unknown
from ..problem.statement import Problem
from ..runtime.memory import level_blocks
from ..solvers.tensor.distribution import multiplier
from ..solvers.tensor.system import KroneckerTerm, SensorTerm, System
from .model import DiscreteTransport
from .norms import squared_norm
from .observations import Observations
from .penalty import Penalty
from .scaling import Scaling

C, G, F = Unknown.CONCENTRATION, Unknown.ADJOINT, Unknown.SOURCE


class DiscreteProblem:
    """A problem whose weights are numbers, posed in its own units (see scaling.py).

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
        self.observations: Observations
        if earlier is not None and problem.readings is earlier.problem.readings:
            self.observations = earlier.observations
        else:
            lent = earlier.observations if earlier else None
            self.observations = Observations(problem.readings, model, lent)
        self.penalty = penalty = Penalty(problem.regularisation, model, self.observations)
        self.is_balanced: bool = earlier.is_balanced if earlier else is_balanced
        self.scaling = Scaling.of(penalty.units, penalty, self.is_balanced)
        factored = self._terms(model.factored, *penalty.weights)
        self._factors = {(id(term.space), term.transposed): term for term in factored}

        self.system: System
        if earlier is None or not self._differs_in_values_only(earlier):
            self.system = self._build_system()
        elif (penalty.weights, penalty.beta_initial) == (
            earlier.penalty.weights,
            earlier.penalty.beta_initial,
        ):
            self.system = earlier.system
        else:
            self.system = replace(
                earlier.system, terms=self._kronecker_terms(*self.penalty.weights)
            )

    @cached_property
    def terms(self) -> list[Term]:
        """The exact terms, whose forms may hold the model's clocks."""
        return self._terms(self.model.balance, *self.penalty.weights)

    def _differs_in_values_only(self, other: "DiscreteProblem") -> bool:
        own, others = self.problem.regularisation, other.problem.regularisation
        seen, other_seen = self.observations, other.observations
        return (
            own.penalty == others.penalty
            and own.recover == others.recover
            and own.boundary == others.boundary
            and own.region is others.region
            and seen.evaluation is other_seen.evaluation
            and np.array_equal(seen.weights, other_seen.weights)
            and seen.backgrounds.shape == other_seen.backgrounds.shape
            and np.array_equal(seen.backgrounds.data, other_seen.backgrounds.data)
        )

    def _terms(self, balance: Balance, beta_time: float, beta_space: float) -> list[Term]:
        terms = [
            *equations.state_equation(balance, self.penalty.loading),
            *equations.adjoint_equation(balance, self.time.step),
            *equations.source_equation(
                balance, self.penalty.forms, beta_time, beta_space, self.penalty.loading
            ),
        ]
        if (beta := self.penalty.beta_initial) is not None:
            initial = equations.initial_equation(
                balance, self.time.step, self.penalty.forms[1], beta
            )
            terms += [replace(t, scale=t.scale / self.scaling.initial_rows) for t in initial]
        return [
            replace(t, scale=t.scale * self.scaling.of_term(t.equation, t.unknown)) for t in terms
        ]

    def _kronecker_terms(self, beta_time: float, beta_space: float) -> list[KroneckerTerm]:
        bands: dict[tuple[int, int, int], np.ndarray] = {}
        for term in self._terms(self.model.factored, beta_time, beta_space):
            key = int(term.equation), int(term.unknown), self._number(term.space, term.transposed)
            bands[key] = bands.get(key, 0) + term.bands(self.time.step, self.time.levels - 1)
        return [KroneckerTerm(*key, summed) for key, summed in bands.items()]

    def _number(self, form: ufl.Form, transposed: bool = False) -> int:
        return list(self._factors).index((id(form), transposed))

    def _build_system(self) -> System:
        model, step, levels = self.model, self.time.step, self.time.levels
        matrices = [model.matrix(term.space, term.transposed) for term in self._factors.values()]

        seen = self.observations
        # The adjoint row of a step is that of its first level, so the last level has none.
        sensors = SensorTerm(
            int(G),
            int(C),
            seen.evaluation,
            self.scaling.of_term(G, C)
            * equations.misfit_rule(model.balance).bands(step, levels - 1),
            np.pad(seen.weights, [(0, 0), (0, levels - self.time.steps)]),
            seen.backgrounds[seen.sensor_of_row],
        )
        fixed_levels = np.zeros((levels, len(Unknown)), bool)
        if not self.time.is_steady:
            fixed_levels[0, C], fixed_levels[-1, G] = self.penalty.beta_initial is None, True
        return System(
            model.vertices,
            model.space.points,
            matrices,
            self._kronecker_terms(*self.penalty.weights),
            sensors,
            np.column_stack([model.is_fixed, model.is_fixed, self.penalty.is_outside]),
            fixed_levels,
            model.space.coarser_spaces(),
        )

    @property
    def anchor(self) -> KroneckerTerm:
        """A term at the middle level that makes a steady source as dear as the slowest wave."""
        time, bands = self.time, np.zeros((3, self.time.steps + 1))
        cost = self.penalty.slowest_wave * (time.end - time.start)
        bands[1, time.steps // 2] = cost * self.scaling.of_term(F, F)
        return KroneckerTerm(int(F), int(F), self._number(self.model.mass), bands)

    def add_given_values(self, unknowns: np.ndarray) -> bool:
        """Adds the initial and boundary concentrations, and tells whether any is not zero."""
        model, concentration = self.model, unknowns[:, :, C]
        added = 0
        for level, time in enumerate(self.time.times):
            is_initial = level == 0 and not self.time.is_steady
            values = model.initial if is_initial else model.boundary_values(time)
            # Zeros are skipped, so that fresh memory stays untouched.
            given = np.flatnonzero(values != 0)
            concentration[given, level] += values[given]
            added += len(given)
        return model.mesh.comm.allreduce(added) > 0

    def add_fluxes(self, rows: np.ndarray) -> None:
        time = self.time
        ends = pairwise(np.linspace(time.start, time.end, time.steps + 1))
        for level, (start, end) in enumerate(ends, start=time.levels - time.steps):
            load = self.model.flux_load(start, end)
            loaded = np.flatnonzero(load != 0)
            rows[loaded, level, C] += load[loaded] / self.scaling.rows[C]

    def add_data(self, rows: np.ndarray, data: np.ndarray) -> None:
        """Adds a value for each sensor and step to the adjoint equation, as readings enter it."""
        near, load = self.observations.spread(data)
        rows[near, : self.time.steps, G] += self.time.step / self.scaling.rows[G] * load

    def add_to_gradient(
        self, rows: np.ndarray, of_source: np.ndarray | float, of_initial: np.ndarray | float
    ) -> None:
        """Adds loads to the equations of the source and of the initial concentration."""
        loads = np.broadcast_to(of_source, rows.shape[:2])
        factors = self.penalty.density[:, None] / self.scaling.rows[F]
        for block in level_blocks(self.time.levels):
            rows[:, block, F] += loads[:, block] * factors
        rows[:, 0, C] += of_initial / (self.scaling.rows[C] * self.scaling.initial_rows)

    def in_stated_units(self, unknowns: np.ndarray) -> None:
        """Turns them into the fields that results hold, though still without the given values."""
        if (self.scaling.unknowns != 1).any():
            unknowns *= self.scaling.unknowns
        if self.penalty.loading:
            unknowns[..., F] *= self.penalty.density[:, None]

    def unknowns_of(self, fields: np.ndarray) -> np.ndarray:
        """Turns the fields that results hold back into unknowns, without the given values."""
        if not self.time.is_steady:
            fields[:, 0, C] -= self.model.initial
        fields[..., F] /= self.penalty.density[:, None]
        fields /= self.scaling.unknowns
        self.system.clear_constrained(fields)
        return fields

    def residuals(self, concentration: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Data minus model, without what estimated backgrounds take up."""
        difference = data - self.observations.modelled(concentration)
        return difference - self.observations.offsets(difference)

    @cached_property
    def mass(self) -> sp.csr_array:
        return self.model.matrix(self.model.mass)

    def penalised(self, source: np.ndarray) -> np.ndarray:
        """What the penalty weighs: the source itself, or the flux that it stands for."""
        return source / self.penalty.density[:, None] if self.penalty.loading else source

    def penalty_value(self, source: np.ndarray, initial: np.ndarray) -> float:
        """Twice the quadratic penalty. `initial` is the difference from the given concentration."""
        value = float(np.dot(self.penalty.weights, self.roughness(self.penalised(source))))
        if self.penalty.beta_initial is not None:
            own = initial @ self.times_penalty(initial)
            value += self.penalty.beta_initial * self.model.mesh.comm.allreduce(own)
        return value

    @cached_property
    def times_penalty(self) -> Callable[[np.ndarray], np.ndarray]:
        """The product with the matrix of the penalty in space."""
        rows = self.system.matrices[self._number(self.penalty.forms[1])]
        return multiplier(rows, self.model.vertices)

    def roughness(self, source: np.ndarray) -> tuple[float, float]:
        """The squared norms that beta_time and beta_space weigh."""
        in_time, in_space = (self.system.matrices[self._number(f)] for f in self.penalty.forms)
        vertices, time = self.model.vertices, self.time
        return (
            squared_norm(source, in_time, vertices, equations.TIME_STIFFNESS, time),
            squared_norm(source, in_space, vertices, equations.TIME_MASS, time),
        )
