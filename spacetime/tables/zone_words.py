"""What a title, a cell or a note says of a time zone."""

import re
import unicodedata
from functools import cache
from zoneinfo import available_timezones

from .zones import ABBREVIATIONS, as_zone

LOCAL, STANDARD = "local time", "standard time"
NAMED = re.compile(
    r"\b(?:US|Etc|(?i:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|Canada))"
    r"/[\w+/-]+"
)
_UTC = r"(?<![a-z])(?:utc|gmt|zulu)(?![a-z])"
_HOURS = r"([-+])[ _]?(\d\d?)(?:[:h]?([0-5]\d)(?::00)?|[.,](0+|50?|25|75))?(?: ?(?:hours?|hrs?|h))?"
_AFTER = r"(?![\w:]|[.,]\d| (?:min|sec))"
OFFSET = re.compile(
    rf"(?i)(?:{_UTC}[\W_]*?(?:offset[\W_]*?)?|^|[(\[]|offset[ :=]*|\bin ){_HOURS}{_AFTER}"
)
NOT_UTC = re.compile(rf"(?i)\b(not?|rather than|instead of|non)[ -](in |on )?{_UTC}")
IS_STANDARD = re.compile(
    r"(?i)(?<![a-z])(lst|std|standard|winter ?(time|zeit)|normalzeit)(?![a-z])"
    r"|\b(no|not|without)\b[\w ]{0,25}(dst|daylight|summer)"
)
LONG_NAMES = {
    "greenwich mean time": "UTC",
    "coordinated universal time": "UTC",
    "australian eastern standard time": "AEST",
    "australian central standard time": "ACST",
    "central european summer time": "CEST",
    **{
        f"{region} {season} time": f"{region[0]}{season[0]}T".upper()
        for region in ("eastern", "central", "mountain", "pacific")
        for season in ("standard", "daylight")
    },
}
# What is left of a zone that has not been understood.
SUSPECT = re.compile(
    r"(?i:(?<![a-z])(zone|daylight|dst|summer|sommerzeit|solar|offset|eastern|central|mountain"
    r"|pacific|atlantic|european)(?![a-z]))|(?<![\w-])[-+] ?\d"
    r"|(?<![\w-])[A-Za-z]{1,3}[-+]\d\d?(?!\d)"
    r"|(?<![A-Za-z])(?!START|LAST|FIRST|TEST|UNIT|DT|TT|DAT)[A-Z]{1,4}T(?![A-Za-z:])"
)
ZONE_KEY = r"(?i)time[ _-]?zone|^\W*tz\b|^\W*zone\b|zeitzone|(utc|gmt)[ _-]?offset"
ZONE_KEY += r"|fuseau horaire|zona horaria"
ABOUT_TIMES = re.compile(
    r"(?i)^\W*(utc|gmt)|\b(times|timestamps?|dates|clocks?)\b|\btime (is|in|base|basis|ref)"
    r"|\b(local|standard) time\b|\b(all|data)\b.* in (utc|gmt)|^\W*time\s*[:=(\[]"
    r"|\btime[ _]offset"
)
# A zone that could be nothing else, whatever the note is about.
PLAINLY_A_ZONE = re.compile(
    rf"{NAMED.pattern}|(?i:{_UTC} ?[-+\u2212] ?\d|{'|'.join(LONG_NAMES)})"
    rf"|\bin (UTC|GMT|{'|'.join(ABBREVIATIONS.keys() - {'west', 'wet'}).upper()})\b"
)
CLOCK = re.compile(r"(?<![-+\u2212\d])\d\d?:\d\d")
STAMP = re.compile(r"\d[-/.]\d+[-/.]\d+[ T]+\d\d?:\d\d")


