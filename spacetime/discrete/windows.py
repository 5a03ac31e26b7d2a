"""Marching many steps at once, as a system of one field for the solver of the inverse problem."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..runtime.progress import Progress
from ..solvers.columns import iteration
from ..solvers.krylov import chosen_options, configured_solver
from ..solvers.tensor.distribution import multiplier
from ..solvers.tensor.matrix import tensor_matrix
from ..solvers.tensor.system import KroneckerTerm, SensorTerm, System
from .model import DiscreteTransport
from .step_matrices import step_weights

# On a smaller mesh, or for fewer steps, the set-up costs more than it saves.
FEWEST_VERTICES, FEWEST_STEPS = 30_000, 12
LENGTHS = (48, 40, 32, 24, 16)  # steps; each fills whole vectors
WINDOW_OVERHEAD = 16  # what a window costs beside its steps, in steps
WINDOW_SOLVER = {
    **iteration.OPTIONS,
    "ksp_max_it": 20,
    "pc_type": "python",
    "pc_python_type": "spacetime.ColumnSchwarzPC",
}


def suits_windows(model: DiscreteTransport, parameters: Mapping[str, object] | None) -> bool:
    """In strong convection, ILU a step at a time is faster. A user's options are for that too."""
    return (
        model.vertices.size >= FEWEST_VERTICES
        and model.space.dimension == 3
        and model.time.steps >= FEWEST_STEPS
        and model.balance is model.factored
        and model.balance.streamline_time is None
        and not chosen_options(parameters, "forward_")
    )


class Windows:
    """The equations of `StepMatrices`, for arrays of (owned vertices, steps of a window).

    With `transposed`, the steps come from the last to the first. Use it in a `with` block.
    """

    def __init__(
        self, model: DiscreteTransport, tolerance: float, doing: str, transposed: bool = False
    ) -> None:
        self._model, self._tolerance = model, tolerance
        self._progress = Progress(doing, model.mesh.comm)
        terms, weights = step_weights(model)
        if transposed:
            # An adjoint is handed on by the matrix of its own step, not by that of the next.
            weights = weights[..., ::-1].copy()
            weights[1] = np.concatenate([weights[1, :, :1], weights[1, :, :-1]], axis=1)
        forms = {id(term.space): term.space for term in terms}
        owners = np.array([[id(term.space) == key for term in terms] for key in forms])
        self._matrices = [model.matrix(form, transposed) for form in forms.values()]
        self._times = [multiplier(each, model.vertices) for each in self._matrices]
        steps = model.time.steps
        self._length = min(LENGTHS, key=lambda n: -(-steps // n) * (n + WINDOW_OVERHEAD))
        # (current, previous or from the source; matrix; step). The last window may run over.
        self._weights = np.pad(owners @ weights, [(0, 0), (0, 0), (0, self._length)], "edge")
        self._system = self._without_terms()
        self._solver: tuple[np.ndarray, PETSc.KSP, PETSc.Mat] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._progress.__exit__()
        self._free_solver()

    def _free_solver(self) -> None:
        for each in self._solver[1:] if self._solver else ():
            each.destroy()

    def __iter__(self) -> Iterator[range]:
        steps, length = self._model.time.steps, self._length
        return (range(start, min(start + length, steps)) for start in range(0, steps, length))

    def new_load(self) -> np.ndarray:
        """Zeros, for `solve`. They have columns beyond a last window that is short."""
        return np.zeros(self._system.shape[:2])

    def from_source(self, steps: range, values: np.ndarray) -> np.ndarray:
        return self._products(self._weights[2][:, steps], values)

    def from_source_summed(self, window: range, values: np.ndarray) -> np.ndarray:
        pairs = zip(self._times, self._weights[2][:, window], strict=True)
        return np.sum([times(values @ w) for times, w in pairs if w.any()], axis=0)

    def solve(
        self, window: range, before: np.ndarray, load: np.ndarray, fixed: np.ndarray
    ) -> np.ndarray | None:
        """None if the solver does not suit the flow. It overwrites `load`, which is `new_load`'s.

        `fixed` has the rows of the fixed vertices.
        """
        system, is_fixed, count = self._system, self._model.is_fixed, len(window)
        weights = self._weights[:2, :, window.start : window.start + self._length]
        ksp, matrix = self._solver_for(weights)
        values = self.new_load()
        rhs, solution = system.create_vector(load), system.create_vector(values)
        if system.vertices.comm.allreduce(int(fixed.any())):
            values[is_fixed, :count] = fixed
            of_fixed = system.create_vector()
            matrix.getPythonContext().couple(solution, of_fixed)
            load[:, :count] -= of_fixed.array_r.reshape(load.shape)[:, :count]
            of_fixed.destroy()
        load[:, :1] -= self._products(weights[1, :, :1], before[:, None])
        load[is_fixed] = 0
        size = rhs.norm() or 1.0
        ksp.setMonitor(lambda _, __, residual: self._follow(window, residual / size))
        ksp.solve(rhs, solution)
        ksp.monitorCancel()
        values[is_fixed, :count] = fixed
        for vector in (rhs, solution):
            vector.destroy()
        return values[:, :count] if ksp.is_converged else None

    def _follow(self, window: range, residual: float) -> None:
        share = np.log(max(residual, self._tolerance)) / np.log(self._tolerance)
        self._progress.reach((window.start + share * len(window)) / self._model.time.steps)

    def _products(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        total = np.zeros(values.shape)
        for times, of_matrix in zip(self._times, weights, strict=True):
            if of_matrix.any():
                total += of_matrix * times(values)
        return total

    def _without_terms(self) -> System:
        model, length = self._model, self._length
        unseen = sp.csr_array((1, model.vertices.size))
        sensors = SensorTerm(0, 0, unseen, np.zeros((3, length)), np.zeros((1, length)))
        constraints = model.is_fixed[:, None], np.zeros((length, 1), bool)
        return System(model.vertices, model.space.points, self._matrices, [], sensors, *constraints)

    def _solver_for(self, weights: np.ndarray) -> tuple[PETSc.KSP, PETSc.Mat]:
        if self._solver is None or not np.array_equal(weights, self._solver[0]):
            self._free_solver()
            bands = np.stack([weights[1], weights[0], 0 * weights[0]], axis=1)
            bands[:, 0, 0] = 0
            terms = [KroneckerTerm(0, 0, number, each) for number, each in enumerate(bands)]
            matrix = tensor_matrix(replace(self._system, terms=terms))
            options = WINDOW_SOLVER | {"ksp_rtol": self._tolerance}
            with configured_solver(matrix, options, "forward_window_") as ksp:
                self._solver = weights, ksp, matrix
        return self._solver[1:]
