"""The coarse level of SchwarzPC: interpolation * inexact coarse solve * restriction."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..active_set import coarse_active_set
from ..coarse_correction import INEXACT_SOLVE, CoarseCorrection, set_up_solver
from ..errors import agreed_options
from ..galerkin import galerkin_system
from ..options import Options
from ..tensor.distribution import Distribution, to_petsc, transformed
from ..tensor.matrix import tensor_matrix
from ..tensor.system import System, at_coarse_vertices
from .budget import Budget
from .decomposition import Partition, SpaceTimeSystem
from .extruded import AssembledSystem
from .nested import nested_space, time_interpolation, time_restrictions, with_longer_steps

COARSE_SOLVE = INEXACT_SOLVE | {
    "ksp_type": "gmres",
    "pc_type": "python",
    "pc_python_type": f"{__package__}.preconditioner.CoarseSchwarzPC",
}
# For an unknown operator, four iterations may gain next to nothing on a fine mesh.
UNTIL_TOLERANCE = {"ksp_max_it": 100, "ksp_gmres_restart": 100}
DIRECT_SOLVE = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# Krylov methods that allow a preconditioner to change from one iteration to the next.
FLEXIBLE = {"fgmres", "gcr", "fbcgs", "fbcgsr", "fcg", "pipefgmres", "pipegcr", "richardson"}


class CoarseLevel:
    """What is the same for either kind of system."""

    def __init__(self, system: SpaceTimeSystem, parts: Partition, options: Options) -> None:
        self.composition = options.choice("composition", ["multiplicative", "additive"])
        self._restriction = options.choice("restriction", ["transpose", "injection", "steps"])
        in_space = options.whole_number("coarsen_space", 2)
        # Longer steps cannot represent an error that is rough in time and smooth in space, and
        # wherever diffusion or a penalty ties space more tightly than time, ILU leaves just that.
        in_time = options.whole_number("coarsen_time", 2 if in_space == 1 else 1)
        self._ratios = in_space, in_time
        self._in_time = time_interpolation(system.levels, in_time, f"-{options.prefix}coarsen_time")
        self._space = nested_space(system, in_space, f"-{options.prefix}coarsen_space")
        self._injection = at_coarse_vertices(self._space.interpolation)
        of_vertex = self._from_fine_vertices(parts.of_vertex)[self._space.vertices.own].astype(int)
        self._parts = replace(parts, of_vertex=of_vertex, of_level=parts.of_level[::in_time])

    def _from_fine_vertices(self, values: np.ndarray) -> np.ndarray:
        """For all coarse vertices, the values of the owned fine ones in their places."""
        return self._space.vertices.comm.allreduce(self._injection.T @ values)

    def __str__(self) -> str:
        return (
            f"two levels, {self.composition}; coarsened by {self._ratios[0]} in space and "
            f"{self._ratios[1]} in time; restriction by {self._restriction}"
        )


class FactoredLevel(CoarseLevel):
    """The optimality system on the coarse mesh and steps, formed from the fine one's factors."""

    def __init__(self, system: System, parts: Partition, options: Options, budget: Budget) -> None:
        super().__init__(system, parts, options)
        self._system, space = system, self._space
        active_set = coarse_active_set(system, space.interpolation, space.vertices)
        if active_set is not None:
            # To the subdomains, a value is either free or held.
            active_set = replace(active_set, freedom=active_set.freedom > 0.1)
        coarse = replace(galerkin_system(system, space), active_set=active_set)

        def create_matrix(coarse: System) -> PETSc.Mat:
            matrix = tensor_matrix(coarse)
            matrix.setAttr("spacetime_coarse_level", (coarse, self._parts, budget))
            return matrix

        self._correction = CoarseCorrection(
            with_longer_steps(coarse, self._in_time),
            space.interpolation,
            system.vertices.comm.size,
            create_matrix,
            options.prefix + "coarse_",
            COARSE_SOLVE,
        )
        # Each is a matrix in space, and one in time for each field.
        in_space, in_time = (
            self._correction.interpolation,
            np.array([self._in_time.T] * system.fields),
        )
        self._interpolating = self._restricting = in_space, in_time
        if self._restriction == "injection":
            self._restricting = at_coarse_vertices(in_space), (in_time == 1).astype(float)
        elif self._restriction == "steps":
            self._restricting = in_space, time_restrictions(system.fixed_levels, self._in_time)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        system, values = self._system, self._correction.values
        down, up = self._restricting, self._interpolating
        if transposed:
            down, up = up, down
        column = system.levels * system.fields
        residual = x.array_r.copy()
        system.clear_constrained(residual)
        restricted = down[0].T @ residual.reshape(-1, column)
        for field, in_time in enumerate(down[1]):
            values[..., field] = restricted[:, field :: system.fields] @ in_time.T
        self._correction.solve(transposed)
        for field, in_time in enumerate(up[1]):
            restricted[:, field :: system.fields] = values[..., field] @ in_time
        result = up[0] @ restricted
        system.clear_constrained(result)
        y.array_w[:] = result.reshape(-1)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._correction.view(viewer)

    def destroy(self) -> None:
        self._correction.destroy()


