"""Telling what a column's title, or a sensor's name in a table, stands for."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence

UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^][]*)\])\s*$")
UNIT_AT_END = re.compile(
    r"(?i)(?<=\w)(?:\s+in\s+|\s*[,/]\s+|[_\s]+)"
    r"((?:km|cm|m|ft)[/_]?(?:h|s|min)|kph|mph|mps|kts?|kn|knots|rad|radians|deg|degrees|km|cm|mm|m|ft|feet"
    r"|s|sec|seconds|min|minutes|h|hours|days|pp[mbt]v?|[mnuµμ]?g[/_]?m\^?[3³]|c?m[2²][/_]?s)$"
)

# By what a column holds: the titles that are taken for it, reduced to letters and digits.
TITLES = {
    "time": "time t timestamp datetime dateandtime elapsedtime elapsed timeutc zeit "
    "datetimeutc timestamputc times",
    "date": "date datum",
    "year": "year yyyy yy yr jahr",
    "month": "month mo monat",
    "day": "day dd dy tag",
    "day_of_year": "doy dayofyear julianday",
    "hour": "hour hh hr stunde",
    "minute": "minute mn",
    "second": "second ss sekunde",
    "sensor": "sensor name id station site sensorid sensorname stationid device",
    "value": "value reading concentration conc measurement",
    "unit": "unit units",
    "x": "x easting xm points0",
    "y": "y northing ym points1",
    "z": "z height zm points2",
    "x2": "x2 xend easting2",
    "y2": "y2 yend northing2",
    "z2": "z2 zend height2",
    "radius": "radius",
    "latitude": "latitude lat",
    "longitude": "longitude lon long lng",
    "latitude2": "latitude2 lat2",
    "longitude2": "longitude2 lon2 long2 lng2",
    "u": "u u0 vx ux velocityx velocity0",
    "v": "v u1 vy uy velocityy velocity1",
    "w": "w u2 vz uz velocityz velocity2",
    "speed": "speed windspeed ws",
    "direction": "direction winddirection winddir wd",
    "diffusivity": "diffusivity k",
    "kx": "kx",
    "ky": "ky",
    "kz": "kz",
}
CASED_ROLES = {"MM": "month", "mm": "minute"}
TIME_ROLES = ("time", "date", "year", "month", "day", "day_of_year", "hour", "minute", "second")
ROLES = {title: role for role, titles in TITLES.items() for title in titles.split()}


def folded(text: str) -> str:
    """Without letter case, stray spaces, or the apostrophe that marks text in a spreadsheet."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removeprefix("'")


def without_unit(title: str) -> str:
    return UNIT.sub("", title)


def unit_in(title: str, own: Mapping[str, str] = {}) -> str:
    """In brackets, or else as the last word."""
    if found := UNIT.search(title):
        return (found[1] or found[2] or "").strip()
    if role := own_role_of(title, own):
        return re.sub(f"(?i)^(?:{own[role]})[\\W_]*(in )?", "", title.strip())
    return found[1] if (found := UNIT_AT_END.search(title)) else ""


def own_role_of(title: str, own: Mapping[str, str]) -> str | None:
    """What follows the pattern is taken for a unit, so that it is understood or refused."""
    fits = (
        role for role, words in own.items() if re.match(f"(?i)(?:{words})($|[\\W_])", title.strip())
    )
    return next(fits, None)


def role_of(title: str) -> str | None:
    return CASED_ROLES.get(title) or ROLES.get(_letters(title))


def likely_role_of(title: str) -> str | None:
    """For a title that also has a zone or a unit, such as date_gmt or speed_kmh."""
    bare = UNIT_AT_END.sub("", re.sub(r"(?i)[\W_]+(utc|gmt|local)([-+][\d:]+)?$", "", title))
    return role_of(bare)


def _letters(title: str) -> str:
    return re.sub(r"[\W_]", "", folded(without_unit(title)))


class Names:
    """Finds the name that a text stands for: itself, or else the only one that is like it."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact = {name: number for number, name in enumerate(names)}
        self._alike = defaultdict(list)
        for number, name in enumerate(names):
            self._alike[folded(name)].append(number)

    def find(self, text: str) -> int | None:
        for spelling in (text, without_unit(text)):
            if (
                exact := self._exact.get(spelling, self._exact.get(spelling.removeprefix("'")))
            ) is not None:
                return exact
            if len(alike := self._alike.get(folded(spelling), [])) == 1:
                return alike[0]
        return None
