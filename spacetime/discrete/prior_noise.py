"""Random loads whose covariance is the penalty's matrix, the same on any number of ranks."""

import numpy as np
import scipy.sparse as sp
import ufl

from ..forms.equations import TIME_MASS
from ..problem.simplices import hat_gradients, signed_volumes
from ..solvers.tensor.system import tridiagonal
from .optimality import DiscreteProblem


class PriorNoise:
    """A matrix B B^T is the covariance of B z, for standard normal z. Here B is built by cells."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self._penalty, self._time = discrete.penalty, discrete.time
        self._comm, self._size = discrete.model.mesh.comm, discrete.model.vertices.size
        self._rows, vertices, cells = discrete.model.space.sorted_mesh()
        self._of_mass = self._of_space = _mass_root(vertices, cells)
        if self._penalty.loading:
            roots = (self._boundary_root(discrete, form) for form in self._penalty.forms)
            self._of_mass, self._of_space = roots
        elif self._penalty.name == "h1-h1":
            self._of_space = _stiffness_root(vertices, cells)

    def draw(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For the source, and for the initial concentration. Only rank 0 uses `random`."""
        step, steps = self._time.step, self._time.levels - 1
        beta_time, beta_space = self._penalty.weights
        in_time = np.linalg.cholesky(tridiagonal(TIME_MASS.bands(step, steps)).toarray())
        differences = np.diff(np.eye(steps + 1), axis=0) / np.sqrt(step)
        source = np.sqrt(beta_space) * self._loads(self._of_space, steps + 1, random) @ in_time.T
        source += np.sqrt(beta_time) * self._loads(self._of_mass, steps, random) @ differences
        initial = self._loads(self._of_space, 1, random)[:, 0]
        source /= self._penalty.density[:, None]
        return source, np.sqrt(self._penalty.beta_initial or 0) * initial

    def _boundary_root(self, discrete: DiscreteProblem, form: ufl.Form) -> sp.csr_array:
        """Cholesky's factor, among the few vertices at which a flux is unknown."""
        vertices = discrete.model.vertices
        in_file, free = (
            vertices.allgather(self._rows),
            vertices.allgather(~self._penalty.is_outside),
        )
        order = np.flatnonzero(free)[np.argsort(in_file[free])]
        whole = sp.vstack(self._comm.allgather(discrete.model.matrix(form)), "csr")
        root = sp.csr_array(np.linalg.cholesky(whole[order][:, order].toarray()))
        return sp.eye_array(self._size, format="csc")[:, in_file[order]] @ root

    def _loads(self, root: sp.csr_array, count: int, random: np.random.Generator) -> np.ndarray:
        loads, whole = np.empty((len(self._rows), count)), np.empty(self._size)
        for number in range(count):
            if self._comm.rank == 0:
                whole[:] = root @ random.standard_normal(root.shape[1])
            self._comm.Bcast(whole)
            loads[:, number] = whole[self._rows]
        return loads


def _mass_root(vertices: np.ndarray, cells: np.ndarray) -> sp.csr_array:
    """A cell's mass matrix is (identity + ones) volume / (n (n + 1)), for its n corners."""
    corners = cells.shape[1]
    shares = np.repeat(signed_volumes(vertices, cells) / (corners * (corners + 1)), corners)
    places = cells.ravel(), np.repeat(np.arange(len(cells)), corners)
    ones = sp.csr_array((np.sqrt(shares), places), shape=(len(vertices), len(cells)))
    diagonal = np.sqrt(np.bincount(cells.ravel(), shares, len(vertices)))
    return sp.hstack([ones, sp.diags_array(diagonal)], format="csr")


def _stiffness_root(vertices: np.ndarray, cells: np.ndarray) -> sp.csr_array:
    values = (
        hat_gradients(vertices[cells]) * np.sqrt(signed_volumes(vertices, cells))[:, None, None]
    )
    numbers = np.arange(values[:, 0].size).reshape(len(cells), 1, vertices.shape[1])
    rows, columns = np.broadcast_arrays(cells[..., None], numbers)
    entries = values.ravel(), (rows.ravel(), columns.ravel())
    return sp.csr_array(entries, shape=(len(vertices), numbers.size))
