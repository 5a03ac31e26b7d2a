"""The paper's one- and two-level space-time Schwarz preconditioners."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from petsctools import PCBase

from ..coarse_correction import INEXACT_SOLVE, CoarseCorrection
from ..galerkin import galerkin_system
from ..options import Options
from ..pins import coarse_pins
from ..tensor.matrix import tensor_matrix
from ..tensor.system import System, at_coarse_vertices
from .budget import Budget
from .decomposition import Partition, partition
from .nested import nested_space, time_interpolation, time_restrictions, with_longer_steps
from .one_level import SUBDOMAIN_SOLVE, VARIANTS, OneLevel

# Below this many unknowns, the factors are too small for their memory to matter.
FEWEST_FOR_SINGLE = 100_000
NO_LIMIT = 1e30
COARSE_SOLVE = INEXACT_SOLVE | {
    "ksp_type": "gmres",
    "pc_type": "python",
    "pc_python_type": f"{__name__}.CoarseSchwarzPC",
}


class SchwarzPC(PCBase):
    """Overlapping subdomains in space and time, and optionally a coarse level.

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
        Whole ratios (2, 2).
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
            self._system = system = System.behind(pc)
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
            self._coarse = _CoarseLevel(system, parts, options, budget) if has_two_levels else None
            self._fine = _one_level(system, parts, overlap, options, self.full_prefix, budget)
            kept, refused = comm.allreduce(np.array([budget.granted, budget.refused]))
            self.share_not_kept = float(refused / max(kept + refused, 1))
            self._correction, self._residual = system.create_vector(), system.create_vector()

    def update(self, pc: PETSc.PC) -> None:
        if System.behind(pc) is not self._system:
            self.initialize(pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._coarse is not None:
            with _event("Coarse"):
                self._coarse.apply(x, self._correction)
            if self._coarse.composition == "multiplicative":
                pc.getOperators()[1].mult(self._correction, self._residual)
                self._residual.aypx(-1, x)
                x = self._residual
        with _event("Subdomains"):
            self._fine.apply(x, y)
        if self._coarse is not None:
            y.axpy(1, self._correction)

    def destroy(self, pc: PETSc.PC) -> None:
        if self.initialized:
            self._fine.destroy()
            if self._coarse is not None:
                self._coarse.correction.destroy()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if viewer is None or viewer.getType() != PETSc.Viewer.Type.ASCII or not self.initialized:
            return
        self._fine.view(viewer)
        if self._coarse is not None:
            viewer.printfASCII(f"{self._coarse}\n")
            self._coarse.correction.view(viewer)


class CoarseSchwarzPC(SchwarzPC):
    """One level on the coarse mesh, with the parts of the fine one."""

    def initialize(self, pc: PETSc.PC) -> None:
        self._system, self._coarse = System.behind(pc), None
        parts, budget = pc.getOperators()[1].getAttr("spacetime_fine_level")
        options = Options(self.parent_prefix.removesuffix("coarse_"))
        overlap = options.whole_number("coarse_overlap", 1, least=0)
        self._fine = _one_level(self._system, parts, overlap, options, self.parent_prefix, budget)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._fine.apply(x, y)


def _one_level(
    system: System, parts: Partition, overlap: int, options: Options, prefix: str, budget: Budget
) -> OneLevel:
    sub_defaults = SUBDOMAIN_SOLVE | options.all_under("sub_")
    if sub_defaults["pc_type"] == "lu":
        # PETSc would keep a block matrix's own order, in which a full factorisation fills in.
        sub_defaults.setdefault("pc_factor_mat_ordering_type", "nd")
    precision = options.choice("precision", ["auto", "single", "double"])
    is_single = precision == "single" or (
        precision == "auto" and system.sizes[1] >= FEWEST_FOR_SINGLE
    )
    variant, dtype = options.choice("type", VARIANTS), np.float32 if is_single else np.float64
    return OneLevel(system, parts, overlap, variant, prefix, sub_defaults, dtype, budget)


class _CoarseLevel:
    """Interpolation * inexact coarse solve * restriction."""

    def __init__(self, system: System, parts: Partition, options: Options, budget: Budget) -> None:
        self._system = system
        self.composition = options.choice("composition", ["multiplicative", "additive"])
        self._restriction = options.choice("restriction", ["transpose", "injection", "steps"])
        self._ratios = [options.whole_number(f"coarsen_{axis}", 2) for axis in ("space", "time")]
        in_space, in_time = self._ratios
        self._in_time = time_interpolation(system.levels, in_time, f"-{options.prefix}coarsen_time")
        space = nested_space(system, in_space, f"-{options.prefix}coarsen_space")
        pins = coarse_pins(system, space.interpolation, space.vertices)
        pins = pins and replace(pins, freedom=pins.freedom > 0.1)  # the subdomains know no degrees
        coarse = replace(galerkin_system(system, space), pins=pins)
        coarse = with_longer_steps(coarse, self._in_time)

        own_parts = at_coarse_vertices(space.interpolation).T @ parts.of_vertex[system.vertices.own]
        coarse_parts = replace(
            parts,
            of_vertex=system.vertices.comm.allreduce(own_parts).astype(int),
            of_level=parts.of_level[::in_time],
        )

        def create_matrix(coarse: System) -> PETSc.Mat:
            matrix = tensor_matrix(coarse)
            matrix.setAttr("spacetime_fine_level", (coarse_parts, budget))
            return matrix

        self.correction = CoarseCorrection(
            coarse,
            space.interpolation,
            system.vertices.comm.size,
            create_matrix,
            options.prefix + "coarse_",
            COARSE_SOLVE,
        )
        self._from_space = self.correction.interpolation
        self._from_time = np.array([self._in_time.T] * system.fields)
        if self._restriction == "injection":
            self._from_space = at_coarse_vertices(self._from_space)
            self._from_time = (self._from_time == 1).astype(float)
        elif self._restriction == "steps":
            self._from_time = time_restrictions(system, self._in_time)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system, values = self._system, self.correction.values
        column = system.levels * system.fields
        residual = x.array_r.copy()
        system.clear_constrained(residual)
        restricted = self._from_space.T @ residual.reshape(-1, column)
        for field, in_time in enumerate(self._from_time):
            values[..., field] = restricted[:, field :: system.fields] @ in_time.T
        self.correction.solve()
        result = self.correction.interpolation @ (self._in_time @ values).reshape(-1, column)
        system.clear_constrained(result)
        y.array_w[:] = result.reshape(-1)

    def __str__(self) -> str:
        return (
            f"two levels, {self.composition}; coarsened by {self._ratios[0]} in space and "
            f"{self._ratios[1]} in time; restriction by {self._restriction}"
        )


def _event(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(f"Schwarz{name}")
