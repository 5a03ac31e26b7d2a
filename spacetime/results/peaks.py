"""The hills of a source at one time, and how much each emits."""

from dataclasses import dataclass

import numpy as np

from .surroundings import Surroundings

# A peak is a hill of its own if the pass to a higher one is below this share of its height.
HIGHEST_PASS = 0.7
# Lower peaks, as a share of the highest at that time, are taken for ripples.
LOWEST_PEAK = 0.15
# A hill's shape is kept at so many vertices, above this share of its height.
SAMPLES, FOOT = 500, 0.05


@dataclass(frozen=True, eq=False)
class Hill:
    """A peak with its slopes. It may hold several sources."""

    position: np.ndarray
    rate: float  # the integral of the source over the slopes, down to zero
    reach: float  # the root mean square distance of that from the peak, or a cell if larger
    summits: np.ndarray  # (n, axes): its vertices that no neighbour exceeds, from the highest
    points: np.ndarray
    values: np.ndarray
    volumes: np.ndarray

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.points.min(axis=0), self.points.max(axis=0)


class Landscape:
    """A mesh on which to find hills."""

    def __init__(self, vertices: np.ndarray, around: Surroundings) -> None:
        self._vertices, self._surroundings, self.volumes = vertices, around, around.volumes
        self._extent = np.ptp(vertices, axis=0)
        self._lots = np.random.default_rng(0).permutation(len(vertices))

    def hills(self, values: np.ndarray, lowest: float = 0.0) -> list[Hill]:
        lowest = max(lowest, LOWEST_PEAK * values.max(), np.finfo(float).tiny)
        climbed = _roots(self._surroundings.highest(values))
        summits = np.flatnonzero((climbed == np.arange(len(values))) & (values >= lowest))
        summits = summits[np.argsort(-values[summits], kind="stable")]
        peak_of = self._joined(values, climbed)[climbed]
        peak_of[values <= 0] = -1
        return [
            self._hill(values, summits[peak_of[summits] == peak], np.flatnonzero(peak_of == peak))
            for peak in summits[peak_of[summits] == summits].tolist()
        ]

    def _hill(self, values: np.ndarray, summits: np.ndarray, slopes: np.ndarray) -> Hill:
        summit, heights = int(summits[0]), values[slopes]
        cap = self._some(slopes[heights > HIGHEST_PASS * values[summit]])
        masses, position = heights * self.volumes[slopes], self._top(values, summit, cap)
        points, is_high = self._vertices.take(slopes, axis=0), heights > values[summit] / 2
        # Along an axis on which it never falls to half, a hill has no top to speak of.
        if (is_flat := np.ptp(points[is_high], axis=0) >= self._extent * (1 - 1e-9)).any():
            centre = np.average(points[is_high], axis=0, weights=masses[is_high])
            position = np.where(is_flat, centre, position)
        offsets = points - position
        spread = np.sqrt(masses @ np.einsum("ij,ij->i", offsets, offsets) / masses.sum())
        cell = np.linalg.norm(self._vertices[self._around([summit])] - position, axis=1).mean()
        kept = self._some(slopes[heights > FOOT * values[summit]])
        shape = self._vertices[kept], values[kept], self.volumes[kept]
        return Hill(position, masses.sum(), max(spread, cell), self._vertices[summits], *shape)

    def _some(self, vertices: np.ndarray) -> np.ndarray:
        """The same ones at each level, so that a fit to them does not jump about."""
        if len(vertices) <= SAMPLES:
            return vertices
        return vertices[np.argpartition(self._lots[vertices], SAMPLES)[:SAMPLES]]

    def _joined(self, values: np.ndarray, climbed: np.ndarray) -> np.ndarray:
        """For each summit, the highest of its hill.

        From the highest pass down, a summit that hardly rises above it joins its neighbour.
        """
        ends = self._surroundings.edges_between(climbed)
        passes, pairs = values[ends].min(axis=0), np.sort(climbed[ends], axis=0)
        counts = passes > HIGHEST_PASS * np.maximum(values[pairs].min(axis=0), 0)
        passes, pairs = passes[counts], pairs[:, counts]
        falling = np.argsort(-passes, kind="stable")
        highest = np.unique((pairs[0] * len(values) + pairs[1])[falling], return_index=True)[1]
        joined = np.arange(len(values))
        for edge in falling[np.sort(highest)]:
            tops = []
            for top in pairs[:, edge]:
                while joined[top] != top:
                    top = joined[top]
                tops.append(top)
            low, high = sorted(tops, key=lambda top: (values[top], top))
            if passes[edge] > HIGHEST_PASS * values[low]:
                joined[low] = high
        return _roots(joined)

    def _around(self, vertices: np.ndarray | list[int]) -> np.ndarray:
        return self._surroundings.neighbours(np.asarray(vertices))

    def _top(self, values: np.ndarray, summit: int, cap: np.ndarray) -> np.ndarray:
        """The top of a Gaussian fitted around the summit, or else the centre of mass there.

        The whole `cap` counts, because on a flat one the summit jumps about from level to level.
        """
        axes = self._vertices.shape[1]
        terms = (axes + 1) * (axes + 2) // 2  # of a quadratic
        ring = np.union1d(self._around([summit]), cap)
        near = ring if len(ring) > terms + 2 else self._around(ring)
        centre, points = self._vertices[summit], self._vertices[ring]
        if len(near) >= terms and values[near].min() > 0:
            size = np.ptp(points, axis=0)
            offsets, (rows, columns) = (self._vertices[near] - centre) / size, np.triu_indices(axes)
            basis = np.column_stack([offsets, offsets[:, rows] * offsets[:, columns], near * 0 + 1])
            fit = np.linalg.lstsq(basis, np.log(values[near]), rcond=None)[0]
            curvature = np.zeros((axes, axes))
            curvature[rows, columns] = fit[axes:-1]
            curvature = curvature + curvature.T
            if np.linalg.eigvalsh(curvature).max() < -1e-9:
                top = centre - size * np.linalg.solve(curvature, fit[:axes])
                return np.clip(top, points.min(axis=0), points.max(axis=0))
        return np.average(points, axis=0, weights=np.maximum(values[ring], 0) * self.volumes[ring])


def _roots(parents: np.ndarray) -> np.ndarray:
    while not np.array_equal(further := parents[parents], parents):
        parents = further
    return parents
