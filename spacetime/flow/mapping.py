"""A CFD program's velocity and diffusivity, in the cells of our mesh."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from ..problem.meshes import cell_corners, cell_field
from ..runtime.checks import point_text
from ..runtime.errors import InputError, notice, on_first_rank
from .cfd_file import CfdField
from .projection import Projection

# Gauss's four points in a tetrahedron, as the shares of its corners.
SAMPLES = 0.1381966 + 0.4472136 * np.eye(4)
MOST_CHANGE = 0.5
LEAST_DIFFUSIVITY = 1e-6  # of the largest: a wall's eddy viscosity is 0


def mapped_velocity(
    field: CfdField, mesh: fd.MeshGeometry, open_boundaries: Sequence[int]
) -> fd.Function:
    velocity, change = Projection(mesh, open_boundaries)(_cell_means(field, mesh))
    what = f"making {field} free of divergence, with no flow through closed boundaries,"
    if change > MOST_CHANGE:
        raise InputError(
            f"{what} would change it by {change:.0%}. Under [boundary], open the faces through "
            'which the air passes, as in xmin = "open".'
        )
    if mesh.comm.rank == 0:
        notice(f"{what} changed it by {100 * change:.2g}% (root mean square)")
    return velocity


def mapped_diffusivity(field: CfdField, mesh: fd.MeshGeometry) -> fd.Function:
    values = _cell_means(field, mesh)
    lowest = min(mesh.comm.allgather(values.min(initial=np.inf)))
    largest = max(mesh.comm.allgather(values.max(initial=0)))
    if lowest < -LEAST_DIFFUSIVITY * largest or not largest:
        raise InputError(f"{field} is no diffusivity: it falls to {lowest:.3g}")
    return cell_field(mesh, np.maximum(values, LEAST_DIFFUSIVITY * largest) * np.ones(3))


def _cell_means(field: CfdField, mesh: fd.MeshGeometry) -> np.ndarray:
    """For the owned cells. The first rank alone reads the file."""
    by_rank, means = mesh.comm.gather(cell_corners(mesh)), []

    def sample() -> None:
        found = _means_in(field, np.concatenate(by_rank))
        means.extend(np.split(found, np.cumsum([len(each) for each in by_rank])[:-1]))

    on_first_rank(mesh.comm, sample)
    return mesh.comm.scatter(means)


def _means_in(field: CfdField, corners: np.ndarray) -> np.ndarray:
    """Two meshes never have quite the same walls, so a cell may borrow from its neighbour."""
    values = field.at((SAMPLES @ corners).reshape(-1, 3)).reshape(len(corners), len(SAMPLES), -1)
    counts = np.count_nonzero(~np.isnan(values[..., 0]), axis=1)
    means, centres = (
        np.nansum(values, axis=1) / np.maximum(counts, 1)[:, None],
        corners.mean(axis=1),
    )
    covered, bare = np.flatnonzero(counts), np.flatnonzero(counts == 0)
    if not bare.size:
        return means
    distances, nearest = KDTree(centres[covered]).query(centres[bare])
    if (is_far := distances > np.ptp(corners[bare], axis=1).min(axis=1)).any():
        raise InputError(
            f"{field} does not cover the domain: {bare.size / len(corners):.1%} of the cells have "
            f"no value, as at {point_text(centres[bare[(distances * is_far).argmax()]].round(3))}. "
            f"The file reaches from {field.extent()}; keep [domain] within it."
        )
    means[bare] = means[covered[nearest]]
    return means
