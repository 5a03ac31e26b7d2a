"""One-level space-time Schwarz, on PETSc's PCASM."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..errors import agreed_options
from ..options import Options
from ..tensor.system import System
from .block_ilu import MOST_FILL, BlockILU
from .budget import Budget
from .decomposition import Partition, Subdomain, own_subdomains
from .subdomain_matrices import block_matrix, subdomain_factors

VARIANTS = ("restrict", "interpolate", "basic")
SUBDOMAIN_SOLVE = {"ksp_type": "preonly", "pc_type": "ilu"}


class OneLevel:
    """The sum over subdomains of extend * solve * restrict.

    "restrict" extends without the overlap, "interpolate" restricts without it, and "basic" keeps
    it in both. PCASM's own variants take the overlap to be whatever another rank owns, which ties
    the subdomains to the ranks. So PCASM runs as "basic", and each subdomain drops its overlap.
    """

    def __init__(
        self,
        system: System,
        parts: Partition,
        overlap: int,
        variant: str,
        prefix: str,
        sub_defaults: Mapping[str, object],
        dtype: type[np.floating],
        budget: Budget,
    ) -> None:
        self._parts, self._overlap, self._variant = parts, overlap, variant
        self._comm = comm = system.vertices.comm
        subdomains = own_subdomains(system, parts, overlap)
        self._sizes = comm.allgather([each.is_core.size * system.fields for each in subdomains])
        factors = subdomain_factors(system, subdomains)
        fill = _fill_of_plain_ilu(sub_defaults, prefix + "sub_")
        own_ilu = None if fill is None else BlockILU(system, fill, dtype, budget)

        # PCASM would cut its matrices out of a global one. It gets an empty one to cut from, and
        # then the real subdomain matrices in place of the empty pieces.
        self._asm = asm = PETSc.PC().create(comm)
        asm.setType("asm")
        asm.setOptionsPrefix(prefix)
        asm.setOperators(_empty_matrix(system.sizes, comm))
        asm.setASMType(PETSc.PC.ASMType.BASIC)
        asm.setASMSortIndices(False)
        # PCASM needs a subdomain on every rank, if only an empty one.
        unknowns = [each.unknowns(system) for each in subdomains] or [np.zeros(0)]
        asm.setASMLocalSubdomains(len(unknowns), list(map(_index_set, unknowns)))

        options = OptionsManager(dict(sub_defaults), prefix + "sub_")
        with options.inserted_options(), agreed_options(comm):
            asm.setUp()
            solvers = asm.getASMSubKSP()
            if not subdomains:
                solvers[0].setType("preonly")
                solvers[0].getPC().setType("none")
            for ksp, own in zip(solvers, factors, strict=False):
                if own_ilu is None:
                    _factorise(ksp, block_matrix(system, own))
                else:
                    ksp.getPC().setType("python")
                    ksp.getPC().setPythonContext(own_ilu(own))
                self._drop_overlap(ksp, own.subdomain, system.fields)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._asm.apply(x, y)

    def destroy(self) -> None:
        self._asm.destroy()

    def view(self, viewer: PETSc.Viewer) -> None:
        counts, sizes = list(map(len, self._sizes)), np.concatenate(self._sizes)
        viewer.printfASCII(f"{self._parts}\n")
        viewer.printfASCII(f"type {self._variant}, overlap {self._overlap} in space and in time\n")
        viewer.printfASCII(
            f"{min(counts)} to {max(counts)} subdomains on a rank, "
            f"of {sizes.min():.0f} to {sizes.max():.0f} unknowns\n"
        )
        viewer.pushASCIITab()
        self._asm.view(viewer)
        viewer.popASCIITab()

    def _drop_overlap(self, ksp: PETSc.KSP, subdomain: Subdomain, fields: int) -> None:
        overlap = np.flatnonzero(~subdomain.is_core)

        def drop(vector: PETSc.Vec) -> None:
            vector.array.reshape(-1, fields)[overlap] = 0

        if self._variant == "restrict":
            ksp.setPostSolve(lambda _, rhs, solution: drop(solution))
        elif self._variant == "interpolate":
            ksp.setPreSolve(lambda _, rhs, solution: drop(rhs))


def _fill_of_plain_ilu(defaults: Mapping[str, object], prefix: str) -> int | None:
    """None if the options ask for more than ILU(k). Only PETSc's own solvers know the others."""
    options = {**defaults, **Options(prefix).all_under("")}
    fill = str(options.pop("pc_factor_levels", 0))
    is_plain = options == SUBDOMAIN_SOLVE and fill.isdecimal() and int(fill) <= MOST_FILL
    return int(fill) if is_plain else None


def _factorise(ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
    empty = ksp.getOperators()[0]
    matrix.setOptionsPrefix(ksp.getOptionsPrefix())
    ksp.setOperators(matrix)
    ksp.setUp()
    pc = ksp.getPC()
    # The factors are all that is needed from here on, and the matrix is as large as they are.
    if ksp.getType() == "preonly" and pc.getType() in ("ilu", "lu"):
        pc.setReusePreconditioner(True)
        ksp.setOperators(empty)
    matrix.destroy()


def _empty_matrix(sizes: tuple[int, int], comm: PETSc.Comm) -> PETSc.Mat:
    matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=(0, 0), comm=comm)
    matrix.assemble()
    return matrix


def _index_set(numbers: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
