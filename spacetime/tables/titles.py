"""Telling what a column's title, or a sensor's name in a table, stands for."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache

from .unit_words import BRACKETS, one_unit, split_units
from .units import REMARK_WORDS

UNIT = re.compile(rf"\s*(?:{BRACKETS.pattern})\s*$")
REMARK = re.compile(rf"(?i)(?<![a-z])({REMARK_WORDS})(?![a-z])")
ZONE_AT_END = re.compile(r"(?i)[\W_]+(utc|gmt|local|lst)(?![a-z]).*$")
SIDE_AT_END = re.compile(r"(?i)[\W_]+(deg\w*\W*)?([nsew]|north|south|east|west|dd|dms|wgs\W?84)$")
SET_OFF = re.compile(r"(.+?)(?: - | \N{EN DASH} |, |: | in | / )(\S+)")

# By what a column holds: the titles that are taken for it, reduced to letters and digits.
TITLES = {
    "time": "time t timestamp datetime dateandtime elapsedtime elapsed timeutc zeit "
    "datetimeutc timestamputc times hhmm hourminute",
    "date": "date datum",
    "year": "year yyyy yy yr jahr",
    "month": "month mo monat",
    "day": "day dd dy tag",
    "day_of_year": "doy dayofyear julianday",
    "hour": "hour hh hr stunde",
    "minute": "minute mn",
    "second": "second ss sekunde",
    "zone": "timezone tz tzcd utcoffset gmtoffset zeitzone",
    "crs": "crs epsg srid epsgcode",
    "sensor": "sensor name id station site sensorid sensorname stationid device",
    "value": "value reading concentration conc measurement",
    "unit": "unit units uom unitofmeasure unitsofmeasure einheit",
    "x": "x easting xm points0",
    "y": "y northing ym points1",
    "z": "z height zm points2 screentop topofscreen",
    "x2": "x2 xend easting2",
    "y2": "y2 yend northing2",
    "z2": "z2 zend height2 screenbottom bottomofscreen",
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
# The titles of weather services and reanalyses. They count where a table has none of the above.
SERVICE_TITLES = {
    "time": "localtime validtime valid obstime obtime observationtime dtiso utc "
    "datetimelocal dateutc fechahora",
    "date": "yyyymmdd messdatum",
    "speed": "wspd spd windspd windvelocity hourlywindspeed awnd sknt sped ff ff10 si10 ws2m ws10m "
    "ws50m wind windgeschwindigkeit",
    "direction": "wdir dir drct winddeg windbearing hourlywinddirection windtodirection dd10 "
    "winddegree winddird1 wd2m wd10m wd50m windrichtung",
    "u": "eastwardwind 10metreuwindcomponent ucomponentofwind uwind windu uwnd "
    "ugrd u10 u100 10u u2m u10m u50m",
    "v": "northwardwind 10metrevwindcomponent vcomponentofwind vwind windv vwnd "
    "vgrd v10 v100 10v v2m v10m v50m",
    "w": "upwardairvelocity",
}
SERVICE_ROLES = {title: role for role, each in SERVICE_TITLES.items() for title in each.split()}
CASED_ROLES = {"MM": "month", "mm": "minute"}
TIME_ROLES = ("time", "date", "year", "month", "day", "day_of_year", "hour", "minute", "second")
ROLES = {title: role for role, titles in TITLES.items() for title in titles.split()}


def folded(text: str) -> str:
    """Without letter case, stray spaces, or the apostrophe that marks text in a spreadsheet."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removeprefix("'")


def without_unit(title: str) -> str:
    return UNIT.sub("", title)


def unit_in(title: str, own: Mapping[str, str] = {}) -> str:
    """All that may be a unit, wherever it stands, so that it is understood or refused."""
    bracketed = [(found[1] or found[2] or "").strip() for found in BRACKETS.finditer(title)]
    bare = BRACKETS.sub(" ", title).strip()
    if role := own_role_of(bare, own):
        rest = re.sub(f"(?i)^(?:{own[role]})[\\W_]*(in )?", "", bare)
        return one_unit([*bracketed, *(split_units(f"_ {rest}")[1] if bracketed else [rest])])
    found = split_units(bare, is_unit_known=bool(bracketed))[1]
    if not found and not bracketed and (parts := SET_OFF.fullmatch(bare)) and role_of(parts[1]):
        found = [parts[2]]
    return one_unit([*bracketed, *found])


def own_role_of(title: str, own: Mapping[str, str]) -> str | None:
    """What follows the pattern is taken for a unit, so that it is understood or refused."""
    fits = (
        role for role, words in own.items() if re.match(f"(?i)(?:{words})($|[\\W_])", title.strip())
    )
    return next(fits, None)


def role_of(title: str) -> str | None:
    return CASED_ROLES.get(title) or ROLES.get(_letters(title))


@cache
def likely_role_of(title: str) -> str | None:
    """For a title that also has a zone, a unit or a remark, such as date_gmt or WS_kph_Avg."""
    if (role := role_of(SIDE_AT_END.sub("", _bare(title)))) and role.startswith(("lat", "lon")):
        return role
    bare = REMARK.sub("", _bare(title)).strip()
    return role_of(bare) or SERVICE_ROLES.get(_letters(bare)) or SERVICE_ROLES.get(_letters(title))


def is_own_title(title: str) -> bool:
    """Whether it is one of ours, or a column's number. Many services write "wind speed" too."""
    letters = _letters(REMARK.sub("", _bare(title)))
    return (letters in ROLES and letters != "windspeed") or bool(re.fullmatch(r"column \d+", title))


def _bare(title: str) -> str:
    return split_units(ZONE_AT_END.sub("", BRACKETS.sub(" ", title).strip()))[0]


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
