"""Recovering what each listed place released, and when. docs/places.md gives the method."""

import logging
from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...discrete.model import DiscreteTransport
from ...discrete.observations import Observations
from ...discrete.variations import variable_parts
from ...discrete.walls import tell_of_crossings
from ...problem.regularisation import AUTO
from ...problem.statement import Problem
from ...problem.time_grid import TimeGrid
from ...results.file import FORMAT, SensorFit
from ...results.saved import Result
from ...runtime.errors import InputError, notice, on_first_rank
from ...runtime.memory import refuse_beyond_memory
from ...runtime.timing import Stopwatch
from ..corrections import Corrections
from ..harvest import as_result
from .attribution import fewest_places, fewest_without
from .data import Data
from .estimates import Estimate, summarised
from .fit import Explanation, Fitter, Trial
from .responses import Responses
from .shares import Shares

MOST_KNOTS, MOST_UNKNOWNS = 200, 2000  # for each place, and for all
MOST_SUBSTEPS, MOST_CORRECTIONS, MOST_IN_TRIAL = 8, 10, 4

log = logging.getLogger("spacetime")


def solve_places(problem: Problem, intervals: bool) -> Result:
    """The dense work is the first rank's, so that all ranks take the same decisions."""
    watch = Stopwatch()
    with watch.phase("setup"):
        search = _Search(problem)
    with watch.phase("solve"):
        search.settle()
        if search.drop_places():
            search.settle()
    with watch.phase("intervals"):
        result = search.result(intervals)
    result.seconds = watch.seconds
    return result


