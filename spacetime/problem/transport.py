"""How the pollutant moves: everything in the equation except its source."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.core.expr import Expr

from ..runtime.checks import check_choice, check_number
from ..runtime.errors import InputError
from .clock import Clock
from .meshes import Mesh, boundary_markers, check_mesh, dimension_of
from .schemes import STABILISATIONS
from .series import Series
from .tiled_box import Box

InSpace: TypeAlias = float | Expr
InSpaceAndTime: TypeAlias = InSpace | Callable[[fd.Constant], InSpace]
Vector: TypeAlias = Sequence[InSpace] | Expr
Diffusivity: TypeAlias = InSpace | Vector | Sequence[Vector]
OwnTerm: TypeAlias = ufl.Form | Callable[[ufl.Argument, ufl.Argument], ufl.Form]


@dataclass(frozen=True, eq=False)
class Transport:
    """How the pollutant moves: all of this equation but its source f.

    ``capacity dC/dt = div(diffusivity grad C) - div(velocity C) - (decay + withdrawal) C + f``

    Use any units of length L, time T and mass M that agree. C is then in M/L^3. A coefficient is a
    number or a UFL expression on the mesh. The diffusivity, the velocity and the boundary values
    may also be a `Series`, or a function that takes the time as a UFL constant.

    Parameters
    ----------
    mesh : Box or firedrake.Mesh
        Of intervals, or of straight-sided triangles or tetrahedra. All work runs on its ranks.
    diffusivity : coefficient
        In L^2/T, above zero. One value, one for each axis, or a symmetric tensor.
    velocity : sequence of coefficients, optional
        In L/T, one for each axis. Default: at rest.
    initial : coefficient
        C at the start.
    concentration : mapping, optional
        C on a boundary, by its marker.
    flux : mapping, optional
        ``diffusivity * dC/dn`` on a boundary, by its marker, in M/(L^2 T) into the domain. A
        boundary that is listed nowhere is a wall, and a run tells of a velocity that crosses one.
        A flux that is given in UFL marks its face as no wall.
    decay : coefficient
        The rate of first-order loss, in 1/T.
    capacity : coefficient
        The factor of dC/dt, such as a porosity, or a river's wetted area.
    open_boundaries : sequence of int
        The markers through which clean fluid enters and the plume leaves.
    stabilisation : {"auto", "streamline", "none"}
        In strong convection and steps of over two cells, "auto" is of first order in time, so
        that values do not swing. "streamline" stays of second order.
    boundary_names : mapping, optional
        Markers by name, for messages.
    withdrawal : coefficient
        The fluid that wells or drains take out of a unit volume, in 1/T.
    terms : sequence
        Bilinear UFL forms, or functions of the trial and the test function that return one. Each
        joins the weak form on the side of capacity dC/dt, so ``k * u * w * dx`` is a decay.
    exact : bool
        With automatic weights, `solve` corrects the flow and the mixing unless this is true.

    Raises
    ------
    InputError
        If a coefficient has the wrong shape or sign, or the mesh lacks a marker.
    """

    mesh: Mesh
    diffusivity: Diffusivity | Callable[[fd.Constant], Diffusivity]
    velocity: Vector | Callable[[fd.Constant], Vector] | None = None
    initial: InSpace = 0.0
    concentration: Mapping[int, InSpaceAndTime] = field(default_factory=dict)
    flux: Mapping[int, InSpaceAndTime] = field(default_factory=dict)
    _: KW_ONLY
    decay: InSpace = 0.0
    capacity: InSpace = 1.0
    open_boundaries: Sequence[int] = ()
    stabilisation: str = "auto"
    boundary_names: Mapping[str, int] = field(default_factory=dict)  # for messages
    withdrawal: InSpace = 0.0
    terms: Sequence[OwnTerm] = ()
    exact: bool = False

    def __post_init__(self) -> None:
        check_mesh(self.mesh)
        object.__setattr__(self, "velocity", _along_axes(self.velocity, dimension_of(self.mesh)))
        check_choice("stabilisation", self.stabilisation, STABILISATIONS)
        clock = Clock()
        self.diffusivity_at(clock)
        self.velocity_at(clock)
        expression("the initial concentration", self.initial, self.mesh)
        for name, rate in (("decay", self.decay), ("withdrawal", self.withdrawal)):
            expression(name, rate, self.mesh)
            if not isinstance(rate, Expr):
                check_number(name, rate, least=0)
        if not isinstance(self.exact, bool):
            raise InputError(f"exact must be true or false, not {self.exact!r}")
        if not isinstance(self.terms, Sequence):
            object.__setattr__(self, "terms", [self.terms])
        self.own_forms()
        expression("capacity", self.capacity, self.mesh)
        if not isinstance(self.capacity, Expr):
            check_number("capacity", self.capacity, above=0)
        self._check_boundaries()
        for kind, conditions in (("concentration", self.concentration), ("flux", self.flux)):
            for marker, value in conditions.items():
                at_time(f"the {kind} on boundary {marker}", value, self.mesh, clock)

    def diffusivity_at(self, clock: Clock) -> Expr:
        """One value for each axis, or a full tensor's entries, row by row."""
        value: Any = self.diffusivity
        value = value(clock.time) if varies_in_time(value) else value
        axes = dimension_of(self.mesh)
        if _rank(value) == 2:
            tensor = expression("diffusivity", value, self.mesh, shape=(axes, axes))
            return ufl.as_vector([tensor[entry] for entry in np.ndindex(axes, axes)])
        if _rank(value) == 0:
            if not isinstance(value, Expr):
                check_number("diffusivity", value, above=0)
            value = [expression("diffusivity", value, self.mesh)] * axes
        return expression("diffusivity", value, self.mesh, shape=(axes,))

    def velocity_at(self, clock: Clock) -> Expr:
        return at_time(
            "velocity", self.velocity, self.mesh, clock, shape=(dimension_of(self.mesh),)
        )

    def own_forms(self) -> list[ufl.Form]:
        if not self.terms:
            return []
        space = fd.FunctionSpace(ufl.domain.as_domain(self.mesh), "CG", 1)
        u, w = fd.TrialFunction(space), fd.TestFunction(space)
        # A form is callable too.
        forms = [t(u, w) if callable(t) and not isinstance(t, ufl.Form) else t for t in self.terms]
        for number, form in enumerate(forms, start=1):
            _check_own_form(f"term {number}", form, self.mesh)
        return forms

    def _check_boundaries(self) -> None:
        known = boundary_markers(self.mesh)
        kinds: dict[int, str] = {}
        for kind, markers in (
            ("a concentration", self.concentration),
            ("a flux", self.flux),
            ("an open condition", set(self.open_boundaries)),
        ):
            for marker in markers:
                if marker not in known:
                    raise InputError(f"the mesh has no boundary {marker!r}; it has {known}")
                if kinds.setdefault(marker, kind) != kind:
                    raise InputError(f"boundary {marker} has both {kinds[marker]} and {kind}")


