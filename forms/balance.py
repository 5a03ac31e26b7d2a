"""The spatial forms of the pollutant's balance, for coefficients that may change in time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from . import spatial
from .terms import Mode, merged


@dataclass(frozen=True, eq=False)
class Balance:
    """storage dC/dt + transport C = loading f, where each is a sum of modes.

    Steps take C at the share `implicitness` of their length; 1/2 is Crank-Nicolson.
    """

    space: fd.FunctionSpace
    mass: ufl.Form
    steps: int
    diffusivity: Sequence[Mode]
    velocity: Sequence[Mode]
    decay: Expr | None
    open_boundaries: tuple[int, ...]
    streamline_time: Mode | None  # SUPG's parameter
    implicitness: float
    capacity: Expr | None = None
    is_steady: bool = False
    withdrawal: Expr | None = None
    own_terms: Sequence[ufl.Form] = ()

    @cached_property
    def loading(self) -> list[Mode]:
        """The mass matrix, and then what SUPG's test function, tau v . grad w, adds to it."""
        return self._tested(self.mass, fd.TrialFunction(self.space))

    @cached_property
    def storage(self) -> list[Mode]:
        """The same, weighted with the capacity. A steady balance stores nothing."""
        if self.is_steady:
            return []
        if self.capacity is None:
            return self.loading
        mass = spatial.weighted_mass(self.space, self.capacity)
        return self._tested(mass, self.capacity * fd.TrialFunction(self.space))

    @cached_property
    def transport(self) -> list[Mode]:
        """-div(a grad C) + div(v C) + (k + withdrawal) C, and the user's own terms"""
        modes = [*self._mixing(), *self._convection(self.velocity), *self._losses(self.decay)]
        modes += [*self._losses(self.withdrawal), *self._clean_inflow()]
        modes += [Mode(self._steady, form) for form in self.own_terms]
        for residual in self._residuals():
            modes += self._along_streamlines(residual)
        return merged(modes)

    @cached_property
    def tangents(self) -> dict[str, list[Mode]]:
        """The transport's derivatives, without the shares of SUPG and of open faces.

        They are by the angle through which the flow turns about the vertical, and by the
        logarithms of its speed, the mixing and the decay.
        """
        level = [mode for mode in self.velocity if len(mode.space) > 1]
        turned = [
            Mode(series, ufl.as_vector([-v[1], v[0], 0][: len(v)]))
            for series, v in level
            if not (v[0] == 0 and v[1] == 0)
        ]
        return {
            "turn": self._convection(turned),
            "speed": [*self._convection(self.velocity), *self._losses(self.withdrawal)],
            "mixing": self._mixing(),
            "decay": self._losses(self.decay),
        }

    def _mixing(self) -> list[Mode]:
        return [Mode(series, spatial.diffusion(self.space, a)) for series, a in self.diffusivity]

    def _convection(self, velocity: Sequence[Mode]) -> list[Mode]:
        return [Mode(series, spatial.convection(self.space, v)) for series, v in velocity]

    def _losses(self, rate: Expr | None) -> list[Mode]:
        return [] if rate is None else [Mode(self._steady, spatial.weighted_mass(self.space, rate))]

    @property
    def _steady(self) -> np.ndarray:
        return np.ones(self.steps)

    def _tested(self, mass: ufl.Form, value: Expr) -> list[Mode]:
        return [
            Mode(self._steady, mass),
            *merged(self._along_streamlines(Mode(self._steady, value))),
        ]

    def _clean_inflow(self) -> Iterator[Mode]:
        """<max(-v . n, 0) C, w>: nothing enters with the air, and what leaves is not held back.

        Taking |v . n| mode by mode is exact on faces that only one mode crosses.
        """
        if not self.open_boundaries:
            return
        normal = ufl.FacetNormal(self.space.mesh())
        for series, velocity in self.velocity:
            outward = ufl.dot(velocity, normal)
            for factor, weight in ((series, -outward / 2), (abs(series), abs(outward) / 2)):
                yield Mode(factor, spatial.weighted_mass(self.space, weight, self.open_boundaries))

    def _residuals(self) -> Iterator[Mode]:
        """The transport in its strong form, within a cell, where grad u is constant."""
        u = fd.TrialFunction(self.space)
        for series, velocity in self.velocity:
            yield Mode(series, ufl.div(velocity * u))
        for series, diffusivity in self.diffusivity:
            if ufl.domain.extract_domains(diffusivity):
                entries = spatial.tensor_entries(
                    len(diffusivity), self.space.mesh().geometric_dimension
                )
                slope = sum(ufl.grad(diffusivity)[k, i] * u.dx(j) for k, i, j in entries)
                yield Mode(series, -slope)
        for rate in (self.decay, self.withdrawal):
            if rate is not None:
                yield Mode(self._steady, rate * u)
        for form in self.own_terms:
            for residual in spatial.strong_forms(form):
                if not isinstance(residual, ufl.classes.Zero):
                    yield Mode(self._steady, residual)

    def _along_streamlines(self, residual: Mode) -> Iterator[Mode]:
        if (tau := self.streamline_time) is None:
            return
        for series, velocity in self.velocity:
            form = spatial.along_streamlines(self.space, residual.space, tau.space * velocity)
            # Slopes vanish where a coefficient is constant within cells.
            if not ufl.algorithms.expand_derivatives(form).empty():
                yield Mode(tau.series * (series * residual.series), form)
