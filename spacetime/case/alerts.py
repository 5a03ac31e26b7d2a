"""A case's [alerts]."""

import re
from dataclasses import dataclass

import numpy as np

from ..problem.readings import Readings
from ..runtime.checks import check_number
from ..runtime.errors import InputError
from ..tables.units import factor
from .gas import MOLAR_MASSES, Air
from .plan import quantity
from .sections import Section

# In ppm. For gases that burn, a five-hundredth of methane's lower explosive limit; for the others,
# a usual limit at workplaces.
ALARMING = dict.fromkeys(["ch4", "c2h6", "c3h8", "c2h2", "h2"], 100.0)
ALARMING |= {"c6h6": 0.1, "nh3": 25, "co2": 5000, "co": 35, "n2o": 25, "no2": 1, "so2": 2}
ALARMING |= {"h2s": 10, "sf6": 1000}
SILENCE, RECENT = 3600.0, 1000  # seconds; and the readings that show how slow a logger is


@dataclass(frozen=True, eq=False)
class CaseAlerts:
    concentrations: np.ndarray  # for each sensor, in its own unit; infinite if there is none
    silence: float  # seconds


def read_alerts(case: Section, air: Air | None, readings: Readings) -> CaseAlerts:
    section, silence = case.section("alerts", ["concentration", "silence"]), SILENCE
    sensors, times, _ = (each[-RECENT:] for each in readings.records)
    if air is not None and (gaps := np.diff(times)[np.diff(sensors) == 0]).size:
        silence = max(silence, 2.0 * round(np.median(gaps)))
    if "silence" in section:
        silence = quantity(section, "silence", lambda unit: factor(unit, "s"), "1 h")
    given = section.get("concentration", None)
    if given is None and air is not None:
        usual = (ppm for gas, ppm in ALARMING.items() if MOLAR_MASSES[gas] == air.molar_mass)
        given = next((f"{ppm} ppm" for ppm in usual), None)
    with section.naming_errors():
        if isinstance(given, str) and air is not None:
            if not (found := re.fullmatch(r"\s*(\d*\.?\d+(?:e-?\d+)?)\s*(\S.*?)\s*", given)):
                raise InputError(f'concentration must be like "100 ppm", not {given!r}')
            check_number("concentration", float(found[1]), above=0)
            grams = float(found[1]) * air.factors(["concentration"], {}, found[2], np.zeros(1))
            return CaseAlerts(grams / readings.factor, silence)
        if given is not None:
            check_number("concentration", given, above=0)
    return CaseAlerts(np.full(len(readings.names), given or np.inf), silence)
