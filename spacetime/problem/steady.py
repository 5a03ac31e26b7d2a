"""What a steady problem cannot have."""

from ..runtime.errors import InputError
from .readings import Readings
from .regularisation import Regularisation


def check_can_be_steady(readings: Readings, regularisation: Regularisation) -> None:
    if regularisation.recovers_initial:
        raise InputError("a steady problem has no initial concentration to recover")
    if readings.paths:
        raise InputError(
            "in a steady problem no sensor moves: list each place that was visited as a sensor"
        )
    if readings.estimates_background and not readings.shares_background:
        raise InputError(
            "in a steady problem, a background for each sensor would take up all that it reads. "
            'State the backgrounds, or use "common".'
        )
