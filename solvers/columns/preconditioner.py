"""The preconditioner for many sensors: multilevel Schwarz with one time column to a subdomain.

A sweep makes x_i += d_i A_ii^-1 (b - A x)_i for each vertex i in turn, where A_ii is block
tridiagonal in time and d_i a damping. Between sweeps comes x += P Ac^-1 P^T (b - A x), with
Ac = P^T A P. It is the method of Deng, Cai and Zou with the changes that docs/method.md lists.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from petsctools import PCBase

from ..active_set import coarse_active_set
from ..coarse_correction import INEXACT_SOLVE, CoarseCorrection
from ..galerkin import galerkin_system
from ..grids import find_grid, grid_space, planes_to_keep
from ..options import Options
from ..tensor.compiler import Struct
from ..tensor.explicit import explicit_matrix
from ..tensor.matrix import tensor_matrix
from ..tensor.packing import PackedSystem, pack_layout
from ..tensor.system import CoarseSpace, System
from .aggregation import aggregation_space
from .damping import damping_factors, sweep_count
from .sweeps import ColumnSweeps

PRECISIONS: dict[str, type[np.floating]] = {"single": np.float32, "double": np.float64}

RECURSIVE_SOLVE = INEXACT_SOLVE | {
    "ksp_type": "fgmres",
    "pc_type": "python",
    "pc_python_type": f"{__name__}.CoarseColumnSchwarzPC",
}
# As good for the two iterations that it mostly takes, with a third of the vectors.
LEAN_SOLVE = {"ksp_type": "gcr", "ksp_gcr_restart": 2}
LAST_ITERATED = "the vertices of the last level that iterates"
DIRECT_SOLVE: dict[str, object] = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


class ColumnSchwarzPC(PCBase):
    """Sweeps forward over the vertices, corrects on a coarser mesh, and sweeps backward.

    A subdomain is one vertex over all time, solved exactly. Only space is coarsened. The coarse
    system gets a few Krylov iterations with this same method, down to a direct solve, so the outer
    Krylov method must be flexible.

    Options, after ``-columns_``:

    ``sweeps``, ``damping``
        Sweeps before, and again after, the coarse correction (2, or 4 in strong convection), and
        their damping. By default that falls from 1, vertex by vertex, as the fields couple more
        strongly or the rows are less symmetric.
    ``coarse_sweeps``, ``coarse_damping``
        The same on all coarser levels.
    ``coarse_ksp_*``
        The solver on coarser levels (tolerance 0.1, at most 4 iterations). It is GCR(2), or FGMRES
        if any of these is given. A level that is not much smaller than the last takes fewer.
    ``coarsening``
        ``auto`` (default) halves a grid and aggregates any other mesh; ``aggregation`` always does.
    ``aggregation_*``
        Options for the PCGAMG that forms the aggregates.
    ``direct_vertices``, ``direct_ksp_*``, ``direct_pc_*``
        The most vertices that are solved directly (27), and that solver (LU by MUMPS).
    ``vertices_per_rank``
        A coarse level runs on as many ranks as get this many vertices each (50).
    ``precision``
        ``single`` (default) or ``double``. The solution's accuracy does not depend on it.
    """

    prefix = "columns_"

    def initialize(self, pc: PETSc.PC) -> None:
        with _event("Setup"):
            system = System.behind(pc)
            own, shared = Options(self._own_prefix()), Options(self._shared_prefix())
            self._precision = shared.choice("precision", list(PRECISIONS))
            self._sweep_count = own.whole_number("sweeps", sweep_count(system))
            damping = _damping(system, own, is_coarse=own.prefix != shared.prefix)
            self._least_damping = system.vertices.comm.allreduce(damping.min(initial=2), MPI.MIN)

            self._packed = packed = PackedSystem(system, PRECISIONS[self._precision])
            self._sweeps = ColumnSweeps(packed, damping)
            self.rhs = packed.create_columns(system.vertices.owned)
            self._x = packed.create_columns(packed.halo.size)

            self._coarse = _coarse_correction(system, shared, PRECISIONS[self._precision])
            rows = self._coarse.interpolation
            self._transfer = Struct(
                rows.indptr.astype(np.int32),
                rows.indices.astype(np.int32),
                rows.data.astype(packed.kernels.dtype),
                0 if system.active_set is None else packed.kernels.padded(system.responses),
            )
            self._coarse_columns = packed.create_columns(rows.shape[1])
            none_fixed = np.zeros((rows.shape[1], system.fields), bool)
            self._coarse_layout = pack_layout(
                packed.kernels, len(none_fixed), none_fixed, system.fixed_levels
            )

    def update(self, pc: PETSc.PC) -> None:
        if System.behind(pc) is not self._packed.system:
            self.initialize(pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        kernels, layout = self._packed.kernels, self._packed.layout
        kernels.call("load", layout, x.array_r, self.rhs)
        self._cycle()
        kernels.call("store", layout, self._x, x.array_r, y.array_w)

    def improve(self, x: PETSc.Vec, scale: float) -> None:
        """x += scale * a * s, for s the cycle's answer to `rhs` and a = argmin |rhs - a A s|."""
        packed, sums = self._packed, np.zeros(2)
        self._cycle()
        packed.halo.exchange(self._x)
        packed.kernels.call("step_products", self._sweeps.operator, self.rhs, self._x, sums)
        packed.log_products(1)
        mixed, square = packed.system.vertices.comm.allreduce(sums)
        if square:
            length = float(scale * mixed / square)
            packed.kernels.call("advance", packed.layout, length, self._x, x.array_w)

    def _cycle(self) -> None:
        for count in range(self._sweep_count):
            self._sweep(backward=False, from_zero=count == 0)
            self._packed.halo.exchange(self._x)
        self._correct()
        for _ in range(self._sweep_count):
            self._packed.halo.exchange(self._x)
            self._sweep(backward=True)
        self._packed.log_products(2 * self._sweep_count + 1)

    def destroy(self, pc: PETSc.PC) -> None:
        if self.initialized:
            self._coarse.destroy()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if viewer is None or viewer.getType() != PETSc.Viewer.Type.ASCII or not self.initialized:
            return
        system = self._packed.system
        viewer.printfASCII(
            f"{system.vertices.size} time columns of {system.levels} levels; "
            f"{self._sweep_count} sweep(s) each way, "
            f"damping factors from {self._least_damping:.2f}, in {self._precision} precision\n"
        )
        self._coarse.view(viewer)

    def _own_prefix(self) -> str:
        return self.full_prefix

    def _shared_prefix(self) -> str:
        return self.full_prefix

    def _sweep(self, backward: bool, from_zero: bool = False) -> None:
        with _event("Sweep"):
            self._sweeps.relax(self.rhs, self._x, backward, from_zero)

    def _correct(self) -> None:
        packed, columns, values = self._packed, self._coarse_columns, self._coarse.values
        call, operator = packed.kernels.call, self._sweeps.operator
        with _event("Restrict"):
            columns.fill(0)
            call("restrict_residual", operator, self._transfer, self.rhs, self._x, columns)
            call("store", self._coarse_layout, columns, None, values)
        self._coarse.solve()
        with _event("Prolong"):
            call("load", self._coarse_layout, values, columns)
            call("prolong", packed.layout, self._transfer, columns, self._x)


