"""The optimality system without its misfit, and the loop that the misfit closes.

With A and A' the state and adjoint equations, L and P their couplings to the source, R the penalty
and H the sensors, a load on the data comes back to them through the representers' matrix

    K = H A^-1 L R^-1 P A'^-1 H^T

(Bennett, Inverse Modeling of the Ocean and Atmosphere, 2002). An unknown initial state adds a like
term.
"""

from collections.abc import Callable, Hashable

import numpy as np

from ..tensor.system import System
from .blocks import Blocks
from .footprints import Footprints, by_columns
from .marching import is_time_invariant, terms_between
from .priors import InitialPrior, PinnedPrior, SourcePrior

# Values in one field of a batch of marches, and in the footprints of all data written out.
BATCH_VALUES, MOST_WRITTEN_OUT = 4e6, 1e8
# Sensors times steps. The footprints' products among so many take 0.6 GB for each shift.
MOST_FOOTPRINTS = 6000
KEPT_MATRICES = 4


def shifts_footprints(system: System) -> bool:
    """Whether the matrix can come from footprints. Otherwise each datum takes a march."""
    count = len(system.sensors.weights) * max(system.levels - 1, 1)
    is_dense = count <= 2 * int(np.count_nonzero(system.sensors.weights))
    return is_time_invariant(system) and (is_dense or count <= MOST_FOOTPRINTS)


class Loop:
    def __init__(self, system: System) -> None:
        self._system, self.blocks = system, Blocks.of(system)
        blocks, kind = self.blocks, SourcePrior if system.active_set is None else PinnedPrior
        self._source = kind(system, blocks) if blocks.has_source else None
        self._initial = InitialPrior(system, blocks) if system.has_initial else None

    def solve(
        self, adjoint_rows: np.ndarray, source_rows: np.ndarray | float, state_rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Marches back, solves with the penalty, and marches forward. Fields come in that order."""
        adjoint = self.blocks.backward.solve(adjoint_rows)
        source, driven = self._driven(adjoint, source_rows)
        start = self._initial.solve(state_rows[:, 0], adjoint[:, 0]) if self._initial else None
        return adjoint, source, self.blocks.forward.solve(state_rows + driven, start)

    def times(self, values: np.ndarray) -> np.ndarray:
        """K times (data, right-hand sides), by marching."""
        loads = self.blocks.spread(values)
        return self.blocks.read(self.solve(loads, 0.0, np.zeros(loads.shape))[2])

    def matrix(self) -> np.ndarray:
        """K, on every rank."""
        if not shifts_footprints(self._system):
            return self._marched()
        blocks, system, source, initial = self.blocks, self._system, self._source, self._initial
        footprints, total = Footprints.of(system, blocks), np.zeros((len(blocks.data[0]),) * 2)
        if isinstance(source, PinnedPrior):
            if source.is_free.size * len(total) > MOST_WRITTEN_OUT:
                return self._marched()
            total += footprints.of_pinned_source(system, source)
        elif source is not None:
            total += self._scaled(*self._strength(), lambda: footprints.of_source(system, source))
        if initial is not None:
            total += self._scaled("initial", initial.weight, lambda: footprints.of_initial(initial))
        return total

    def _driven(
        self, adjoint: np.ndarray, rows: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """The source, and what it adds to the state's rows."""
        if self._source is None:
            return adjoint[:0], 0.0
        blocks, system, roles = self.blocks, self._system, self.blocks.roles
        pull = blocks.product(terms_between(system, roles.source, roles.adjoint), adjoint)
        source = self._source.solve(rows - pull)
        return source, -blocks.product(terms_between(system, roles.state, roles.source), source)

    def _marched(self) -> np.ndarray:
        blocks, count = self.blocks, len(self.blocks.data[0])
        nodes = self._system.vertices.size * self._system.levels
        width = 16 * int(np.clip(BATCH_VALUES / nodes / 16, 1, 8))

        def columns(own: slice) -> np.ndarray:
            return self.times(np.eye(count, min(own.stop, count) - own.start, -own.start))

        if isinstance(self._source, SourcePrior) and self._initial is None:
            return self._scaled(*self._strength(), lambda: by_columns(blocks, columns, width))
        return by_columns(blocks, columns, width)

    def _strength(self) -> tuple[Hashable, float]:
        """The shape of the source's penalty, and its size against its coupling to the adjoint."""
        _, adjoint, source = self.blocks.roles
        own = np.array([term.bands[1:, 0] for term in terms_between(self._system, source, source)])
        size = own.sum(axis=1)[-1]
        coupling = terms_between(self._system, source, adjoint)[0].bands.sum()
        return tuple(f"{each / size:.11e}" for each in own.flat), size / coupling

    def _scaled(self, shape: Hashable, weight: float, find: Callable[[], np.ndarray]) -> np.ndarray:
        """A matrix that is inversely as `weight`. Those of the last few shapes are kept."""
        kept = self.blocks.kept.setdefault(Loop, {})
        kept[shape] = kept.pop(shape) if shape in kept else weight * find()
        for oldest in list(kept)[:-KEPT_MATRICES]:
            del kept[oldest]
        return kept[shape] / weight
