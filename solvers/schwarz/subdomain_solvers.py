"""Which solver the subdomains get, and the matrices for those of PETSc."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..errors import OptionError
from ..options import Options
from ..tensor.system import System
from .block_ilu import MOST_FILL, BlockILU
from .budget import Budget
from .decomposition import Subdomain
from .extruded import AssembledSystem
from .subdomain_matrices import block_matrix, cut_out, subdomain_factors

SUBDOMAIN_SOLVE = {"ksp_type": "preonly", "pc_type": "ilu"}
# Below this many unknowns, the factors are too small for their memory to matter.
FEWEST_FOR_SINGLE = 100_000


class SubdomainSolvers:
    """`options` are the preconditioner's, and `prefix` is that of this level."""

    def __init__(
        self, system: System | AssembledSystem, options: Options, prefix: str, budget: Budget
    ) -> None:
        self._system, self._budget, self.prefix = system, budget, prefix + "sub_"
        self.defaults: dict[str, object] = {**SUBDOMAIN_SOLVE, **options.all_under("sub_")}
        if self.defaults["pc_type"] == "lu":
            # PETSc would keep a block matrix's own order, in which a full factorisation fills in.
            self.defaults.setdefault("pc_factor_mat_ordering_type", "nd")
        precision = options.choice("precision", ["auto", "single", "double"])
        if isinstance(system, AssembledSystem) and (precision == "single" or "memory" in options):
            raise OptionError(
                f"-{options.prefix}precision single and -{options.prefix}memory need the Kronecker "
                "factors of spacetime's own system. PETSc factorises a form of your own, in double "
                "precision."
            )
        is_large = precision == "auto" and system.sizes[1] >= FEWEST_FOR_SINGLE
        self._dtype = np.float32 if precision == "single" or is_large else np.float64

    def for_each(self, subdomains: Sequence[Subdomain]) -> Iterator[Callable[[PETSc.KSP], None]]:
        """What sets up PETSc's solver of each. This call is collective, and those are not."""
        system = self._system
        if isinstance(system, AssembledSystem):
            return (partial(_factorise, matrix) for matrix in cut_out(system, subdomains))
        factors = subdomain_factors(system, subdomains)
        return (partial(_factorise, block_matrix(system, own)) for own in factors)

    def plain_ilu(self) -> BlockILU | None:
        """Ours, if the options ask for no more, and the system has Kronecker factors."""
        fill = _fill_of_plain_ilu(self.defaults, self.prefix)
        if isinstance(self._system, AssembledSystem) or fill is None:
            return None
        return BlockILU(self._system, fill, self._dtype, self._budget)


def _fill_of_plain_ilu(defaults: Mapping[str, object], prefix: str) -> int | None:
    """None if the options ask for more than ILU(k). Only PETSc's own solvers know the others."""
    options = {**defaults, **Options(prefix).all_under("")}
    fill = str(options.pop("pc_factor_levels", 0))
    is_plain = options == SUBDOMAIN_SOLVE and fill.isdecimal() and int(fill) <= MOST_FILL
    return int(fill) if is_plain else None


def _factorise(matrix: PETSc.Mat, ksp: PETSc.KSP) -> None:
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