def zone_in(text: str, is_title: bool = True) -> str | None:
    """A zone, an abbreviation, LOCAL or STANDARD; or a name and STANDARD after it.

    What looks like a zone, and is not understood, comes back as it is, so that it is refused.
    """
    said = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", text))
    said = re.sub(r"(?i)[ _]?(plus|minus)[ _]?", lambda m: "+-"["m" in m[1].lower()], said)
    for name, short in LONG_NAMES.items():
        said = re.sub(f"(?i){name}", short, said)
    said, denials = NOT_UTC.subn(" ", said)
    is_local = bool(denials or re.search(r"(?i)(?<![a-z])(local|lt|ortszeit)(?![a-z])", said))
    if found := NAMED.search(said):
        name = _names().get(found[0].lower(), found[0])
        return name + f" {STANDARD}" * bool(IS_STANDARD.search(said))
    if found := OFFSET.search(said):
        hours = float(f"{found[2]}.{found[4] or 0}") + int(found[3] or 0) / 60
        rest = said.replace(found[0], " ")
        is_sure = not re.search(r"(?i)daylight|dst|summer|\+ ?\d", IS_STANDARD.sub("", rest))
        return as_zone(-hours if found[1] == "-" else hours) if is_sure else text
    if re.search(f"(?i){_UTC}", said):
        shift = r"offset|[a-z]?\d\d?(?![\d/.-]\d)"
        is_shifted = re.search(rf"(?i){_UTC}[\W_]*({shift})|ahead|behind", said)
        return text if is_local or is_shifted or re.search(r"[-+±] ?\d", said) else "UTC"
    words = re.split(r"[\W_]+", said)
    for word in (word for word in words if word.lower() in ABBREVIATIONS):
        if word.isupper() or f"_{word}" in said or f"({word})" in said or word == said:
            is_pair = sum(each.lower() in ABBREVIATIONS for each in words) > 1
            return LOCAL if is_pair else word.upper()  # as in CET/CEST
    if IS_STANDARD.search(said):
        is_of_a_place = re.search(r"(?!Local|LOCAL)\b[A-Z]\w+ (Standard|STANDARD)", said)
        return text if is_of_a_place else STANDARD
    if is_local:
        return LOCAL
    if re.search(r"(?:^|[(\[_]|\bin )Z(?:$|[)\]])", said):
        return "UTC"
    place = re.search(r"[(\[]([A-Z][a-z]+(?: [A-Z][a-z]+)?)(?: time)?[)\]]", said)
    is_suspect = is_title and (SUSPECT.search(said) or (place and place[1] in _cities()))
    return text if is_suspect else None


def zone_as_value(text: str) -> str | None:
    """Of a cell or an entry that is about the zone alone."""
    if re.fullmatch(r"[-+]?\d{3}", text):
        return f"{text} (minutes, or hours and minutes)"
    signed = "+" * bool(re.fullmatch(r"\d[\d.:]*", text)) + text
    return zone_in(signed) or text or None


def zones_noted(rows: list[list[str]]) -> list[tuple[str, bool]]:
    """Each with whether it is an entry of the file's header, rather than a phrase or a comment."""
    found: list[tuple[str | None, bool]] = []
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        values = dict(zip(map(str.lower, row), below, strict=False))
        line = " ".join(row).strip()
        is_entry = not line.startswith("#")
        if re.fullmatch(r"-?\d+", seconds := values.get("utc_offset_seconds", "")):
            found.append((as_zone(int(seconds) / 3600), is_entry))
        elif key := re.search(ZONE_KEY, line):
            rest = line[key.end() :].strip(" :=,\"'")
            is_table = (
                sum(map(bool, row)) > 2 and len(below) >= len(row) and not zone_in(rest, False)
            )
            if is_table and not re.search(r"\d", line):
                rest = next((v for title, v in values.items() if re.search(ZONE_KEY, title)), "")
            is_bare = key[0].lower().strip("# ") == "zone"  # which may be a part of the site
            found.append((zone_in(rest, False) if is_bare else zone_as_value(rest), is_entry))
        elif not STAMP.search(line) and (
            ABOUT_TIMES.search(line) or (PLAINLY_A_ZONE.search(line) and not CLOCK.search(line))
        ):
            found.append((zone_in(line, False), False))
    return [(zone, is_entry) for zone, is_entry in found if zone]


def is_zone(text: str) -> bool:
    """Whether a cell could be nothing else."""
    is_short = text in ("UTC", "GMT") or PLAINLY_A_ZONE.fullmatch(f"in {text}")
    is_offset = re.fullmatch(r"[-+](0\d|1[0-4]):(00|30|45)", text)
    return bool(is_short or is_offset or (PLAINLY_A_ZONE.match(text) and zone_in(text, False)))


@cache
def _names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


@cache
def _cities() -> set[str]:
    return {name.rpartition("/")[2].replace("_", " ") for name in _names().values()}
