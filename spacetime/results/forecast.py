"""A forecast, as plain data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .layouts import Layout

FORECAST_FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class ForecastData:
    """`concentration` is (owned vertices, times).

    `readings`, and their 90% band from `low` to `high`, are (times, sensors), in the sensors' own
    units and with their backgrounds. Without a band those two are NaN, and `no_band` says why.
    """

    layout: Layout
    times: np.ndarray
    concentration: np.ndarray
    names: list[str]
    readings: np.ndarray
    low: np.ndarray
    high: np.ndarray
    assumption: str
    no_band: str | None
    settings: dict[str, Any]
