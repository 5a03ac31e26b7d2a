"""The time zones that a title, an entry or a note names."""

import re
import unicodedata
from collections import defaultdict
from functools import cache
from zoneinfo import available_timezones

from .zones import ABBREVIATIONS, as_zone

LOCAL, STANDARD = "local time", "standard time"
LONG_NAMES = {
    "greenwich mean time": "UTC",
    "coordinated universal time": "UTC",
    "australian eastern standard time": "AEST",
    "australian central standard time": "ACST",
    "central european summer time": "CEST",
    "central european time": "CET",
    **{
        f"{region} {season} time": f"{region[0]}{season[0]}T".upper()
        for region in ("eastern", "central", "mountain", "pacific")
        for season in ("standard", "daylight")
    },
}
_UTC = r"(?<![a-z])(?:utc|gmt|zulu)(?![a-z])"
_SHORT = "|".join(ABBREVIATIONS)
HOURS = re.compile(r"([-+])[ _]?(\d\d?)(?:[:h]?([0-5]\d)(?::00)?|[.,](0+|50?|25|75))?(?: ?h\w*)?")
WORDS = re.compile(
    r"(?P<named>\b(?:US|Etc|(?i:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian"
    r"|Pacific|Canada))/[\w+/-]+)"
    rf"|(?P<offset>(?i:{_UTC}[\W_]*?(?:offset[\W_]*?)?|^|[(\[]|offset[ :=]*|\bin |\bare )"
    rf"{HOURS.pattern}(?![\w:]|[.,]\d| (?:min|sec)))"
    rf"|(?P<utc>(?i:{_UTC})|(?:^|[(\[_]|\bin )Z(?=$|[)\]]))"
    rf"|(?P<short>(?:(?<![A-Za-z])(?:{_SHORT.upper()})|(?<![^_(])(?:{_SHORT}))(?![A-Za-z]))"
    r"|(?i:(?<![a-z])(?:(?P<local>local|lt|ortszeit)|(?P<standard>lst|std|standard|normalzeit"
    r"|winter ?(?:time|zeit)|(?:no|not|without)\b[\w ]{0,25}(?:dst|daylight|summer)))(?![a-z]))"
)
# What is left of a zone that has not been understood.
SUSPECT = re.compile(
    r"(?i:(?<![a-z])(zone|daylight|dst|summer|sommerzeit|solar|offset|eastern|central|mountain"
    r"|pacific|atlantic|european)(?![a-z]))|(?<![\w-])[-+] ?\d"
    r"|(?<![\w-])[A-Za-z]{1,3}[-+]\d\d?(?!\d)"
    r"|(?<![A-Za-z])(?!START|LAST|FIRST|TEST|UNIT|DT|TT|DAT|MAST)[A-Z]{1,4}T(?![A-Za-z:])"
)
NOT_UTC = re.compile(
    rf"(?i){_UTC}[\W_]*(offset|[a-z]?\d)|(ahead of|behind|\bnot( in)?|than|instead of) {_UTC}"
)
UNKNOWN_IN_A_NOTE = re.compile(
    r"(?i:(summer|daylight|solar|eastern|central|mountain|pacific|atlantic|european) ?time"
    r"|sommerzeit)|\b(are|is|in) (?!START|MAST)[A-Z]{1,4}T\b"
)
ABOUT_TIMES = re.compile(
    r"(?i)\b(times|time ?stamps?|dates|clock|zeit\w*|time ?(is|in|zone|base))\b"
)
# In a note on anything else, only these are zones.
PLAINLY_A_ZONE = re.compile(
    rf"(?i:{_UTC}|(local|standard) time|^[-+]\d\d:(00|30|45)$)"
    rf"|\b(?!WEST|WET)({_SHORT.upper()}|LST)\b"
)
# A time of day with its zone, which is that time's alone.
MOMENT = re.compile(
    r"(?<![-+\d])\d\d?:\d\d[:.\d]*( ?[AaPp][Mm])? ?\(?(?i:local time|[a-z]{1,4}\b)\S*"
)


def zone_in(text: str) -> str | None:
    """Of a title: a zone, an abbreviation, LOCAL or STANDARD; or a name and STANDARD after it.

    What looks like a zone, and is not understood, comes back as it is, so that it is refused.
    """
    said = _plain(text)
    found, rest = _zones(said), WORDS.sub(" ", said)
    if fixed := found["named"] or found["offset"]:
        is_sure = len(fixed) == 1 and not re.search(r"(?i)dst|summer|\+ ?\d|daylight(?! sav)", rest)
        season = f" {STANDARD}" if found["named"] and found["standard"] else ""
        return fixed[0] + season if is_sure or found["named"] else text
    if found["utc"]:
        is_sure = not (
            NOT_UTC.search(said) or found["local"] or found["short"] or SUSPECT.search(rest)
        )
        return "UTC" if is_sure else text
    if found["short"]:
        return LOCAL if len(found["short"]) > 1 else found["short"][0]  # as in CET/CEST
    if found["standard"]:
        is_of_a_place = re.search(r"(?!Local|LOCAL)\b[A-Z]\w+ (Standard|STANDARD)", said)
        return text if is_of_a_place else STANDARD
    place = re.search(r"[(\[]([A-Z][a-z]+(?: [A-Z][a-z]+)?)(?: time)?[)\]]", said)
    is_city = place and any(n.endswith("/" + place[1].replace(" ", "_")) for n in _names().values())
    return LOCAL if found["local"] else text if is_city or SUSPECT.search(said) else None


def zone_as_value(text: str) -> str:
    """Of a cell or an entry that is about the zone alone."""
    if re.fullmatch(r"[-+]?\d{3}", text):
        return f"{text} (minutes, or hours and minutes)"
    return zone_in("+" + text if re.fullmatch(r"\d[\d.:]*", text) else text) or text


def zones_noted(note: str) -> list[str]:
    """All that it speaks of, whatever it says of them."""
    said = MOMENT.sub(" ", _plain(note))
    found, is_about_times = _zones(said), ABOUT_TIMES.search(said)
    if not (is_about_times or PLAINLY_A_ZONE.search(said)):
        return [name for name in found["named"] if name in _names().values()]
    is_unknown = is_about_times and UNKNOWN_IN_A_NOTE.search(WORDS.sub(" ", said))
    is_shifted = found["utc"] and NOT_UTC.search(said)
    unknown = [note] if is_unknown or is_shifted else []
    return [zone for each in found.values() for zone in each] + unknown


def _plain(text: str) -> str:
    said = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", text))
    said = re.sub(r"(?i)[ _]?(plus|minus)[ _]?", lambda m: "+-"["m" in m[1].lower()], said)
    return re.sub("(?i)" + "|".join(LONG_NAMES), lambda name: LONG_NAMES[name[0].lower()], said)


def _zones(said: str) -> dict[str, list[str]]:
    """By the kind of word."""
    found = defaultdict[str, list[str]](list)
    for word in WORDS.finditer(said):
        zone = {"utc": "UTC", "local": LOCAL, "standard": STANDARD}.get(kind := str(word.lastgroup))
        if kind == "offset" and (parts := HOURS.search(word[0])):
            hours = float(f"{parts[2]}.{parts[4] or 0}") + int(parts[3] or 0) / 60
            zone = as_zone(-hours if parts[1] == "-" else hours)
        elif kind == "named":
            zone = _names().get(word[0].lower(), word[0])
        found[kind].append(zone or word[0].upper())
    return found


@cache
def _names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}
