"""The state equation one step at a time, for marching forward or backward."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..forms.equations import state_equation
from ..forms.terms import Term, Unknown
from ..runtime.errors import ConvergenceError
from ..solvers.krylov import chosen_options, configured_solver, stop_reason
from ..solvers.tensor.distribution import to_petsc
from .model import DiscreteTransport
from .varying import set_step

# Tight enough that readings agree on any number of ranks far below any noise.
STEP_SOLVER = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-11,
    "ksp_max_it": 1000,
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
}
DIRECT_SOLVE: dict[str, object] = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


def step_weights(model: DiscreteTransport) -> tuple[list[Term], np.ndarray]:
    """The state equation's terms, and (matrix of `StepMatrices`, term, step): their weights."""
    terms = state_equation(model.balance)
    bands = np.array([term.bands(model.time.step, model.time.steps) for term in terms])
    of_source = np.array([[term.unknown == Unknown.SOURCE] for term in terms])
    starts, ends = bands[:, 0, 1:], bands[:, 1, 1:]
    return terms, np.array([ends * ~of_source, starts * ~of_source, ends * of_source])


class StepMatrices:
    """current C_end + previous C_start + from_source (f_start + f_end) = the fluxes' load.

    With `transposed`, each matrix is transposed.
    """

    def __init__(
        self,
        model: DiscreteTransport,
        solver_parameters: Mapping[str, object] | None,
        transposed: bool = False,
    ) -> None:
        self._model, self._transposed = model, transposed
        self._terms, self._weights = step_weights(model)
        self._fixed = np.flatnonzero(model.is_fixed)
        mass = to_petsc(model.matrix(model.mass), model.vertices)
        self.current, self.previous, self.from_source = (mass.duplicate() for _ in range(3))
        self.current.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._rhs = mass.createVecLeft()
        self._factors: list[PETSc.Mat] = []
        self._step = 0
        self._fill()
        self._chosen = chosen_options(solver_parameters, "forward_")
        # In one and two dimensions, factors that serve all steps are the quicker way.
        self._set_up(is_direct=model.space.dimension < 3 and self.is_steady)

    @cached_property
    def is_steady(self) -> bool:
        """Whether all steps have the same matrices."""
        is_same = (self._weights == self._weights[..., :1]).all()
        return bool(is_same) and self._model.balance is self._model.factored

    def move_to(self, step: int) -> None:
        is_same = np.array_equal(self._weights[..., step], self._weights[..., self._step])
        self._step = step
        if not is_same or self._model.balance is not self._model.factored:
            self._fill()

    def solve(self, load: np.ndarray, given: np.ndarray, solution: PETSc.Vec) -> None:
        """current * solution = load, and the solution is `given` at the fixed vertices."""
        self._rhs.array_w[:] = load
        self._rhs.array[self._fixed] = self._scale * given[self._fixed]
        self._ksp.solve(self._rhs, solution)
        if not (self._ksp.is_converged or self._is_direct or self._chosen.keys() - {"ksp_rtol"}):
            # ILU can fail on very flat cells, and in a steady state.
            self._set_up(is_direct=True)
            self._ksp.solve(self._rhs, solution)
        if not self._ksp.is_converged:
            reason = stop_reason(self._ksp)
            raise ConvergenceError(f"time step {self._step + 1} did not converge: {reason}")

    def _set_up(self, is_direct: bool) -> None:
        self._is_direct = is_direct and not any(
            key.startswith(("pc_", "sub_")) for key in self._chosen
        )
        options = (DIRECT_SOLVE if self._is_direct else STEP_SOLVER) | self._chosen
        with configured_solver(self.current, options, "forward_") as self._ksp:
            self._ksp.setInitialGuessNonzero(not self._is_direct and self._ksp.type != "preonly")

    def _fill(self) -> None:
        model = self._model
        if not self._factors or model.balance is not model.factored:
            set_step(model.clocks, self._step)
            parts = [model.matrix(term.space, self._transposed) for term in self._terms]
            self._factors = [to_petsc(each, model.vertices) for each in parts]
        totals = self.current, self.previous, self.from_source
        for total, weights in zip(totals, self._weights[..., self._step], strict=True):
            total.zeroEntries()
            for weight, factor in zip(weights, self._factors, strict=True):
                if weight:
                    total.axpy(weight, factor, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        # Rows of given values take the size of the others, so that the tolerance means the same.
        self._scale = self.current.norm(PETSc.NormType.INFINITY)
        rows = (model.vertices.start + self._fixed).astype(PETSc.IntType)
        self.current.zeroRows(rows, diag=self._scale)
