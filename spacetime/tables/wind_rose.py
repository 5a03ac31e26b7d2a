"""A table of how often the wind blows from each direction, at each speed."""

from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError
from .numbers import read_numbers
from .quantities import CaseUnits, check_speeds, rate_factor, read_directions
from .roles import has_times, roles_in
from .table import Table
from .table_format import TableFormat

OWN_TITLES = {"frequency": r"freq(uency)?|share|probability|percent(age)?|count|hours"}
ROLES = ("direction", "speed", "frequency")
WANTED = (
    "time, speed and direction; time, u and v; or for a wind rose direction, speed and frequency"
)
WIDEST_SECTOR = 45.0


class WindRose(NamedTuple):
    directions: np.ndarray  # the middles of the sectors, from which it blows
    speeds: np.ndarray
    shares: np.ndarray

    @property
    def sector(self) -> float:
        middles = np.unique(self.directions[self.speeds > 0] % 360)
        return float(min(np.diff(middles, append=middles[0] + 360).min(), WIDEST_SECTOR))


def read_rose(form: TableFormat, units: CaseUnits) -> WindRose | None:
    """None for a table in time."""

    def is_in_time(titles: list[str]) -> bool:
        return has_times(roles_in(form, titles))

    def score(titles: list[str]) -> bool:
        return is_in_time(titles) or set(ROLES) <= set(roles_in(form, titles, OWN_TITLES))

    table = Table(form, score, WANTED, OWN_TITLES)
    if is_in_time(table.titles):
        return None
    table.keep_data_rows([table.place(role) for role in ROLES[1:]])
    table.check_settings(ROLES)
    speeds, shares = read_numbers(table, [table.place(role) for role in ROLES[1:]])
    directions = read_directions(table)
    directions[np.isnan(directions) & (speeds == 0)] = 0  # a calm needs none
    faults = ~(abs(directions - 90) <= 270.5), speeds < 0, shares < 0
    for role, is_bad in zip(ROLES, faults, strict=True):
        if is_bad.any():
            raise table.error([table.place(role)], is_bad, f"is no {role} of a wind")
    if not (shares * speeds).any():
        raise InputError(f"{form.file}: the wind never blows")
    speeds = speeds * rate_factor(table, "speed", 1, units, None)
    check_speeds(table, ["speed"], speeds[None], units)
    return WindRose(directions, speeds, shares / shares.sum())
