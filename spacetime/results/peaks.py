"""The peaks of a source at one time, and how much each emits."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp

# A peak is a source of its own if the pass to a higher one is below this share of its height.
HIGHEST_PASS = 0.7
# Lower peaks, as a share of the highest at that time, are taken for ripples.
LOWEST_PEAK = 0.15
QUADRATIC_TERMS = 10


@dataclass(frozen=True, eq=False)
class Peak:
    position: np.ndarray
    rate: float  # the integral of the source over the peak's slopes, down to zero
    reach: float  # the root mean square distance of that from the peak, or a cell if larger


def cell_volumes(vertices: np.ndarray, cells: np.ndarray) -> np.ndarray:
    a, b, c = (vertices[cells[:, k]] - vertices[cells[:, 0]] for k in (1, 2, 3))
    return abs(np.einsum("ij,ij->i", np.cross(a, b), c)) / 6


class Landscape:
    """A mesh on which to find peaks. `volumes` are the integrals of its hat functions."""

    def __init__(self, vertices: np.ndarray, cells: np.ndarray) -> None:
        self._vertices, count = vertices, len(vertices)
        quarters = cell_volumes(vertices, cells) / 4
        self.volumes = np.bincount(cells.ravel(), np.repeat(quarters, 4), count)
        graph = sp.eye_array(count, dtype=bool, format="csr")
        for ends in combinations(cells.T, 2):
            graph = graph + sp.csr_array((np.ones(len(cells), bool), ends), shape=graph.shape)
        self._graph = (graph + graph.T).tocsr()
        self._edges = sp.triu(self._graph, 1, format="coo").coords

    def peaks(self, values: np.ndarray, lowest: float = 0.0) -> list[Peak]:
        summit_of = self._summits(values)
        lowest = max(lowest, LOWEST_PEAK * values.max(), np.finfo(float).tiny)
        peaks = []
        is_summit = (summit_of == np.arange(len(values))) & (values >= lowest)
        for summit in np.flatnonzero(is_summit).tolist():
            slopes = np.flatnonzero((summit_of == summit) & (values > 0))
            cap = slopes[values[slopes] > HIGHEST_PASS * values[summit]]
            masses, position = values[slopes] * self.volumes[slopes], self._top(values, summit, cap)
            squares = np.sum((self._vertices[slopes] - position) ** 2, axis=1)
            cell = np.linalg.norm(self._vertices[self._around([summit])] - position, axis=1).mean()
            reach = max(np.sqrt(np.average(squares, weights=masses)), cell)
            peaks.append(Peak(position, masses.sum(), reach))
        return peaks

    def _summits(self, values: np.ndarray) -> np.ndarray:
        """For each vertex, the peak that climbing from it leads to."""
        order = np.argsort(values, kind="stable")
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        graph = self._graph
        summit_of = _roots(order[np.maximum.reduceat(ranks[graph.indices], graph.indptr[:-1])])

        # From the highest pass down, a peak that hardly rises above it joins its neighbour.
        first, second = (summit_of[end] for end in self._edges)
        crossing = np.flatnonzero(first != second)
        passes = np.minimum(*(values[end[crossing]] for end in self._edges))
        pairs = np.sort([first[crossing], second[crossing]], axis=0)
        falling = np.argsort(-passes, kind="stable")[: np.count_nonzero(passes > 0)]
        highest = np.unique((pairs[0] * len(values) + pairs[1])[falling], return_index=True)[1]
        joined = np.arange(len(values))
        for edge in falling[np.sort(highest)]:
            ends = []
            for end in pairs[:, edge]:
                while joined[end] != end:
                    end = joined[end]
                ends.append(end)
            low, high = sorted(ends, key=ranks.__getitem__)
            if passes[edge] > HIGHEST_PASS * values[low]:
                joined[low] = high
        return _roots(joined)[summit_of]

    def _around(self, vertices: np.ndarray | list[int]) -> np.ndarray:
        return np.unique(self._graph[vertices].indices)

    def _top(self, values: np.ndarray, summit: int, cap: np.ndarray) -> np.ndarray:
        """The top of a bell fitted around the summit, or else the centre of mass there.

        The whole `cap` counts, because on a flat one the summit jumps about from level to level.
        """
        ring = np.union1d(self._around([summit]), cap)
        near = ring if len(ring) > QUADRATIC_TERMS + 2 else self._around(ring)
        centre, points = self._vertices[summit], self._vertices[ring]
        if len(near) >= QUADRATIC_TERMS and values[near].min() > 0:
            size = np.ptp(points, axis=0)
            offsets, (rows, columns) = (self._vertices[near] - centre) / size, np.triu_indices(3)
            basis = np.column_stack([offsets, offsets[:, rows] * offsets[:, columns], near * 0 + 1])
            fit = np.linalg.lstsq(basis, np.log(values[near]), rcond=None)[0]
            curvature = np.zeros((3, 3))
            curvature[rows, columns] = fit[3:9]
            curvature = curvature + curvature.T
            if np.linalg.eigvalsh(curvature).max() < -1e-9:
                top = centre - size * np.linalg.solve(curvature, fit[:3])
                return np.clip(top, points.min(axis=0), points.max(axis=0))
        return np.average(points, axis=0, weights=np.maximum(values[ring], 0) * self.volumes[ring])


def _roots(parents: np.ndarray) -> np.ndarray:
    while not np.array_equal(further := parents[parents], parents):
        parents = further
    return parents
