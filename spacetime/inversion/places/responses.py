"""What releases at the places add to the data, and how that changes with the flow and the mesh."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ...discrete.forward import march_without_source
from ...discrete.model import DiscreteTransport
from ...discrete.variations import tangent_load, unresolved
from .data import Data
from .marching import WholeMarch

COLUMNS_AT_ONCE = 64


class Responses:
    """A history is linear between knots, which are `stride` of the model's steps apart.

    `shares` are (all vertices, places). `matrix` is (data, places and knots), and `given` is what
    the initial and boundary values add to the data.
    """

    def __init__(
        self, model: DiscreteTransport, data: Data, shares: np.ndarray, stride: int
    ) -> None:
        self.model, self._data, self._shares = model, data, shares
        self._march, time = WholeMarch(model), model.time
        knots = 1 if time.is_steady else -(-time.steps // stride) + 1
        # (levels, knots), and the same as means over the steps
        self.hats = np.maximum(1 - abs(np.arange(time.levels)[:, None] / stride - range(knots)), 0)
        self._means = self.hats if time.is_steady else (self.hats[1:] + self.hats[:-1]) / 2
        self._given = march_without_source(model)
        self.given = np.zeros(len(data.values)) if self._given is None else self._read(self._given)
        columns = self._shifted(stride) if self._march.is_steady else self._marched()
        self.matrix = columns.reshape(len(columns), -1)

    def concentration(self, histories: np.ndarray) -> np.ndarray:
        """(owned vertices, levels), for rates of (places, knots)."""
        rates, loads = self._means @ histories.T, self._loads(self._shares)
        state = self._states(lambda step: loads(step) @ rates[step, :, None])[..., 0].T
        return state if self._given is None else state + self._given

    def tangents(
        self, histories: np.ndarray, parts: Sequence[str], moved: np.ndarray
    ) -> np.ndarray:
        """(data, these parts of the transport, then the places' changes, then the mesh)

        `moved` has the tangents of the shares.
        """
        model, state = self.model, self.concentration(histories)
        own = np.zeros((*state.shape, len(parts)))
        for number, part in enumerate(parts):
            own[..., number] = tangent_load(model, part, state)
        loads, skipped = model.vertices.allgather(own), model.time.levels - model.time.steps
        rates = np.tile(self._means @ histories.T, moved.shape[1] // len(histories))
        of_places = self._loads(moved)

        def load_in(step: int) -> np.ndarray:
            return np.hstack([loads[:, step + skipped], of_places(step) * rates[step]])

        marched = self._data.of(self._seen(load_in))
        return np.column_stack([marched, self._read(unresolved(model, state))])

    def _shifted(self, stride: int) -> np.ndarray:
        """If all steps are alike, each later knot's response is the second's, delayed."""
        knots, places = self.hats.shape[1], self._shares.shape[1]
        read = self._of_knots(np.arange(min(knots, 2)))
        columns, second = [self._data.of(read[..., :places])], read[..., places:]
        for delay in stride * np.arange(knots - 1):
            delayed = np.zeros(second.shape)
            delayed[delay:] = second[: len(second) - delay]
            columns.append(self._data.of(delayed))
        return np.dstack(columns)

    def _marched(self) -> np.ndarray:
        knots, places = self.hats.shape[1], self._shares.shape[1]
        groups = np.array_split(np.arange(knots), min(-(-knots * places // COLUMNS_AT_ONCE), knots))
        columns = np.hstack([self._data.of(self._of_knots(group)) for group in groups])
        return columns.reshape(len(columns), knots, places).transpose(0, 2, 1)

    def _of_knots(self, knots: np.ndarray) -> np.ndarray:
        """(levels, rows, these knots and then places)"""
        means, loads = self._means[:, knots], self._loads(self._shares)
        first = int(means.any(axis=1).argmax())

        def load_in(step: int) -> np.ndarray:
            return (means[step, :, None] * loads(step)[:, None]).reshape(len(self._shares), -1)

        return self._seen(load_in, first)

    def _loads(self, shares: np.ndarray) -> Callable[[int], np.ndarray]:
        """From a step, once the march has reached it, to the load of a unit rate at each place."""
        if self._march.is_steady:
            same = cache(lambda: self._march.from_shares(shares))
            return lambda step: same()
        return lambda step: self._march.from_shares(shares)

    def _seen(self, load_in: Callable[[int], np.ndarray], first: int = 0) -> np.ndarray:
        read = np.array([self._data.rows @ level for level in self._march.levels(load_in, first)])
        return np.pad(read, [(self.model.time.levels - len(read), 0), (0, 0), (0, 0)])

    def _states(self, load_in: Callable[[int], np.ndarray]) -> np.ndarray:
        own = np.array([level[self.model.vertices.own] for level in self._march.levels(load_in)])
        return np.pad(own, [(self.model.time.levels - len(own), 0), (0, 0), (0, 0)])

    def _read(self, field: np.ndarray) -> np.ndarray:
        """The data of (owned vertices, levels)."""
        own = self._data.rows[:, self.model.vertices.own] @ field
        return self._data.of(self.model.mesh.comm.allreduce(own).T[..., None])[:, 0]
