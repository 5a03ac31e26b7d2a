"""The optimality system of a problem: its terms, factors and right-hand side."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .discrete_transport import DiscreteTransport
from .errors import InputError
from .forms import equations, spatial
from .forms.terms import Unknown
from .hierarchy import coarser_spaces
from .problem import Problem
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
        self.terms = [
            *equations.state_equation(model.mass, model.transport),
            *equations.adjoint_equation(model.mass, model.transport),
            *equations.source_equation(
                model.mass, penalty_form, penalty.beta_time, penalty.beta_space
            ),
        ]

    @cached_property
    def system(self) -> System:
        model, step, steps = self.model, self.time.step, self.time.steps
        factors = list(dict.fromkeys((id(term.space), term.transposed) for term in self.terms))
        matrices: dict[int, sp.csr_array] = {}
        terms = []
        for term in self.terms:
            number = factors.index((id(term.space), term.transposed))
            if number not in matrices:
                matrix = model.matrix(term.space)
                matrices[number] = own_rows(
                    matrix.copy().transpose() if term.transposed else matrix
                )
            bands = term.scale * term.time.bands(step, steps)
            terms.append(KroneckerTerm(int(term.equation), int(term.unknown), number, bands))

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
            list(matrices.values()),
            terms,
            sensors,
            fixed_vertices,
            fixed_levels,
            coarser_spaces(model.mesh),
        )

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
