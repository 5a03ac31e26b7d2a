"""The paper's one- and two-level space-time Schwarz preconditioners.

With the one-level method M1 and the coarse correction Q = P Ac^-1 R, two levels apply
y = Q x + M1 (x - A Q x) (Deng, Cai and Zou). The additive form leaves out A Q x.
"""

import numpy as np
from petsc4py import PETSc
from petsctools import PCBase

from ..options import Options
from ..tensor.system import System
from .budget import Budget
from .coarse_levels import FactoredLevel, GalerkinLevel
from .decomposition import Partition, partition
from .extruded import AssembledSystem, extruded_system
from .one_level import VARIANTS, OneLevel
from .subdomain_solvers import SubdomainSolvers

NO_LIMIT = 1e30


class SchwarzPC(PCBase):
    """Overlapping subdomains in space and time, and optionally a coarse level.

    It serves spacetime's own system, and any assembled Firedrake problem in a P1 space, scalar or
    vector, on a mesh extruded in time.

    Options, after ``-schwarz_``:

    ``levels``
        1 (default) or 2.
    ``space_parts``, ``time_parts``
        N_s and N_t. By default time is not split, and there is one subdomain to a rank.
    ``overlap``, ``coarse_overlap``
        In cells, in space and in time (1, 1).
    ``type``
        ``restrict`` (default), ``interpolate`` or ``basic``.
    ``sub_*``, ``coarse_sub_*``
        The subdomain solver (point-block ILU(0)), and what differs on the coarse level.
    ``precision``
        In which plain ILU(k) is stored: ``single``, ``double``, or ``auto`` (default) by its size.
    ``memory``
        The GB, over all ranks, in which plain ILU(k) is kept. The rest is factorised at each use.
    ``coarsen_space``, ``coarsen_time``
        Whole ratios (2, 1). With a ratio of 1 in space, that in time is 2.
    ``restriction``
        ``transpose`` (default), ``injection``, or ``steps``, which sums the rows of short steps.
    ``composition``
        ``multiplicative`` (default) or ``additive``.
    ``coarse_ksp_*``
        The coarse solver (GMRES, tolerance 0.1, at most 4 iterations).
    """

    prefix = "schwarz_"

    def initialize(self, pc: PETSc.PC) -> None:
        with _event("Setup"):
            factored = pc.getOperators()[1].getAttr("spacetime_system")
            self._system = system = factored or extruded_system(pc)
            options, comm = Options(self.full_prefix), system.vertices.comm
            has_two_levels = options.choice("levels", ["1", "2"]) == "2"
            time_parts = options.whole_number("time_parts", 1)
            one_to_a_rank = max(comm.size // time_parts, 1)
            parts = partition(
                system, options.whole_number("space_parts", one_to_a_rank), time_parts
            )
            overlap = options.whole_number("overlap", 1, least=0)
            budget = Budget(1e9 * options.number_between("memory", NO_LIMIT, 0, np.inf) / comm.size)
            # The coarse level comes first: it is much used, and its ratios may be refused.
            self._coarse: FactoredLevel | GalerkinLevel | None = None
            if has_two_levels and factored:
                self._coarse = FactoredLevel(factored, parts, options, budget)
            elif has_two_levels:
                outer = PETSc.Options(self.parent_prefix).getString("ksp_type", "gmres")
                self._coarse = GalerkinLevel(system, parts, options, outer)
            self._fine = _one_level(system, parts, overlap, options, self.full_prefix, budget)
            kept, refused = comm.allreduce(np.array([budget.granted, budget.refused]))
            self.share_not_kept = float(refused / max(kept + refused, 1))
            if has_two_levels:
                self._correction, self._residual = pc.getOperators()[1].createVecs()

    def update(self, pc: PETSc.PC) -> None:
        # An assembled matrix changes in place.
        if pc.getOperators()[1].getAttr("spacetime_system") is not self._system:
            self.destroy(pc)
            self.initialize(pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._coarse is not None:
            with _event("Coarse"):
                self._coarse.apply(x, self._correction, transposed=False)
            if self._coarse.composition == "multiplicative":
                pc.getOperators()[1].mult(self._correction, self._residual)
                self._residual.aypx(-1, x)
                x = self._residual
        with _event("Subdomains"):
            self._fine.apply(x, y)
        if self._coarse is not None:
            y.axpy(1, self._correction)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with _event("Subdomains"):
            self._fine.apply(x, y, transposed=True)
        if self._coarse is None:
            return
        if self._coarse.composition == "multiplicative":
            pc.getOperators()[1].multTranspose(y, self._residual)
            self._residual.aypx(-1, x)
            x = self._residual
        with _event("Coarse"):
            self._coarse.apply(x, self._correction, transposed=True)
        y.axpy(1, self._correction)

    def destroy(self, pc: PETSc.PC) -> None:
        if self.initialized:
            self._fine.destroy()
            if self._coarse is not None:
                self._coarse.destroy()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if viewer is None or viewer.getType() != PETSc.Viewer.Type.ASCII or not self.initialized:
            return
        self._fine.view(viewer)
        if self._coarse is not None:
            viewer.printfASCII(f"{self._coarse}\n")
            self._coarse.view(viewer)


class CoarseSchwarzPC(SchwarzPC):
    """One level on the coarse mesh, with the parts of the fine one."""

    def initialize(self, pc: PETSc.PC) -> None:
        self._system, parts, budget = pc.getOperators()[1].getAttr("spacetime_coarse_level")
        self._coarse = None
        options = Options(self.parent_prefix.removesuffix("coarse_"))
        overlap = options.whole_number("coarse_overlap", 1, least=0)
        self._fine = _one_level(self._system, parts, overlap, options, self.parent_prefix, budget)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._fine.apply(x, y)


def _one_level(
    system: System | AssembledSystem,
    parts: Partition,
    overlap: int,
    options: Options,
    prefix: str,
    budget: Budget,
) -> OneLevel:
    solvers = SubdomainSolvers(system, options, prefix, budget)
    return OneLevel(system, parts, overlap, options.choice("type", VARIANTS), prefix, solvers)


def _event(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(f"Schwarz{name}")