def _check_own_form(name: str, form: object, mesh: Mesh) -> None:
    if not isinstance(form, ufl.Form) or [a.ufl_shape for a in form.arguments()] != [(), ()]:
        raise InputError(f"{name} must be a bilinear form of two scalars, such as k * u * w * dx")
    try:
        check_form_arity(ufl.algorithms.expand_derivatives(form), form.arguments())
    except ArityMismatch:
        raise InputError(f"{name} must be linear in the trial and in the test function") from None
    known = boundary_markers(mesh)
    for integral in form.integrals():
        expression(name, integral.integrand(), mesh)
        kind, part = integral.integral_type(), integral.subdomain_id()
        if kind not in ("cell", "exterior_facet") or (kind == "cell" and part != "everywhere"):
            raise InputError(
                f"{name} must be an integral over all cells, dx, or over boundaries, ds"
            )
        if part != "everywhere" and (absent := set(np.ravel(part).tolist()) - set(known)):
            raise InputError(f"{name}: the mesh has no boundary {min(absent)!r}; it has {known}")


def _along_axes(velocity: Any, axes: int) -> Any:
    """Still air by default. A wind from a compass has a third component, which is zero."""
    if velocity is None:
        return (0.0,) * axes
    if isinstance(velocity, Series) and velocity.values.ndim == 2:
        lacking = velocity.values[:, axes:]
        if lacking.size and not lacking.any():
            return Series(velocity.times, velocity.values[:, :axes])
    return velocity


def expression(name: str, value: Any, mesh: Mesh, shape: tuple[int, ...] = ()) -> Expr:
    """A user's value as UFL. Numbers become constants, so that changing one compiles nothing."""
    if isinstance(value, Expr):
        if value.ufl_shape != shape:
            raise InputError(f"{name} must have the shape {shape}, not {value.ufl_shape}")
        if any(
            domain is not ufl.domain.as_domain(mesh) for domain in ufl.domain.extract_domains(value)
        ):
            raise InputError(f"{name} is defined on another mesh")
        functions = ufl.algorithms.extract_coefficients(value) if isinstance(mesh, Box) else []
        if not all(hasattr(function, "spacetime_values") for function in functions):
            raise InputError(f"{name} holds a Firedrake function, which needs box_mesh, not a Box")
        return value
    if not shape:
        check_number(name, value)
        return fd.Constant(float(value))
    if not isinstance(value, Sequence | np.ndarray) or len(value) != shape[0]:
        raise InputError(f"{name} must have {shape[0]} components, not {value!r}")
    each = f"each {'row' if shape[1:] else 'component'} of {name}"
    return ufl.as_tensor([expression(each, part, mesh, shape[1:]) for part in value])


def _rank(value: Any) -> int:
    """0 for a scalar, 1 for a vector and 2 for a matrix."""
    if isinstance(value, Sequence | np.ndarray) and not isinstance(value, str):
        return 1 + max(map(_rank, value), default=0)
    return len(getattr(value, "ufl_shape", ()))


def varies_in_time(value: object) -> bool:
    return callable(value) and not isinstance(value, Expr)


def at_time(name: str, value: Any, mesh: Mesh, clock: Clock, shape: tuple[int, ...] = ()) -> Expr:
    return expression(name, value(clock.time) if varies_in_time(value) else value, mesh, shape)


def describe(value: Any) -> Any:
    """Coefficients as numbers and text, for the record of a run."""
    if isinstance(value, Transport):
        stated = (vars(value) | {"terms": list(map(str, value.own_forms()))}).items()
        return {k: describe(each) for k, each in stated if k not in ("mesh", "boundary_names")}
    if varies_in_time(value):
        return "a function of time"
    if isinstance(value, Expr):
        return value.values().squeeze().tolist() if isinstance(value, fd.Constant) else str(value)
    if isinstance(value, Mapping):
        return {str(key): describe(each) for key, each in value.items()}
    return list(map(describe, value)) if isinstance(value, list | tuple | np.ndarray) else value
