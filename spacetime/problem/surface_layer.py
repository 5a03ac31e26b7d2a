"""The neutral wind over open ground."""

import numpy as np

KARMAN = 0.4
ROUGHNESS = 0.05  # metres: open ground with a few low obstacles


def log_wind(heights: np.ndarray | float, roughness: float) -> np.ndarray:
    """u / u* = ln(1 + z / z0) / kappa"""
    return np.log1p(np.divide(heights, roughness)) / KARMAN
