"""A transport model in P1 on its mesh: matrices, and data at the owned vertices."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from ..forms import spatial
from ..forms.balance import Balance
from ..forms.equations import CRANK_NICOLSON
from ..problem.clock import Clock
from ..problem.meshes import bounds
from ..problem.time_grid import TimeGrid
from ..problem.transport import InSpaceAndTime, Transport, at_time, expression, varies_in_time
from ..runtime.checks import check_number
from ..runtime.errors import InputError
from ..solvers.tensor.distribution import Distribution
from . import stabilisation
from .assembly import spatial_matrix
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
        self.space = space = fd.FunctionSpace(mesh, "CG", 1)
        self.vertices = Distribution.from_owned(mesh.comm, space.dof_dset.size)
        self.mass = spatial.mass(space)
        self._discretise_balance(transport)
        self.initial = self.interpolator("the initial concentration", transport.initial)(0.0)

        self.is_fixed = np.zeros(self.vertices.owned, bool)
        self._concentrations = []
        for marker, value in transport.concentration.items():
            nodes = space.boundary_nodes(marker)
            nodes = nodes[nodes < self.vertices.owned]
            self.is_fixed[nodes] = True
            name = f"the concentration on boundary {marker}"
            self._concentrations.append((nodes, self.interpolator(name, value, nodes)))
        self._fluxes = [self._flux_integrator(*each) for each in transport.flux.items()]

    def _discretise_balance(self, transport: Transport) -> None:
        mesh, time, clock = self.mesh, self.time, Clock()
        formulas = transport.diffusivity_at(clock), transport.velocity_at(clock)
        self.clocks = clock.by_step(time)
        diffusivity = Varying("the diffusivity", formulas[0], mesh, self.clocks)
        velocity = Varying("the velocity", formulas[1], mesh, self.clocks)
        check_number("the lowest diffusivity in the mesh", diffusivity.lowest(), above=0)

        lower, upper = bounds(mesh)
        extent, speed = float(np.cbrt(np.prod(upper - lower))), velocity.sizes.mean()
        typical_diffusivity = diffusivity.sizes.mean() / np.sqrt(3)
        self.units = Units.of(extent, time.end - time.start, typical_diffusivity, speed)

        tau, theta = None, CRANK_NICOLSON
        if transport.stabilisation != "none":
            tau = stabilisation.streamline_time(mesh, diffusivity, velocity)
        drift = speed * time.step
        if transport.stabilisation == "auto" and (tau is not None or drift > extent):
            theta = stabilisation.implicitness(mesh, extent, drift)
        self.balance = self.factored = Balance(
            self.space,
            self.mass,
            time.steps,
            diffusivity.modes,
            velocity.modes,
            self._decay(transport),
            tuple(map(int, set(transport.open_boundaries))),
            tau,
            theta,
        )
        if not (diffusivity.separates and velocity.separates):
            self.balance = replace(
                self.factored, diffusivity=diffusivity.exact_modes, velocity=velocity.exact_modes
            )

    @cached_property
    def volumes(self) -> np.ndarray:
        """The integral of each owned vertex's hat function."""
        return spatial_matrix(self.mass).getRowSum().array_r.copy()

    def _decay(self, transport: Transport) -> ufl.core.expr.Expr | None:
        if not isinstance(transport.decay, ufl.core.expr.Expr) and transport.decay == 0:
            return None
        own = self.interpolator("the decay", transport.decay)(0.0).min(initial=np.inf)
        check_number("the lowest decay in the mesh", min(self.mesh.comm.allgather(own)), least=0)
        return expression("decay", transport.decay, self.mesh)

    def boundary_values(self, time: float) -> np.ndarray:
        """The given concentrations, zero elsewhere. Where two boundaries meet, the later counts."""
        values = np.zeros(self.vertices.owned)
        for nodes, values_at in self._concentrations:
            values[nodes] = values_at(time)
        return values

    def flux_load(self, start: float, end: float) -> np.ndarray:
        """The integral of <q, w> over a step."""
        load = np.zeros(self.vertices.owned)
        for load_at in self._fluxes:
            for point, weight in zip(GAUSS_POINTS, GAUSS_WEIGHTS, strict=True):
                load += (end - start) * weight * load_at(start + point * (end - start))
        return load

    def interpolator(
        self, name: str, value: InSpaceAndTime, nodes: np.ndarray | slice = slice(None)
    ) -> Callable[[float], np.ndarray]:
        """The function that takes a time to the value at these owned vertices."""

        def interpolate(formula: ufl.core.expr.Expr) -> np.ndarray:
            if isinstance(formula, fd.Constant):
                return np.full(self.vertices.owned, float(formula))[nodes]
            return fd.Function(self.space).interpolate(formula).dat.data_ro[nodes].copy()

        return self._in_time(name, value, interpolate)

    def _flux_integrator(self, marker: int, value: InSpaceAndTime) -> Callable[[float], np.ndarray]:
        def integrate(formula: ufl.core.expr.Expr) -> np.ndarray:
            if formula == 0 or (isinstance(formula, fd.Constant) and float(formula) == 0):
                return np.zeros(self.vertices.owned)
            form = spatial.boundary_flux(self.space, formula, marker)
            return fd.assemble(form).dat.data_ro.copy()

        return self._in_time(f"the flux on boundary {marker}", value, integrate)

    def _in_time(
        self, name: str, value: InSpaceAndTime, evaluate: Callable[[ufl.core.expr.Expr], np.ndarray]
    ) -> Callable[[float], np.ndarray]:
        clock = Clock()
        formula = at_time(name, value, self.mesh, clock)

        def evaluate_at(time: float) -> np.ndarray:
            clock.set(time)
            values = evaluate(formula)
            if self.mesh.comm.allreduce(np.count_nonzero(~np.isfinite(values))):
                when = f" at the time {time:g}" if varies_in_time(value) else ""
                raise InputError(f"{name} is not finite{when}")
            return values

        if varies_in_time(value):
            return evaluate_at
        steady = evaluate_at(0.0)
        return lambda time: steady
