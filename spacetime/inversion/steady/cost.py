"""An approximate inverse of what a steady source costs: its penalty and its misfit.

A sensor sees such a source rise to a plateau. A few sums of that curve, with the weights z^step,
hold nearly all of it, and each is one solve in space: (current + z previous)^-1. So the misfit has
a low rank, and Woodbury's formula inverts the cost by one dense matrix among those sums.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from ...discrete.optimality import DiscreteProblem
from ...discrete.step_matrices import StepMatrices
from ...runtime.interruption import is_requested
from ...runtime.progress import with_progress
from ...solvers.tensor.distribution import own_rows
from .sums import Sums

# Sums for each sensor. The set-up grows as their square, and more would gain little.
MOST_SUMS, MOST_SUMS_OF_MANY, MANY_SENSORS = 6, 4, 500
FASTEST = 12  # a decay's rate times the step; faster ones all look alike
FACTOR_BYTES = 160  # times vertices^(4/3), as nested dissection fills in three dimensions
SENSORS_AT_ONCE = 128
# Relative to the dense matrix's diagonal: what keeps it definite, and a background's variance.
RIDGE, UNKNOWN = 1e-11, 10


class SteadyCost:
    """The transport must be steady. Arrays have a row for each owned vertex."""

    def __init__(self, discrete: DiscreteProblem, step: StepMatrices, most_bytes: float) -> None:
        model, seen = discrete.model, discrete.observations
        self._discrete, self._vertices = discrete, model.vertices
        self._comm, self._is_free = model.vertices.comm, ~model.is_fixed
        self._price = discrete.penalty.weights[1] * (model.time.end - model.time.start)

        evaluation = seen.evaluation[:, self._vertices.own] @ _diagonal(self._is_free)
        weights = seen.weights.mean(axis=1)
        sees = weights * (self._comm.allreduce(abs(evaluation).sum(axis=1)) > 1e-9) > 0
        self._evaluation = sp.csr_array(evaluation[np.flatnonzero(sees)])
        current, previous = own_rows(step.current), own_rows(step.previous)
        self._ratios = self._choose_ratios(current, previous, most_bytes)
        self._sums = Sums(
            self._vertices,
            self._evaluation,
            sp.csr_array(_diagonal(-2.0 * self._is_free) @ own_rows(step.from_source)),
            discrete.mass,
            (~discrete.penalty.is_outside / model.volumes)[:, None],
            [self._constrained(current + z * previous) for z in self._ratios],
        )
        # Triangular solves gain nothing from more ranks, so each takes whole ones if it can.
        copies = self._comm.size * self._factor_bytes(len(self._ratios))
        is_copied = (
            self._comm.size > 1 and copies + self._dense_bytes(len(self._ratios)) < most_bytes
        )
        self._dense: tuple[np.ndarray, bool] | None = None
        self.is_ready = False  # it stays so with too little memory, or if the set-up is stopped
        if len(self._ratios):
            self._set_up(self._sums.whole() if is_copied else self._sums, weights[sees])

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The source for this load, with the cost in units of its penalty."""
        own, unseen = self._sums, self._sums.without_mass(load[:, None])
        sums = self._comm.reduce(own.read(unseen, len(self._ratios)))
        if self._dense is not None and sums is not None:
            sums = cho_solve(self._dense, sums.ravel(), check_finite=False).reshape(sums.shape)
        loads = (self._evaluation.T @ each for each in self._comm.bcast(sums))
        adjoint = sum(own.adjoint(k, each) for k, each in enumerate(loads))
        return (unseen - own.source_of(np.asarray(adjoint)))[:, 0]

    def destroy(self) -> None:
        self.is_ready = False
        self._sums.destroy()

    def _factor_bytes(self, count: int) -> float:
        return count * FACTOR_BYTES * self._vertices.size ** (4 / 3)

    def _dense_bytes(self, count: int) -> float:
        return 8 * (count * self._evaluation.shape[0]) ** 2

    def _choose_ratios(
        self, current: sp.csr_array, previous: sp.csr_array, most_bytes: float
    ) -> np.ndarray:
        """The z of decays whose rates run from that of the whole time to that of a cell."""
        sensors, size = self._evaluation.shape[0], self._vertices.size
        count = MOST_SUMS if sensors < MANY_SENSORS else MOST_SUMS_OF_MANY
        count = min(count, -(-size // sensors)) if sensors else 0
        while self._factor_bytes(count) + self._dense_bytes(count) > most_bytes:
            count -= 1
        theta, start = self._discrete.model.balance.implicitness, self._vertices.start
        ends, starts = (each.diagonal(start)[self._is_free] for each in (current, previous))
        rates = (ends + starts) / ((1 - theta) * ends - theta * starts)  # times the step
        fastest = np.median(self._vertices.allgather(rates)) / 2 if count else 0
        slowest = min(2 / self._discrete.time.steps, 0.5)
        span = np.clip(fastest, 8 * slowest, FASTEST) / slowest
        # Most are fast, as are the patterns that hide between the sensors.
        rates = slowest * span ** np.sqrt(np.linspace(0, 1, count))
        return (1 - (1 - theta) * rates) / (1 + theta * rates)

    def _constrained(self, rows: sp.csr_array) -> sp.csr_array:
        own = self._vertices
        is_free = _diagonal(self._is_free) @ rows @ _diagonal(own.allgather(self._is_free))
        fixed = sp.diags_array(1.0 - self._is_free, offsets=own.start, shape=rows.shape)
        return sp.csr_array(is_free + fixed)

    def _set_up(self, sums: Sums, weights: np.ndarray) -> None:
        dense = self._covariance(sums)
        if dense is None or sums is not self._sums:
            sums.destroy()
        self.is_ready = dense is not None
        if dense is not None and self._comm.rank == 0:
            self._dense = self._factorise_with_noise(dense, weights)

    def _covariance(self, sums: Sums) -> np.ndarray | None:
        """That which the source gives the sums. The first rank alone holds it."""
        comm, count, sensors = self._comm, len(self._ratios), self._evaluation.shape[0]
        dense = np.zeros((count, sensors, count, sensors)) if comm.rank == 0 else np.empty(0)
        teams = comm.size // sums.vertices.comm.size
        starts = range(0, sensors, SENSORS_AT_ONCE * teams)
        for start in with_progress(starts, "Finding what the sensors see", comm):
            if is_requested(comm):
                return None
            some = np.arange(start, min(start + SENSORS_AT_ONCE * teams, sensors))
            own = np.array_split(some, teams)[comm.rank % teams]
            loads = sums.evaluation[own].T.toarray()
            for row in range(count):
                seen = np.zeros((row + 1, sensors, 0))
                if own.size:
                    seen = sums.read(sums.source_of(sums.adjoint(row, loads)), row + 1)
                parts = comm.gather(seen) if teams > 1 else [comm.reduce(seen)]
                if comm.rank == 0 and parts is not None:
                    dense[row, some, : row + 1] = np.dstack(parts).transpose(2, 0, 1)  # type: ignore[arg-type]
        return dense

    def _factorise_with_noise(
        self, dense: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        count, sensors = dense.shape[:2]
        # The solves give the sums without these factors, which the noise therefore takes.
        z, theta = self._ratios, self._discrete.model.balance.implicitness
        shares = (1 - z) / (theta + (1 - theta) * z)
        noise = np.outer(shares, shares) / (1 - np.outer(z, z)) / self._discrete.time.step
        own, square = np.arange(sensors), dense.reshape(count * sensors, -1).T
        dense[:, own, :, own] += self._price * noise / weights[:, None, None]
        if self._discrete.problem.readings.estimates_background:
            level = shares / (1 - z)
            dense[:, own, :, own] += UNKNOWN * square.diagonal().max() * np.outer(level, level)
        np.fill_diagonal(square, (1 + RIDGE) * square.diagonal())
        return cho_factor(square, overwrite_a=True, check_finite=False)


def _diagonal(values: np.ndarray) -> sp.dia_array:
    return sp.diags_array(values.astype(float))
