"""The optimality system of a problem: its terms, factors and right-hand side."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from .assembly import spatial_matrix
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
    """Arrays of unknowns are (owned vertices, levels, fields), which is PETSc's order too.

    `earlier`, a problem with the same transport and time, lends all that has not changed.
    """

    def __init__(self, problem: Problem, earlier: "DiscreteProblem | None" = None) -> None:
        self.problem, self.time = problem, problem.time
        readings, penalty = problem.readings, problem.regularisation
        self.data = step_means(readings, self.time)
        if np.isnan(self.data).all():
            raise InputError(
                f"no sensor has readings between the times "
                f"{self.time.start:g} and {self.time.end:g}"
            )
        self.model: DiscreteTransport = (
            earlier.model if earlier else DiscreteTransport(problem.transport)
        )
        in_space = equations.PENALTIES[penalty.penalty]
        self._penalty_form = (
            self.model.mass if in_space is spatial.mass else in_space(self.model.space)
        )
        self.terms = self._terms(penalty)
        self._factors = {(id(term.space), term.transposed): term for term in self.terms}

        self.system: System
        if earlier is None or not self._differs_in_values_only(earlier):
            self.system = self._build_system()
        elif penalty == earlier.problem.regularisation:
            self.system = earlier.system
        else:
            self.system = replace(earlier.system, terms=self._kronecker_terms(penalty))
        self._own_evaluation = self.system.sensors.evaluation[:, self.model.vertices.own]

    def _differs_in_values_only(self, other: "DiscreteProblem") -> bool:
        return (
            self.problem.regularisation.penalty == other.problem.regularisation.penalty
            and np.array_equal(self.problem.readings.positions, other.problem.readings.positions)
            and np.array_equal(np.isnan(self.data), np.isnan(other.data))
        )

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

    def _build_system(self) -> System:
        model, step, steps = self.model, self.time.step, self.time.steps
        readings = self.problem.readings
        evaluation = evaluation_matrix(model.space, readings.positions, readings.names)
        matrices = []
        for term in self._factors.values():
            matrix = spatial_matrix(term.space)
            matrices.append(own_rows(matrix.transpose(PETSc.Mat()) if term.transposed else matrix))

        # The adjoint row of a step is that of its first level, so the last level has none.
        weights = np.pad(~np.isnan(self.data), [(0, 0), (0, 1)]).astype(float)
        sensors = SensorTerm(
            int(Unknown.ADJOINT),
            int(Unknown.CONCENTRATION),
            evaluation,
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
            self._kronecker_terms(self.problem.regularisation),
            sensors,
            fixed_vertices,
            fixed_levels,
            coarser_spaces(model.mesh),
        )

    def better_posed_system(self) -> System | None:
        """A system to precondition with, if this one leaves steady sources almost unpenalised.

        In it they cost as much as the slowest wave in time does. None if they nearly do already.
        """
        penalty = self.problem.regularisation
        slowest_wave = penalty.beta_time * (np.pi / (self.time.end - self.time.start)) ** 2
        if penalty.penalty != "h1-l2" or penalty.beta_space > slowest_wave / 2:
            return None
        terms = self._kronecker_terms(replace(penalty, beta_space=slowest_wave))
        return replace(self.system, terms=terms)

    def add_given_values(self, unknowns: np.ndarray) -> bool:
        """Adds the initial and boundary concentrations, and tells whether any is not zero."""
        model, concentration = self.model, unknowns[:, :, Unknown.CONCENTRATION]
        added = 0
        for level, time in enumerate(self.time.times):
            values = model.boundary_values(time) if level else model.initial
            # Zeros are skipped, so that fresh memory stays untouched.
            given = np.flatnonzero(values != 0)
            concentration[given, level] += values[given]
            added += len(given)
        return model.mesh.comm.allreduce(added) > 0

    def add_load(self, rows: np.ndarray) -> None:
        """Adds the fluxes to the state equation, and the readings to the adjoint equation."""
        times = self.time.times
        for level in range(1, len(times)):
            load = self.model.flux_load(times[level - 1], times[level])
            loaded = np.flatnonzero(load != 0)
            rows[loaded, level, Unknown.CONCENTRATION] += load[loaded]
        spread = self._own_evaluation.T.tocsr()
        near = np.flatnonzero(np.diff(spread.indptr))
        rows[near, :-1, Unknown.ADJOINT] += spread[near] @ (
            self.time.step * np.nan_to_num(self.data)
        )

    def misfit(self, concentration: np.ndarray) -> float:
        """The root mean square, over sensors and steps with readings, of model minus data."""
        vertices = self.model.vertices
        at_sensors = vertices.comm.allreduce(self._own_evaluation @ concentration)
        means = (at_sensors[:, 1:] + at_sensors[:, :-1]) / 2
        return float(np.sqrt(np.nanmean((means - self.data) ** 2)))

    def norm(self, values: np.ndarray) -> float:
        """The L2 norm in space and time of a field given as (owned vertices, levels)."""
        vertices = self.model.vertices
        mass = list(self._factors).index((id(self.model.mass), False))
        in_space = multiply(self.system.matrices[mass], vertices, values)
        bands = equations.TIME_MASS.bands(self.time.step, self.time.steps)
        square = bands[1] @ np.einsum("vn,vn->n", values, in_space)
        square += 2 * bands[2, :-1] @ np.einsum("vn,vn->n", values[:, :-1], in_space[:, 1:])
        return float(np.sqrt(vertices.comm.allreduce(square)))
