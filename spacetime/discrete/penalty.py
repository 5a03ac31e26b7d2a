"""The penalty on the source, on a mesh."""

from dataclasses import replace

import firedrake as fd
import numpy as np

from ..forms import spatial
from ..forms.equations import penalty_forms
from ..forms.terms import Mode
from ..problem.meshes import bounds, vertex_field
from ..problem.regularisation import AUTO, Regularisation
from ..runtime.errors import InputError
from .model import DiscreteTransport
from .observations import Observations
from .region import vertices_inside


class Penalty:
    """`weights` and `forms` are those of df/dt and of f. The weights must be numbers.

    A flux has a `loading` of its own. `density` takes the unknown to the source that results hold,
    which is for a unit of volume.
    """

    def __init__(self, asked: Regularisation, model: DiscreteTransport, seen: Observations) -> None:
        self.name = asked.penalty
        beta_time = 0.0 if model.time.is_steady else float(asked.beta_time)
        self.weights = beta_time, float(asked.beta_space)
        self.has_source = asked.recover != "initial"
        self.is_outside = ~(vertices_inside(asked.region, model) & self.has_source)
        # None if the initial concentration is given.
        self.beta_initial = _beta_initial(asked, model) if asked.recovers_initial else None
        # Without a source to take up the misfit, or with a dearer one, sweeps cannot find it.
        self.initial_is_cheap = self.beta_initial is not None and (
            not self.has_source or self.beta_initial < _like_the_source(asked, model) / 2
        )
        self.cost = self._cost(model, seen) if self.name == "compact" else np.ones(0)
        cost = vertex_field(model.mesh, self.cost) if self.name == "compact" else None
        self.forms = penalty_forms(self.name, model.balance, cost)
        self.units = replace(model.units, is_flux=bool(asked.boundary))
        self.loading, self.density = list[Mode](), np.ones(len(self.is_outside))
        if asked.boundary:
            self._on_boundary(tuple(sorted(set(asked.boundary))), model)
        # What beta_time charges for half a wave over the whole time.
        self.slowest_wave = self.weights[0] * (np.pi / (model.time.end - model.time.start)) ** 2

    @property
    def steady_is_cheap(self) -> bool:
        is_weak = self.name == "h1-l2" and self.weights[1] <= self.slowest_wave / 2
        return is_weak and self.has_source and not self.loading

    def _on_boundary(self, markers: tuple[int, ...], model: DiscreteTransport) -> None:
        """The gradient alone would leave a constant free on each part of the boundary, so H1-H1
        also charges |f|^2 / L^2, for the domain's size L."""
        space = model.space.functions
        mass = in_space = spatial.weighted_mass(space, fd.Constant(1.0), markers)
        if self.name == "h1-h1":
            size = np.linalg.norm(np.ptp(bounds(model.mesh), axis=0))
            in_space = spatial.weighted_mass(space, fd.Constant(size**-2.0), markers)
            in_space += spatial.boundary_stiffness(space, markers)
        self.forms, self.loading = (mass, in_space), [Mode(np.ones(model.time.steps), mass)]
        is_on = np.zeros(len(self.is_outside), bool)
        for marker in markers:
            is_on[model.space.boundary_vertices(marker)] = True
        self.is_outside |= ~is_on
        if not model.mesh.comm.allreduce(int(np.count_nonzero(~self.is_outside))):
            raise InputError("the region holds no vertex of the boundary that the flux crosses")
        self.density = np.where(is_on, model.matrix(mass).sum(axis=1) / model.volumes, 1.0)

    def _cost(self, model: DiscreteTransport, seen: Observations) -> np.ndarray:
        """1 + sensitivity / its mean over the region.

        A source then gains nothing by sitting on a sensor, and is not free where none looks.
        """
        sensitivity = np.maximum(seen.sensitivity, 0)
        volumes, comm = model.volumes * ~self.is_outside, model.mesh.comm
        mean = comm.allreduce(volumes @ sensitivity) / comm.allreduce(volumes.sum())
        return 1 + sensitivity / (mean or 1.0)


def _beta_initial(asked: Regularisation, model: DiscreteTransport) -> float:
    is_given = asked.beta_initial != AUTO
    return float(asked.beta_initial) if is_given else _like_the_source(asked, model)


def _like_the_source(asked: Regularisation, model: DiscreteTransport) -> float:
    """The weight at which it costs as much as a source that builds it up within the own time."""
    return float(asked.beta_space) * model.units.source**2 * model.units.time
