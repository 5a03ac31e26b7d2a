"""An approximate inverse of what a steady source costs: its penalty and its misfit.

A sensor sees such a source rise to a plateau. A few sums of that curve, with the weights z^step,
hold nearly all of it, and each is one solve in space: (current + z previous)^-1. So the misfit has
a low rank, and Woodbury's formula inverts the cost by one dense matrix among those sums.
"""

from functools import partial
from itertools import chain

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.linalg import cho_factor, cho_solve

from ...discrete.optimality import DiscreteProblem
from ...discrete.step_matrices import StepMatrices
from ...runtime.errors import on_every_rank, on_first_rank
from ...runtime.interruption import is_requested
from ...runtime.progress import with_progress
from ...solvers.tensor.distribution import own_rows
from .sums import Piece, Sums

# Sums for each sensor. The set-up grows as their square, and more would gain little.
MOST_SUMS, MOST_SUMS_OF_MANY, MANY_SENSORS = 6, 4, 500
FASTEST = 12  # a decay's rate times the step; faster ones all look alike
# Relative to the dense matrix's diagonal: what keeps it definite, and a background's variance.
RIDGE, UNKNOWN = 1e-11, 10


class SteadyCost:
    """The transport must be steady. The first rank holds the sums; others help to set them up."""

    def __init__(self, discrete: DiscreteProblem, step: StepMatrices, most_bytes: float) -> None:
        model, seen = discrete.model, discrete.observations
        self._discrete, self._vertices, self._comm = discrete, model.vertices, model.vertices.comm
        self._price = discrete.penalty.weights[1] * (model.time.end - model.time.start)
        self.is_ready = False  # it stays so with too little memory, or if the set-up is stopped

        evaluation, weights = seen.evaluation[:, self._vertices.own], seen.weights.mean(axis=1)
        sees = np.flatnonzero(
            weights * (self._comm.allreduce(abs(evaluation) @ ~model.is_fixed) > 1e-9)
        )
        if not sees.size:
            return
        self._gather(step, evaluation[sees])
        machines = len(set(self._comm.allgather(MPI.Get_processor_name())))
        self._ratios, ranks = on_first_rank(self._comm, lambda: self._afford(most_bytes / machines))
        if ranks and (dense := self._covariance(ranks)) is not None:
            on_first_rank(self._comm, lambda: self._factorise_with_noise(dense, weights[sees]))
            self.is_ready = True

    def solve(self, source: np.ndarray) -> np.ndarray:
        """Its mass matrix times the source, divided by the cost in units of the penalty."""
        parts, answers = self._comm.gather(source), None
        if parts is not None:
            own, unseen = self._sums, self._sums.through_prior(np.concatenate(parts)[:, None])
            sums = own.read(unseen, len(self._ratios))
            sums = cho_solve(self._dense, sums.ravel(), check_finite=False).reshape(sums.shape)
            adjoint = np.sum([each.adjoint(sums[k]) for k, each in enumerate(own.eliminations)], 0)
            answers = np.split(
                (unseen - own.source_of(adjoint))[:, 0], self._vertices.offsets[1:-1]
            )
        return self._comm.scatter(answers)

    def _gather(self, step: StepMatrices, evaluation: sp.csr_array) -> None:
        model, inside = self._discrete.model, ~self._discrete.penalty.is_outside
        arrays = model.space.points, ~model.is_fixed, inside / model.volumes
        rows = own_rows(step.current), own_rows(step.previous), -2 * own_rows(step.from_source)
        parts = self._comm.gather((*arrays, *rows, self._discrete.mass, evaluation.T)) or []

        def join() -> None:
            whole = list(zip(*parts, strict=True))
            points, is_free, inverse_volumes = map(np.concatenate, whole[:3])
            *matrices, seen = (sp.csr_array(sp.vstack(each)) for each in whole[3:])
            self._sums = Sums(points, is_free, inverse_volumes, matrices, sp.csr_array(seen.T))

        on_first_rank(self._comm, join)

    def _afford(self, most_bytes: float) -> tuple[np.ndarray, int]:
        """The ratios of the sums, and the number of ranks that have room for them."""
        sensors = self._sums.sensors
        most = MOST_SUMS if sensors < MANY_SENSORS else MOST_SUMS_OF_MANY
        for count in range(min(most, -(-self._vertices.size // sensors)), 0, -1):
            ranks = (most_bytes - 8 * (count * sensors) ** 2) // self._sums.needed_bytes(count)
            if ranks >= 1:
                return self._choose_ratios(count), int(min(ranks, self._comm.size))
        return np.empty(0), 0

    def _choose_ratios(self, count: int) -> np.ndarray:
        """The z of decays whose rates run from that of the whole time to that of a cell."""
        theta = self._discrete.model.balance.implicitness
        ends, starts = self._sums.current.diagonal(), self._sums.previous.diagonal()
        rates = (ends + starts) / ((1 - theta) * ends - theta * starts)  # times the step
        slowest = min(2 / self._discrete.time.steps, 0.5)
        span = np.clip(np.median(rates) / 2, 8 * slowest, FASTEST) / slowest
        # Most are fast, as are the patterns that hide between the sensors.
        rates = slowest * span ** np.sqrt(np.linspace(0, 1, count))
        return (1 - (1 - theta) * rates) / (1 + theta * rates)

    def _covariance(self, ranks: int) -> np.ndarray | None:
        """That which the source gives the sums. The first rank alone holds it."""
        comm, pieces = self._comm, self._shared_pieces(ranks)
        size = (len(self._ratios), self._sums.sensors) if comm.rank == 0 else (0,)
        dense, starts = np.zeros(2 * size), range(0, comm.bcast(len(pieces)), ranks)
        for start in with_progress(starts, "Finding what the sensors see", comm):
            if is_requested(comm):
                return None
            own = pieces[start + comm.rank :][:1]
            found = on_every_rank(comm, partial(_computed, own))
            for index, values in chain(*comm.gather(found) or ()):
                dense[index] = values
        return dense

    def _shared_pieces(self, ranks: int) -> list[Piece]:
        """These first ranks factorise in turn, and each gets all the factors."""
        team = self._vertices.on_first(ranks)
        sums = self._sums if self._comm.rank == 0 else None
        if team is not None and ranks > 1:
            copy = team.comm.bcast(sums)
            sums = sums or copy

        def factorise() -> None:
            if sums is not None:
                sums.make_room(len(self._ratios))
                for number in range(self._comm.rank, len(self._ratios), ranks):
                    sums.factorise(number, self._ratios[number])

        on_every_rank(self._comm, factorise)
        if team is None or sums is None:
            return []
        for number, each in enumerate(sums.eliminations):
            team.comm.Bcast(each.values, root=number % ranks)
        return sums.pieces(ranks)

    def _factorise_with_noise(self, dense: np.ndarray, weights: np.ndarray) -> None:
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
        self._dense = cho_factor(square, overwrite_a=True, check_finite=False)


def _computed(pieces: list[Piece]) -> list[tuple[object, np.ndarray]]:
    return [piece() for piece in pieces]
