"""An event: a stretch of time in which one or more steady leaks are on, and its fit."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .ground import Ground
from .plume import plumes, wind_at
from .record import Record

# The spreads across the wind and upward near the ground in neutral air, as shares of the distance,
# with the deviations of their logarithms. The depth follows the width by a power.
WIDTH, WIDTH_SPREAD, DEPTH, DEPTH_SPREAD, COUPLING = 0.17, 0.5, 0.095, 0.3, 0.7
KNOT_SECONDS = 7200.0  # the mixing may change over this time
HEIGHT, HEIGHT_SPREAD, RATE_SPREAD = 1.5, 2.0, 2.0
BACKGROUND_SPREAD = 0.15  # of the faintest excess
# The scatter of a reading's asinh in clean air and in a plume, the modelled asinh at which that
# changes, and the multiple of it from which a miss counts linearly.
CLEAN_SCATTER, SCATTER, ONSET, OUTLYING = 0.35, 0.9, 0.8, 1.5
WORTH = 0.35  # errors last for some minutes, so a reading tells this share of what it seems to
MOST_MIXING = 1.2  # the logarithm of the factor by which a width may differ from the typical
TURN, LAG, SHIFT, DEEP, FIRST_KNOT = range(5)  # places in `air`


class Calibration(NamedTuple):
    """The priors of the vane's turn, in radians, and of the readings' lag behind the wind."""

    turn: float
    turn_spread: float
    lag: float
    lag_spread: float


@dataclass(frozen=True, eq=False)
class Event:
    start: int
    stop: int
    sources: np.ndarray  # rows of x, y, z and the rate's logarithm
    air: np.ndarray  # turn, lag, the backgrounds' shift, and the logarithms of depth and widths
    cost: float = np.inf
    gain: float = 0.0  # over having no leak

    @property
    def parameters(self) -> np.ndarray:
        return np.append(self.sources, self.air)

    def packed(self) -> np.ndarray:
        return np.array(
            [self.start, self.stop, len(self.sources), self.cost, self.gain, *self.parameters]
        )

    @classmethod
    def unpacked(cls, values: np.ndarray) -> "Event":
        sources, air = np.split(values[5:], [4 * int(values[2])])
        return cls(
            int(values[0]), int(values[1]), sources.reshape(-1, 4), air, *values[3:5].tolist()
        )


def misses(record: Record, ticks: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    """Residuals whose squares are twice the cost. Errors grow with the signal, with long tails."""
    kind, scale = modelled.dtype, 1 / record.faintest
    measured, expected = (
        np.arcsinh(scale * record.excess[ticks]).astype(kind),
        np.arcsinh(scale * modelled),
    )
    return compared(measured, expected, record, ticks)


def compared(
    measured: np.ndarray, expected: np.ndarray, record: Record, ticks: np.ndarray
) -> np.ndarray:
    """The same for asinh values."""
    weights, scatters = (
        each.astype(expected.dtype) for each in (record.weights[ticks], record.scatters)
    )
    squares = expected**2
    growth = ((SCATTER / CLEAN_SCATTER) ** 2 - 1) * squares / (ONSET**2 + squares)
    plain = (expected - measured) * weights / (CLEAN_SCATTER * scatters * np.sqrt(1 + growth))
    robust = plain * np.sqrt(2 / (1 + np.sqrt(1 + (plain / OUTLYING) ** 2)))
    # A wider scatter has its price, or any plume would pay.
    return np.concatenate([robust, weights * np.sqrt(np.log1p(growth))], axis=-1) * WORTH**0.5


def tick_costs(record: Record, ticks: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    return np.sum(misses(record, ticks, modelled) ** 2, axis=-1) / 2


class EventModel:
    """Takes many trials of one event's parameters at once, as rows."""

    def __init__(
        self, record: Record, ground: Ground, calibration: Calibration, event: Event
    ) -> None:
        self.record, self._ground, self._count = record, ground, len(event.sources)
        self.ticks = record.ticks_in(event.start, event.stop)
        knots = 1 + int((event.stop - event.start) * record.tick / KNOT_SECONDS)
        self._knots = np.linspace(event.start, event.stop, knots)
        turn, turn_spread, lag, lag_spread = calibration
        middle = [*(ground.lower + ground.upper)[:2] / 2, HEIGHT, np.log(ground.typical_rate)]
        source_spreads = [record.extent, record.extent, HEIGHT_SPREAD, RATE_SPREAD]
        self.centres = np.array([*middle * self._count, turn, lag, 0, 0, *[0] * knots])
        air_spreads = (
            turn_spread,
            lag_spread,
            BACKGROUND_SPREAD,
            DEPTH_SPREAD,
            *[WIDTH_SPREAD] * knots,
        )
        self.spreads = np.array([*source_spreads * self._count, *air_spreads])

        air = self.centres[4 * self._count :].copy()
        if len(old := event.air[FIRST_KNOT:]):
            air[:FIRST_KNOT] = event.air[:FIRST_KNOT]
            air[FIRST_KNOT:] = old if len(old) == knots else old.mean()
        self.event = replace(event, air=air)
        free = np.full(len(air), np.inf)
        self.lower = np.concatenate([*[np.append(ground.lower, -np.inf)] * self._count, -free])
        self.upper = np.concatenate([*[np.append(ground.upper, np.inf)] * self._count, free])

    def spreads_at(self, air: np.ndarray, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The widths and depths, as (trials, ticks)."""
        hats = np.array([np.interp(ticks, self._knots, each) for each in np.eye(len(self._knots))])
        mixing = MOST_MIXING * np.tanh(air[:, FIRST_KNOT:] @ hats / MOST_MIXING)
        return WIDTH * np.exp(mixing), DEPTH * np.exp(COUPLING * mixing + air[:, DEEP, None])

    def parts(
        self, trials: np.ndarray, ticks: np.ndarray, dtype: type[np.floating] = np.float64
    ) -> list[np.ndarray]:
        """For each source, (trials, ticks, sensors)."""
        air = trials[:, 4 * self._count :]
        wind, spreads = (
            wind_at(self.record, ticks, air[:, TURN], air[:, LAG]),
            self.spreads_at(air, ticks),
        )
        sources = (trials[:, 4 * k : 4 * k + 4] for k in range(self._count))
        return [
            plumes(self.record, wind, each[:, :3], *spreads, dtype)
            * np.exp(each[:, 3, None, None]).astype(dtype)
            for each in sources
        ]

    def residuals(self, trials: np.ndarray, dtype: type[np.floating] = np.float64) -> np.ndarray:
        """Those of the readings, and then those of the priors."""
        shifts = (self.record.faintest * trials[:, 4 * self._count + SHIFT, None, None]).astype(
            dtype
        )
        found = misses(self.record, self.ticks, sum(self.parts(trials, self.ticks, dtype), shifts))
        return np.hstack([found.reshape(len(trials), -1), (trials - self.centres) / self.spreads])

    def mean_share(self) -> float:
        """The mean of the readings in the plume, over the model's.

        A plume flickers, and a fit of asinh values follows the usual reading, which is lower.
        """
        modelled = sum(self.parts(self.event.parameters[None], self.ticks), np.zeros(1))[0]
        faintest = self.record.faintest
        weights = (
            self.record.weights[self.ticks] ** 2
            * (modelled > faintest / 3)
            / np.sqrt(modelled + faintest)
        )
        measured, expected = (
            np.sum(weights * each) + faintest**0.5
            for each in (self.record.excess[self.ticks], modelled)
        )
        return float(np.clip(measured / expected, 0.7, 2.0))

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        steps = 1e-6 * self.spreads
        values = self.residuals(np.vstack([parameters, parameters + np.diag(steps)]))
        return (values[1:] - values[0]).T / steps

    def fitted(self, effort: int = 25) -> Event:
        margin = 1e-3
        found = least_squares(
            lambda parameters: self.residuals(parameters[None])[0],
            np.clip(self.event.parameters, self.lower + margin, self.upper - margin),
            self.jacobian,
            (self.lower, self.upper),
            x_scale=np.minimum(
                self.spreads,
                np.where(self.spreads == self.record.extent, self.record.extent / 20, np.inf),
            ),
            ftol=1e-4,
            max_nfev=effort,
        )
        sources, air = np.split(found.x, [4 * self._count])
        nothing = tick_costs(
            self.record, self.ticks, np.zeros(self.record.excess[self.ticks].shape)
        ).sum()
        return Event(
            self.event.start,
            self.event.stop,
            sources.reshape(-1, 4),
            air,
            found.cost,
            nothing - found.cost,
        )
