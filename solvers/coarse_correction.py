"""The coarse solve of a two-level method, on as few ranks as suit its size."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from petsctools import OptionsManager

from .errors import agreed_options
from .tensor.distribution import Halo
from .tensor.system import System

# The paper's inexact coarse solve.
INEXACT_SOLVE = {
    "ksp_pc_side": "right",
    "ksp_rtol": 0.1,
    "ksp_max_it": 4,
    "ksp_gmres_restart": 4,
}


class CoarseCorrection:
    """Solves the coarse system for the sum of all ranks' restricted residuals.

    A rank restricts into `values`, which has a column for each coarse vertex that its own rows of
    `interpolation` touch, calls `solve`, and prolongs from `values`. The coarse vertices must all
    belong to the first `ranks` ranks; the others take no part in the solve.
    """

    def __init__(
        self,
        coarse: System,
        interpolation: sp.csr_array,
        ranks: int,
        create_matrix: Callable[[System], PETSc.Mat],
        prefix: str,
        defaults: Mapping[str, object],
    ) -> None:
        self.system, self.ranks = coarse, ranks
        halo = Halo(coarse.vertices, interpolation.indices)
        self.interpolation = halo.localise_columns(interpolation)
        self.values = np.zeros((halo.size, coarse.levels, coarse.fields))
        self._shared = PETSc.Vec().createGhostWithArray(
            halo.ghosts.astype(PETSc.IntType),
            self.values.reshape(-1),
            coarse.sizes,
            bsize=coarse.levels * coarse.fields,
            comm=coarse.vertices.comm,
        )
        self.ksp: PETSc.KSP | None = None
        vertices = coarse.vertices.on_first(ranks)
        with agreed_options(coarse.vertices.comm):
            if vertices is not None:
                system = replace(coarse, vertices=vertices)
                self._rhs = system.create_vector(self.values[: vertices.owned])
                self._solution = system.create_vector()
                self._matrix = create_matrix(system)
                self.ksp = set_up_solver(self._matrix, prefix, defaults)

    def solve(self, transposed: bool = False) -> None:
        self._shared.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        if self.ksp is not None:
            owned = self.values[: self.system.vertices.owned].reshape(-1)
            self.system.clear_constrained(owned)
            self._rhs.stateIncrease()
            (self.ksp.solveTranspose if transposed else self.ksp.solve)(self._rhs, self._solution)
            owned[:] = self._solution.array_r
        self._shared.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def destroy(self) -> None:
        """In parallel, PETSc would keep what is merely dropped."""
        if self.ksp is not None:
            for each in (self.ksp, self._matrix, self._rhs, self._solution):
                each.destroy()
        self._shared.destroy()

    def view(self, viewer: PETSc.Viewer) -> None:
        system = self.system
        viewer.printfASCII(
            f"coarse level: {system.vertices.size} vertices x {system.levels} time levels, "
            f"on {self.ranks} of {system.vertices.comm.size} ranks\n"
        )
        viewer.pushASCIITab()
        if self.ranks == system.vertices.comm.size and self.ksp is not None:
            self.ksp.view(viewer)
        else:
            subviewer = viewer.getSubViewer(self.ksp.comm if self.ksp else PETSc.COMM_SELF)
            if self.ksp is not None:
                self.ksp.view(subviewer)
            viewer.restoreSubViewer(subviewer)
            viewer.flush()
        viewer.popASCIITab()


def set_up_solver(matrix: PETSc.Mat, prefix: str, defaults: Mapping[str, object]) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    options = OptionsManager(dict(defaults), prefix)
    options.set_from_options(ksp)
    with options.inserted_options():
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
    return ksp
