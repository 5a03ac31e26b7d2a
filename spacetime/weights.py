"""Choosing the penalty's weights from the readings. docs/method.md gives the rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, logit

from .discrete_problem import C, DiscreteProblem, F
from .discrete_transport import DiscreteTransport
from .outer_solver import LEAST_GAIN, Aim, Outcome
from .problem import AUTO, Regularisation
from .system_solver import SystemSolver

# Weights are powers of 10 to a multiple of this, in the problem's own units. Small differences
# between runs, as on other ranks or in other units, then do not change the choice.
QUARTER = 0.25
FIRST_STRENGTH = -3.0
MOST_TRIALS = 8
# Later trials may take this many iterations, or four times those of the first.
LEAST_PATIENCE = 60
# How far, in powers of 10, the ratio of the weights may move from its first value: in all, at once.
RATIO_RANGE, RATIO_STEP = 3.0, 1.0
DATA_TOLERANCE, PROBE_TOLERANCE = 1e-4, 3e-3
# Plain cross-validation now and then fits the noise. A higher cost of freedom cures that.
FREEDOM_COST = 1.4
# Below this share of the noise fitted, a decade changes little.
RIGID = 0.02


@dataclass(frozen=True)
class Trial:
    strength: float  # log10 of the weights, in the problem's own units
    ratio: float  # log10 of beta_time / beta_space, likewise
    misfit: float  # the weighted sum of squares
    freedom: float  # the share of any noise that the source would fit


class WeightScale:
    """Turns a strength and a ratio into weights. A weight that the user gave stays."""

    def __init__(self, asked: Regularisation, model: DiscreteTransport) -> None:
        units, self._asked = model.units, asked
        duration = (model.time.end - model.time.start) / units.time
        self._of_time = units.time**4 / units.length**3
        if asked.penalty == "h1-h1":
            self._of_space, self._directions = units.time**2 / units.length, 3
            self.first_ratio = rounded(np.log10(duration**2 / 100))
            self._highest_ratio = self.first_ratio + RATIO_RANGE
        else:
            self._of_space, self._directions = units.time**2 / units.length**3, 1
            self.first_ratio = rounded(np.log10(duration**2 / 40))
            # Any higher, and steady sources would be almost unpenalised.
            self._highest_ratio = self.first_ratio + 3 * QUARTER

    def weights(self, strength: float, ratio: float) -> Regularisation:
        chosen = {
            "beta_time": self._of_time * 10 ** (strength + ratio),
            "beta_space": self._of_space * 10**strength,
        }
        return replace(
            self._asked,
            **{
                name: float(value)
                for name, value in chosen.items()
                if getattr(self._asked, name) == AUTO
            },  # type: ignore[arg-type]
        )

    def first(self) -> Regularisation:
        return self.weights(FIRST_STRENGTH, self.first_ratio)

    def balanced(self, ratio: float, in_time: float, in_space: float) -> float:
        """The ratio at which time would take as much of the penalty as each direction in space."""
        if self._asked.beta_time != self._asked.beta_space or not (in_time and in_space):
            return ratio
        aim = np.log10(self._of_space * in_space / (self._directions * self._of_time * in_time))
        aim = np.clip(aim, ratio - RATIO_STEP, ratio + RATIO_STEP)
        return rounded(np.clip(aim, self.first_ratio - RATIO_RANGE, self._highest_ratio))


def rounded(exponent: float) -> float:
    return QUARTER * round(float(exponent) / QUARTER)


class WeightSearch:
    """Tries weights a decade apart, each from the last one's solution, and interpolates."""

    def __init__(
        self,
        solver: SystemSolver,
        asked: Regularisation,
        unknowns: np.ndarray,
        show: Callable[[str], None],
    ) -> None:
        self._solver, self._unknowns, self._show = solver, unknowns, show
        self._scale = WeightScale(asked, solver.discrete.model)
        self._response = np.zeros_like(unknowns)
        self.trials: list[Trial] = []
        self.iterations = self._first_iterations = 0

        # Noise like the readings', whose fit estimates the trace of the map from data to model.
        seen = solver.discrete.observations
        readings = seen.readings
        self._states_noise = readings.states_noise
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(readings.records.values))
        sizes = readings.deviations() if self._states_noise else np.ones(1)
        self._probe = seen.means.of(signs * (sizes if sizes.any() else 1))
        self._probe -= seen.offsets(self._probe)
        self._noise = seen.inner(self._probe, self._probe)

    def run(self) -> Outcome | None:
        """Leaves the solver at the chosen weights. Returns the outcome of a solve that failed."""
        strength, ratio = FIRST_STRENGTH, self._scale.first_ratio
        while len(self.trials) < MOST_TRIALS:
            self._use(strength, ratio)
            if (failed := self._try(strength, ratio)) is not None:
                # Weights too weak to solve with are no candidates.
                if failed.is_interrupted or not self.trials:
                    return failed
                self._unknowns[:] = 0
                break
            source = self._unknowns[..., F] * self._solver.discrete.units.unknowns[F]
            ratio = self._scale.balanced(ratio, *self._solver.discrete.roughness(source))
            if (further := self._next_strength()) is None:
                break
            strength = further
        self._use(*self._best()[:2])
        return None

    def record(self) -> dict[str, object]:
        """The trials and the rule that decided, for the report."""
        total = self._solver.discrete.observations.sensor_weights.sum()
        trials = []
        for trial in sorted(self.trials, key=lambda trial: trial.strength):
            weights = self._scale.weights(trial.strength, trial.ratio)
            trials.append(
                {
                    "beta_time": weights.beta_time,
                    "beta_space": weights.beta_space,
                    "misfit": np.sqrt(trial.misfit / total),
                    "freedom": trial.freedom,
                    "score": np.sqrt(_score(trial.misfit, trial.freedom) / total),
                }
            )
        return {
            "rule": self._best()[2],
            "noise": np.sqrt(self._noise / total) if self._states_noise else None,
            "iterations": self.iterations,
            "trials": trials,
        }

    def _use(self, strength: float, ratio: float) -> None:
        discrete = self._solver.discrete
        problem = replace(discrete.problem, regularisation=self._scale.weights(strength, ratio))
        self._solver.change_to(DiscreteProblem(problem, discrete.model, discrete), keep_pace=True)

    def _try(self, strength: float, ratio: float) -> Outcome | None:
        solver, discrete = self._solver, self._solver.discrete
        seen, probe_rows = discrete.observations, np.zeros(discrete.system.shape)
        discrete.add_data(probe_rows, self._probe)
        discrete.system.clear_constrained(probe_rows)
        limit = self._first_iterations and max(LEAST_PATIENCE, 4 * self._first_iterations)
        for rows, unknowns, tolerance in (
            (solver.right_hand_side(), self._unknowns, DATA_TOLERANCE),
            (probe_rows, self._response, PROBE_TOLERANCE),
        ):
            outcome = solver.solve(
                rows, unknowns, Aim(True, tolerance, LEAST_GAIN, most_iterations=limit)
            )
            self.iterations += outcome.iterations
            if outcome.failure is not None:
                return outcome

        self._first_iterations = self._first_iterations or self.iterations
        concentration = self._unknowns[..., : C + 1].copy()
        discrete.add_given_values(concentration)
        residuals = discrete.residuals(concentration[..., C], seen.data)
        left = seen.inner(self._probe, discrete.residuals(self._response[..., C], self._probe))
        freedom = float(np.clip(1 - left / (self._noise or np.inf), 1e-9, 1 - 1e-9))
        misfit = max(seen.inner(residuals, residuals), np.finfo(float).tiny)
        self.trials.append(Trial(strength, ratio, misfit, freedom))
        weights = discrete.problem.regularisation
        self._show(
            f"  beta_time {weights.beta_time:.2e}, beta_space {weights.beta_space:.2e}: misfit "
            f"{np.sqrt(misfit / seen.sensor_weights.sum()):.3g}, {freedom:.0%} of any noise fitted"
        )
        return None

    def _next_strength(self) -> float | None:
        """Goes on at the end of the trials where the best lies; None if it lies between them."""
        weakest, *_ = ordered = sorted(self.trials, key=lambda trial: trial.strength)
        strongest, best = ordered[-1], self._best()[0]
        if best == weakest.strength and not self._is_too_weak(weakest):
            return weakest.strength - (2 if weakest.freedom < RIGID else 1)
        if best == strongest.strength and (len(ordered) == 1 or strongest.freedom > RIGID / 20):
            return strongest.strength + (2 if strongest.freedom > 1 - RIGID else 1)
        return None

    def _is_too_weak(self, trial: Trial) -> bool:
        fits_noise = self._states_noise and trial.misfit <= self._noise * (1 - trial.freedom)
        return fits_noise or FREEDOM_COST * trial.freedom >= 1

    def _best(self) -> tuple[float, float, str]:
        ordered = sorted(self.trials, key=lambda trial: trial.strength)
        tried = np.array([trial.strength for trial in ordered])
        curves = np.array([[t.ratio, np.log(t.misfit), logit(t.freedom)] for t in ordered])
        strengths = np.arange(tried[0], tried[-1] + QUARTER / 2, QUARTER)
        if len(ordered) > 1:
            curves = PchipInterpolator(tried, curves)(strengths)
        ratios, misfits, freedoms = curves[:, 0], np.exp(curves[:, 1]), expit(curves[:, 2])

        scores = _score(misfits, freedoms)
        best = int(scores.argmin()) if np.isfinite(scores).any() else len(scores) - 1
        rule = "cross-validation"
        if self._states_noise:
            fitting = np.flatnonzero(misfits <= self._noise * (1 - freedoms))
            if fitting.size and fitting[-1] >= best:
                best, rule = int(fitting[-1]), "stated noise"
        # The nudge settles ties, which halfway between two trials are common.
        return float(strengths[best]), rounded(ratios[best] + 1e-6), rule


def _score(misfit: np.ndarray | float, freedom: np.ndarray | float) -> np.ndarray:
    """Generalised cross-validation: how well readings that were left out would be predicted."""
    left = 1 - FREEDOM_COST * np.asarray(freedom)
    return np.where(left > 0, misfit / np.maximum(left, 1e-9) ** 2, np.inf)