class _Search:
    _shares: np.ndarray
    _responses: Responses
    _tangents: np.ndarray
    # On the first rank.
    _found: Explanation
    _everywhere: Estimate
    _whole: Trial
    _without: dict[int, Estimate]

    def __init__(self, problem: Problem) -> None:
        self._problem, time, asked = problem, problem.time, problem.regularisation
        assert asked.places is not None
        self._comm, self._names = problem.transport.mesh.comm, list(map(str, asked.places))
        self._first: Callable[[Callable[[], Any]], Any] = partial(on_first_rank, self._comm)
        stated = DiscreteTransport(problem.transport, time)
        tell_of_crossings(problem.transport, stated)
        self._places = Shares(asked.places, stated, problem.readings.positions)
        self._substeps = _substeps(stated)
        self._time = time
        if self._substeps > 1:
            self._time = TimeGrid(time.start, time.end, time.steps * self._substeps)
        self._model = DiscreteTransport(problem.transport, self._time)

        most = max(min(MOST_KNOTS, MOST_UNKNOWNS // len(self._names)), 2)
        self._stride = self._substeps * -(-time.steps // most)
        knots = 1 if time.is_steady else -(-self._time.steps // self._stride) + 1
        interval = self._stride * self._time.step
        self._data = Data(problem.readings, self._model, interval)
        if len(self._data.values) <= self._data.backgrounds.shape[1]:
            raise InputError("unknown backgrounds would take up all the readings; state them")
        unknowns, nodes = knots * len(self._names), stated.vertices.size * self._time.levels
        needed = 8.0 * self._comm.size * (6 * unknowns * len(self._data.values) + 8 * nodes)
        refuse_beyond_memory(needed, "the histories", "Use fewer steps", self._comm)
        self._fitter = Fitter(self._data, len(self._names), knots, interval)
        is_exact = problem.transport.exact or not asked.is_automatic
        self._corrections = Corrections(
            [] if is_exact else variable_parts(stated), self._places.least
        )
        self._is_used, self._iterations = np.ones(len(self._names), bool), 0
        self._show(f"Solving for {len(self._names)} places at {knots} times")
        if self._comm.rank == 0 and (asked.beta_time, asked.beta_space) != (AUTO, AUTO):
            notice("with places, the readings decide the smoothness, and not the stated weights")
        self._respond()

    def settle(self, most: int = MOST_CORRECTIONS) -> None:
        """Fits the histories and corrects the transport and the places in turn."""
        corrections = self._corrections
        for left in reversed(range(most)):
            self._iterations += 1
            histories = self._first(self._fit)
            moved = self._places.tangents(corrections.of_places)
            self._tangents = self._responses.tangents(histories, corrections.parts, moved)
            step, corrections.covariance = self._first(self._step)
            if not left or (corrections.is_settled(step) and self._iterations > 1):
                return
            corrections.values += step
            if corrections.parts:
                transport = corrections.applied(self._problem.transport)
                self._model = DiscreteTransport(transport, self._time)
            self._respond()

    def _respond(self) -> None:
        self._shares = self._places.at(self._corrections.of_places)
        self._responses = Responses(self._model, self._data, self._shares, self._stride)

    def _show(self, message: str) -> None:
        if self._comm.rank == 0:
            log.info(message)

    def drop_places(self) -> bool:
        """Whether any are not needed. Keeps the explanations that the intervals need."""
        is_used = self._first(self._needed)
        self._without = {}
        for place in np.flatnonzero(is_used).tolist():
            self._do_without(place)
        self._is_used = is_used
        return not self._is_used.all()

    def result(self, intervals: bool) -> Result:
        problem, fine, responses = self._problem, self._responses.model, self._responses
        transport = self._corrections.applied(problem.transport)
        problem = replace(problem, transport=transport)
        seen = Observations(problem.readings, model := DiscreteTransport(transport, problem.time))
        histories = self._first(lambda: self._found.rates).reshape(len(self._names), -1)
        state, hats = responses.concentration(histories), responses.hats[:: self._substeps]
        means = state if fine.time.is_steady else (state[:, 1:] + state[:, :-1]) / 2
        modelled = seen.of_step_means(means.reshape(len(state), -1, self._substeps).mean(axis=2))
        offsets = self._first(self._backgrounds)
        readings = problem.readings
        background = readings.background + offsets / readings.factor
        fit = SensorFit(
            readings.names, readings.positions, background, seen.data - offsets[:, None], modelled
        )
        source = self._shares[model.vertices.own] / model.volumes[:, None] @ histories @ hats.T
        figures = {"format": FORMAT, "unknowns": histories.size, "iterations": self._iterations}
        figures |= {"converged": True, "residual": 0.0} | self._corrections.figures()
        fields = state[:, :: self._substeps].copy(), np.zeros(source.shape), source
        result = as_result(problem, seen, fields, fit, figures, {})

        def attributed() -> tuple[Any, ...]:
            best = self._everywhere if self._is_used.all() else self._estimate()
            found = best, self._everywhere, self._without, hats, result.counted_durations, intervals
            return *summarised(self._places.positions, *found), self._sizes()

        result.places, total, band, sizes = self._first(attributed)
        result.figures |= sizes
        if intervals:
            name = "rate" if result.is_steady else "amount"
            result.figures |= {f"{name}_low": total[1], f"{name}_high": total[2]}
            result.rate_bounds = np.where(result.counted_durations > 0, band[1:], np.nan)
        return result

    def _fit(self) -> np.ndarray:
        responses = self._responses
        self._found = self._fitter.fit(responses.matrix, responses.given, self._is_used)
        error = f"the model is off by {np.sqrt(2 * self._fitter.errors.model):.1%}"
        log.info(f"  {self._corrections}: {error}" if self._corrections.parts else f"  {error}")
        return self._found.rates.reshape(len(self._names), -1)

    def _needed(self) -> np.ndarray:
        """Errors that are each sensor's own let many sets of places fit. So the first pass, which
        decides among those, goes without them."""
        self._everywhere, self._whole = self._estimate(), self._trial(self._is_used)
        strictly = partial(self._trial, by_sensor=False)
        is_used = fewest_places(strictly, strictly(self._is_used))
        return fewest_places(self._trial, self._trial(is_used))

    def _trial(self, is_used: np.ndarray, by_sensor: bool = True) -> Trial:
        doubts = self._tangents * self._corrections.doubts
        is_on_path = np.ones(doubts.shape[1], bool)
        is_on_path[len(self._corrections.parts) : -1] = False  # a place is the same for all sensors
        return self._fitter.trial(is_used, doubts, is_on_path & by_sensor)

    def _do_without(self, place: int) -> None:
        """The others may need corrections of their own to stand in for it."""

        def is_replaced(search: "_Search") -> bool:
            if (fewest := fewest_without(self._whole, search._trial, place)) is not None:
                self._without[place] = search._estimate().at(fewest)
            return fewest is not None

        if self._first(lambda: is_replaced(self)) or len(self._names) == 1:
            return
        other = copy(self)
        other._fitter, other._corrections = self._fitter.apart(), deepcopy(self._corrections)
        other._is_used = np.arange(len(self._names)) != place
        other._corrections.of_places[:] = 0
        other._respond()
        self._show(f"Trying without {self._names[place]}")
        other.settle(MOST_IN_TRIAL)
        self._first(lambda: is_replaced(other))

    def _estimate(self) -> Estimate:
        tangents = self._fitter.whitened(self._tangents)
        return Estimate(self._found, tangents, deepcopy(self._corrections))

    def _step(self) -> tuple[np.ndarray, np.ndarray]:
        found, tangents = self._found, self._fitter.whitened(self._tangents)
        left = tangents - found.matrix @ found.refitted(tangents)
        return self._corrections.step(left, found.residuals), self._corrections.covariance

    def _modelled(self) -> np.ndarray:
        return self._responses.given + self._responses.matrix @ self._found.rates

    def _backgrounds(self) -> np.ndarray:
        """What unknown backgrounds add to each sensor's concentrations."""
        offsets, data = np.zeros(len(self._problem.readings.names)), self._data
        if data.backgrounds.size:
            offsets[data.sensors] = self._fitter.backgrounds(data.values - self._modelled())
        return offsets

    def _sizes(self) -> dict[str, float]:
        """The errors, as shares of the modelled values, and the share of the data left over."""
        modelled, data = self._modelled(), self._data
        values = data.values - self._backgrounds()[data.sensors]
        noise = data.stated_variances(modelled).sum() if data.readings.states_noise else 0.0
        left = max(np.sum((values - modelled) ** 2) - 2 * noise, 0) / (values @ values or 1)
        return {
            "model_error": float(np.sqrt(2 * self._fitter.errors.model)),
            "mesh_error": float(
                np.linalg.norm(self._tangents[:, -1]) / (np.linalg.norm(modelled) or 1)
            ),
            "unexplained_share": float(left),
        }


def _substeps(model: DiscreteTransport) -> int:
    """So many that the flow crosses about a cell in each. If it crosses the whole mesh in a step,
    the plume is steady, which any step gives."""
    if model.time.is_steady or model.speed * model.time.step > MOST_SUBSTEPS * model.extent:
        return 1
    return int(np.clip(np.ceil(model.courant), 1, MOST_SUBSTEPS))
