"""Choosing the penalty's weights by trial solves. docs/method.md gives the rule.

They minimise m / (1 - 1.4 p)^2, for the squared misfit m and the share p of any noise that the
source would fit. That is generalised cross-validation (Golub, Heath and Wahba, Technometrics 21,
1979), with p from one random probe. A stated noise may call for other weights.
"""

from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, logit

from ..discrete.optimality import C, DiscreteProblem, F
from ..problem.regularisation import Regularisation
from .outer_solver import LEAST_GAIN, Aim, Outcome
from .system_solver import SystemSolver
from .weight_scale import FIRST_STRENGTH, QUARTER, WeightScale, rounded

MOST_TRIALS = 8
# Later trials may take this many iterations, or four times those of the first.
LEAST_PATIENCE = 60
DATA_TOLERANCE, PROBE_TOLERANCE = 1e-4, 3e-3
# Plain cross-validation now and then fits the noise. A higher cost of freedom cures that.
FREEDOM_COST = 1.4
# Below this share of the noise fitted, a decade changes little.
RIGID = 0.02
# The factor by which a decade must lower the squared misfit, for a further one toward the noise.
FALLING = 2.0
# A squared misfit within this factor of the noise is not worth weaker weights, which slow a solve.
NEAR_NOISE = 2.0**2


@dataclass(frozen=True)
class Trial:
    strength: float  # log10 of the weights, in the problem's own units
    ratio: float  # log10 of beta_time / beta_space, likewise
    misfit: float  # the weighted sum of squares
    freedom: float  # the share of any noise that the source would fit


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
        self._next: tuple[float, float] | None = FIRST_STRENGTH, self._scale.first_ratio

        # Noise like the readings', whose fit estimates the trace of the map from data to model.
        seen = solver.discrete.observations
        readings = seen.readings
        self._states_noise = readings.states_noise
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(readings.records.values))
        sizes = readings.deviations() if self._states_noise else np.ones(1)
        self._probe = seen.means.of(signs * (sizes if sizes.any() else 1))
        self._probe -= seen.offsets(self._probe)
        self._noise = seen.inner(self._probe, self._probe)
        first = self._scale.first()
        self._marks = [seen.inner(seen.data, seen.data), self._noise]
        self._marks += [float(first.beta_time), float(first.beta_space)]

    def run(self) -> Outcome | None:
        """Leaves the solver at the chosen weights. Returns the outcome of a solve that failed."""
        while self._next is not None and len(self.trials) < MOST_TRIALS:
            strength, ratio = self._next
            self._use(strength, ratio)
            if (failed := self._try(strength, ratio)) is not None:
                if failed.is_interrupted or not self.trials:
                    return failed
                # Weights too weak to solve with are no candidates.
                self._unknowns[:], self._next = 0, None
                break
            source = self._unknowns[..., F] * self._solver.discrete.scaling.unknowns[F]
            ratio = self._scale.balanced(ratio, *self._solver.discrete.roughness(source))
            further = self._next_strength()
            self._next = None if further is None else (further, ratio)
        self._use(*self._best()[:2])
        return None

    def progress(self) -> dict[str, Any]:
        """What `resume` needs."""
        return {
            "marks": self._marks,
            "trials": [astuple(trial) for trial in self.trials],
            "next": self._next,
            "iterations": [self.iterations, self._first_iterations],
        }

    def resume(self, progress: Mapping[str, Any]) -> None:
        """Takes over the trials of a run that stopped, unless its readings or scales differ."""
        if np.allclose(progress["marks"], self._marks, rtol=1e-9, atol=0):
            self.trials, self._next = [Trial(*row) for row in progress["trials"]], progress["next"]
            self.iterations, self._first_iterations = progress["iterations"]
            self._show(f"  going on after {len(self.trials)} trial(s)")

    def record(self) -> dict[str, Any]:
        """The trials and the rule that decided, for the report."""
        total = self._solver.discrete.observations.sensor_weights.sum()
        trials = []
        for trial in sorted(self.trials, key=lambda trial: trial.strength):
            weights = self._scale.weights(trial.strength, trial.ratio)
            trials.append(
                {
                    **self._scale.numbers(weights),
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
        self._show(
            f"  {self._scale.text(discrete.problem.regularisation)}: misfit "
            f"{np.sqrt(misfit / seen.sensor_weights.sum()):.3g}, {freedom:.0%} of any noise fitted"
        )
        return None

    def _next_strength(self) -> float | None:
        """Goes on at the end of the trials where the best lies; None if it lies between them."""
        weakest, *_ = ordered = sorted(self.trials, key=lambda trial: trial.strength)
        strongest, best = ordered[-1], self._best()[0]
        if self._nears_noise(ordered):
            return weakest.strength - 1
        if best == weakest.strength and not self._is_too_weak(weakest):
            return weakest.strength - (2 if weakest.freedom < RIGID else 1)
        if best == strongest.strength and (len(ordered) == 1 or strongest.freedom > RIGID / 20):
            return strongest.strength + (2 if strongest.freedom > 1 - RIGID else 1)
        return None

    def _nears_noise(self, ordered: list[Trial]) -> bool:
        """Whether the misfit is above the stated noise, and still falls fast enough to reach it."""
        if not self._states_noise or len(ordered) < 2 or ordered[0].misfit <= self._noise:
            return False
        return ordered[1].misfit > FALLING * ordered[0].misfit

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
            # Cross-validation stops early where each sensor tells something of its own.
            within = np.flatnonzero(misfits <= self._noise)
            if within.size and misfits[best] > NEAR_NOISE * self._noise:
                best, rule = int(within[-1]), "stated noise"
        # The nudge settles ties, which halfway between two trials are common.
        return float(strengths[best]), rounded(ratios[best] + 1e-6), rule


def _score(misfit: np.ndarray | float, freedom: np.ndarray | float) -> np.ndarray:
    """Generalised cross-validation: how well readings that were left out would be predicted."""
    left = 1 - FREEDOM_COST * np.asarray(freedom)
    return np.where(left > 0, misfit / np.maximum(left, 1e-9) ** 2, np.inf)
