"""A transport model in P1 on its mesh: matrices, and data at the owned vertices."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from .errors import InputError
from .forms import spatial
from .solvers.distribution import Distribution
from .transport import InSpaceAndTime, Transport, at_time, expression, varies_in_time

# Three Gauss points on (0, 1), for the mean of a flux over a step.
_points, _weights = np.polynomial.legendre.leggauss(3)
GAUSS_POINTS, GAUSS_WEIGHTS = (_points + 1) / 2, _weights / 2


class DiscreteTransport:
    def __init__(self, transport: Transport) -> None:
        self.mesh = mesh = transport.mesh
        self.space = space = fd.FunctionSpace(mesh, "CG", 1)
        self.vertices = Distribution.from_owned(mesh.comm, space.dof_dset.size)
        self.mass = spatial.mass(space)
        self.transport = spatial.transport(
            space,
            expression("diffusivity", transport.diffusivity, mesh),
            expression("velocity", transport.velocity, mesh, shape=(3,)),
        )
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
        clock = fd.Constant(0.0)
        formula = at_time(name, value, self.mesh, clock)

        def evaluate_at(time: float) -> np.ndarray:
            clock.assign(time)
            values = evaluate(formula)
            if self.mesh.comm.allreduce(np.count_nonzero(~np.isfinite(values))):
                when = f" at the time {time:g}" if varies_in_time(value) else ""
                raise InputError(f"{name} is not finite{when}")
            return values

        if varies_in_time(value):
            return evaluate_at
        steady = evaluate_at(0.0)
        return lambda time: steady