class CoarseColumnSchwarzPC(ColumnSchwarzPC):
    """The same on a coarse level. All coarse levels share one set of options."""

    def _own_prefix(self) -> str:
        return self.parent_prefix

    def _shared_prefix(self) -> str:
        return self.parent_prefix.removesuffix("coarse_")


def _damping(system: System, options: Options, is_coarse: bool) -> np.ndarray:
    """Each owned vertex's damping factor."""
    if "damping" in options:
        return np.full(system.vertices.owned, options.number_between("damping", 1, 0, 2))
    return damping_factors(system, is_coarse)


def _coarse_correction(
    system: System, options: Options, dtype: type[np.floating]
) -> CoarseCorrection:
    direct_vertices = options.whole_number("direct_vertices", 27, least=8)
    vertices_per_rank = options.whole_number("vertices_per_rank", 50)
    coarsening = options.choice("coarsening", ["auto", "aggregation"])

    key = (__name__, options.prefix, direct_vertices, vertices_per_rank, coarsening)
    if key not in system.reusable:
        space = _coarse_space(system, coarsening == "auto", options.prefix)
        size, comm = space.vertices.size, space.vertices.comm
        is_last = size <= direct_vertices or size == system.vertices.size
        ranks = 1 if is_last else min(max(size // vertices_per_rank, 1), comm.size)
        coarse = galerkin_system(system, replace(space, vertices=space.vertices.merged_onto(ranks)))
        last_iterated = system.reusable.get(LAST_ITERATED, system.vertices.size)
        most = last_iterated // size
        coarse.reusable[LAST_ITERATED] = size if most > 1 else last_iterated
        system.reusable[key] = coarse, space.interpolation, ranks, is_last, most
    coarse, interpolation, ranks, is_last, most = system.reusable[key]

    pairs = zip(coarse.terms, system.terms, strict=True)
    terms = [replace(term, bands=fine.bands) for term, fine in pairs]
    coarse = replace(
        coarse, terms=terms, active_set=coarse_active_set(system, interpolation, coarse.vertices)
    )
    solver: tuple[Any, str, dict[str, object]]
    if is_last:
        solver = (explicit_matrix, options.prefix + "direct_", DIRECT_SOLVE)
    else:
        is_lean = not options.all_under("coarse_ksp_")
        defaults = RECURSIVE_SOLVE | (LEAN_SOLVE if is_lean else {})
        solver = (partial(tensor_matrix, dtype=dtype), options.prefix + "coarse_", defaults)
    correction = CoarseCorrection(coarse, interpolation, ranks, *solver)
    if not is_last and correction.ksp is not None and correction.ksp.type == "gcr":
        _limit_iterations(correction.ksp, most)
    return correction


def _limit_iterations(ksp: PETSc.KSP, most: int) -> None:
    """To the factor by which a level is smaller than the last one that iterates. Otherwise, as
    where one axis is coarsened at a time, each level would cost more than the last.

    Options cannot say this, since all coarse levels share them.
    """
    if most > 1:
        ksp.max_it = min(ksp.max_it, most)
    else:
        ksp.setType("preonly")  # one Krylov step would scale the cycle down, and can stall


def _coarse_space(system: System, may_use_grid: bool, prefix: str) -> CoarseSpace:
    grid = find_grid(system.vertices, system.coordinates) if may_use_grid else None
    if grid is None:
        return aggregation_space(system, prefix + "aggregation_")
    return grid_space(system.vertices, grid, planes_to_keep(grid))


def _event(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(f"Columns{name}")
