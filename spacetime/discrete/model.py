"""A transport model in P1 on its mesh: matrices, and data at the owned vertices."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl

from ..forms import spatial
from ..forms.balance import Balance
from ..forms.equations import CRANK_NICOLSON
from ..problem.clock import Clock
from ..problem.meshes import boundary_markers, bounds
from ..problem.time_grid import TimeGrid
from ..problem.transport import (
    InSpace,
    InSpaceAndTime,
    Transport,
    at_time,
    describe,
    expression,
    varies_in_time,
)
from ..runtime.checks import check_number
from ..runtime.errors import InputError
from . import stabilisation
from .assembly import space_on, spatial_matrix
from .units import Units
from .varying import Varying

# Three Gauss points on (0, 1), for the mean of a flux over a step.
_points, _weights = np.polynomial.legendre.leggauss(3)
GAUSS_POINTS, GAUSS_WEIGHTS = (_points + 1) / 2, _weights / 2


class DiscreteTransport:
    """`balance` holds for each step once `clocks` are set to it. `factored` needs no clocks.

    They are one object unless a coefficient does not separate; `factored` then approximates it.
    """

    def __init__(self, transport: Transport, time: TimeGrid) -> None:
        self.mesh = mesh = transport.mesh
        self.time = time
        self.space = space = space_on(mesh)
        self.vertices = space.vertices
        self.mass = spatial.mass(space.functions)
        if time.is_steady:
            _check_has_steady_state(transport)
        self._discretise_balance(transport)
        self.initial = self.interpolator("the initial concentration", transport.initial)(0.0)

        self.is_fixed = np.zeros(self.vertices.owned, bool)
        self._concentrations = []
        for marker, value in transport.concentration.items():
            nodes = space.boundary_vertices(marker)
            self.is_fixed[nodes] = True
            name = f"the concentration on boundary {marker}"
            self._concentrations.append((nodes, self.interpolator(name, value, nodes)))
        self._fluxes = [self._flux_integrator(*each) for each in transport.flux.items()]
        self._leaks: Callable[[float, float], np.ndarray] | None = None

    def add_leaks(self, rows: sp.csr_array, amounts: Callable[[float, float], np.ndarray]) -> None:
        """Point sources, with their rows of interpolation and what each emits between two times."""
        own = rows[:, self.vertices.own].T.tocsr()
        self._leaks = lambda start, end: own @ amounts(start, end)

    def _discretise_balance(self, transport: Transport) -> None:
        space, time, clock = self.space, self.time, Clock()
        formulas = transport.diffusivity_at(clock), transport.velocity_at(clock)
        self.clocks = clock.by_step(time)
        diffusivity = Varying("the diffusivity", formulas[0], space, self.clocks)
        velocity = Varying("the velocity", formulas[1], space, self.clocks)
        check_number("the lowest diffusivity in the mesh", diffusivity.lowest(), above=0)
        capacity, self.capacity = self._capacity(transport)

        # The pollutant's own, which a capacity holds back.
        self.speed = float(velocity.sizes.mean() / self.capacity)
        lower, upper = bounds(self.mesh)
        extent, speed = _root(np.prod(upper - lower), space.dimension), self.speed
        self.diffusivity, self.velocity, self.extent = diffusivity, velocity, extent
        typical_diffusivity = diffusivity.sizes.mean() / np.sqrt(space.dimension) / self.capacity
        duration = np.inf if time.is_steady else time.end - time.start
        self.units = Units.of(
            extent, duration, typical_diffusivity, speed, self.capacity, space.dimension
        )

        tau, theta = None, CRANK_NICOLSON
        if transport.stabilisation != "none":
            tau = stabilisation.streamline_time(space, diffusivity, velocity)
        drift = speed * time.step
        if time.is_steady:
            theta = 1.0
        elif transport.stabilisation == "auto" and (tau is not None or drift > extent):
            theta = stabilisation.implicitness(self.cell_size, drift)
        self.balance = self.factored = Balance(
            space.functions,
            self.mass,
            time.steps,
            diffusivity.modes,
            velocity.modes,
            self._loss("decay", transport.decay),
            tuple(map(int, set(transport.open_boundaries))),
            tau,
            theta,
            capacity,
            time.is_steady,
            self._loss("withdrawal", transport.withdrawal),
            [spatial.on_space(form, space.functions) for form in transport.own_forms()],
        )
        if not (diffusivity.separates and velocity.separates):
            self.balance = replace(
                self.factored, diffusivity=diffusivity.exact_modes, velocity=velocity.exact_modes
            )

    @property
    def cell_size(self) -> float:
        """That of a cubic lattice with as many vertices."""
        return self.extent / (_root(self.vertices.size, self.space.dimension) - 1)

    @property
    def courant(self) -> float:
        """The cells that the pollutant crosses in a step, at its mean speed."""
        return float(self.speed * self.time.step / self.cell_size)

    @property
    def peclet(self) -> float:
        """|v| h / 2a, for the mean speed and diffusivity."""
        speed, diffusivity = self.speed, self.mean_diffusivities()[:2].mean()
        return float(speed * self.cell_size / (2 * diffusivity))

    def mean_diffusivities(self) -> np.ndarray:
        """Along each axis, over the cells and the steps, and divided by the capacity."""
        values, comm = self.diffusivity.in_cells, self.mesh.comm
        totals = self.diffusivity.series.mean(axis=1) @ comm.allreduce(values.sum(axis=1))
        axes = self.space.dimension
        diagonal = totals if len(totals) == axes else totals[:: axes + 1]
        return diagonal / comm.allreduce(values.shape[1]) / self.capacity

    def matrix(self, form: ufl.Form, transposed: bool = False) -> sp.csr_array:
        return spatial_matrix(self.space, form, transposed)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The integral of each owned vertex's hat function."""
        return self.matrix(self.mass).sum(axis=1)

    @property
    def capacities(self) -> np.ndarray:
        """The amount that a unit of concentration at each owned vertex stands for."""
        return self.matrix(self.factored.storage[0].space).sum(axis=1)

    def boundary_areas(self) -> dict[int, float]:
        loads = {m: self._flux_integrator(m, 1.0)(0.0) for m in boundary_markers(self.mesh)}
        return {marker: self.mesh.comm.allreduce(load.sum()) for marker, load in loads.items()}

    def _capacity(self, transport: Transport) -> tuple[ufl.core.expr.Expr | None, float]:
        """None in place of 1, and its mean."""
        capacity = expression("capacity", transport.capacity, self.mesh)
        if not isinstance(transport.capacity, ufl.core.expr.Expr):
            return None if transport.capacity == 1 else capacity, float(transport.capacity)
        own, comm = self.interpolator("the capacity", capacity)(0.0), self.mesh.comm
        lowest = min(comm.allgather(own.min(initial=np.inf)))
        check_number("the lowest capacity in the mesh", lowest, above=0)
        stored = self.matrix(spatial.weighted_mass(self.space.functions, capacity)).sum()
        return capacity, comm.allreduce(stored) / comm.allreduce(self.volumes.sum())

    def _loss(self, name: str, rate: InSpace) -> ufl.core.expr.Expr | None:
        if not isinstance(rate, ufl.core.expr.Expr) and rate == 0:
            return None
        own = self.interpolator(f"the {name}", rate)(0.0).min(initial=np.inf)
        check_number(f"the lowest {name} in the mesh", min(self.mesh.comm.allgather(own)), least=0)
        return expression(name, rate, self.mesh)

    def boundary_values(self, time: float) -> np.ndarray:
        """The given concentrations, zero elsewhere. Where two boundaries meet, the later counts."""
        values = np.zeros(self.vertices.owned)
        for nodes, values_at in self._concentrations:
            values[nodes] = values_at(time)
        return values

    def flux_load(self, start: float, end: float) -> np.ndarray:
        """The integral of <q, w> over a step, and what any leaks add."""
        load = self._leaks(start, end) if self._leaks else np.zeros(self.vertices.owned)
        for load_at in self._fluxes:
            for point, weight in zip(GAUSS_POINTS, GAUSS_WEIGHTS, strict=True):
                load += (end - start) * weight * load_at(start + point * (end - start))
        return load

    def interpolator(
        self, name: str, value: InSpaceAndTime, nodes: np.ndarray | slice = slice(None)
    ) -> Callable[[float], np.ndarray]:
        """The function that takes a time to the value at these owned vertices."""
        return self._in_time(name, value, partial(self.space.at_vertices, nodes=nodes))

    def _flux_integrator(self, marker: int, value: InSpaceAndTime) -> Callable[[float], np.ndarray]:
        def integrate(formula: ufl.core.expr.Expr) -> np.ndarray:
            if formula == 0 or (isinstance(formula, fd.Constant) and float(formula) == 0):
                return np.zeros(self.vertices.owned)
            form = spatial.boundary_flux(self.space.functions, formula, marker)
            return self.space.assemble_vector(form)

        name = f"the flux on boundary {marker}"
        return self._in_time(name, value, lambda formula: partial(integrate, formula))

    def _in_time(
        self,
        name: str,
        value: InSpaceAndTime,
        evaluator: Callable[[ufl.core.expr.Expr], Callable[[], np.ndarray]],
    ) -> Callable[[float], np.ndarray]:
        clock = Clock()
        evaluate = evaluator(at_time(name, value, self.mesh, clock))

        def evaluate_at(time: float) -> np.ndarray:
            clock.set(time)
            values = evaluate()
            if self.mesh.comm.allreduce(np.count_nonzero(~np.isfinite(values))):
                when = f" at the time {time:g}" if varies_in_time(value) else ""
                raise InputError(f"{name} is not finite{when}")
            return values

        if varies_in_time(value):
            return evaluate_at
        steady = evaluate_at(0.0)
        return lambda time: steady


def _root(value: float, dimension: int) -> float:
    return float(np.cbrt(value) if dimension == 3 else value ** (1 / dimension))


def _check_has_steady_state(transport: Transport) -> None:
    given = {"velocity": [transport.velocity], "diffusivity": [transport.diffusivity]}
    given |= {"boundary values": [*transport.concentration.values(), *transport.flux.values()]}
    for name, values in given.items():
        if any(map(varies_in_time, values)):
            raise InputError(f"in a steady problem, the {name} cannot change in time")
    flows = any(describe(transport.velocity)) if transport.open_boundaries else False
    is_lost = describe(transport.decay) or describe(transport.withdrawal) or transport.terms
    if not (flows or transport.concentration or is_lost):
        raise InputError(
            "nothing can leave the domain, so there is no steady state. It needs an open boundary "
            "that the flow crosses, a boundary with a given concentration, or a decay."
        )
