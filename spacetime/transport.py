"""How the pollutant moves: everything in the equation except its source."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from .errors import InputError, check_number
from .meshes import boundary_markers, check_mesh

InSpace: TypeAlias = float | Expr
InSpaceAndTime: TypeAlias = InSpace | Callable[[fd.Constant], InSpace]


@dataclass(frozen=True, eq=False)
class Transport:
    """dC/dt = div(diffusivity grad C) - div(velocity C) + f on a tetrahedral mesh.

    Coefficients are numbers or UFL expressions on the mesh. `concentration` maps boundary markers
    to C there, and `flux` maps them to diffusivity * dC/dn; each value may also be a function that
    takes the time, as a UFL constant. The rest of the boundary has zero flux. The mesh's
    communicator is the one that all the work runs on.
    """

    mesh: fd.MeshGeometry
    diffusivity: InSpace
    velocity: Sequence[InSpace] | Expr = (0.0, 0.0, 0.0)
    initial: InSpace = 0.0
    concentration: Mapping[int, InSpaceAndTime] = field(default_factory=dict)
    flux: Mapping[int, InSpaceAndTime] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_mesh(self.mesh)
        self._check_diffusivity()
        expression("velocity", self.velocity, self.mesh, shape=(3,))
        expression("the initial concentration", self.initial, self.mesh)
        known = boundary_markers(self.mesh)
        for kind, conditions in (("concentration", self.concentration), ("flux", self.flux)):
            for marker, value in conditions.items():
                if marker not in known:
                    raise InputError(f"the mesh has no boundary {marker!r}; it has {known}")
                at_time(f"the {kind} on boundary {marker}", value, self.mesh, fd.Constant(0.0))
        if both := sorted(set(self.concentration) & set(self.flux)):
            raise InputError(f"boundary {both[0]} has both a concentration and a flux")

    def _check_diffusivity(self) -> None:
        diffusivity = expression("diffusivity", self.diffusivity, self.mesh)
        if not isinstance(self.diffusivity, Expr):
            check_number("diffusivity", self.diffusivity, above=0)
            return
        in_cells = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0)).interpolate(diffusivity)
        lowest = np.min(self.mesh.comm.allgather(in_cells.dat.data_ro.min(initial=np.inf)))
        check_number("the lowest diffusivity in the mesh", float(lowest), above=0)


def expression(name: str, value: Any, mesh: fd.MeshGeometry, shape: tuple[int, ...] = ()) -> Expr:
    """A user's value as UFL. Numbers become constants, so that changing one compiles nothing."""
    if isinstance(value, Expr):
        if value.ufl_shape != shape:
            raise InputError(f"{name} must have the shape {shape}, not {value.ufl_shape}")
        if any(domain is not mesh for domain in ufl.domain.extract_domains(value)):
            raise InputError(f"{name} is defined on another mesh")
        return value
    if not shape:
        check_number(name, value)
        return fd.Constant(float(value))
    if not isinstance(value, Sequence | np.ndarray) or len(value) != shape[0]:
        raise InputError(f"{name} must have {shape[0]} components, not {value!r}")
    return ufl.as_vector([expression(f"each component of {name}", part, mesh) for part in value])


def varies_in_time(value: InSpaceAndTime) -> bool:
    return callable(value) and not isinstance(value, Expr)


def at_time(name: str, value: Any, mesh: fd.MeshGeometry, time: fd.Constant) -> Expr:
    return expression(name, value(time) if varies_in_time(value) else value, mesh)


def describe(transport: Transport) -> dict[str, Any]:
    """The coefficients as numbers and text, for the record of a run."""

    def plain(value: Any) -> Any:
        if varies_in_time(value):
            return "a function of time"
        if isinstance(value, Expr):
            return (
                value.values().squeeze().tolist() if isinstance(value, fd.Constant) else str(value)
            )
        if isinstance(value, Mapping):
            return {str(key): plain(each) for key, each in value.items()}
        return list(map(plain, value)) if isinstance(value, Sequence | np.ndarray) else float(value)

    return {name: plain(value) for name, value in vars(transport).items() if name != "mesh"}