class GalerkinLevel(CoarseLevel):
    """R A P for a user's matrix A. Unless the Krylov method is flexible, it is solved by LU."""

    def __init__(
        self, system: AssembledSystem, parts: Partition, options: Options, outer_ksp_type: str
    ) -> None:
        super().__init__(system, parts, options)
        space, comm = self._space, system.vertices.comm
        self._is_free = ~system.is_constrained
        levels, fields = self._in_time.shape[1], system.fields
        on_coarse_levels = self._is_free[:, :: self._ratios[1]].reshape(-1, levels * fields)
        self._is_coarse_free = self._from_fine_vertices(on_coarse_levels).ravel() > 0
        self._unknowns = Distribution(comm, space.vertices.offsets * levels * fields)

        hats = np.array([self._in_time.T] * fields)
        self._interpolating = self._restricting = self._transfer(space.interpolation, hats)
        if self._restriction == "steps":
            fixed_levels = comm.allreduce(self._is_free.sum(axis=0)) == 0
            in_time = time_restrictions(fixed_levels, self._in_time)
            self._restricting = self._transfer(space.interpolation, in_time)
        matrix = self._coarse_matrix(system)
        if self._restriction == "injection":
            self._restricting = self._transfer(self._injection, (hats == 1).astype(float))

        shares_cell = to_petsc(space.interpolation, space.vertices)
        graph = transformed(system.matrices[0], system.vertices, lambda m: m.ptap(shares_cell))
        shares_cell.destroy()
        points = space.coordinates[space.vertices.own]
        coarse = AssembledSystem(matrix, space.vertices, points, [graph], levels, fields)
        matrix.setAttr("spacetime_coarse_level", (coarse, self._parts, Budget(np.inf)))
        is_inexact = outer_ksp_type in FLEXIBLE or options.all_under("coarse_ksp_")
        defaults = COARSE_SOLVE | UNTIL_TOLERANCE if is_inexact else DIRECT_SOLVE
        with agreed_options(comm):
            self._ksp = set_up_solver(matrix, options.prefix + "coarse_", defaults)
        self._matrix, (self._solution, self._rhs) = matrix, matrix.createVecs()

    def _transfer(self, in_space: sp.csr_array, in_time: np.ndarray) -> PETSc.Mat:
        """From the free coarse unknowns to the free fine ones."""
        fields = np.eye(len(in_time))
        column = sum(np.kron(each.T, np.diag(f)) for each, f in zip(in_time, fields, strict=True))
        rows = sp.kron(in_space, sp.coo_array(column), format="csr")
        rows.data *= np.repeat(self._is_free.ravel(), np.diff(rows.indptr))
        rows.data *= self._is_coarse_free[rows.indices]
        rows.eliminate_zeros()
        return to_petsc(rows, self._unknowns)

    def _coarse_matrix(self, system: AssembledSystem) -> PETSc.Mat:
        is_blocked = system.matrix.getType().endswith("baij")
        fine = system.matrix.convert("aij", PETSc.Mat()) if is_blocked else system.matrix
        product = fine.matMult(self._interpolating)
        matrix = self._restricting.transposeMatMult(product)
        unknowns = self._unknowns
        is_given = ~self._is_coarse_free[unknowns.own]
        shape = unknowns.owned, unknowns.size
        units = sp.diags_array(is_given, offsets=unknowns.start, shape=shape, dtype=float)
        identity = to_petsc(units.tocsr(), unknowns)
        matrix.axpy(1, identity)
        for each in (product, identity, *([fine] if is_blocked else [])):
            each.destroy()
        return matrix

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        down, up = self._restricting, self._interpolating
        if transposed:
            down, up = up, down
        down.multTranspose(x, self._rhs)
        (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._rhs, self._solution)
        up.mult(self._solution, y)

    def view(self, viewer: PETSc.Viewer) -> None:
        size, levels = self._space.vertices.size, self._in_time.shape[1]
        viewer.printfASCII(f"coarse level: {size} vertices x {levels} time levels\n")
        viewer.pushASCIITab()
        self._ksp.view(viewer)
        viewer.popASCIITab()

    def destroy(self) -> None:
        self._matrix.setAttr("spacetime_coarse_level", None)  # it holds the matrix itself
        vectors = self._rhs, self._solution
        for each in (self._ksp, self._matrix, self._restricting, self._interpolating, *vectors):
            each.destroy()
