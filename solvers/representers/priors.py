"""The inverses of the penalties, which are the covariances of a Gaussian prior."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from ..tensor.panels import Factors
from ..tensor.system import System, tridiagonal
from .blocks import Blocks
from .marching import in_time, terms_between, weighted_sum

# Shifts are powers of this, so that all weights share them. So many neighbours stand for a value.
SHIFT_RATIO, NEIGHBOURS = 5.0, 4
# A constant, which a penalty on the gradient leaves free, costs this share of the slowest wave.
CONSTANT_SHARE = 0.01
# Of the matrix's largest eigenvalue: a smaller shift would be lost in rounding.
LEAST_SHIFT = 1e-13


class Shifted(NamedTuple):
    """The system's matrices `shift` * mass + stiffness, among one field's free vertices."""

    field: int
    mass: int
    stiffness: int
    shift: float

    def factors(self, blocks: Blocks) -> Factors:
        if self not in blocks.kept:
            parts = [blocks.cut(k, self.field, self.field) for k in (self.mass, self.stiffness)]
            blocks.kept[self] = Factors(weighted_sum([self.shift, 1.0], parts))
        return blocks.kept[self]


class SourcePrior:
    """Nearly the inverse of R = M x T_1 + K x T_2, with M and K in space and T in time.

    With T_1 q = mu T_2 q and q . T_2 q = 1, the inverse is the sum of (mu M + K)^-1 x q q^T over
    the `modes` q. A few fixed shifts in place of mu span each such inverse, to within 1%:
    `shares` has, for each of those matrices, its factor in each mode.
    """

    def __init__(self, system: System, blocks: Blocks) -> None:
        self._blocks, field = blocks, blocks.roles.source
        *first, last = terms_between(system, field, field)
        mass, second = (first or [last])[0].matrix, tridiagonal(last.bands).toarray()
        rates, self.modes = eigh(tridiagonal(first[0].bands).toarray() if first else second, second)
        unshifted = Shifted(field, mass, last.matrix, 0.0)
        self.shares: dict[Shifted, np.ndarray] = {}
        if not first:  # one matrix in space serves both terms
            self.shares[unshifted] = np.ones(len(rates))
            return

        parts = (blocks.cut(k, field, field).diagonal() for k in (last.matrix, mass))
        rates = np.maximum(rates, LEAST_SHIFT * np.divide(*parts).max())
        self.shares[_definite(unshifted, blocks, rates[1:].min(initial=np.inf))] = np.eye(
            1, len(rates)
        )[0]
        for mode, power in enumerate(np.log(rates[1:]) / np.log(SHIFT_RATIO), start=1):
            lowest = int(np.floor(power)) + 1 - NEIGHBOURS // 2
            for offset, share in enumerate(_spanning(round(power - lowest, 9))):
                shifted = unshifted._replace(shift=SHIFT_RATIO ** (lowest + offset))
                self.shares.setdefault(shifted, np.zeros(len(rates)))[mode] += share

    def solve(self, loads: np.ndarray) -> np.ndarray:
        by_mode = in_time(self.modes.T, loads)
        total = np.zeros(by_mode.shape)
        for shifted, shares in self.shares.items():
            first, last = np.flatnonzero(shares)[[0, -1]]
            own = slice(first, last + 1)
            total[:, own] += shares[own, None] * shifted.factors(self._blocks).solve(
                by_mode[:, own]
            )
        return in_time(self.modes, total)


class PinnedPrior:
    """The inverse of R without the active values, which leave it no such structure."""

    def __init__(self, system: System, blocks: Blocks) -> None:
        assert system.active_set is not None
        field = blocks.roles.source
        self.is_free = ~system.vertices.allgather(system.active_set.mask)[blocks.free[field]]
        free = np.flatnonzero(self.is_free)
        whole = penalty_matrix(system, blocks)
        if system.active_set.barrier is not None:
            barrier = system.vertices.allgather(system.active_set.barrier)[blocks.free[field]]
            whole = whole + sp.diags_array(barrier.ravel())
        self.factors = Factors(sp.csr_array(whole)[free][:, free]) if free.size else None

    def solve(self, loads: np.ndarray) -> np.ndarray:
        source = np.zeros(loads.shape)
        if self.factors is not None:
            source[self.is_free] = self.factors.solve(loads[self.is_free])
        return source


class InitialPrior:
    """The rows of an unknown initial state, which are a multiple of `weight` K C + `coupling` G."""

    def __init__(self, system: System, blocks: Blocks) -> None:
        state, adjoint, source = blocks.roles
        [own] = [term for term in terms_between(system, state, state) if term.bands[1, 0]]
        mass = terms_between(system, source, source)[0].matrix
        self.factors = _definite(Shifted(state, mass, own.matrix, 0.0), blocks).factors(blocks)
        driving = terms_between(system, state, adjoint)
        self.weight = own.bands[1, 0] / driving[0].bands[1, 0]
        self._unit = own.bands[1, 0]
        shares = [term.bands[1, 0] / driving[0].bands[1, 0] for term in driving]
        self.coupling = weighted_sum(shares, list(map(blocks.matrix, driving)))

    def solve(self, loads: np.ndarray | float, adjoint: np.ndarray) -> np.ndarray:
        return self.factors.solve(loads / self._unit - self.coupling @ adjoint / self.weight)


def penalty_matrix(system: System, blocks: Blocks) -> sp.csr_array:
    """R, by the source's vertices and then its levels."""
    own = terms_between(system, blocks.roles.source, blocks.roles.source)
    return sp.csr_array(sum(sp.kron(blocks.matrix(t), tridiagonal(t.bands), "csr") for t in own))


def _definite(unshifted: Shifted, blocks: Blocks, slowest: float = np.inf) -> Shifted:
    """With a small shift if the matrix is singular, as the gradient's is with no fixed vertex."""
    stiffness, mass = (
        blocks.cut(k, unshifted.field, unshifted.field)
        for k in (unshifted.stiffness, unshifted.mass)
    )
    if abs(stiffness.sum(axis=1)).max() > 1e-13 * stiffness.diagonal().max():
        return unshifted
    least = LEAST_SHIFT * (stiffness.diagonal() / mass.diagonal()).max()
    shift = max(CONSTANT_SHARE * min((np.pi / blocks.size) ** 2, slowest), least)
    return unshifted._replace(shift=SHIFT_RATIO ** np.floor(np.log(shift) / np.log(SHIFT_RATIO)))


@cache
def _spanning(power: float) -> np.ndarray:
    """c such that sum_p c_p / (k + ratio^p) is nearest to 1 / (k + ratio^power), for all k > 0."""
    samples = SHIFT_RATIO ** np.linspace(-3, NEIGHBOURS + 2, 60)[:, None]
    ratios = (samples + SHIFT_RATIO**power) / (samples + SHIFT_RATIO ** np.arange(NEIGHBOURS))
    return np.linalg.lstsq(ratios, np.ones(len(samples)), rcond=None)[0]
