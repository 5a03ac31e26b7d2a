"""The sensor term as a sparse matrix whose entries are series in time."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class SensorEntries:
    """Entry e of H^T diag(w(t)) H is values[e] * profiles[profile_numbers[e], t], sorted by row."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    profile_numbers: np.ndarray
    profiles: np.ndarray

    def series(self) -> np.ndarray:
        return self.values[:, None] * self.profiles[self.profile_numbers]


def sensor_entries(
    evaluation: sp.csr_array, weights: np.ndarray, vertices: np.ndarray | slice
) -> SensorEntries:
    """The rows of these vertices, numbered from 0 in their order. Columns stay global."""
    touching = evaluation[:, vertices].tocoo()

    # Pair each (sensor, row vertex) with every vertex that the same sensor reads.
    partners = evaluation[touching.row].tocoo()
    sensor = touching.row[partners.row]
    pair = touching.col[partners.row].astype(np.int64) * evaluation.shape[1] + partners.col
    pairs, entry = np.unique(pair, return_inverse=True)
    by_sensor = sp.csr_array(
        (touching.data[partners.row] * partners.data, (entry, sensor)),
        shape=(len(pairs), evaluation.shape[0]),
    )
    rows, columns = np.divmod(pairs, evaluation.shape[1])

    # Without gaps all sensors share one profile, which then stays in the processor's cache.
    scales = weights.max(axis=1)
    shared = weights[scales.argmax()] / (scales.max() or 1.0)
    if np.array_equal(np.outer(scales, shared), weights):
        return SensorEntries(rows, columns, by_sensor @ scales, np.zeros_like(rows), shared[None])
    own = np.arange(len(pairs))
    return SensorEntries(rows, columns, np.ones(len(pairs)), own, by_sensor @ weights)
