"""What the inference expects of a site. docs/model.md has the values and their origins."""

from typing import NamedTuple, Protocol

import numpy as np


class AirPrior(NamedTuple):
    """The prior deviations of the parts of `air`. Zero fixes a part."""

    site: np.ndarray  # of Student's t, with `freedom` degrees
    freedom: float
    span: np.ndarray  # changes from one end of a span to the other
    mountings: tuple[float, ...] = ()  # turns by which a vane may be mounted wrongly


class ErrorSizes(NamedTuple):
    """The model's errors at a sensor. docs/model.md has the formula."""

    scatter: float  # the share of the signal that changes from step to step
    plume_edge: float  # the share of the plume edge that does
    wandering: float  # the share of both that comes and goes over `ErrorPrior.memory` steps
    lasting: float  # the share of one source's signal that lasts for a span
    timing: float  # the share of a step by which changes come early or late
    noise: float  # a factor on the sensors' own noise


class ErrorPrior(NamedTuple):
    typical: ErrorSizes
    spreads: ErrorSizes  # of their logarithms
    memory: float  # steps
    is_skewed: bool  # whether errors are factors rather than terms
    starts_clean: bool  # whether the signal was zero before the first step
    unsteadiness: np.ndarray | float  # by step and sensor: a factor on those that come and go
    area: float  # a factor on the lasting error of a source that is no point
    # Errors that last for a source, and are alike at sensors within `reach` of each other.
    gain: float  # the share of its signal
    faint_gain: float  # the share of its plume edge
    bearing: float  # radians
    reach: float
    # For each sensor, the share of its distance from a source within which others err as it does.
    eddy: np.ndarray | float
    shift: float  # the share of its distance from the sensors by which a plume's start may be off
    scale: float  # the share by which all readings may be off alike
    caution: float  # the factor on typical errors with which explanations are compared
    noise_caution: float  # the same for the noise


class PlacePrior(Protocol):
    equipment: np.ndarray  # along x, y and z: how far a leak may be from its candidate's position

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of an unlisted place. It goes on smoothly beyond the region."""

    def height(self, point: np.ndarray) -> tuple[float, float] | None:
        """The mean and the deviation of the height there, if that is not uniform."""

    def displacement(self, point: np.ndarray) -> np.ndarray:
        """The deviations of a leak from the place where the model sees its plume begin."""


class Priors(NamedTuple):
    air: AirPrior
    errors: ErrorPrior
    place: PlacePrior
    moving_cost: float  # the logarithm of the odds against a source that moves
    area_cost: float  # and against one that is no point
