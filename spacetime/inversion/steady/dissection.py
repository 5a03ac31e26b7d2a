"""Nested dissection of a mesh by planes (George, SIAM J. Numer. Anal. 10, 1973)."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

LEAF = 100  # vertices in a part that is not cut again


@dataclass(frozen=True, eq=False)
class Front:
    """Vertices that are eliminated together, and the later vertices and the sensors they touch."""

    start: int
    stop: int
    border: np.ndarray  # ascending
    children: int

    @property
    def pivots(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def size(self) -> int:
        return self.stop - self.start


class Dissection:
    """Numbers the vertices in the order of their elimination, and the sensors after them."""

    def __init__(self, graph: sp.csr_array, points: np.ndarray, evaluation: sp.csr_array) -> None:
        """`graph` is symmetric, and positive where vertices are coupled."""
        parts = _parts(graph, points, np.arange(len(points)))
        self.order = np.concatenate([vertices for vertices, _ in parts])
        self.evaluation = sp.csr_array(evaluation[:, self.order])
        self.sensors, self.vertices = self.evaluation.shape
        touches = sp.csr_array(sp.hstack([graph[self.order][:, self.order], self.evaluation.T]))
        self.fronts: list[Front] = []
        borders, start = list[np.ndarray](), 0
        for vertices, children in parts:
            stop = start + len(vertices)
            own = touches.indices[touches.indptr[start] : touches.indptr[stop]].astype(np.int64)
            near = np.unique(np.concatenate([own, *(borders.pop() for _ in range(children))]))
            borders.append(near[near >= stop])
            self.fronts.append(Front(start, stop, borders[-1], children))
            start = stop
        self.entries = sum(front.size * len(front.border) for front in self.fronts)


def _parts(
    graph: sp.csr_array, points: np.ndarray, vertices: np.ndarray
) -> list[tuple[np.ndarray, int]]:
    """Each separator after the parts that it separates, and with their number."""
    cuts = []
    for along in points[vertices].T if len(vertices) > LEAF else ():
        is_below = along < np.partition(along, len(along) // 2)[len(along) // 2]
        if is_below.any():
            cuts.append((is_below, ~is_below & (graph @ is_below.astype(float) > 0)))
    if not cuts:
        return [(vertices, 0)]
    is_below, is_between = min(cuts, key=lambda cut: cut[1].sum() / cut[0].sum() ** 0.5)
    sides = [np.flatnonzero(each) for each in (is_below, ~is_below & ~is_between) if each.any()]
    inner = [part for k in sides for part in _parts(graph[k][:, k], points, vertices[k])]
    return [*inner, (vertices[is_between], len(sides))]
