"""One-level space-time Schwarz: the sum over subdomains of extend * solve * restrict.

"restrict" extends without the overlap, "interpolate" restricts without it, and "basic" keeps it in
both.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..errors import agreed_options
from ..tensor.compiler import Record
from ..tensor.distribution import Halo
from ..tensor.system import System
from .block_ilu import BlockILU
from .decomposition import Partition, SpaceTimeSystem, Subdomain, own_subdomains
from .subdomain_matrices import subdomain_factors
from .subdomain_solvers import SubdomainSolvers

VARIANTS = ("restrict", "interpolate", "basic")


class OneLevel:
    def __init__(
        self,
        system: SpaceTimeSystem,
        parts: Partition,
        overlap: int,
        variant: str,
        prefix: str,
        solvers: SubdomainSolvers,
    ) -> None:
        self._parts, self._overlap, self._variant = parts, overlap, variant
        subdomains = own_subdomains(system, parts, overlap)
        sizes = [each.is_core.size * system.fields for each in subdomains]
        self._sizes = system.vertices.comm.allgather(sizes)
        self._sum: ByOwnIlu | ByPetsc
        if isinstance(system, System) and (ilu := solvers.plain_ilu()):
            self._sum = ByOwnIlu(system, subdomains, variant, ilu)
        else:
            self._sum = ByPetsc(system, subdomains, variant, prefix, solvers)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        self._sum.apply(x, y, transposed)

    def destroy(self) -> None:
        self._sum.destroy()

    def view(self, viewer: PETSc.Viewer) -> None:
        counts, sizes = list(map(len, self._sizes)), np.concatenate(self._sizes)
        viewer.printfASCII(f"{self._parts}\n")
        viewer.printfASCII(f"type {self._variant}, overlap {self._overlap} in space and in time\n")
        viewer.printfASCII(
            f"{min(counts)} to {max(counts)} subdomains on a rank, "
            f"of {sizes.min():.0f} to {sizes.max():.0f} unknowns\n"
        )
        viewer.pushASCIITab()
        self._sum.view(viewer)
        viewer.popASCIITab()


class ByOwnIlu:
    """Ranks exchange whole columns in time. PCASM would index each unknown, several times over."""

    def __init__(
        self, system: System, subdomains: Sequence[Subdomain], variant: str, ilu: BlockILU
    ) -> None:
        self._variant, self._ilu = variant, ilu
        self._factorised = list(map(ilu, subdomain_factors(system, subdomains)))
        read = np.concatenate([np.zeros(0, int), *(each.vertices for each in subdomains)])
        halo, column = Halo(system.vertices, read), system.levels * system.fields
        self._places = [
            Record(
                *each.is_core.T.shape,
                halo.localise(each.vertices).astype(np.int64) * system.levels + each.levels[0],
                each.is_core,
            )
            for each in subdomains
        ]
        self._part = np.zeros(
            (max([0, *(each.is_core.size for each in subdomains)]), system.fields)
        )
        self._wholes = np.zeros((2, halo.size * column))
        ghosts, comm = halo.ghosts.astype(PETSc.IntType), system.vertices.comm
        self._vectors = [
            PETSc.Vec().createGhostWithArray(ghosts, each, system.sizes, column, comm)
            for each in self._wholes
        ]

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        (loads, sums), (rhs, solution), call = self._wholes, self._vectors, self._ilu.kernels.call
        rhs.array_w[:], sums[:] = x.array_r, 0
        rhs.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        keeps = self._variant != "interpolate", self._variant != "restrict"
        before, after = keeps[::-1] if transposed else keeps
        for places, factorised in zip(self._places, self._factorised, strict=True):
            call("gather", places, before, loads, self._part)
            factorised.solve(self._part, transposed)
            call("add_to_whole", places, after, self._part, sums)
        solution.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        y.array_w[:] = solution.array_r

    def destroy(self) -> None:
        for vector in self._vectors:
            vector.destroy()

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self._ilu}\n")


class ByPetsc:
    """PCASM's own variants take the overlap to be whatever another rank owns, which ties the
    subdomains to the ranks. So it runs as "basic", and each subdomain drops its overlap."""

    def __init__(
        self,
        system: SpaceTimeSystem,
        subdomains: Sequence[Subdomain],
        variant: str,
        prefix: str,
        solvers: SubdomainSolvers,
    ) -> None:
        self._variant, comm = variant, system.vertices.comm
        set_ups, self._is_transposed = solvers.for_each(subdomains), False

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

        options = OptionsManager(dict(solvers.defaults), solvers.prefix)
        with options.inserted_options(), agreed_options(comm):
            asm.setUp()
            ksps = asm.getASMSubKSP()
            if not subdomains:
                ksps[0].setType("preonly")
                ksps[0].getPC().setType("none")
            for ksp, subdomain, set_up in zip(ksps, subdomains, set_ups, strict=False):
                set_up(ksp)
                self._drop_overlap(ksp, subdomain, system.fields)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        self._is_transposed = transposed
        (self._asm.applyTranspose if transposed else self._asm.apply)(x, y)

    def destroy(self) -> None:
        self._asm.destroy()

    def view(self, viewer: PETSc.Viewer) -> None:
        self._asm.view(viewer)

    def _drop_overlap(self, ksp: PETSc.KSP, subdomain: Subdomain, fields: int) -> None:
        overlap = np.flatnonzero(~subdomain.is_core)

        def drop(vector: PETSc.Vec, is_solution: bool) -> None:
            if is_solution == ((self._variant == "restrict") != self._is_transposed):
                vector.array.reshape(-1, fields)[overlap] = 0

        if self._variant != "basic":
            ksp.setPreSolve(lambda _, rhs, solution: drop(rhs, False))
            ksp.setPostSolve(lambda _, rhs, solution: drop(solution, True))


def _empty_matrix(sizes: tuple[int, int], comm: PETSc.Comm) -> PETSc.Mat:
    matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=(0, 0), comm=comm)
    matrix.assemble()
    return matrix


def _index_set(numbers: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
