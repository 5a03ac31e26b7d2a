"""The units that tables state, and the factors between them."""

import re
import unicodedata
from functools import cache
from typing import Any

# Spellings that Pint lacks, or would take for something else.
ALIASES = {
    **dict.fromkeys(["kmh", "kph", "km_h", "kmph", "km/hr"], "km/h"),
    **dict.fromkeys(["mps", "m_s", "m/sec"], "m/s"),
    **dict.fromkeys(["kt", "kts", "kn"], "knot"),
    **dict.fromkeys(["sec", "secs", "sek"], "s"),
    **dict.fromkeys(
        ["deg", "degree", "degrees", "°", "degtn", "°t", "°n", "degn", "degt", "0-360", "0-359"],
        "deg",
    ),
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
REMARKS = re.compile(
    r"\b(avg|average|mean|smp|scalar|vector|true|north|from|corrected|raw|agl|above ground|ts)\b"
    r"|(\bat |@ ?|^|, ?)\d+(\.\d+)? ?m\b(?!/)|^-$|[,;]"
)


def plain_unit(text: str) -> str:
    """One spelling for each unit, and none for a mere remark."""
    text = unicodedata.normalize("NFKC", text).lower().replace("\N{MINUS SIGN}", "-")
    text = " ".join(REMARKS.sub(" ", text.replace("\N{GREEK SMALL LETTER MU}", "u")).split())
    if (alias := ALIASES.get(text.replace(" ", "").replace("^", ""))) is not None:
        return alias
    text = re.sub(r"(?<=[a-z2])[ .·*]?(s|h|min|m)\^?-(\d)$", r"/\1^\2", text).removesuffix("^1")
    return re.sub(r"(?<=[a-z])(?=\d)", "^", re.sub(r" ?(/| per ) ?", "/", text))


def factor(stated: str, wanted: str) -> float | None:
    """What turns one into the other. None if the first is no unit of that kind."""
    if (plain := plain_unit(stated)) == wanted:
        return 1.0
    if not re.fullmatch(r"(\d+(\.\d+)? ?)?[a-z ]+(\^\d)?(/[a-z ]+(\^\d)?)?", plain):
        return None
    if plain == "ms" and "/" in wanted:  # as in WS_ms
        plain = "m/s"
    try:
        quantity, target = _registry()(plain), _registry()(wanted)
        is_alike = quantity.to_root_units().units == target.to_root_units().units
        return float(quantity.to(wanted).magnitude) if is_alike else None
    except Exception:  # Pint raises whatever its parser meets
        return None


@cache
def _registry() -> Any:
    import pint  # here, because it takes half a second, and most tables need none

    return pint.UnitRegistry()
