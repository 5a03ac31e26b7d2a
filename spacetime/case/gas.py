"""The gas and the air of [outdoors], which turn a reading into g/m^3."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.checks import check_number, closest
from ..runtime.errors import InputError
from ..tables.units import factor, plain_unit
from .sections import Section

GAS_CONSTANT, GRAVITY = 8.314462618, 9.81
AIR = 28.96  # g/mol
# In g/mol.
MOLAR_MASSES = {
    name: mass
    for names, mass in {
        "methane, ch4": 16.043,
        "ethane, c2h6": 30.07,
        "propane, c3h8": 44.097,
        "acetylene, c2h2": 26.038,
        "benzene, c6h6": 78.114,
        "hydrogen, h2": 2.016,
        "ammonia, nh3": 17.031,
        "carbon dioxide, co2": 44.009,
        "carbon monoxide, co": 28.01,
        "nitrous oxide, n2o": 44.013,
        "nitrogen dioxide, no2": 46.005,
        "sulphur dioxide, sulfur dioxide, so2": 64.066,
        "hydrogen sulphide, hydrogen sulfide, h2s": 34.081,
        "sulphur hexafluoride, sulfur hexafluoride, sf6": 146.05,
    }.items()
    for name in names.split(", ")
}
MOLE_FRACTIONS = {"ppm": 1e-6, "ppb": 1e-9, "ppt": 1e-12, "umol/mol": 1e-6, "nmol/mol": 1e-9}
MASSES = {"g/m^3": 1.0, "mg/m^3": 1e-3, "ug/m^3": 1e-6, "ng/m^3": 1e-9}
ALONG_BEAM = re.compile(r"(pp[mbt])v?\s*[-*·.x ]?\s*m")
PRESSURES = {
    "pa": 1,
    "hpa": 100,
    "mbar": 100,
    "mb": 100,
    "kpa": 1e3,
    "bar": 1e5,
    "atm": 101325,
    "psi": 6894.757,
}
KELVIN = {"k": (1, 0), "c": (1, 273.15), "f": (5 / 9, 459.67 * 5 / 9)}


@dataclass(frozen=True)
class Air:
    molar_mass: float | None
    pressure: float  # Pa
    temperature: float  # K

    @classmethod
    def of(cls, section: Section) -> "Air":
        with section.naming_errors():
            value, unit = _quantity(
                "pressure", section.get("pressure", "1013 hPa"), "845 hPa", PRESSURES
            )
            pressure = value * PRESSURES[unit]
            value, unit = _quantity(
                "temperature", section.get("temperature", "288 K"), "290 K", KELVIN
            )
            temperature = KELVIN[unit][0] * value + KELVIN[unit][1]
            if not (4e4 < pressure < 1.2e5 and 180 < temperature < 340):
                raise InputError(
                    f"{pressure / 100:g} hPa and {temperature:g} K are not those of air outdoors"
                )
            return cls(_molar_mass(section), pressure, temperature)

    def factors(
        self, names: list[str], stated: Mapping[int, str], given: Any, lengths: np.ndarray
    ) -> np.ndarray:
        """For each sensor, from its table's unit or else the `given` one. Beams have `lengths`."""
        if given is not None and not isinstance(given, str):
            raise InputError(f'unit must be like "ppm", not {given!r}')
        factors = np.empty(len(names))
        for sensor, name in enumerate(names):
            if (unit := stated.get(sensor, given)) is None:
                raise InputError(
                    f'the readings of {name} state no unit; give one, as in unit = "ppm"'
                )
            factors[sensor] = self._factor(unit, name, lengths[sensor])
        return factors

    @property
    def gas(self) -> str | None:
        names = (name for name, mass in MOLAR_MASSES.items() if mass == self.molar_mass)
        return next(names, self.molar_mass and f"a gas of {self.molar_mass:g} g/mol") or None

    @property
    def buoyancy(self) -> float:
        """Briggs's flux F = g V (1 - M / M_air) / pi of 1 g/s, whose volume in a second is V."""
        if self.molar_mass is None or self.molar_mass > AIR:
            return 0.0
        volume = GAS_CONSTANT * self.temperature / (self.pressure * self.molar_mass)
        return GRAVITY * volume * (1 - self.molar_mass / AIR) / np.pi

    def rate_factor(self, unit: str) -> float | None:
        """To g/s, from a mass in a time, or a volume of the gas in this air."""
        if self.molar_mass is not None and (volume := factor(unit, "m^3/s")) is not None:
            return volume * self.molar_mass * self.pressure / (GAS_CONSTANT * self.temperature)
        return factor(unit, "g/s")

    def _factor(self, unit: str, name: str, length: float) -> float:
        if found := ALONG_BEAM.fullmatch(unit.lower().strip()):
            if not length:
                raise InputError(f"{name} reads {unit}, but is no beam; give it a far end")
            return self._factor(found[1], name, length) / length
        if (plain := plain_unit(unit)) in MASSES:
            return MASSES[plain]
        if plain not in MOLE_FRACTIONS:
            raise InputError(
                f"the unit of {name}, '{unit}', must be ppm, ppb, mg/m3, ug/m3 or ppm-m"
            )
        if self.molar_mass is None:
            raise InputError(f"readings in {unit} need a `gas` or a `molar_mass` under [outdoors]")
        return (
            MOLE_FRACTIONS[plain]
            * self.molar_mass
            * self.pressure
            / (GAS_CONSTANT * self.temperature)
        )


def _quantity(name: str, text: Any, example: str, units: Mapping[str, Any]) -> tuple[float, str]:
    found = re.fullmatch(r"\s*(-?\d+(?:\.\d+)?)\s*(?:°|deg)?\s*([a-z]+)\s*", str(text).lower())
    if found is None or found[2] not in units:
        raise InputError(
            f'{name} must be a number and a unit in quotes, such as "{example}", not {text!r}'
        )
    return float(found[1]), found[2]


def _molar_mass(section: Section) -> float | None:
    known = MOLAR_MASSES.get(gas := str(section.get("gas", "")).lower())
    if "molar_mass" in section:
        mass = section["molar_mass"]
        mass = (
            _quantity("molar_mass", mass.replace("/", ""), "16.04 g/mol", {"gmol": 1})[0]
            if isinstance(mass, str)
            else mass
        )
        check_number("molar_mass, in g/mol,", mass, least=1)
        if known and abs(mass / known - 1) > 0.02:
            raise InputError(f"the molar mass of {gas} is {known:g} g/mol, not {mass:g}")
        return mass
    if gas and known is None:
        hint = (
            f"did you mean '{close}'? Otherwise " if (close := closest(gas, MOLAR_MASSES)) else ""
        )
        raise InputError(f"the gas '{gas}' is not known; {hint}give its molar_mass")
    return known
