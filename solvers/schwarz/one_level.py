"""One-level space-time Schwarz: the sum over subdomains of extend * solve * restrict.

"restrict" extends without the overlap, "interpolate" restricts without it, and "basic" keeps it in
both.

M1 = sum_i E_i A_i^-1 R_i, where A_i is the system on subdomain i with its overlap (Deng, Cai and
Zou). The restricted form is that of Cai and Sarkis (SIAM J. Sci. Comput. 21, 1999).
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from ..errors import agreed_options
from ..tensor.compiler import Struct
from ..tensor.distribution import Distribution, Halo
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


class Reach:
    """A rank's part of a vector, and then the other ranks' nodes that lie in its subdomains.

    A node is a vertex at one level. Without `with_overlap`, only the subdomains' cores count.
    """

    def __init__(self, system: System, subdomains: Sequence[Subdomain], with_overlap: bool) -> None:
        self.with_overlap, vertices = with_overlap, system.vertices
        masks = [each.is_core | with_overlap for each in subdomains]
        nodes = [each.nodes(system) for each in subdomains]
        read = np.concatenate([np.zeros(0, int), *map(np.extract, masks, nodes)])
        halo = Halo(Distribution(vertices.comm, vertices.offsets * system.levels), read)
        self.places = []
        for each, mask, numbers in zip(subdomains, masks, nodes, strict=True):
            # A vertex's levels follow one another, so the first that is read places them all.
            first = mask.any(axis=1).argmax()
            firsts = halo.localise(numbers[first]).astype(np.int64) - first
            self.places.append(Struct(*mask.T.shape, firsts, each.is_core))
        self.values = np.zeros(halo.size * system.fields)
        self.vector = PETSc.Vec().createGhostWithArray(
            halo.ghosts.astype(PETSc.IntType),
            self.values,
            system.sizes,
            system.fields,
            vertices.comm,
        )


class ByOwnIlu:
    """The subdomains' solves by `BlockILU`. PCASM would index each unknown, several times over."""

    def __init__(
        self, system: System, subdomains: Sequence[Subdomain], variant: str, ilu: BlockILU
    ) -> None:
        self._ilu, self._factorised = ilu, list(map(ilu, subdomain_factors(system, subdomains)))
        self._restriction = Reach(system, subdomains, with_overlap=variant != "interpolate")
        self._extension = Reach(system, subdomains, with_overlap=variant != "restrict")
        largest = max((each.is_core.size for each in subdomains), default=0)
        self._part = np.zeros((largest, system.fields))

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        loads, sums, call = self._restriction, self._extension, self._ilu.kernels.call
        if transposed:
            loads, sums = sums, loads
        loads.vector.array_w[:], sums.values[:] = x.array_r, 0
        loads.vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        for number, factorised in enumerate(self._factorised):
            call("gather", loads.places[number], loads.with_overlap, loads.values, self._part)
            factorised.solve(self._part, transposed)
            call("add_to_whole", sums.places[number], sums.with_overlap, self._part, sums.values)
        sums.vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        y.array_w[:] = sums.vector.array_r

    def destroy(self) -> None:
        self._restriction.vector.destroy()
        self._extension.vector.destroy()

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
