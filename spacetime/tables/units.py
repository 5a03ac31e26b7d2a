"""The units that tables state, and the factors between them."""

import re
import unicodedata
from functools import cache
from typing import Any

# Spellings that Pint lacks, or would take for something else.
ALIASES = {
    **dict.fromkeys(["kmh", "kph", "km_h", "kmph", "km/hr", "kmhr", "km_hr"], "km/h"),
    **dict.fromkeys(["mps", "m_s", "m/sec", "ms1", "m_sec"], "m/s"),
    **dict.fromkeys(["fps", "fts", "ft_s"], "ft/s"),
    **dict.fromkeys(["fpm", "ftmin", "ft_min"], "ft/min"),
    **dict.fromkeys(["ftus", "usft", "usfeet", "ussurveyfeet", "ussurveyfoot"], "sft"),
    "partspermillion": "ppm",
    "partsperbillion": "ppb",
    "mmin": "m/min",
    "m_min": "m/min",
    **dict.fromkeys(["kt", "kts", "kn", "knoten", "nudos", "noeuds", "nœuds"], "knot"),
    **dict.fromkeys(["sec", "secs", "sek"], "s"),
    **dict.fromkeys(["degree", "degrees", "°", "degtn", "°t", "°n", "degn", "degt"], "deg"),
    **dict.fromkeys(["deg.", "deg.n"], "deg"),
    **dict.fromkeys(["10sdeg", "10deg", "tensofdegrees", "tensdeg", "10°", "deg/10"], "decadegree"),
    **dict.fromkeys(["gon", "grad"], "grade"),
    "mins": "min",
    "hrs": "h",
    "msec": "ms",
    "cms": "cm/s",
    "cm_s": "cm/s",
    "m2s": "m^2/s",
    "m2_s": "m^2/s",
    **{f"{part}v": part for part in ("ppm", "ppb", "ppt")},
    **{f"{size}g{mark}m3": f"{size}g/m^3" for size in ("", "m", "u", "n") for mark in ("", "_")},
}
# Words that say how a value was found, and change nothing.
REMARK_WORDS = (
    "avg|ave|average|mean|smp|wvt|scalar|vector|true|north|from|corrected|raw|agl|above ground"
    "( level)?|ts|sonic|cup|horizontal|clockwise|relative to|set[ _]1"
)
REMARKS = re.compile(
    rf"\b({REMARK_WORDS})\b|(\bat |@ ?|^|, ?)\d+(\.\d+)? ?(m|ft)\b(?![/^])|^-$|[,;]"
)
# Pint puts any prefix before any unit: to it Nm3 is cubic nanometres, and mt is a kilogram.
_SHORT = "m km dm cm mm um ft sft in yd mi s ms us ns sec min h hr d day wk yr a mph deg rad "
_SHORT += "g kg mg ug ng Mg t lb lbs oz l ml cc"
SHORT_NAMES = set(_SHORT.split())
# The M that is mega, or that may be. In MG/M3 it can only be milli.
MEGA = re.compile(r"(?<![A-Za-z])(M[gmts]|M[Ll]|MG|MT)(?![A-Za-z])(?!\W*M\W?3)")
FULL_CIRCLE = re.compile(r"(?i)(deg\w*\W*|°\W*)?\b[01]°? ?(\W|to|\.\.+) ?3(60|59) ?(deg\w*|°)?")


def plain_unit(text: str) -> str:
    """One spelling for each unit, and none for a mere remark."""
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").replace("**", "^")
    text = FULL_CIRCLE.sub("deg", re.sub(r"(?i)(?<=degree)s?_", " ", text))
    text = "".join(part if k % 2 else part.lower() for k, part in enumerate(MEGA.split(text)))
    text = " ".join(REMARKS.sub(" ", text.replace("\N{GREEK SMALL LETTER MU}", "u")).split())
    if (alias := ALIASES.get(text.replace(" ", "").replace("^", ""))) is not None:
        return alias
    text = re.sub(r"(?<=[a-z2])[ .·*_]?(s|h|min|m)\^?-(\d)$", r"/\1^\2", text).removesuffix("^1")
    return re.sub(r"(?<=[a-z])(?=\d)", "^", re.sub(r" ?(/|[ _]per[ _]) ?", "/", text))


def factor(stated: str, wanted: str) -> float | None:
    """What turns one into the other. None if the first is no unit of that kind."""
    if (plain := plain_unit(stated)) == wanted:
        return 1.0
    if not re.fullmatch(r"(\d+(\.\d+)? ?)?[Ma-z ]+(\^\d)?(/[a-z ]+(\^\d)?)?", plain):
        return None
    if any(len(name) < 4 and name not in SHORT_NAMES for name in re.findall("[Ma-z]+", plain)):
        return None
    if plain == "ms" and "/" in wanted:  # as in WS_ms
        plain = "m/s"
    registry = _registry()
    try:
        quantity, target = registry(plain), registry(wanted)
        is_alike = quantity.to_root_units().units == target.to_root_units().units
        return float(quantity.to(wanted).magnitude) if is_alike else None
    except Exception:  # Pint raises whatever its parser meets
        return None


@cache
def _registry() -> Any:
    try:
        import pint  # here, because it takes half a second, and most tables need none

        return pint.UnitRegistry()
    except Exception as error:
        raise ImportError(
            f"Pint, which converts units, does not start ({error!r}). It must be 0.24.4 or later."
        ) from error
