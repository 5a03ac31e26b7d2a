"""The optimality system of a problem: its terms, factors and right-hand side."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .discrete_transport import DiscreteTransport
from .errors import InputError
from .forms import equations, spatial
from .forms.terms import Term, Unknown
from .hierarchy import coarser_spaces
from .problem import Problem, Regularisation
from .readings import step_means
from .sensors import evaluation_matrix
from .solvers.distribution import multiply, own_rows
from .solvers.system import KroneckerTerm, SensorTerm, System


class DiscreteProblem:
    """Arrays of unknowns are (owned vertices, levels, fields), which is PETSc's order too."""

    def __init__(self, problem: Problem) -> None:
        self.time, readings, penalty = problem.time, problem.readings, problem.regularisation
        self.data = step_means(readings, self.time)
        if np.isnan(self.data).all():
            raise InputError(
                f"no sensor has readings between the times "
                f"{self.time.start:g} and {self.time.end:g}"
            )
        self.model = model = DiscreteTransport(problem.transport)
        self._evaluation = evaluation_matrix(model.space, readings.positions, readings.names)

        in_space = equations.PENALTIES[penalty.penalty]
        penalty_form = model.mass if in_space is spatial.mass else in_space(model.space)
        self._penalty, self._penalty_form = penalty, penalty_form
        self.terms = self._terms(penalty)
        self._factors = {(id(term.space), term.transposed): term for term in self.terms}

    def _terms(self, penalty: Regularisation) -> list[Term]:
        mass, transport = self.model.mass, self.model.transport
        return [
            *equations.state_equation(mass, transport),
            *equations.adjoint_equation(mass, transport),
            *equations.source_equation(
                mass, self._penalty_form, penalty.beta_time, penalty.beta_space
            ),
        ]

    def _kronecker_terms(self, penalty: Regularisation) -> list[KroneckerTerm]:
        return [
            KroneckerTerm(
                int(term.equation),
                int(term.unknown),
                list(self._factors).index((id(term.space), term.transposed)),
                term.scale * term.time.bands(self.time.step, self.time.steps),
            )
            for term in self._terms(penalty)
        ]

    @cached_property
    def system(self) -> System:
        model, step, steps = self.model, self.time.step, self.time.steps
        matrices = [
            own_rows(model.matrix(term.space, term.transposed)) for term in self._factors.values()
        ]
        # The adjoint row of a step is that of its first level, so the last level has none.
        weights = np.pad(~np.isnan(self.data), [(0, 0), (0, 1)]).astype(float)
        sensors = SensorTerm(
            int(Unknown.ADJOINT),
            int(Unknown.CONCENTRATION),
            self._evaluation,
            equations.MISFIT_RULE.bands(step, steps),
            weights,
        )
        fixed_vertices = np.zeros((model.vertices.owned, len(Unknown)), bool)
        fixed_vertices[:, Unknown.CONCENTRATION] = fixed_vertices[:, Unknown.ADJOINT] = (
            model.is_fixed
        )
        fixed_levels = np.zeros((steps + 1, len(Unknown)), bool)
        fixed_levels[0, Unknown.CONCENTRATION] = fixed_levels[-1, Unknown.ADJOINT] = True
        return System(
            model.vertices,
            model.mesh.coordinates.dat.data_ro,
            matrices,
            self._kronecker_terms(self._penalty),
            sensors,
            fixed_vertices,
            fixed_levels,
            coarser_spaces(model.mesh),
        )

    def better_posed_system(self) -> System | None:
        """A system to precondition with, if this one leaves steady sources almost unpenalised.

        In it they cost as much as the slowest wave in time does. None if they nearly do already.
        """
        penalty = self._penalty
        slowest_wave = penalty.beta_time * (np.pi / (self.time.end - self.time.start)) ** 2
        if penalty.penalty != "h1-l2" or penalty.beta_space > slowest_wave / 2:
            return None
        terms = self._kronecker_terms(replace(penalty, beta_space=slowest_wave))
        return replace(self.system, terms=terms)

    def add_given_values(self, unknowns: np.ndarray) -> None:
        """Adds the initial and boundary concentrations."""
        model, concentration = self.model, unknowns[:, :, Unknown.CONCENTRATION]
        concentration[:, 0] += model.initial
        for level, time in enumerate(self.time.times[1:], start=1):
            concentration[model.is_fixed, level] += model.boundary_values(time)[model.is_fixed]

    def add_load(self, rows: np.ndarray) -> None:
        """Adds the fluxes to the state equation, and the readings to the adjoint equation."""
        times = self.time.times
        for level in range(1, len(times)):
            load = self.model.flux_load(times[level - 1], times[level])
            loaded = np.flatnonzero(load)
            rows[loaded, level, Unknown.CONCENTRATION] += load[loaded]
        spread = self._evaluation[:, self.model.vertices.own].T.tocsr()
        near = np.flatnonzero(np.diff(spread.indptr))
        rows[near, :-1, Unknown.ADJOINT] += spread[near] @ (
            self.time.step * np.nan_to_num(self.data)
        )

    def misfit(self, concentration: np.ndarray) -> float:
        """The root mean square, over sensors and steps with readings, of model minus data."""
        vertices = self.model.vertices
        at_sensors = vertices.comm.allreduce(self._evaluation[:, vertices.own] @ concentration)
        means = (at_sensors[:, 1:] + at_sensors[:, :-1]) / 2
        return float(np.sqrt(np.nanmean((means - self.data) ** 2)))

    def norm(self, values: np.ndarray) -> float:
        """The L2 norm in space and time of a field given as (owned vertices, levels)."""
        vertices = self.model.vertices
        in_space = multiply(own_rows(self.model.matrix(self.model.mass)), vertices, values)
        bands = equations.TIME_MASS.bands(self.time.step, self.time.steps)
        square = bands[1] @ np.einsum("vn,vn->n", values, in_space)
        square += 2 * bands[2, :-1] @ np.einsum("vn,vn->n", values[:, :-1], in_space[:, 1:])
        return float(np.sqrt(vertices.comm.allreduce(square)))
